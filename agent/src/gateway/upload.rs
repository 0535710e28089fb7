//! A request's body on its way to the origin.
//!
//! Invariant: the origin gets the last byte only after the body's hash, chunk signatures, length and trailer have been
//! verified. A bad upload so reaches it as a broken connection, and stores nothing.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures::stream;
use http::{
    HeaderMap, HeaderValue,
    header::{CONTENT_ENCODING, CONTENT_LENGTH},
};
use http_body::Body as _;
use hyper::body::Incoming;
use sha2::{Digest, Sha256};

use super::{
    buffers::Buffer,
    chunked::Decoder,
    digest::Checksum,
    signature::{CONTENT_SHA256, UNSIGNED_PAYLOAD},
    signing_key::{Chain, from_hex},
};
use crate::{
    body,
    error::{Code, S3Error},
    origin::Payload,
    write_through::Capture,
};

/// How long a client may be silent in the middle of a body.
const IDLE_LIMIT: Duration = Duration::from_secs(60);
const UNSIGNED_CHUNKS: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";
const DECODED_LENGTH: &str = "x-amz-decoded-content-length";
const TRAILER: &str = "x-amz-trailer";

pub struct Upload {
    body: Incoming,
    /// Without any chunk framing.
    pub bytes: u64,
    /// Sees the data, and hears of the end only if it was right.
    pub capture: Option<Box<Capture>>,
    check: Check,
    /// Received, and not yet decoded.
    input: Bytes,
    passed_bytes: u64,
}

enum Check {
    Nothing,
    Hash { expected: [u8; 32], hash: Sha256 },
    Chunks(Box<Decoder>),
}

/// Holds the client's fault, if a streamed upload ended in one.
pub type Fault = Arc<OnceLock<S3Error>>;

impl Upload {
    pub fn new(
        headers: &HeaderMap,
        body: Incoming,
        chain: Option<Box<Chain>>,
    ) -> Result<Self, S3Error> {
        let text = |name: &str| {
            headers
                .get(name)
                .map(|value| value.to_str().unwrap_or_default())
        };
        let mode = text(CONTENT_SHA256.as_str()).unwrap_or(UNSIGNED_PAYLOAD);
        let length = |bytes: Option<u64>, name| {
            bytes.ok_or_else(|| Code::MissingContentLength.because(format!("{name} is needed.")))
        };
        let (bytes, check) = match (mode, chain.is_some()) {
            (UNSIGNED_CHUNKS, false)
            | (
                "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
                true,
            ) => {
                let bytes = length(
                    text(DECODED_LENGTH)
                        .and_then(|bytes| bytes.parse::<i64>().ok()?.try_into().ok()),
                    DECODED_LENGTH,
                )?;
                let unknown = |name| {
                    Code::InvalidRequest.because(format!(
                        "x-amz-trailer: {name:?} is not a supported checksum."
                    ))
                };
                let checksum = text(TRAILER)
                    .map(|name| Checksum::named(name).ok_or_else(|| unknown(name)))
                    .transpose()?;
                (
                    bytes,
                    Check::Chunks(Box::new(Decoder::new(bytes, chain, checksum))),
                )
            }
            (UNSIGNED_PAYLOAD, _) => (
                length(body.size_hint().exact(), "Content-Length")?,
                Check::Nothing,
            ),
            _ => {
                let invalid = "x-amz-content-sha256 must be a SHA-256 in hex, UNSIGNED-PAYLOAD or a SigV4 streaming mode.";
                let expected = from_hex(mode.as_bytes())
                    .ok_or_else(|| Code::InvalidArgument.because(invalid))?;
                (
                    length(body.size_hint().exact(), "Content-Length")?,
                    Check::Hash {
                        expected,
                        hash: Sha256::new(),
                    },
                )
            }
        };
        Ok(Self {
            body,
            bytes,
            capture: None,
            check,
            input: Bytes::new(),
            passed_bytes: 0,
        })
    }

