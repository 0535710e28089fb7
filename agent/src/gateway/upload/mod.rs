//! A request's body on its way to the origin.
//!
//! Invariant: the origin gets the last byte only after the body's hash, chunk signatures, length
//! and trailer have been verified. So a bad upload reaches it as a broken connection, and stores
//! nothing.

mod decoder;
mod framing;

use std::{
    io, mem,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
pub use decoder::Decoder;
use futures::stream;
use http::{HeaderMap, HeaderValue, header::CONTENT_LENGTH};
use http_body::Body as _;
use hyper::body::Incoming;
use sha2::{Digest, Sha256};
use tokio::time::timeout;

use super::buffers::XmlBuffers;
use crate::{
    auth::{ChunkVerifier, from_hex},
    body,
    origin::Payload,
    s3::{CONTENT_SHA256, Checksum, Code, S3Error, SDK_CHECKSUM_ALGORITHM, UNSIGNED_PAYLOAD},
    write_through::Capture,
};

/// A body up to this size is read whole, so that it can be sent again after a redirect. It is too
/// small to count against the shared buffers.
pub const SMALL_BODY_BYTES: u64 = 32 << 10;
/// A client may be silent for this long in the middle of a body.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// A client has this long to send a body that the agent reads whole.
const COLLECT_TIMEOUT: Duration = Duration::from_secs(60);
const UNSIGNED_CHUNKS: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";
const SIGNED_CHUNKS: &str = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD";
const SIGNED_CHUNKS_AND_TRAILER: &str = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER";
const DECODED_LENGTH: &str = "x-amz-decoded-content-length";
const TRAILER: &str = "x-amz-trailer";

/// A body that is decoded and verified as it is read.
pub struct Upload {
    /// The length of the data, without any chunk framing, if the request states it.
    pub bytes: Option<u64>,
    /// This sees the data, and hears of its end only if the body was right.
    pub capture: Option<Box<Capture>>,
    body: Option<Incoming>,
    check: Check,
    /// Whether the origin gets the checksum in the trailer, which is verified either way.
    passes_checksum: bool,
    max_bytes: u64,
    /// What has been received and not yet decoded.
    input: Bytes,
    passed_bytes: u64,
}

/// How a body is verified.
enum Check {
    Nothing,
    Hash { expected: [u8; 32], hash: Sha256 },
    Chunks(Box<Decoder>),
}

/// Holds what the client did wrong, if a streamed upload ended for that reason.
pub type ClientFault = Arc<OnceLock<S3Error>>;

impl Upload {
    pub fn new(
        headers: &HeaderMap,
        body: Option<Incoming>,
        chunks: Option<Box<ChunkVerifier>>,
    ) -> Result<Self, S3Error> {
        let text = |name: &str| Some(headers.get(name)?.to_str().unwrap_or_default());
        let mode = text(CONTENT_SHA256.as_str()).unwrap_or(UNSIGNED_PAYLOAD);
        let plain_length = body
            .as_ref()
            .map_or(Some(0), |body| body.size_hint().exact());
        let (bytes, check) = match (mode, chunks.is_some()) {
            (UNSIGNED_CHUNKS, false) | (SIGNED_CHUNKS | SIGNED_CHUNKS_AND_TRAILER, true) => {
                let Some(Ok(bytes @ 0..)) = text(DECODED_LENGTH).map(str::parse::<i64>) else {
                    let message = format!("{DECODED_LENGTH} is needed.");
                    return Err(Code::MissingContentLength.because(message));
                };
                let checksum = text(TRAILER).map(trailer_checksum).transpose()?;
                let decoder = Decoder::new(bytes as u64, chunks, checksum);
                (Some(bytes as u64), Check::Chunks(Box::new(decoder)))
            }
            (UNSIGNED_PAYLOAD, _) => (plain_length, Check::Nothing),
            _ => {
                let Some(expected) = from_hex(mode.as_bytes()) else {
                    return Err(Code::InvalidArgument.because(
                        "x-amz-content-sha256 must be a SHA-256 in hex, UNSIGNED-PAYLOAD \
                         or a SigV4 streaming mode.",
                    ));
                };
                (
                    plain_length,
                    Check::Hash {
                        expected,
                        hash: Sha256::new(),
                    },
                )
            }
        };
        Ok(Self {
            bytes,
            capture: None,
            body,
            check,
            passes_checksum: true,
            max_bytes: u64::MAX,
            input: Bytes::new(),
            passed_bytes: 0,
        })
    }

    /// Refuses more than `max_bytes`: at once if the length is stated, or else when they come.
    pub fn limit_to(&mut self, max_bytes: u64) -> Result<(), S3Error> {
        self.max_bytes = max_bytes;
        self.check_length(self.bytes.unwrap_or(0))
    }

    fn check_length(&self, bytes: u64) -> Result<(), S3Error> {
        if bytes <= self.max_bytes {
            return Ok(());
        }
        let message = format!(
            "This request's body may have {} bytes at most.",
            self.max_bytes
        );
        Err(Code::MaxMessageLengthExceeded.because(message))
    }

    /// Keeps the trailer's checksum from the origin, unless `is_taken` says so of its name.
    pub fn keep_checksum_unless(
        &mut self,
        is_taken: impl Fn(&str) -> bool,
        headers: &mut HeaderMap,
    ) {
        if self
            .checksum()
            .is_some_and(|checksum| !is_taken(checksum.name))
        {
            self.passes_checksum = false;
            headers.remove(SDK_CHECKSUM_ALGORITHM);
        }
    }

    /// Reads the whole body, and sets the headers that describe it to the origin. A trailer becomes
    /// a header.
    pub async fn collect(
        mut self,
        headers: &mut HeaderMap,
        buffers: &XmlBuffers,
    ) -> Result<Bytes, S3Error> {
        let Ok(bytes) = timeout(COLLECT_TIMEOUT, self.read_all(buffers)).await else {
            let message = format!("The body took more than {} s.", COLLECT_TIMEOUT.as_secs());
            return Err(Code::RequestTimeout.because(message));
        };
        framing::remove_encoding(headers);
        if let Some(checksum) = self.checksum() {
            let value = checksum
                .value()
                .try_into()
                .expect("base64 is a valid header");
            headers.insert(checksum.name, value);
        }
        bytes
    }

    async fn read_all(&mut self, buffers: &XmlBuffers) -> Result<Bytes, S3Error> {
        if self.bytes.is_some_and(|bytes| bytes <= SMALL_BODY_BYTES) {
            let mut all = Vec::new();
            while let Some(data) = self.decode().await? {
                all.extend_from_slice(&data);
            }
            return Ok(all.into());
        }
        let mut buffer = buffers.start();
        while let Some(data) = self.decode().await? {
            if buffer.push(&data).is_err() {
                return Err(Code::SlowDown.because("The agent holds too many XML bodies at once."));
            }
        }
        Ok(buffer.finish())
    }

    /// Streams the body, and sets the headers that describe it to the origin.
    ///
    /// A checksum in the trailer has to reach the origin, which stores it and needs it to complete
    /// a multipart upload. Only a trailer can follow the data, so such a body is framed again, as
    /// unsigned chunks.
    pub fn stream(self, headers: &mut HeaderMap, fault: ClientFault) -> Payload {
        framing::remove_encoding(headers);
        let content_sha256 = if let Some((checksum, bytes)) = self.checksum().zip(self.bytes) {
            headers.insert(CONTENT_LENGTH, framing::length(bytes, checksum).into());
            headers.insert(DECODED_LENGTH, bytes.into());
            headers.insert(TRAILER, HeaderValue::from_static(checksum.name));
            UNSIGNED_CHUNKS.to_owned()
        } else {
            // Without a length the body goes on in HTTP's chunks, whose end follows the verifying.
            if let Some(bytes) = self.bytes {
                headers.insert(CONTENT_LENGTH, bytes.into());
            }
            match &self.check {
                Check::Hash { expected, .. } => hex::encode(expected),
                _ => UNSIGNED_PAYLOAD.to_owned(),
            }
        };
        let sent_bytes = Arc::new(AtomicU64::new(0));
        let state = (self, fault, sent_bytes.clone());
        let pieces = stream::try_unfold(state, |(mut upload, fault, sent_bytes)| async {
            match upload.next_piece().await {
                Ok(piece) => {
                    sent_bytes.store(upload.passed_bytes, Relaxed);
                    Ok(piece.map(|piece| (piece, (upload, fault, sent_bytes))))
                }
                Err(error) => Err(fault.get_or_init(|| error).clone()),
            }
        });
        Payload::Streamed {
            body: body::streamed(pieces),
            content_sha256,
            sent_bytes,
        }
    }

    /// Returns the checksum that the origin is to get.
    fn checksum(&self) -> Option<&Checksum> {
        match &self.check {
            Check::Chunks(decoder) if self.passes_checksum => decoder.checksum.as_ref(),
            _ => None,
        }
    }

    /// Returns the next bytes for the origin. The last of them come only once the body is verified.
    async fn next_piece(&mut self) -> Result<Option<Bytes>, S3Error> {
        let offset = self.passed_bytes;
        if Some(offset) == self.bytes {
            return Ok(None);
        }
        let Some(data) = self.decode().await? else {
            return Ok(None);
        };
        let is_last = Some(self.passed_bytes) == self.bytes;
        if is_last {
            // The data is all here, so this reads what follows it, and verifies.
            while self.decode().await?.is_some() {}
        }
        let Some((checksum, bytes)) = self.checksum().zip(self.bytes) else {
            return Ok(Some(data));
        };
        let mut piece = framing::frame(&data, offset, bytes);
        if is_last {
            piece.extend_from_slice(framing::trailer(checksum).as_bytes());
        }
        Ok(Some(piece.into()))
    }

    /// Returns the next data, unverified. `None` means that the body has ended and was right.
    async fn decode(&mut self) -> Result<Option<Bytes>, S3Error> {
        loop {
            if let Some(data) = self.decode_input()? {
                if let Some(capture) = self.capture.take() {
                    self.capture = capture.push(&data).await;
                }
                self.passed_bytes += data.len() as u64;
                self.check_length(self.passed_bytes)?;
                return Ok(Some(data));
            }
            let input = match &mut self.body {
                Some(body) => body::next_piece(body, IDLE_TIMEOUT).await,
                None => Ok(None),
            };
            let Some(input) = input.map_err(broken_body)? else {
                self.verify()?;
                if let Some(capture) = self.capture.take() {
                    capture.finish();
                }
                return Ok(None);
            };
            self.input = input;
        }
    }

    /// Returns the next data of what has been received, if there is any.
    fn decode_input(&mut self) -> Result<Option<Bytes>, S3Error> {
        match &mut self.check {
            Check::Chunks(decoder) => return decoder.decode(&mut self.input),
            Check::Hash { hash, .. } => hash.update(&self.input),
            Check::Nothing => {}
        }
        let data = mem::take(&mut self.input);
        Ok((!data.is_empty()).then_some(data))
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

fn trailer_checksum(name: &str) -> Result<Checksum, S3Error> {
    Checksum::named(name).ok_or_else(|| {
        Code::InvalidRequest.because(format!("{TRAILER}: {name:?} is not a supported checksum."))
    })
}

fn broken_body(error: io::Error) -> S3Error {
    if error.kind() == io::ErrorKind::TimedOut {
        let message = format!("No part of the body came for {} s.", IDLE_TIMEOUT.as_secs());
        return Code::RequestTimeout.because(message);
    }
    Code::IncompleteBody.because("The body ended before its stated length.")
}
