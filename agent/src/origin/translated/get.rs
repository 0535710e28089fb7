//! GetObject and HeadObject, for the reads that do not go through the cache.

use http::Method;

use super::{backend::Backend, info_of};
use crate::{
    body::{self, Reply},
    origin::{
        OriginError, Pace, READ_ATTEMPTS, RawRequest,
        store::{Read, StoreError, StoreResult},
    },
    s3::{
        ByteRange, Code,
        conditions::{self, Decision, Validators},
        replies,
    },
};

/// This many versions may slip away between the stat and the read.
const MAX_RESTARTS: usize = 5;

pub async fn answer(backend: &Backend, request: RawRequest<'_>) -> StoreResult<Reply> {
    let RawRequest {
        target, headers, ..
    } = request;
    // Every object has one part.
    let wanted = match target.parameter("partNumber") {
        None => ByteRange::of(headers),
        Some("1") => ByteRange::Suffix { bytes: u64::MAX },
        Some(_) => ByteRange::Suffix { bytes: 0 },
    };
    for _ in 0..MAX_RESTARTS {
        let stored = backend.stat(target.key(), READ_ATTEMPTS).await?;
        let info = info_of(stored).ok_or_else(|| backend.lacks("this object's headers"))?;
        let validators = Validators {
            etag: info.etag.as_bytes(),
            modified: info.modified,
            size: info.size,
        };
        let (range, partial) = match conditions::decide(headers, wanted, &validators) {
            Decision::Send { range, partial } => (range, partial),
            Decision::NotModified => return Ok(replies::not_modified(&info.headers)),
            Decision::PreconditionFailed => return Err(StoreError::precondition_failed()),
            Decision::Unsatisfiable => return Ok(replies::unsatisfiable(info.size)),
        };
        let mut reply = replies::describe(&info.headers, target, false)?;
        replies::set_range(&mut reply, &range, info.size, partial);
        if request.method == Method::HEAD || range.is_empty() {
            return Ok(reply);
        }
        let read = Read {
            key: target.key(),
            range: range.clone().into(),
            etag: Some(&info.version),
            pace: Pace::Client,
        };
        match backend.read(read).await {
            Ok(opened) if opened.stored.etag == info.version && opened.start == range.start => {
                *reply.body_mut() = body::streamed(opened.bytes);
                return Ok(reply);
            }
            Err(error) if !error.is(Code::PreconditionFailed) => return Err(error),
            _ => {}
        }
    }
    Err(OriginError::Unavailable("the object keeps changing".into()).into())
}