    /// Reads the whole body, and sets the headers that describe it to the origin. A trailer becomes a header. `buffer`
    /// is for a body that is too large to be left out of the agent's accounts.
    pub async fn collect(
        mut self,
        headers: &mut HeaderMap,
        mut buffer: Option<Buffer>,
    ) -> Result<Bytes, S3Error> {
        let mut small = Vec::new();
        while let Some(data) = self.decode().await? {
            match &mut buffer {
                None => small.extend_from_slice(&data),
                Some(buffer) => {
                    let busy =
                        || Code::SlowDown.because("The agent holds too many XML bodies at once.");
                    buffer.push(&data).then_some(()).ok_or_else(busy)?;
                }
            }
        }
        drop_framing(headers);
        if let Some(checksum) = self.checksum() {
            headers.insert(
                checksum.name,
                checksum
                    .value()
                    .try_into()
                    .expect("base64 is a valid header"),
            );
        }
        Ok(buffer.map_or(small.into(), Buffer::finish))
    }

    /// Streams the body, and sets the headers that describe it to the origin.
    ///
    /// A checksum in the trailer has to reach the origin, which stores it and needs it to complete a multipart upload.
    /// Only a trailer can follow the data, so such a body is framed again, as unsigned chunks.
    pub fn stream(self, headers: &mut HeaderMap, fault: Fault) -> Payload {
        let framed = self
            .checksum()
            .map(|checksum| (checksum.name, trailer(checksum).len() as u64));
        drop_framing(headers);
        let mut content_sha256 = match &self.check {
            Check::Hash { expected, .. } => hex::encode(expected),
            _ => UNSIGNED_PAYLOAD.to_owned(),
        };
        headers.insert(CONTENT_LENGTH, self.bytes.into());
        if let Some((name, trailer_bytes)) = framed {
            let (whole, rest) = (self.bytes / FRAME_BYTES, self.bytes % FRAME_BYTES);
            let framing =
                whole * framing_bytes(FRAME_BYTES) + if rest > 0 { framing_bytes(rest) } else { 0 };
            headers.insert(
                CONTENT_LENGTH,
                (self.bytes + framing + trailer_bytes).into(),
            );
            headers.insert(DECODED_LENGTH, self.bytes.into());
            headers.insert(TRAILER, HeaderValue::from_static(name));
            content_sha256 = UNSIGNED_CHUNKS.into();
        }
        let sent_bytes = Arc::new(AtomicU64::new(0));
        let pieces = stream::try_unfold(
            (self, fault, sent_bytes.clone()),
            |(mut upload, fault, sent_bytes)| async {
                let piece = upload
                    .next_piece()
                    .await
                    .inspect_err(|error| _ = fault.set(error.clone()))?;
                sent_bytes.store(upload.passed_bytes, Relaxed);
                Ok::<_, S3Error>(piece.map(|piece| (piece, (upload, fault, sent_bytes))))
            },
        );
        Payload::Streamed {
            body: body::streamed(pieces),
            content_sha256,
            sent_bytes,
        }
    }

    fn checksum(&self) -> Option<&Checksum> {
        if let Check::Chunks(decoder) = &self.check {
            decoder.checksum.as_ref()
        } else {
            None
        }
    }

    async fn next_piece(&mut self) -> Result<Option<Bytes>, S3Error> {
        let offset = self.passed_bytes;
        if offset == self.bytes {
            return Ok(None);
        }
        let Some(data) = self.decode().await? else {
            return Ok(None);
        };
        if self.passed_bytes == self.bytes {
            // The data is all here, so this reads what follows it, and verifies.
            while self.decode().await?.is_some() {}
        }
        let Some(checksum) = self.checksum() else {
            return Ok(Some(data));
        };
        let mut piece = frame(&data, offset, self.bytes);
        if self.passed_bytes == self.bytes {
            piece.extend_from_slice(trailer(checksum).as_bytes());
        }
        Ok(Some(piece.into()))
    }

