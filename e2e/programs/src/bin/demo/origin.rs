//! Just enough of S3 for the demo: one read-only bucket in memory, open to anyone. The tests use a real server.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use axum::{
    Router,
    extract::{Path, Query, State},
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};

type Files = Arc<BTreeMap<String, Bytes>>;

pub fn router(files: Files) -> Router {
    Router::new()
        .route("/lake", get(list))
        .route("/lake/{*key}", get(object))
        .with_state(files)
}

fn etag(data: &[u8]) -> String {
    // A Parquet footer differs between any two of the samples.
    format!(
        "\"{:016x}\"",
        crc_fast::crc64_nvme(&data[data.len().saturating_sub(4096)..])
    )
}

async fn object(
    State(files): State<Files>,
    Path(key): Path<String>,
    headers: HeaderMap,
) -> Response {
    let Some(data) = files.get(&key) else {
        return (
            StatusCode::NOT_FOUND,
            "<Error><Code>NoSuchKey</Code><Message>No such key.</Message></Error>",
        )
            .into_response();
    };
    let about = [
        (header::ETAG, etag(data)),
        (
            header::LAST_MODIFIED,
            "Thu, 01 Jan 2026 00:00:00 GMT".into(),
        ),
    ];
    let range = || {
        let (first, last) = headers
            .get(header::RANGE)?
            .to_str()
            .ok()?
            .strip_prefix("bytes=")?
            .split_once('-')?;
        Some((
            first.parse::<usize>().ok()?,
            last.parse().unwrap_or(usize::MAX).min(data.len() - 1),
        ))
    };
    match range() {
        None => (about, data.clone()).into_response(),
        Some((first, last)) if first > last => StatusCode::RANGE_NOT_SATISFIABLE.into_response(),
        Some((first, last)) => {
            let range = [(
                header::CONTENT_RANGE,
                format!("bytes {first}-{last}/{}", data.len()),
            )];
            (
                StatusCode::PARTIAL_CONTENT,
                about,
                range,
                data.slice(first..=last),
            )
                .into_response()
        }
    }
}

/// No key needs escaping, and everything fits on one page.
async fn list(State(files): State<Files>, Query(query): Query<HashMap<String, String>>) -> String {
    let prefix = query.get("prefix").map_or("", String::as_str);
    let delimiter = query
        .get("delimiter")
        .filter(|delimiter| !delimiter.is_empty());
    let entry = |(key, data): (&String, &Bytes)| {
        let rest = key.strip_prefix(prefix)?;
        Some(
            match delimiter
                .and_then(|delimiter| Some(prefix.len() + rest.find(delimiter)? + delimiter.len()))
            {
                Some(end) => format!(
                    "<CommonPrefixes><Prefix>{}</Prefix></CommonPrefixes>",
                    &key[..end]
                ),
                None => format!(
                    "<Contents><Key>{key}</Key><LastModified>2026-01-01T00:00:00.000Z</LastModified><ETag>{}</ETag>\
                 <Size>{}</Size></Contents>",
                    etag(data),
                    data.len()
                ),
            },
        )
    };
    let entries: String = files
        .iter()
        .filter_map(entry)
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect();
    format!(
        "<ListBucketResult><Name>lake</Name><IsTruncated>false</IsTruncated>{entries}</ListBucketResult>"
    )
}
