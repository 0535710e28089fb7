//! Notices requests that read an object in order, and says how far ahead of them to fetch.

use std::{num::NonZero, ops::Range};

use datacache_store::BlockKey;
use lru::LruCache;
use parking_lot::Mutex;

use super::MAX_WINDOW_BYTES;
use crate::read::RangeRead;

const MAX_STREAMS: NonZero<usize> = NonZero::new(1024).unwrap();
/// A reader that goes on in order enters a block at its start, or no further in than this.
const MAX_SKIP_BYTES: u64 = 64 << 10;

/// The offset at which each stream began, by its query and the block that it would need next.
pub struct Streams(Mutex<LruCache<(u64, BlockKey), u64>>);

impl Default for Streams {
    fn default() -> Self {
        Self(LruCache::new(MAX_STREAMS).into())
    }
}

impl Streams {
    /// Returns the bytes to fetch after this read. They are twice as many as its stream has read,
    /// and none if it continues no stream.
    pub fn ahead_of(&self, read: &RangeRead) -> Range<u64> {
        let end = read.range.end;
        let window = match self.advance(read) {
            Some(began_at) => (2 * (end - began_at)).min(MAX_WINDOW_BYTES),
            None => 0,
        };
        // A long window moves a stripe at a time, which takes fewer requests.
        let stripe_bytes = u64::from(read.settings.stripe_blocks() * read.settings.block_bytes);
        let step = if window >= 2 * stripe_bytes {
            stripe_bytes
        } else {
            1
        };
        end..((end + window) / step * step).min(read.object.size())
    }

    /// Records the read, and returns where the stream that it continues began, if there is one.
    fn advance(&self, read: &RangeRead) -> Option<u64> {
        let object = &read.object;
        let key_of = |block| (read.policy.query, object.id.block(block));
        let blocks = object.blocks_of(&read.range);
        let entered = blocks
            .clone()
            .take(2)
            .filter(|&block| read.range.start <= object.block_range(block).start + MAX_SKIP_BYTES);
        let mut streams = self.0.lock();
        let began_at = entered
            .filter_map(|block| streams.pop(&key_of(block)))
            .min();
        streams.put(key_of(blocks.end), began_at.unwrap_or(read.range.start));
        began_at
    }
}
