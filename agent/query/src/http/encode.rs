//! Results as JSON, CSV or an Arrow stream, batch by batch.

use std::mem;

use datacache_crds::admin::QueryProfile;
use datafusion::{
    arrow::{array::RecordBatch, csv, datatypes::SchemaRef, ipc::writer::StreamWriter},
    error::Result,
};
use http::StatusCode;
use serde_json::json;

use crate::{batches::compact, failure::Failure, job::Output, json};

/// The format of a result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Json,
    Csv,
    Arrow,
}

/// How much a caller wants a format. The fields are compared in their order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Preference {
    /// The `q` parameter, in thousandths.
    weight: u32,
    /// A type that is named comes before one that a wildcard matches.
    is_named: bool,
}

impl Format {
    const ALL: [Self; 3] = [Self::Json, Self::Csv, Self::Arrow];

    pub fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Csv => "text/csv",
            Self::Arrow => "application/vnd.apache.arrow.stream",
        }
    }

    /// Picks the format that an Accept header prefers. Among equals, the first in the header wins.
    pub fn negotiate(accept: &str) -> Result<Self, Failure> {
        // `max_by_key` returns the last of equals, so the entries are read from the end.
        let offers = accept.rsplit(',').filter_map(Self::offered_by);
        let Some((format, _)) = offers.max_by_key(|&(_, preference)| preference) else {
            let types = Self::ALL.map(Self::media_type).join(", ");
            let message = format!("Accept must allow one of {types}");
            return Err(Failure::new(StatusCode::NOT_ACCEPTABLE, message));
        };
        Ok(format)
    }

    /// Finds the format that one entry of an Accept header allows.
    fn offered_by(entry: &str) -> Option<(Self, Preference)> {
        let mut parts = entry.split(';').map(str::trim);
        let name = parts.next()?.to_ascii_lowercase();
        let weight = parts
            .find_map(|parameter| parameter.strip_prefix("q=")?.parse::<f32>().ok())
            .map_or(1000, |quality| (quality * 1000.0) as u32);
        let wildcard_prefix = name.strip_suffix("*/*").or(name.strip_suffix('*'));
        let format = Self::ALL.into_iter().find(|format| match wildcard_prefix {
            Some(prefix) => format.media_type().starts_with(prefix),
            None => format.media_type() == name,
        })?;
        let is_named = wildcard_prefix.is_none();
        (weight > 0).then_some((format, Preference { weight, is_named }))
    }
}

/// Writes the batches of one result into a buffer.
pub enum Encoder {
    Json { text: Vec<u8>, has_rows: bool },
    Csv(Vec<u8>),
    Arrow(Box<StreamWriter<Vec<u8>>>),
}

impl Output for Encoder {
    type Format = Format;
    type Part = Vec<u8>;

    fn new(format: &Format, schema: &SchemaRef) -> Result<Self> {
        Ok(match format {
            Format::Json => {
                let (names, types): (Vec<_>, Vec<_>) = schema
                    .fields()
                    .iter()
                    .map(|field| (field.name(), field.data_type().to_string()))
                    .unzip();
                let names = json!(names);
                let types = json!(types);
                Self::Json {
                    text: format!(r#"{{"columns":{names},"types":{types},"rows":["#).into(),
                    has_rows: false,
                }
            }
            Format::Csv => {
                let mut text = Vec::new();
                csv::Writer::new(&mut text).write(&RecordBatch::new_empty(schema.clone()))?;
                Self::Csv(text)
            }
            Format::Arrow => Self::Arrow(StreamWriter::try_new(Vec::new(), schema)?.into()),
        })
    }

    fn take(&mut self, bytes: usize) -> Option<Vec<u8>> {
        let buffer = match self {
            Self::Json { text, .. } | Self::Csv(text) => text,
            Self::Arrow(writer) => writer.get_mut(),
        };
        (buffer.len() >= bytes).then(|| mem::take(buffer))
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        match self {
            Self::Csv(text) => csv::WriterBuilder::new()
                .with_header(false)
                .build(text)
                .write(batch)?,
            Self::Arrow(writer) => writer.write(&compact(batch)?)?,
            Self::Json { text, has_rows } => write_json_rows(batch, text, has_rows)?,
        }
        Ok(())
    }

    fn shows_profile(&self) -> bool {
        matches!(self, Self::Json { .. })
    }

    fn finish(self, profile: &QueryProfile) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Json { mut text, .. } => {
                text.extend(format!("],\n\"profile\":{}}}\n", json!(profile)).as_bytes());
                text
            }
            Self::Csv(text) => text,
            Self::Arrow(writer) => writer.into_inner()?,
        })
    }
}

/// Writes each row as an array on a line of its own.
fn write_json_rows(batch: &RecordBatch, text: &mut Vec<u8>, has_rows: &mut bool) -> Result<()> {
    let mut columns = Vec::new();
    for (field, array) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        columns.push(json::encoder(field, array)?);
    }
    for row in 0..batch.num_rows() {
        if *has_rows {
            text.push(b',');
        }
        *has_rows = true;
        text.extend(b"\n[");
        for (index, column) in columns.iter_mut().enumerate() {
            if index > 0 {
                text.push(b',');
            }
            if column.is_null(row) {
                text.extend(b"null");
            } else {
                column.encode(row, text);
            }
        }
        text.push(b']');
    }
    Ok(())
}
