//! SHA-256 of anything that can be hashed. Callers choose what is cached, so a key must not collide
//! by design either.

use std::hash::{Hash, Hasher};

use sha2::{Digest as _, Sha256};

/// A SHA-256 of a value's `Hash` input. It means nothing outside this process.
pub type Digest = [u8; 32];

struct Sha256Hasher(Sha256);

impl Hasher for Sha256Hasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        let digest = self.0.clone().finalize();
        u64::from_be_bytes(std::array::from_fn(|index| digest[index]))
    }
}

pub fn digest(value: impl Hash) -> Digest {
    let mut hasher = Sha256Hasher(Sha256::new());
    value.hash(&mut hasher);
    hasher.0.finalize().into()
}
