//! PutObject, and what every write says of its destination.
//!
//! Invariant: the store gets a body's last byte only after the checksums in its headers have been
//! verified. S3 would verify those, and these stores do not know them.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future};
use http::{HeaderMap, HeaderValue, header};
use http_body_util::BodyExt;

use super::backend::Backend;
use crate::{
    body::{self, Reply},
    headers,
    origin::{
        Payload, RawRequest,
        store::{Condition, Content, Destination, StoreError, StoreResult, is_stored},
    },
    s3::{Checksum, Code},
};

pub async fn object(
    backend: &Backend,
    request: RawRequest<'_>,
    payload: Payload,
) -> StoreResult<Reply> {
    let to = destination(backend, request)?;
    send(backend, &to, request.headers, payload).await
}

pub fn destination(backend: &Backend, request: RawRequest<'_>) -> StoreResult<Destination> {
    let key = request.target.key();
    backend.check_writable(key)?;
    let mut attributes = HeaderMap::new();
    for name in request.headers.keys() {
        if is_stored(name.as_str()) {
            let values = request.headers.get_all(name).iter();
            let joined = Vec::from_iter(values.map(HeaderValue::as_bytes)).join(&b',');
            if !joined.is_ascii() {
                return Err(backend.lacks(&format!("a {name} header that is not ASCII")));
            }
            attributes.insert(name, joined.try_into().expect("its parts were valid"));
        }
    }
    Ok(Destination {
        key: key.into(),
        attributes,
        condition: condition(backend, request.headers)?,
    })
}

pub fn condition(backend: &Backend, headers: &HeaderMap) -> StoreResult<Condition> {
    let mut conditions = headers
        .iter()
        .filter(|(name, _)| name.as_str().starts_with("if-"));
    let Some((name, value)) = conditions.next() else {
        return Ok(Condition::None);
    };
    let value = value.to_str().unwrap_or_default();
    match (name, conditions.next()) {
        (&header::IF_NONE_MATCH, None) if value == "*" => Ok(Condition::Absent),
        (&header::IF_MATCH, None) if !value.contains(['*', ',']) => {
            Ok(Condition::HasEtag(value.into()))
        }
        _ => {
            Err(backend.lacks("a condition other than If-None-Match: * or If-Match with one ETag"))
        }
    }
}

/// The checksums that a request's headers state, and those of its data so far.
struct Verifier(Vec<(Checksum, HeaderValue)>);

impl Verifier {
    fn of(headers: &HeaderMap) -> Self {
        let stated = headers.iter().filter_map(|(name, value)| {
            let name = match name.as_str() {
                "content-md5" => "x-amz-checksum-md5",
                name => name,
            };
            Some((Checksum::named(name)?, value.clone()))
        });
        Self(stated.collect())
    }

    fn update(&mut self, piece: &[u8]) {
        for (checksum, _) in &mut self.0 {
            checksum.update(piece);
        }
    }

    fn is_right(&self) -> bool {
        self.0
            .iter()
            .all(|(checksum, stated)| *stated == checksum.value())
    }
}

fn bad_digest() -> StoreError {
    Code::BadDigest
        .because("The body does not match its checksum.")
        .into()
}

/// Writes a request's body to `to`, and returns the reply with its ETag.
pub async fn send(
    backend: &Backend,
    to: &Destination,
    headers: &HeaderMap,
    payload: Payload,
) -> StoreResult<Reply> {
    let mut verifier = Verifier::of(headers);
    let is_wrong = Arc::new(AtomicBool::new(false));
    let content = match payload {
        Payload::Whole(bytes) => {
            verifier.update(&bytes);
            if !verifier.is_right() {
                return Err(bad_digest());
            }
            Content::whole(bytes)
        }
        Payload::Streamed { body, .. } => {
            let length =
                headers::text(headers, "content-length").and_then(|text| text.parse().ok());
            let length = length
                .ok_or_else(|| Code::MissingContentLength.because("Content-Length is needed."))?;
            let mut left: u64 = length;
            let is_wrong = is_wrong.clone();
            let verify = move |piece: Bytes| {
                verifier.update(&piece);
                left = left.saturating_sub(piece.len() as u64);
                if left == 0 && !verifier.is_right() {
                    is_wrong.store(true, Relaxed);
                    return future::err(io::Error::other(bad_digest()));
                }
                future::ok(piece)
            };
            let pieces = body.into_data_stream().map_err(io::Error::other);
            let pieces = pieces.and_then(verify).boxed();
            Content { length, pieces }
        }
    };
    let outcome = backend.put(to, content).await;
    if is_wrong.load(Relaxed) {
        return Err(bad_digest());
    }
    let etag = HeaderValue::try_from(outcome?).map_err(|_| backend.lacks("such an ETag"))?;
    let mut reply = Reply::new(body::empty());
    reply.headers_mut().insert(header::ETAG, etag);
    for (name, value) in headers {
        if Checksum::named(name.as_str()).is_some() {
            reply.headers_mut().insert(name, value.clone());
        }
    }
    Ok(reply)
}

/// Returns a request's XML, whose length the gateway has limited.
pub async fn whole(payload: Payload) -> StoreResult<Bytes> {
    match payload {
        Payload::Whole(bytes) => Ok(bytes),
        Payload::Streamed { body, .. } => match body.collect().await {
            Ok(collected) => Ok(collected.to_bytes()),
            Err(_) => Err(Code::IncompleteBody.because("The body broke off.").into()),
        },
    }
}
