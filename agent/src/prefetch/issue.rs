//! Starts the fills for blocks that nobody has asked for yet.
//!
//! Invariant: it never waits. Without credit, spare memory or a place, the blocks are left to the reads that need them.

use std::ops::Range;

use crate::{metrics::Source, read::Fill};

impl Fill {
    /// Fetches the missing blocks of `ranges`, other than those that this read wants itself.
    pub(super) fn prefetch(&self, ranges: impl IntoIterator<Item = Range<u64>>) {
        let (object, ledger) = (&self.object, &self.agent.prefetcher.ledger);
        let ranges = ranges
            .into_iter()
            .map(|range| range.start..range.end.min(object.size()));
        let mut blocks: Vec<_> = ranges
            .filter(|range| !range.is_empty())
            .flat_map(|range| object.blocks_of(&range))
            .collect();
        blocks.dedup();
        // A small cache or quota would evict blocks before their turn came.
        let room = self.agent.cache.capacity() / 3200
            * self.terms.quota.map_or(100, |quota| quota.percent.into());
        blocks.truncate((room / u64::from(self.settings.block_bytes)) as usize);
        let whole = Fill {
            wanted: 0..object.size(),
            ..self.clone()
        };
        blocks.retain(|&block| {
            let key = object.id.block(block);
            let is_coming = if self.owner(block).is_some() {
                ledger.is_marked(key)
            } else {
                self.agent.cache.is_filling(key)
            };
            !(object.blocks_of(&self.wanted).contains(&block)
                || is_coming
                || whole.is_cached(block))
        });
        for run in blocks
            .chunk_by(|&block, &next| next == block + 1 && next < self.settings.stripe_end(block))
        {
            let affordable =
                ledger.credit(self.terms.account) / u64::from(self.settings.block_bytes);
            let run = run[0]..run[0] + affordable.min(run.len() as u64) as u32;
            if run.is_empty() {
                return;
            }
            let fill = Fill {
                wanted: self.bytes_of(&run),
                ..self.clone()
            };
            if fill.owner(run.start).is_some() {
                run.for_each(|block| fill.prompt_owner(block));
            } else if !fill.start_spare(run) {
                return;
            }
        }
    }

    /// A read of one byte has the owner fetch the block, and brings nothing here that may go unread.
    fn prompt_owner(&self, block: u32) {
        let (prefetcher, key, bytes) = (
            &self.agent.prefetcher,
            self.object.id.block(block),
            self.object.block_range(block),
        );
        let Ok(place) = prefetcher.prompts.clone().try_acquire_owned() else {
            return;
        };
        let (fill, length) = (self.clone(), bytes.end - bytes.start);
        prefetcher.ledger.mark(key, self.terms.account, length);
        tokio::spawn(async move {
            let (agent, source) = (
                &fill.agent,
                fill.ask_owner_for(bytes.start..bytes.start + 1).await,
            );
            // If a read has taken the mark meanwhile, it has counted as a use.
            if source == Some(Source::PeerMiss) || !agent.prefetcher.ledger.unmark(key, length) {
                agent.metrics.prefetched_bytes.inc_by(length);
            }
            drop(place);
        });
    }
}
