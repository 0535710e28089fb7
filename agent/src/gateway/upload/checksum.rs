//! The checksums that a client may send in an upload's trailer.

use base64::{Engine, prelude::BASE64_STANDARD};
use crc_fast::CrcAlgorithm::{Crc32Iscsi, Crc32IsoHdlc, Crc64Nvme};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};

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
    Sha1(Sha1),
    Sha256(Sha256),
    Sha512(Box<Sha512>),
}

impl Checksum {
    pub fn named(name: &str) -> Option<Self> {
        let crc = |algorithm, bytes| State::Crc {
            digest: Box::new(crc_fast::Digest::new(algorithm)),
            bytes,
        };
        let known = [
            ("x-amz-checksum-crc32", crc(Crc32IsoHdlc, 4)),
            ("x-amz-checksum-crc32c", crc(Crc32Iscsi, 4)),
            ("x-amz-checksum-crc64nvme", crc(Crc64Nvme, 8)),
            ("x-amz-checksum-sha1", State::Sha1(Sha1::new())),
            ("x-amz-checksum-sha256", State::Sha256(Sha256::new())),
            ("x-amz-checksum-sha512", State::Sha512(Box::default())),
        ];
        known
            .into_iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(name, state)| Self { name, state })
    }

    pub fn update(&mut self, data: &[u8]) {
        match &mut self.state {
            State::Crc { digest, .. } => crc_fast::Digest::update(digest, data),
            State::Sha1(hash) => hash.update(data),
            State::Sha256(hash) => hash.update(data),
            State::Sha512(hash) => hash.update(data),
        }
    }

    /// Returns the checksum in base64. Its length does not depend on the data.
    pub fn value(&self) -> String {
        match self.state.clone() {
            State::Crc { digest, bytes } => BASE64_STANDARD
                .encode(&crc_fast::Digest::finalize(&digest).to_be_bytes()[8 - bytes..]),
            State::Sha1(hash) => BASE64_STANDARD.encode(hash.finalize()),
            State::Sha256(hash) => BASE64_STANDARD.encode(hash.finalize()),
            State::Sha512(hash) => BASE64_STANDARD.encode(hash.finalize()),
        }
    }
}
