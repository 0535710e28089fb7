//! Reads a reader's pieces from this node's memory and disks.

use std::{ops::Range, sync::atomic::Ordering::Relaxed, time::Instant};

use bytes::Bytes;
use datacache_crds::Populate;
use datacache_store::{BlockKey, Located, Span};
use tokio::time::timeout;

use super::Reader;
use crate::{admission::Role, cache::adaptor::Route, metrics::Source, read::download::PeerScope};

/// The pieces that wait for slow clients take about this much in all.
const ALL_PIECES_BYTES: usize = 16 << 20;
const MAX_PIECE_BYTES: usize = 512 << 10;
/// One checksum on a disk covers this much. It is also the smallest piece.
const CHUNK_BYTES: u32 = 16 << 10;

/// Whether a hit may count towards keeping its block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Visit {
    Use,
    Peek,
}

impl Reader {
    /// Returns the start of `range` from the page cache, or from a disk's file that the kernel has
    /// in memory.
    pub(super) fn read_without_waiting(
        &mut self,
        key: BlockKey,
        range: Range<u32>,
        visit: Visit,
    ) -> Option<(Bytes, Source)> {
        let cache = &self.read.path.cache;
        if visit == Visit::Peek || !self.read.counts_as_use() {
            if let Some(bytes) = cache.pages.peek(key, range.clone()) {
                return Some((bytes, Source::Memory));
            }
        } else if let Some(hit) = cache.pages.get(key, range.clone()) {
            self.is_repeat = !hit.heartbeat;
            if hit.heartbeat
                && let Some(located) = cache.blocks.locate(key)
            {
                self.touch(&located, range.start);
            }
            if hit.heartbeat && hit.is_disposable {
                cache.pages.promote(key, self.read.class_of_hit(key.block));
            }
            return Some((hit.bytes, Source::Memory));
        }
        let located = cache.blocks.locate(key)?;
        // Even a read that does not wait has the kernel fetch the bytes, and would keep a slow disk
        // busy.
        if cache.adaptor.is_crowded(located.disk_id()) {
            return None;
        }
        let span = located.read_now(self.one_piece(range.clone())).ok()?;
        if visit == Visit::Use {
            self.touch(&located, range.start);
        }
        Some((self.admit(key, span, range), Source::Disk))
    }

    /// Returns the start of `range` from a disk. It is `None` if no disk has the block, if the read
    /// fails, or if the read has been diverted to the origin.
    pub(super) async fn read_disk(
        &mut self,
        key: BlockKey,
        range: Range<u32>,
        visit: Visit,
    ) -> Option<(Bytes, Source)> {
        let located = self.read.path.cache.blocks.locate(key)?;
        if visit == Visit::Use {
            self.touch(&located, range.start);
        }
        let span = self.read_or_divert(located, &range).await?;
        Some((self.admit(key, span, range), Source::Disk))
    }

    async fn read_or_divert(&mut self, located: Located, range: &Range<u32>) -> Option<Span> {
        let cache = self.read.path.cache.clone();
        let disk = located.disk_id();
        let piece = self.one_piece(range.clone());
        let piece_bytes = piece.len() as u64;
        let mut _turn = None;
        let is_on_its_way = located.can_read_now() && !cache.reads_directly(&located, &piece);
        if is_on_its_way && !cache.adaptor.is_crowded(disk) {
            let _waiting = cache.adaptor.begin(disk, piece_bytes);
            _turn = cache.await_disk_turn().await;
            if let Ok(span) = located.read_now(piece.clone()) {
                return Some(span);
            }
        }
        let route = if self.can_divert() {
            cache.adaptor.route(disk, piece_bytes, Instant::now())
        } else {
            Route::Disk
        };
        match route {
            Route::Disk => return cache.read_disk(located, piece).await,
            Route::Hedged(limit) => {
                let read = tokio::spawn(cache.read_disk(located, piece));
                if let Ok(outcome) = timeout(limit, read).await {
                    return outcome.ok()?;
                }
            }
            Route::Origin { probe: true } => {
                tokio::spawn(cache.read_disk(located, piece));
            }
            Route::Origin { probe: false } => {}
        }
        self.read.path.metrics.diverted_reads.inc();
        self.begin_bypass(self.position + range.len() as u64, PeerScope::Nobody);
        None
    }

    /// Whether the origin may stand in for a slow disk. It may not when a peer has asked only for
    /// what this node holds.
    fn can_divert(&self) -> bool {
        let policy = &self.read.policy;
        let is_donor = matches!(policy.role, Role::Peer) && policy.populate == Populate::Never;
        self.may_divert && !is_donor && self.read.settings.cache.spec.block_cache.io_adaptor
    }

    /// Tells a disk's eviction policy of a hit. Only a read's first piece in a block counts.
    fn touch(&self, located: &Located, offset: u32) {
        if self.read.counts_as_use() && !self.is_first_use && self.enters_block(offset) {
            located.touch(offset, self.read.class_of_hit(located.key().block));
        }
    }

    /// Returns as much of the start of `range` as one piece may hold. A piece stays in memory until
    /// its client takes it, so pieces shrink as clients multiply.
    pub(super) fn one_piece(&self, range: Range<u32>) -> Range<u32> {
        let share = ALL_PIECES_BYTES / self.read.path.connections.load(Relaxed).max(1);
        let bytes = 1 << share.clamp(CHUNK_BYTES as usize, MAX_PIECE_BYTES).ilog2();
        if range.len() as u32 <= bytes {
            return range;
        }
        // Ending between two chunks keeps the disk from reading the one at the boundary twice.
        range.start..range.start / CHUNK_BYTES * CHUNK_BYTES + bytes
    }

    /// Offers `span` to the page cache, and returns the part of `range` that it holds.
    pub(super) fn admit(&self, key: BlockKey, span: Span, range: Range<u32>) -> Bytes {
        let read = &self.read;
        let cache = &read.path.cache;
        let label = &read.object.label;
        let bytes = if !read.enters_page_cache() {
            span.data.into()
        } else if cache.blocks.is_usable() {
            cache.pages.insert(key, label, span.start, span.data)
        } else if read.policy.quota.is_none() {
            let admission = read.admission(key.block);
            cache
                .pages
                .admit(key, label, span.start, span.data, admission)
        } else {
            // The fill keeps the whole block, and the quota must not count these bytes twice.
            span.data.into()
        };
        let start = (range.start - span.start) as usize;
        let end = bytes.len().min((range.end - span.start) as usize);
        bytes.slice(start..end)
    }
}
