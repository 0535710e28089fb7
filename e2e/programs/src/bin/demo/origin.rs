//! Serves just enough of S3 for the demo: one read-only bucket in memory, which anyone may read.
//! The tests use a real server instead.

use std::{
    collections::{BTreeSet, HashMap},
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use axum::{
    Router,
    extract::{Path, Query, State},
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use datacache_e2e::slow_link;
use http::{HeaderMap, StatusCode, header};
use tokio::net::TcpListener;

use crate::samples::Files;

const LAST_MODIFIED: &str = "Thu, 01 Jan 2026 00:00:00 GMT";
const NO_SUCH_KEY: &str = "<Error><Code>NoSuchKey</Code><Message>No such key.</Message></Error>";

/// Serves `files` as the bucket `lake` behind a slow link on `host`, and returns its address.
pub async fn start(host: Ipv4Addr, files: Arc<Files>) -> io::Result<SocketAddr> {
    let router = Router::new()
        .route("/lake", get(list))
        .route("/lake/{*key}", get(object))
        .with_state(files);
    let server = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let link = TcpListener::bind((host, 0)).await?;
    let address = link.local_addr()?;
    tokio::spawn(slow_link(link, server.local_addr()?));
    tokio::spawn(axum::serve(server, router).into_future());
    Ok(address)
}

/// Hashes only the end of a file, because no two of the samples have the same Parquet footer.
fn etag(data: &[u8]) -> String {
    let end = &data[data.len().saturating_sub(4096)..];
    format!("\"{:016x}\"", crc_fast::crc64_nvme(end))
}

async fn object(
    State(files): State<Arc<Files>>,
    Path(key): Path<String>,
    headers: HeaderMap,
) -> Response {
    let Some(data) = files.get(&key) else {
        return (StatusCode::NOT_FOUND, NO_SUCH_KEY).into_response();
    };
    let version = [
        (header::ETAG, etag(data)),
        (header::LAST_MODIFIED, LAST_MODIFIED.to_owned()),
    ];
    let Some((first, last)) = requested_range(&headers, data.len()) else {
        return (version, data.clone()).into_response();
    };
    if first > last {
        return StatusCode::RANGE_NOT_SATISFIABLE.into_response();
    }
    let content_range = format!("bytes {first}-{last}/{}", data.len());
    let range = [(header::CONTENT_RANGE, content_range)];
    let part = data.slice(first..=last);
    (StatusCode::PARTIAL_CONTENT, version, range, part).into_response()
}

/// Returns the first and the last offset that a request asks for in an object of `size` bytes.
fn requested_range(headers: &HeaderMap, size: usize) -> Option<(usize, usize)> {
    let range = headers.get(header::RANGE)?.to_str().ok()?;
    let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
    let first = first.parse().ok()?;
    let last = last.parse().unwrap_or(usize::MAX);
    Some((first, last.min(size - 1)))
}

/// Lists the bucket. No sample's key needs escaping, and all of them fit on one page.
async fn list(
    State(files): State<Arc<Files>>,
    Query(query): Query<HashMap<String, String>>,
) -> String {
    let prefix = query.get("prefix").map_or("", String::as_str);
    let delimiter = query.get("delimiter").map_or("", String::as_str);
    // A set names each directory once, however many keys it has.
    let mut entries = BTreeSet::new();
    for (key, data) in files.iter() {
        let Some(rest) = key.strip_prefix(prefix) else {
            continue;
        };
        let entry = match rest.split_once(delimiter) {
            Some((name, _)) if !delimiter.is_empty() => {
                directory_entry(&format!("{prefix}{name}{delimiter}"))
            }
            _ => object_entry(key, data),
        };
        entries.insert(entry);
    }
    let entries = String::from_iter(entries);
    format!(
        "<ListBucketResult><Name>lake</Name><IsTruncated>false</IsTruncated>{entries}\
         </ListBucketResult>"
    )
}

fn directory_entry(prefix: &str) -> String {
    format!("<CommonPrefixes><Prefix>{prefix}</Prefix></CommonPrefixes>")
}

fn object_entry(key: &str, data: &Bytes) -> String {
    format!(
        "<Contents><Key>{key}</Key><LastModified>2026-01-01T00:00:00.000Z</LastModified>\
         <ETag>{}</ETag><Size>{}</Size></Contents>",
        etag(data),
        data.len()
    )
}
