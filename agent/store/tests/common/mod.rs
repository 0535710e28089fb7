//! Names and contents of blocks, for the tests of both tiers.

use datacache_store::{BlockKey, Label, ObjectId};

pub fn label(object: u32, version: u32) -> Label {
    Label {
        name: format!("lake/{object}"),
        version: format!("\"v{version}\""),
        size: 1 << 30,
    }
}

pub fn key(object: u32, version: u32, block: u32) -> BlockKey {
    ObjectId::new("http://origin", 1 << 20, &label(object, version)).block(block)
}

/// Makes bytes that differ by key and offset.
pub fn content(key: BlockKey, bytes: usize) -> Vec<u8> {
    let words = (0..bytes.div_ceil(8) as u32).flat_map(|word| key.scatter(word).to_le_bytes());
    words.take(bytes).collect()
}