    /// The next data, unverified. `None` means that the body has ended and was right.
    async fn decode(&mut self) -> Result<Option<Bytes>, S3Error> {
        loop {
            let data = match &mut self.check {
                Check::Chunks(decoder) => decoder.decode(&mut self.input)?,
                _ => Some(std::mem::take(&mut self.input)).filter(|data| !data.is_empty()),
            };
            if let Some(data) = data {
                if let Check::Hash { hash, .. } = &mut self.check {
                    hash.update(&data);
                }
                if let Some(capture) = self.capture.take() {
                    self.capture = capture.push(&data).await;
                }
                self.passed_bytes += data.len() as u64;
                return Ok(Some(data));
            }
            match body::next_piece(&mut self.body, IDLE_LIMIT).await {
                Ok(Some(input)) => self.input = input,
                Ok(None) => {
                    self.verify()?;
                    self.capture
                        .take()
                        .into_iter()
                        .for_each(|capture| capture.finish());
                    return Ok(None);
                }
                Err(error) if error.kind() == std::io::ErrorKind::TimedOut => {
                    return Err(Code::RequestTimeout.because(format!(
                        "No part of the body came for {} s.",
                        IDLE_LIMIT.as_secs()
                    )));
                }
                Err(_) => {
                    return Err(
                        Code::IncompleteBody.because("The body ended before its stated length.")
                    );
                }
            }
        }
    }

    fn verify(&mut self) -> Result<(), S3Error> {
        match &mut self.check {
            Check::Chunks(decoder) => decoder.finish(),
            Check::Hash { expected, hash } if hash.clone().finalize() != *expected => {
                Err(Code::XAmzContentSHA256Mismatch
                    .because("The body does not match x-amz-content-sha256."))
            }
            _ => Ok(()),
        }
    }
}

/// Takes `aws-chunked` out of Content-Encoding, even for a body that is framed again. S3 knows the framing from
/// x-amz-content-sha256, and some other origins would store the word with the object.
fn drop_framing(headers: &mut HeaderMap) {
    let values = headers.get_all(CONTENT_ENCODING).into_iter();
    let codings = values
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii);
    let (framing, own): (Vec<_>, Vec<_>) =
        codings.partition(|coding| coding.eq_ignore_ascii_case(b"aws-chunked"));
    if !framing.is_empty() {
        match HeaderValue::try_from(own.join(&b',')) {
            Ok(value) if !value.is_empty() => headers.insert(CONTENT_ENCODING, value),
            _ => headers.remove(CONTENT_ENCODING),
        };
    }
}

/// The size of the chunks that the agent sends. It is fixed, so that the framed length is known in advance.
const FRAME_BYTES: u64 = 1 << 20;

fn chunk_header(bytes: u64) -> String {
    format!("{bytes:x}\r\n")
}

fn framing_bytes(chunk_bytes: u64) -> u64 {
    chunk_header(chunk_bytes).len() as u64 + 2
}

fn trailer(checksum: &Checksum) -> String {
    format!("0\r\n{}:{}\r\n\r\n", checksum.name, checksum.value())
}

/// Frames the `data` at `offset` of a body of `total` bytes.
fn frame(mut data: &[u8], mut offset: u64, total: u64) -> Vec<u8> {
    let mut framed = Vec::with_capacity(data.len() + 128);
    while !data.is_empty() {
        let chunk_end = total.min((offset / FRAME_BYTES + 1) * FRAME_BYTES);
        if offset.is_multiple_of(FRAME_BYTES) {
            framed.extend_from_slice(chunk_header(chunk_end - offset).as_bytes());
        }
        let (now, later) = data.split_at(data.len().min((chunk_end - offset) as usize));
        framed.extend_from_slice(now);
        (data, offset) = (later, offset + now.len() as u64);
        if offset == chunk_end {
            framed.extend_from_slice(b"\r\n");
        }
    }
    framed
}
