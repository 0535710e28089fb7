//! How cached bytes are named. These hashes are part of the disk format.

use std::borrow::Cow;

use sha2::{Digest, Sha256};

/// Stands for an object's name. Only housekeeping relies on it, so a collision costs a miss and
/// nothing worse.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NameHash(pub(crate) [u8; 8]);

impl NameHash {
    pub fn of(name: &str) -> Self {
        Self(digest(&[name.as_bytes()]))
    }

    pub fn bits(self) -> u64 {
        u64::from_le_bytes(self.0)
    }
}

/// What an object version is called. It is stored with each block, so that a disk can say what it
/// holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub name: String,
    pub version: String,
    pub size: u64,
}

impl Label {
    /// The version, less the version id that may follow it after a space.
    pub fn etag(&self) -> &str {
        let quoted = self
            .version
            .strip_prefix('"')
            .and_then(|rest| rest.find('"'))
            .map(|at| at + 2);
        &self.version[..quoted
            .or(self.version.find(' '))
            .unwrap_or(self.version.len())]
    }

    /// `bucket/key`, also where the name is `bucket?version/key`.
    pub fn path(&self) -> Cow<'_, str> {
        let versioned = self
            .name
            .split_once('/')
            .and_then(|(first, key)| Some((first.split_once('?')?.0, key)));
        versioned.map_or(Cow::Borrowed(&self.name), |(bucket, key)| {
            format!("{bucket}/{key}").into()
        })
    }
}

/// One version of one object from one origin, cut into blocks of one size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId {
    pub name: NameHash,
    pub(crate) version: [u8; 16],
}

impl ObjectId {
    pub fn new(origin: &str, block_size: u32, label: &Label) -> Self {
        let version = digest(&[
            origin.as_bytes(),
            &block_size.to_le_bytes(),
            label.name.as_bytes(),
            label.version.as_bytes(),
            &label.size.to_le_bytes(),
        ]);
        Self {
            name: NameHash::of(&label.name),
            version,
        }
    }

    pub fn block(self, block: u32) -> BlockKey {
        BlockKey {
            object: self,
            block,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockKey {
    pub object: ObjectId,
    pub block: u32,
}

impl BlockKey {
    /// 64 evenly spread bits that differ for each key and `salt`.
    pub fn scatter(&self, salt: u32) -> u64 {
        let version = u128::from_le_bytes(self.object.version);
        let position = u64::from(self.block) << 32 | u64::from(salt);
        mix(version as u64 ^ position) ^ (version >> 64) as u64
    }
}

/// The SplitMix64 finaliser: a permutation in which every input bit reaches every output bit.
pub fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

fn digest<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.len() as u64).to_le_bytes());
        hash.update(part);
    }
    *hash.finalize().first_chunk().expect("N is at most 32")
}
