//! Counts a reader's pieces: in the metrics, in the estimate of hits at other sizes, and in its
//! query's profile.

use std::{
    ops::Range,
    time::{Duration, SystemTime},
};

use datacache_store::{Access, BlockKey};

use super::Reader;
use crate::{admission::Role, clock::unix_micros, metrics::Source, read::RangeRead};

impl Reader {
    /// `range` is all that was still wanted of the block, of which `bytes` have just been read.
    pub(super) fn count_piece(
        &self,
        key: BlockKey,
        range: &Range<u32>,
        bytes: u64,
        source: Source,
    ) {
        let RangeRead {
            path,
            object,
            policy,
            ..
        } = &self.read;
        if self.is_for_client() {
            path.metrics.count_served(source, bytes);
        }
        // A read that a peer served counts in that peer's estimate.
        let is_served_here = matches!(policy.role, Role::Client | Role::Peer)
            && !matches!(source, Source::Peer | Source::PeerMiss);
        if !is_served_here || !self.enters_block(range.start) || !policy.counts_as_use() {
            return;
        }
        let estimator = &path.cache.estimator;
        let bytes = range.len() as u32;
        if source == Source::Memory && self.is_repeat {
            estimator.note_hit(bytes);
            return;
        }
        let hash = key.scatter(0);
        estimator.note(hash, bytes, || Access {
            key: hash,
            block_bytes: object.block_length(key.block) as u32,
            offset: range.start,
            bytes,
            unix_micros: unix_micros(SystemTime::now()),
        });
    }

    pub(super) fn count_in_profile(&mut self, bytes: u64, source: Source, waited: Duration) {
        let Some(profile) = &self.read.policy.profile else {
            return;
        };
        let bit = 1 << source.index();
        if self.sources_used & bit == 0 {
            self.sources_used |= bit;
            profile.count_read(source);
        }
        profile.count_bytes(source, bytes);
        profile.count_wait(source, waited);
    }

    /// Whether the piece at this offset of a block is the read's first in that block.
    pub(super) fn enters_block(&self, offset: u32) -> bool {
        offset == 0 || self.position == self.read.range.start
    }
}
