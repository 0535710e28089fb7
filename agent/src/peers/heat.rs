//! Counts how often this node has lately read each block that another owns. The counts are lossy,
//! and take 512 KiB.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::SystemTime,
};

use datacache_store::BlockKey;

use crate::clock::unix_seconds;

const SLOTS: usize = 1 << 16;
/// A block is hot at its third read, unless ten minutes pass between two.
const HOT_READS: u32 = 3;
const WINDOW_SECONDS: u32 = 600;
const COUNT_MASK: u32 = 0b11;

/// The counts of recent reads. The upper half of a slot is the time of the last read, and the lower
/// half is a tag of the block with a count in its two lowest bits.
pub struct Heat(Box<[AtomicU64]>);

impl Default for Heat {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Heat {
    /// Whether the next read would make the block hot.
    pub fn is_nearly_hot(&self, key: BlockKey) -> bool {
        let (_, value) = self.after_one_more_read(key);
        is_hot(value)
    }

    /// Counts a read, and says whether the block is hot.
    pub fn note_read(&self, key: BlockKey) -> bool {
        let (slot, value) = self.after_one_more_read(key);
        slot.store(value, Relaxed);
        is_hot(value)
    }

    /// Returns a block's slot, and the value that another read would give it.
    fn after_one_more_read(&self, key: BlockKey) -> (&AtomicU64, u64) {
        let hash = key.scatter(0);
        let slot = &self.0[(hash >> 32) as usize % SLOTS];
        let tag = hash as u32 & !COUNT_MASK;
        let now = unix_seconds(SystemTime::now());

        let value = slot.load(Relaxed);
        let is_same_block = value as u32 & !COUNT_MASK == tag;
        let is_recent = now.abs_diff((value >> 32) as u32) < WINDOW_SECONDS;
        let earlier_reads = if is_same_block && is_recent {
            value as u32 & COUNT_MASK
        } else {
            0
        };
        let reads = HOT_READS.min(earlier_reads + 1);
        (slot, u64::from(now) << 32 | u64::from(tag | reads))
    }
}

fn is_hot(value: u64) -> bool {
    value as u32 & COUNT_MASK == HOT_READS
}
