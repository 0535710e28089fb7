//! Starts the fills for blocks that nobody has asked for yet.
//!
//! Invariant: it never waits. Without credit or spare memory, the blocks are left to the reads that
//! need them.

use std::{ops::Range, sync::Arc};

use super::{Prefetcher, ledger::Odds};
use crate::{
    metrics::Source,
    read::{Prefetch, RangeRead},
};

impl Prefetcher {
    /// Fetches the missing blocks of `ranges`, other than those that `read` wants itself.
    pub(super) fn issue(
        self: &Arc<Self>,
        read: &RangeRead,
        ranges: impl IntoIterator<Item = Range<u64>>,
        odds: Odds,
    ) {
        let mut blocks = self.missing_blocks(read, ranges);
        let wanted = read.object.blocks_of(&read.range);
        blocks.retain(|block| !wanted.contains(block));
        self.fetch(read, &blocks, odds);
    }

    /// Does the same for a file that no client is reading yet, and so leaves nothing out.
    pub(super) fn issue_all(
        self: &Arc<Self>,
        read: &RangeRead,
        ranges: impl IntoIterator<Item = Range<u64>>,
        odds: Odds,
    ) {
        self.fetch(read, &self.missing_blocks(read, ranges), odds);
    }

    fn fetch(self: &Arc<Self>, read: &RangeRead, blocks: &[u32], odds: Odds) {
        let settings = &read.settings;
        let is_same_run =
            |&block: &u32, &next: &u32| next == block + 1 && next < settings.stripe_end(block);
        for run in blocks.chunk_by(is_same_run) {
            let affordable =
                self.ledger.credit(read.policy.account, odds) / u64::from(settings.block_bytes);
            let run = run[0]..run[0] + affordable.min(run.len() as u64) as u32;
            if run.is_empty() {
                return;
            }
            let ahead = RangeRead {
                range: read.object.bytes_of(&run),
                ..read.clone()
            };
            if ahead.owner(run.start).is_some() {
                for block in run {
                    self.prompt_owner(&ahead, block);
                }
            } else if ahead.prefetch(run) == Prefetch::NoSpareMemory {
                return;
            }
        }
    }

    fn missing_blocks(
        &self,
        read: &RangeRead,
        ranges: impl IntoIterator<Item = Range<u64>>,
    ) -> Vec<u32> {
        let object = &read.object;
        let mut blocks = Vec::new();
        for range in ranges {
            let range = range.start..range.end.min(object.size());
            if !range.is_empty() {
                blocks.extend(object.blocks_of(&range));
            }
        }
        blocks.dedup();

        // A small cache or quota would evict blocks before their turn came, so they may take a 32nd
        // of it.
        let quota_percent = read.policy.quota.map_or(100, |quota| quota.percent.into());
        let room = read.path.cache.capacity() / 100 / 32 * quota_percent;
        blocks.truncate((room / u64::from(read.settings.block_bytes)) as usize);

        let whole = RangeRead {
            range: 0..object.size(),
            ..read.clone()
        };
        blocks.retain(|&block| {
            let key = object.id.block(block);
            let is_coming = match read.owner(block) {
                Some(_) => self.ledger.is_marked(key),
                None => read.path.is_filling(key),
            };
            !is_coming && !whole.is_cached(block)
        });
        blocks
    }

    /// Has a block's owner fetch it. That brings nothing to this node that may go unread.
    fn prompt_owner(self: &Arc<Self>, read: &RangeRead, block: u32) {
        let Ok(permit) = self.prompts.clone().try_acquire_owned() else {
            return;
        };
        let key = read.object.id.block(block);
        let bytes = read.object.block_length(block);
        self.ledger.mark(key, read.policy.account, bytes);
        let prefetcher = self.clone();
        let read = read.clone();
        tokio::spawn(async move {
            let _permit = permit;
            // A block that the owner had already is refunded. But if a read has taken its mark
            // meanwhile, it has counted as used, and so must count as prefetched.
            let was_fetched = read.prompt_owner(block).await == Some(Source::PeerMiss);
            if was_fetched || !prefetcher.ledger.unmark(key, bytes) {
                read.path.metrics.prefetched_bytes.inc_by(bytes);
            }
        });
    }
}
