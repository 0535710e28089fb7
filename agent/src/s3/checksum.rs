//! The checksums that a client may send with an upload.

use std::hash::Hasher;

use base64::{Engine, prelude::BASE64_STANDARD};
use crc_fast::CrcAlgorithm::{self, Crc32Iscsi, Crc32IsoHdlc, Crc64Nvme};
use md5::Md5;
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};
use twox_hash::{XxHash3_64, XxHash3_128, XxHash64};

/// A checksum of the data that has passed so far.
#[derive(Clone)]
pub struct Checksum {
    /// The name of the header or trailer that carries it.
    pub name: &'static str,
    state: State,
}

#[derive(Clone)]
enum State {
    Crc {
        digest: Box<crc_fast::Digest>,
        bytes: usize,
    },
    Md5(Md5),
    Sha1(Sha1),
    Sha256(Sha256),
    Sha512(Box<Sha512>),
    XxHash64(XxHash64),
    XxHash3(Box<XxHash3_64>),
    XxHash128(Box<XxHash3_128>),
}

impl State {
    fn crc(algorithm: CrcAlgorithm, bytes: usize) -> Self {
        Self::Crc {
            digest: Box::new(crc_fast::Digest::new(algorithm)),
            bytes,
        }
    }
}

impl Checksum {
    pub fn named(name: &str) -> Option<Self> {
        let known: [(_, fn() -> State); 10] = [
            ("x-amz-checksum-crc32", || State::crc(Crc32IsoHdlc, 4)),
            ("x-amz-checksum-crc32c", || State::crc(Crc32Iscsi, 4)),
            ("x-amz-checksum-crc64nvme", || State::crc(Crc64Nvme, 8)),
            ("x-amz-checksum-md5", || State::Md5(Md5::new())),
            ("x-amz-checksum-sha1", || State::Sha1(Sha1::new())),
            ("x-amz-checksum-sha256", || State::Sha256(Sha256::new())),
            ("x-amz-checksum-sha512", || State::Sha512(Box::default())),
            ("x-amz-checksum-xxhash64", || {
                State::XxHash64(XxHash64::default())
            }),
            ("x-amz-checksum-xxhash3", || State::XxHash3(Box::default())),
            ("x-amz-checksum-xxhash128", || {
                State::XxHash128(Box::default())
            }),
        ];
        let (name, start) = known
            .into_iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Some(Self {
            name,
            state: start(),
        })
    }

    pub fn update(&mut self, data: &[u8]) {
        match &mut self.state {
            State::Crc { digest, .. } => crc_fast::Digest::update(digest, data),
            State::Md5(hash) => hash.update(data),
            State::Sha1(hash) => hash.update(data),
            State::Sha256(hash) => hash.update(data),
            State::Sha512(hash) => hash.update(data),
            State::XxHash64(hash) => hash.write(data),
            State::XxHash3(hash) => hash.write(data),
            State::XxHash128(hash) => hash.write(data),
        }
    }

    /// Returns the checksum in base64. Its length does not depend on the data.
    pub fn value(&self) -> String {
        match self.state.clone() {
            State::Crc { digest, bytes } => BASE64_STANDARD
                .encode(&crc_fast::Digest::finalize(&digest).to_be_bytes()[8 - bytes..]),
            State::Md5(hash) => BASE64_STANDARD.encode(hash.finalize()),
            State::Sha1(hash) => BASE64_STANDARD.encode(hash.finalize()),
            State::Sha256(hash) => BASE64_STANDARD.encode(hash.finalize()),
            State::Sha512(hash) => BASE64_STANDARD.encode(hash.finalize()),
            State::XxHash64(hash) => BASE64_STANDARD.encode(hash.finish().to_be_bytes()),
            State::XxHash3(hash) => BASE64_STANDARD.encode(hash.finish().to_be_bytes()),
            State::XxHash128(hash) => BASE64_STANDARD.encode(hash.finish_128().to_be_bytes()),
        }
    }
}
