//! Streams a query's result as the body of a response.
//!
//! Until the first bytes are sent, a failure has a status of its own. After that, it breaks the
//! connection.

use std::{io, sync::Arc};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use futures::{StreamExt, TryStreamExt, stream};
use http::header;

use super::encode::{Encoder, Format};
use crate::{
    context::QueryOptions,
    failure::Failure,
    job::{self, Next, Running},
    service::Service,
    sql,
};

pub const QUERY_ID_HEADER: &str = "x-datacache-query";

/// Answers once the query has ended or has filled a first part. A caller that hangs up ends it.
pub async fn run(
    service: Arc<Service>,
    options: QueryOptions,
    text: String,
    format: Format,
) -> Result<Response, Failure> {
    let id = options.s3.query_id.clone();
    let parse = move || sql::parse(&text);
    let mut running =
        job::start::<Encoder>(&service, options, parse, format, service.query_timeout)?;
    let body = match running.next().await? {
        Next::Last(whole) => Body::from(whole),
        Next::More(first_part) => {
            let rest = stream::try_unfold(Some(running), next_part);
            let parts = stream::iter([Ok(first_part)]).chain(rest);
            Body::from_stream(parts.map_err(io::Error::other))
        }
    };
    let headers = [
        (header::CONTENT_TYPE.as_str(), format.media_type()),
        (QUERY_ID_HEADER, &id),
    ];
    Ok((headers, body).into_response())
}

/// This is `None` after the last part.
type Unfinished = Option<Running<Vec<u8>>>;

async fn next_part(running: Unfinished) -> Result<Option<(Vec<u8>, Unfinished)>, Failure> {
    let Some(mut running) = running else {
        return Ok(None);
    };
    Ok(Some(match running.next().await? {
        Next::More(part) => (part, Some(running)),
        Next::Last(part) => (part, None),
    }))
}
