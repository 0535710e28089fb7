//! What an origin can answer.

use std::{fmt::Display, io, time::SystemTime};

use bytes::Bytes;
use futures::stream::BoxStream;
use http::{HeaderName, HeaderValue, StatusCode};

use crate::{
    body::{self, Reply},
    s3::{Code, S3Error},
};

/// An object's bytes as they arrive. It fails if the origin is silent for too long.
pub type ByteStream = BoxStream<'static, io::Result<Bytes>>;

/// The origin gave no usable answer. The text says why, and is fit to show to a client.
#[derive(Clone, Debug, thiserror::Error)]
pub enum OriginError {
    /// Another try may succeed.
    #[error("the origin is unavailable: {0}")]
    Unavailable(String),
    /// The store keeps asking for fewer requests. A later try may succeed.
    #[error("the origin asks for fewer requests")]
    Throttled,
    /// Another try will fail too, until someone changes something.
    #[error("the agent cannot use the origin: {0}")]
    Misconfigured(String),
    /// The origin turned down a request that the agent made for itself.
    #[error("the origin answered {} {code:.64}", status.as_u16())]
    Refused { status: StatusCode, code: String },
}

impl OriginError {
    /// Whether the trouble may pass by itself.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Throttled)
    }

    /// `field` is where the origin's settings stand in the spec.
    pub fn refused_credentials(field: &str) -> Self {
        Self::Misconfigured(format!(
            "the origin refuses the agent's credentials; check {field}.credentialsSecret"
        ))
    }

    pub fn broke_off(cause: impl Display) -> Self {
        Self::Unavailable(format!("its answer broke off: {cause}"))
    }
}

impl From<OriginError> for S3Error {
    fn from(error: OriginError) -> Self {
        let code = match error {
            OriginError::Throttled => Code::SlowDown,
            _ => Code::ServiceUnavailable,
        };
        code.because(error.to_string())
    }
}

/// What an origin says of one object.
pub enum Answer<T> {
    Found(T),
    /// The object exists, but nothing pins its version down, so it cannot be cached safely.
    Unversioned,
    /// The object does not have the ETag that the request expected.
    Changed,
    /// The range lies beyond the object's end.
    OutOfRange,
    /// There is no such object.
    Missing(Box<Refusal>),
    Refused(Box<Refusal>),
}

impl<T> Answer<T> {
    /// Converts what was found. If `convert` has nothing for it, it counts as unversioned.
    pub fn and_then<U>(self, convert: impl FnOnce(T) -> Option<U>) -> Answer<U> {
        match self {
            Self::Found(found) => convert(found).map_or(Answer::Unversioned, Answer::Found),
            Self::Unversioned => Answer::Unversioned,
            Self::Changed => Answer::Changed,
            Self::OutOfRange => Answer::OutOfRange,
            Self::Missing(refusal) => Answer::Missing(refusal),
            Self::Refused(refusal) => Answer::Refused(refusal),
        }
    }
}

/// One version of an object, as the origin describes it.
pub struct ObjectInfo {
    pub etag: HeaderValue,
    /// The name of this version in the cache, which begins with the ETag.
    pub version: String,
    pub size: u64,
    pub modified: Option<SystemTime>,
    /// The headers that a reply with this object repeats, the ETag among them.
    pub headers: Box<[(HeaderName, HeaderValue)]>,
    /// Whether `headers` has the object's stored checksums, if there are any.
    pub has_checksums: bool,
    /// Whether the store describes the object but will not send its bytes.
    pub is_withheld: bool,
}

/// A read that the origin has begun to answer.
pub struct OpenedRange {
    pub info: ObjectInfo,
    /// The offset of the first of `bytes`. A store that ignores ranges starts at 0.
    pub start: u64,
    pub bytes: ByteStream,
}

/// An origin's error, in S3's words.
pub struct Refusal {
    pub status: StatusCode,
    /// S3's code for it. It is empty where the error has no body, as after a HEAD.
    pub code: String,
    /// What a client is told. An error that is about the agent's own credentials is not passed on.
    pub reply: Result<http::Response<Bytes>, OriginError>,
}

impl Refusal {
    pub fn has_body(&self) -> bool {
        let reply = self.reply.as_ref();
        reply.is_ok_and(|reply| !reply.body().is_empty())
    }

    pub fn into_reply(self) -> Result<Reply, OriginError> {
        Ok(self.reply?.map(body::full))
    }

    pub fn into_error(self) -> OriginError {
        OriginError::Refused {
            status: self.status,
            code: self.code,
        }
    }
}
