//! CopyObject, and the source of any copy.

use std::time::SystemTime;

use http::{HeaderMap, HeaderName};

use super::{backend::Backend, patience, put};
use crate::{
    body::Reply,
    headers,
    origin::{
        READ_ATTEMPTS, RawRequest,
        store::{Source, StoreError, StoreResult, Stored},
    },
    s3::{
        ByteRange, COPY_SOURCE, Target,
        conditions::{self, Decision, Validators},
        writer::XmlWriter,
    },
};

pub async fn object(backend: &Backend, request: RawRequest<'_>) -> StoreResult<Reply> {
    let mut to = put::destination(backend, request)?;
    let (key, stored) = source(backend, request.headers).await?;
    let source = Source::whole(key, &stored);
    if headers::text(request.headers, "x-amz-metadata-directive") != Some("REPLACE") {
        to.attributes = stored.attributes;
    }
    let backend = backend.clone();
    patience::reply_to(async move {
        let etag = backend.join(&to, vec![source]).await?;
        Ok(result("CopyObjectResult", &etag))
    })
    .await
}

/// Finds the object that a copy names, and checks the conditions on it. The gateway has made sure
/// that it is in this bucket.
pub async fn source(backend: &Backend, headers: &HeaderMap) -> StoreResult<(String, Stored)> {
    let named = headers::text(headers, COPY_SOURCE.as_str()).unwrap_or_default();
    let named = Target::parse_copy_source(named)?;
    backend.check_version(&named)?;
    let stored = backend.stat(named.key(), READ_ATTEMPTS).await?;
    let mut conditions = HeaderMap::new();
    for (name, value) in headers {
        if let Some(condition) = name.as_str().strip_prefix("x-amz-copy-source-")
            && let Ok(condition) = HeaderName::try_from(condition)
        {
            conditions.append(condition, value.clone());
        }
    }
    let validators = Validators {
        etag: stored.etag.as_bytes(),
        modified: Some(httpdate::HttpDate::from(stored.modified).into()),
        size: stored.size,
    };
    match conditions::decide(&conditions, ByteRange::Whole, &validators) {
        Decision::Send { .. } => Ok((named.key().into(), stored)),
        _ => Err(StoreError::precondition_failed()),
    }
}

pub fn result(root: &'static str, etag: &str) -> XmlWriter {
    let mut xml = XmlWriter::new(root);
    xml.time("LastModified", SystemTime::now())
        .text("ETag", etag);
    xml
}
