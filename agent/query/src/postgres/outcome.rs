//! The outcome of a statement, and the rows of it that the client has yet to be sent.

use std::{collections::VecDeque, sync::Arc};

use bytes::{BufMut, BytesMut};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use http::StatusCode;
use pgwire::messages::data::DataRow;

use super::{
    error::{Error, Result},
    rows::Part,
};
use crate::{
    audit::Audited,
    job::{Next, Running},
};

/// The result of a statement, as far as it is known.
pub struct Outcome {
    /// This is `None` for a command, and for a query until its first part has come.
    pub schema: Option<SchemaRef>,
    pub rows: VecDeque<DataRow>,
    /// This is `None` for a query, whose tag has the number of its rows.
    pub tag: Option<&'static str>,
    unfinished: Option<Unfinished>,
}

struct Unfinished {
    running: Running<Part>,
    audited: Audited,
    text: Arc<str>,
}

pub fn text_columns(names: &[&str]) -> SchemaRef {
    let fields: Vec<_> = names
        .iter()
        .map(|&name| Field::new(name, DataType::Utf8, true))
        .collect();
    Schema::new(fields).into()
}

impl Outcome {
    pub fn done(tag: &'static str) -> Self {
        Self {
            schema: None,
            rows: VecDeque::new(),
            tag: Some(tag),
            unfinished: None,
        }
    }

    /// Text is the same in both formats, so this result needs none.
    pub fn shown(name: &str, value: &str) -> Self {
        let mut data = BytesMut::new();
        data.put_i32(value.len() as i32);
        data.put_slice(value.as_bytes());
        Self {
            schema: Some(text_columns(&[name])),
            rows: [DataRow::new(data, 1)].into(),
            ..Self::done("SHOW")
        }
    }

    pub fn running(running: Running<Part>, audited: Audited, text: Arc<str>) -> Self {
        Self {
            schema: None,
            rows: VecDeque::new(),
            tag: None,
            unfinished: Some(Unfinished {
                running,
                audited,
                text,
            }),
        }
    }

    /// Waits until there is a row to send, or the statement has ended.
    pub async fn fill(&mut self) -> Result<()> {
        while self.rows.is_empty()
            && let Some(mut query) = self.unfinished.take()
        {
            let next = query.running.next().await;
            let status = next
                .as_ref()
                .map_or_else(|failure| failure.status, |_| StatusCode::OK);
            query.audited.note_status(status);
            let part = match next.map_err(|failure| Error::of(failure, &query.text))? {
                Next::Last(part) => part,
                Next::More(part) => {
                    self.unfinished = Some(query);
                    part
                }
            };
            self.schema = Some(part.schema);
            self.rows = part.rows.into();
        }
        Ok(())
    }
}
