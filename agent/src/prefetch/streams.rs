//! Notices requests that read an object in order, and says how far ahead of them to fetch.

use std::{num::NonZero, ops::Range};

use datacache_store::BlockKey;
use lru::LruCache;
use parking_lot::Mutex;

use super::MAX_WINDOW_BYTES;
use crate::read::Fill;

const MAX_STREAMS: NonZero<usize> = NonZero::new(1024).unwrap();
/// A reader that goes on in order enters a block at its start, or no further in than this.
const MAX_SKIP_BYTES: u64 = 64 << 10;

/// Where each stream began, by its query and the block that it would need next.
pub struct Streams(Mutex<LruCache<(u64, BlockKey), u64>>);

impl Default for Streams {
    fn default() -> Self {
        Self(LruCache::new(MAX_STREAMS).into())
    }
}

impl Streams {
    /// The bytes to fetch after this read: twice what its stream has read, and none if it continues no stream.
    pub fn ahead_of(
        &self,
        Fill {
            object,
            wanted,
            terms,
            settings,
            ..
        }: &Fill,
    ) -> Range<u64> {
        let blocks = object.blocks_of(wanted);
        let entered = blocks
            .clone()
            .take(2)
            .filter(|&block| wanted.start <= object.block_range(block).start + MAX_SKIP_BYTES);
        let mut streams = self.0.lock();
        let began = entered
            .filter_map(|block| streams.pop(&(terms.query, object.id.block(block))))
            .min();
        streams.put(
            (terms.query, object.id.block(blocks.end)),
            began.unwrap_or(wanted.start),
        );
        let window = began.map_or(0, |began| (2 * (wanted.end - began)).min(MAX_WINDOW_BYTES));
        // A long window moves a stripe at a time, which takes fewer requests.
        let stripe = u64::from(settings.stripe_blocks() * settings.block_bytes);
        let step = if window >= 2 * stripe { stripe } else { 1 };
        wanted.end..((wanted.end + window) / step * step).min(object.size())
    }
}
