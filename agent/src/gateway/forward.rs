//! Sends a request on to the origin under the agent's own credentials, and the answer back as it
//! came.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};
use hyper::body::Incoming;

use super::{
    Authorized, Gateway, buckets, buffers::MAX_XML_BYTES, list, marked, upload::Upload, write,
};
use crate::{
    auth::ChunkVerifier,
    body::{self, Reply},
    headers,
    metrics::Source,
    origin::RawRequest,
    s3::{COPY_SOURCE, Code, Operation, S3Error, Target},
};

pub async fn send_on(
    gateway: &Gateway,
    request: &Authorized<'_>,
    body: Option<Incoming>,
    chunks: Option<Box<ChunkVerifier>>,
) -> Result<Reply, S3Error> {
    let Authorized {
        settings,
        operation,
        head,
        target,
        ..
    } = request;
    let mut upload = Upload::new(&head.headers, body, chunks)?;
    if !operation.carries_object() {
        upload.limit_to(MAX_XML_BYTES as u64)?;
    }
    let mut headers = end_to_end(&head.headers)?;
    upload.keep_checksum_unless(|name| request.origin().takes_checksum(name), &mut headers);
    if !head.method.is_safe() {
        check_copy(request)?;
        return write::send(gateway, request, headers, upload).await;
    }

    // A read's body means nothing to S3. It is verified like any other, but not passed on.
    upload.collect(&mut headers, &gateway.buffers).await?;
    match operation {
        Operation::ListObjects | Operation::ListVersions if settings.caching => {
            list::answer(gateway, request, headers).await
        }
        Operation::ListBuckets if settings.origins.has_several() => {
            buckets::list(settings, target, &headers).await
        }
        Operation::ReadObject => read_object(gateway, request, &headers).await,
        _ => {
            let raw = RawRequest {
                method: &head.method,
                target,
                headers: &headers,
            };
            Ok(request.origin().forward(raw).await?)
        }
    }
}

/// An origin would look for the source of a copy among its own buckets.
fn check_copy(request: &Authorized<'_>) -> Result<(), S3Error> {
    let Some(source) = headers::text(&request.head.headers, COPY_SOURCE.as_str()) else {
        return Ok(());
    };
    let bucket = Target::bucket_of(source);
    if Arc::ptr_eq(request.settings.origins.of(bucket), request.origin()) {
        return Ok(());
    }
    Err(Code::NotImplemented.because(format!(
        "The buckets {bucket} and {} are at different origins, and the agent does not copy \
         between origins. Read the object, and write it.",
        request.target.bucket()
    )))
}

/// Passes on a GetObject or HeadObject that the cache cannot serve, and counts its bytes.
async fn read_object(
    gateway: &Gateway,
    request: &Authorized<'_>,
    headers: &HeaderMap,
) -> Result<Reply, S3Error> {
    let Authorized {
        settings,
        head,
        target,
        ..
    } = request;
    let sent_at = Instant::now();
    let raw = RawRequest {
        method: &head.method,
        target,
        headers,
    };
    let reply = marked(request.origin().forward(raw).await?, Source::Origin);

    // The reply may show the client a newer state than the agent knows.
    if settings.caching {
        let is_missing = reply.status() == StatusCode::NOT_FOUND;
        let etag = reply.headers().get(header::ETAG);
        gateway
            .path
            .cache
            .versions
            .expire_if(&target.name(), |known| {
                is_missing || etag.is_some_and(|etag| etag != known.etag)
            });
    }
    if !reply.status().is_success() {
        return Ok(reply);
    }
    let profile = request.policy.profile.clone();
    if let Some(profile) = &profile {
        profile.count_wait(Source::Origin, sent_at.elapsed());
        if head.method == Method::GET {
            profile.count_read(Source::Origin);
        }
    }
    let metrics = request.origin().metrics().clone();
    let count = move |piece: &Bytes| {
        let bytes = piece.len() as u64;
        metrics.count_bytes(bytes);
        metrics.all.count_served(Source::Origin, bytes);
        if let Some(profile) = &profile {
            profile.count_bytes(Source::Origin, bytes);
        }
    };
    Ok(reply.map(|body| body::observed(body, count)))
}

/// Returns the headers that describe the request itself, and not the client's connection, signature
/// or framing.
fn end_to_end(headers: &HeaderMap) -> Result<HeaderMap, S3Error> {
    let mut kept = HeaderMap::new();
    for (name, value) in headers {
        if !is_end_to_end(name.as_str()) {
            continue;
        }
        if str::from_utf8(value.as_bytes()).is_err() {
            return Err(Code::InvalidArgument.because(format!("The {name} header is not UTF-8.")));
        }
        kept.append(name, value.clone());
    }
    Ok(kept)
}

fn is_end_to_end(name: &str) -> bool {
    match name.strip_prefix("x-amz-") {
        Some("date" | "content-sha256" | "user-agent") => false,
        Some("security-token" | "s3session-token") => false,
        Some("decoded-content-length" | "trailer" | "te") => false,
        // The origin's account pays, so only the DataCache can agree to that.
        Some("request-payer") => false,
        Some(_) => true,
        None => {
            name.starts_with("if-")
                || name.starts_with("content-") && name != "content-length"
                || matches!(name, "range" | "cache-control" | "expires")
        }
    }
}
