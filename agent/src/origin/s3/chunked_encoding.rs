//! Decides whether an upload in chunks says `Content-Encoding: aws-chunked`, on which stores differ.
//!
//! AWS knows the framing from `x-amz-content-sha256`. SeaweedFS would keep the word with the object,
//! so it is left out. MinIO reads no trailer without it, so it is added once MinIO is recognised.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::{HeaderMap, HeaderValue, header};

use super::response::{ErrorResponse, S3Response};

/// What is known of one origin's need for the word.
#[derive(Default)]
pub struct ChunkedEncoding {
    is_needed: AtomicBool,
}

fn is_in_chunks(headers: &HeaderMap) -> bool {
    headers.contains_key("x-amz-trailer")
}

fn has_word(headers: &HeaderMap) -> bool {
    let encoding = headers.get(header::CONTENT_ENCODING);
    encoding.is_some_and(|value| value.as_bytes().starts_with(b"aws-chunked"))
}

impl ChunkedEncoding {
    /// Returns the headers with the word, if a request with these headers needs it.
    pub fn added_to(&self, headers: &HeaderMap) -> Option<HeaderMap> {
        if !self.is_needed.load(Relaxed) || !is_in_chunks(headers) {
            return None;
        }
        let mut codings = vec![&b"aws-chunked"[..]];
        let own = headers.get_all(header::CONTENT_ENCODING);
        codings.extend(own.into_iter().map(HeaderValue::as_bytes));
        let value = HeaderValue::try_from(codings.join(&b',')).expect("its parts are valid");
        let mut headers = headers.clone();
        headers.insert(header::CONTENT_ENCODING, value);
        Some(headers)
    }

    pub fn learn_from(&self, response: &S3Response) {
        let server = response.headers().get(header::SERVER);
        if server.is_some_and(|server| server.as_bytes().starts_with(b"MinIO")) {
            self.is_needed.store(true, Relaxed);
        }
    }

    /// Whether an upload failed for lack of the word, which later ones then get. This finds a MinIO
    /// behind a proxy that hides its name. The checksum itself is right, as the agent has verified
    /// it.
    pub fn was_missed(&self, sent: &HeaderMap, error: &ErrorResponse) -> bool {
        let was_missed =
            error.code == "XAmzContentChecksumMismatch" && is_in_chunks(sent) && !has_word(sent);
        self.is_needed.fetch_or(was_missed, Relaxed);
        was_missed
    }
}
