//! How often this node has lately read each block that another owns. It is lossy, and takes 512 KiB.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::SystemTime,
};

use datacache_store::BlockKey;

use crate::read::unix_seconds;

const SLOTS: usize = 1 << 16;
/// A block is hot at its third read, unless ten minutes pass between two.
const HOT_READS: u64 = 3;
const WINDOW_SECONDS: u32 = 600;

/// Each slot has the time of the last read in its upper half, and below it a tag and a count of two bits.
pub struct Heat(Box<[AtomicU64]>);

impl Default for Heat {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Heat {
    /// Whether the next read would make the block hot.
    pub fn is_warm(&self, key: BlockKey) -> bool {
        self.next(key).1 & 3 == HOT_READS
    }

    /// Counts a read, and says whether the block is hot.
    pub fn note(&self, key: BlockKey) -> bool {
        let (slot, value) = self.next(key);
        slot.store(value, Relaxed);
        value & 3 == HOT_READS
    }

    fn next(&self, key: BlockKey) -> (&AtomicU64, u64) {
        let (hash, now) = (key.scatter(0), unix_seconds(SystemTime::now()));
        let (slot, tag) = (&self.0[(hash >> 32) as usize % SLOTS], hash as u32 & !3);
        let value = slot.load(Relaxed);
        let is_same =
            value as u32 & !3 == tag && now.abs_diff((value >> 32) as u32) < WINDOW_SECONDS;
        (
            slot,
            u64::from(now) << 32
                | u64::from(tag)
                | HOT_READS.min(if is_same { (value & 3) + 1 } else { 1 }),
        )
    }
}
