//! What passes between agents. A request is JSON, signed with the group's key, which itself is never sent. Its answer is a
//! run of frames.
//!
//! Invariant: a frame's seal covers its checksum, its place in the answer and the request's signature. So bytes that are
//! damaged, out of order, meant for another request, or from a stranger at a peer's old address all fail one check.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use http::HeaderName;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::read::unix_seconds;

pub const SIGNATURE: HeaderName = HeaderName::from_static("x-datacache-peer");
/// An answer with nothing to say yet says so this often, which tells a slow origin from a dead peer.
pub const HEARTBEAT: Duration = Duration::from_millis(250);
pub const HEADER_BYTES: usize = 13;
const MAX_FRAME_BYTES: usize = 32 << 20;
const MAX_SKEW_SECONDS: u32 = 900;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Heartbeat,
    /// Object bytes that the group had.
    Hit,
    /// Object bytes that the peer had to fetch.
    Miss,
    Json,
    /// Why the answer ends here.
    Error,
}

fn mac(key: &str, parts: &[&[u8]]) -> [u8; 32] {
    let mut mac =
        Hmac::<Sha256>::new_from_slice(key.as_bytes()).expect("HMAC takes a key of any length");
    parts.iter().for_each(|part| mac.update(part));
    mac.finalize().into_bytes().into()
}

/// Seals or opens the frames of one answer, in order.
pub struct Seal {
    key: String,
    signature: [u8; 32],
    frames: u64,
}

impl Seal {
    /// The value of the signature header, and the seal of the answer.
    pub fn sign(key: &str, path: &str, body: &[u8], now: SystemTime) -> (String, Self) {
        let stamp = format!("{} {:016x}", unix_seconds(now), fastrand::u64(..));
        let seal = Self::new(key, &stamp, path, body);
        (format!("{stamp} {}", hex::encode(seal.signature)), seal)
    }

    /// Whether a header could be a signature at all, which is worth knowing before its body is read.
    pub fn is_timely(header: &str, now: SystemTime) -> bool {
        header
            .split(' ')
            .next()
            .and_then(|time| time.parse().ok())
            .is_some_and(|time| unix_seconds(now).abs_diff(time) <= MAX_SKEW_SECONDS)
    }

    pub fn verify(
        key: &str,
        header: &str,
        path: &str,
        body: &[u8],
        now: SystemTime,
    ) -> Option<Self> {
        let (stamp, signature) = header
            .rsplit_once(' ')
            .filter(|_| Self::is_timely(header, now))?;
        Some(Self::new(key, stamp, path, body)).filter(|seal| {
            hex::encode(seal.signature)
                .as_bytes()
                .ct_eq(signature.as_bytes())
                .into()
        })
    }

    /// What goes before `payload`: its kind, its length and its seal.
    pub fn header(&mut self, kind: Kind, payload: &[u8]) -> Bytes {
        let start = [&[kind as u8][..], &(payload.len() as u32).to_le_bytes()].concat();
        let (number, checksum) = (
            self.frames.to_le_bytes(),
            crc_fast::crc32_iscsi(payload).to_le_bytes(),
        );
        self.frames += 1;
        [
            &start,
            &mac(&self.key, &[&self.signature, &number, &start, &checksum])[..8],
        ]
        .concat()
        .into()
    }

    /// The kind of the frame, if it is the one that is due.
    pub fn open(&mut self, header: &[u8], payload: &[u8]) -> Option<Kind> {
        let kind = *[
            Kind::Heartbeat,
            Kind::Hit,
            Kind::Miss,
            Kind::Json,
            Kind::Error,
        ]
        .get(usize::from(*header.first()?))?;
        bool::from(self.header(kind, payload).ct_eq(header)).then_some(kind)
    }

    fn new(key: &str, stamp: &str, path: &str, body: &[u8]) -> Self {
        let signature = mac(
            key,
            &[
                format!("request\n{stamp}\n{path}\n").as_bytes(),
                &Sha256::digest(body),
            ],
        );
        Self {
            key: key.to_owned(),
            signature,
            frames: 0,
        }
    }
}

pub fn payload_bytes(header: &[u8]) -> Option<usize> {
    Some(u32::from_le_bytes(*header.get(1..)?.first_chunk()?) as usize)
        .filter(|&bytes| bytes <= MAX_FRAME_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_key_request_and_frames_pass() {
        let now = SystemTime::now();
        let (header, _) = Seal::sign("key", "/peer/read", b"a", now);
        let verify = |key, path, body: &[u8], later| {
            Seal::verify(key, &header, path, body, now + Duration::from_secs(later))
        };
        assert!(
            verify("other", "/peer/read", b"a", 0)
                .or(verify("key", "/peer/hot", b"a", 0))
                .is_none()
        );
        assert!(
            verify("key", "/peer/read", b"b", 0)
                .or(verify("key", "/peer/read", b"a", 1000))
                .is_none()
        );

        let seal = || verify("key", "/peer/read", b"a", 60).unwrap();
        let mut sender = seal();
        let (first, second) = (
            sender.header(Kind::Hit, b"one"),
            sender.header(Kind::Hit, b"two"),
        );
        assert_eq!(
            (seal().open(&first, b"one"), payload_bytes(&first)),
            (Some(Kind::Hit), Some(3))
        );
        assert_eq!(
            (seal().open(&first, b"onf"), seal().open(&second, b"two")),
            (None, None)
        );
        assert_eq!(
            Seal::sign("key", "/peer/read", b"a", now)
                .1
                .open(&first, b"one"),
            None
        );
    }
}
