//! SHA-256 of anything that can be hashed. Callers choose what is cached, so a key must not collide by design either.

use std::hash::{Hash, Hasher};

use sha2::{Digest as _, Sha256};

/// It means nothing outside this process.
pub type Digest = [u8; 32];

struct Feed(Sha256);

impl Hasher for Feed {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        self.0
            .clone()
            .finalize()
            .iter()
            .take(8)
            .fold(0, |all, &byte| all << 8 | u64::from(byte))
    }
}

pub fn digest(value: impl Hash) -> Digest {
    let mut feed = Feed(Sha256::new());
    value.hash(&mut feed);
    feed.0.finalize().into()
}
