//! SigV4's keyed hash, and the signatures that chain through an `aws-chunked` body.

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// An HMAC-SHA256.
pub type Signature = [u8; 32];

/// A key derived for one scope: a day, a region and a service.
#[derive(Clone)]
pub struct SigningKey {
    pub scope: String,
    hmac: Hmac<Sha256>,
}

pub fn keyed(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

fn to_hex(digest: &[u8; 32]) -> [u8; 64] {
    let mut text = [0; 64];
    const_hex::encode_to_slice(digest, &mut text).expect("the lengths match");
    text
}

/// Reads a signature or a SHA-256 digest.
pub fn from_hex(text: &[u8]) -> Option<[u8; 32]> {
    let mut digest = [0; 32];
    let is_valid = text.len() == 64 && const_hex::decode_to_slice(text, &mut digest).is_ok();
    is_valid.then_some(digest)
}

/// Compares two signatures in constant time.
pub fn is_same(one: &Signature, other: &Signature) -> bool {
    let words = |signature: &Signature| {
        [0, 1].map(|half| u128::from_ne_bytes(signature.as_chunks().0[half]))
    };
    words(one).ct_eq(&words(other)).into()
}

impl SigningKey {
    pub fn derive(secret: &str, scope: &str) -> Self {
        let mut hmac = keyed(format!("AWS4{secret}").as_bytes());
        for part in scope.split('/') {
            hmac = keyed(&hmac.chain_update(part).finalize().into_bytes());
        }
        Self {
            scope: scope.to_owned(),
            hmac,
        }
    }

    /// Signs these lines: the algorithm, the time, the scope, and each digest in hex.
    pub fn sign(&self, algorithm: &str, time: &str, digests: &[&[u8; 32]]) -> Signature {
        let mut hmac = self.hmac.clone();
        for part in [algorithm, "\n", time, "\n", &self.scope] {
            hmac.update(part.as_bytes());
        }
        for digest in digests {
            hmac.update(b"\n");
            hmac.update(&to_hex(digest));
        }
        hmac.finalize().into_bytes().into()
    }
}

/// Checks the signatures of a chunked body in order. Each covers the one before it, beginning with
/// the request's own.
#[derive(Clone)]
pub struct ChunkVerifier {
    pub key: SigningKey,
    pub time: String,
    pub previous: Signature,
}

impl ChunkVerifier {
    pub fn accept_chunk(&mut self, digest: &[u8; 32], given: &Signature) -> bool {
        let digests = [&self.previous, &Sha256::digest([]).into(), digest];
        self.previous = self
            .key
            .sign("AWS4-HMAC-SHA256-PAYLOAD", &self.time, &digests);
        is_same(&self.previous, given)
    }

    pub fn accept_trailer(&self, digest: &[u8; 32], given: &Signature) -> bool {
        let due = self.key.sign(
            "AWS4-HMAC-SHA256-TRAILER",
            &self.time,
            &[&self.previous, digest],
        );
        is_same(&due, given)
    }
}
