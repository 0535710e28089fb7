//! The heads of the replies to GetObject and HeadObject.

use std::ops::Range;

use http::{HeaderName, HeaderValue, StatusCode, header};

use super::{Code, S3Error, Target, is_checksum, range::content_range};
use crate::body::{self, Reply};

type Headers = [(HeaderName, HeaderValue)];

/// Returns a reply with an object's headers, and those that the query overrides.
pub fn describe(stored: &Headers, target: &Target, with_checksums: bool) -> Result<Reply, S3Error> {
    let mut reply = Reply::new(body::empty());
    let headers = reply.headers_mut();
    headers.reserve(stored.len() + 4);
    for (name, value) in stored {
        if with_checksums || !is_checksum(name) {
            headers.append(name, value.clone());
        }
    }
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    for (parameter, value) in &target.query {
        if let Some(name) = parameter.strip_prefix("response-") {
            let invalid = || {
                Code::InvalidArgument.because(format!("{parameter} is not a valid header value."))
            };
            let name = HeaderName::try_from(name).map_err(|_| invalid())?;
            headers.insert(name, value.try_into().map_err(|_| invalid())?);
        }
    }
    Ok(reply)
}

/// Says which bytes of an object of `size` the reply has.
pub fn set_range(reply: &mut Reply, range: &Range<u64>, size: u64, is_partial: bool) {
    let headers = reply.headers_mut();
    headers.insert(header::CONTENT_LENGTH, (range.end - range.start).into());
    if is_partial {
        headers.insert(header::CONTENT_RANGE, content_range(Some(range), size));
        *reply.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
}

pub fn not_modified(stored: &Headers) -> Reply {
    let mut reply = Reply::new(body::empty());
    *reply.status_mut() = StatusCode::NOT_MODIFIED;
    for (name, value) in stored {
        if !name.as_str().starts_with("content-") && !is_checksum(name) {
            reply.headers_mut().append(name, value.clone());
        }
    }
    reply
}

pub fn precondition_failed() -> S3Error {
    Code::PreconditionFailed.because("A precondition does not hold.")
}

pub fn unsatisfiable(size: u64) -> Reply {
    let message = format!("The object has {size} bytes.");
    let mut reply = Code::InvalidRange.because(message).to_reply();
    reply
        .headers_mut()
        .insert(header::CONTENT_RANGE, content_range(None, size));
    reply
}
