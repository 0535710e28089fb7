//! What an origin can be asked.

use std::sync::{Arc, atomic::AtomicU64};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method};

use crate::{
    body::Body,
    s3::{ByteRange, Target},
};

/// Asks what an object is now.
#[derive(Clone, Copy)]
pub struct StatRequest<'a> {
    pub target: &'a Target,
    /// If the object has another ETag than this, the answer may be `Changed`.
    pub expected_etag: Option<&'a HeaderValue>,
    pub checksums: Checksums,
    /// Whether the store has refused the object's bytes before, so that the answer must say if it
    /// still does.
    pub was_withheld: bool,
    pub attempts: u32,
}

/// Whether a stat brings the object's stored checksums, which may cost the store more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Checksums {
    Unwanted,
    /// It does without them if the store refuses them.
    Wanted,
    Needed,
}

/// Asks for some of an object's bytes.
#[derive(Clone, Copy)]
pub struct ReadRequest<'a> {
    pub target: &'a Target,
    pub range: ByteRange,
    /// If the object has another ETag than this, the answer may be `Changed`. Some stores ignore
    /// it, so the caller also compares the version that the answer describes.
    pub expected_etag: Option<&'a HeaderValue>,
    pub pace: Pace,
}

/// A request in S3's own words, without its body or a signature.
#[derive(Clone, Copy)]
pub struct RawRequest<'a> {
    pub method: &'a Method,
    pub target: &'a Target,
    pub headers: &'a HeaderMap,
}

/// The body of a write.
pub enum Payload {
    Whole(Bytes),
    /// A body that can be sent only once. Its length, if known, is in the request's headers.
    Streamed {
        body: Body,
        content_sha256: String,
        /// This grows as the body is sent, which shows that a long upload is still moving.
        sent_bytes: Arc<AtomicU64>,
    },
}

/// Who sets the speed at which an answer is read.
#[derive(Clone, Copy)]
pub enum Pace {
    /// A fill takes bytes as they come, and large buffers save it system calls.
    Origin,
    /// Any number of slow clients may each leave a connection's buffers full, so those are small.
    Client,
}
