//! A reader's pieces from this node's memory and disks.

use std::{ops::Range, sync::atomic::Ordering::Relaxed, time::Instant};

use bytes::Bytes;
use datacache_crds::Populate;
use datacache_store::{BlockKey, Located, Span};
use tokio::time::timeout;

use super::Reader;
use crate::{
    admission::Role,
    metrics::Source,
    read::{adaptor::Route, download::Reach},
};

/// The pieces that wait for slow clients take about this much in all.
const ALL_PIECES_BYTES: usize = 16 << 20;

impl Reader {
    /// With `is_use` a hit counts towards keeping the block. The pieces after the first of a block never do.
    pub(super) fn read_without_waiting(
        &mut self,
        key: BlockKey,
        range: Range<u32>,
        is_use: bool,
    ) -> Option<(Bytes, Source)> {
        let cache = &self.fill.agent.cache;
        if !is_use || !self.fill.refreshes() {
            if let Some(bytes) = cache.pages.peek(key, range.clone()) {
                return Some((bytes, Source::Memory));
            }
        } else if let Some(hit) = cache.pages.get(key, range.clone()) {
            self.is_repeat = !hit.heartbeat;
            if hit.heartbeat {
                cache
                    .blocks
                    .locate(key)
                    .inspect(|located| self.touch(located, key, range.start));
            }
            return Some((hit.bytes, Source::Memory));
        }
        // Even a read that does not wait has the kernel fetch the bytes, and would keep a slow disk busy.
        let located = cache
            .blocks
            .locate(key)
            .filter(|located| !cache.adaptor.is_crowded(located.disk_id()))?;
        let span = located.read_now(self.one_piece(range.clone())).ok()?;
        if is_use {
            self.touch(&located, key, range.start);
        }
        Some((self.admit(key, span, range), Source::Disk))
    }

    pub(super) fn touch(&self, located: &Located, key: BlockKey, offset: u32) {
        if self.fill.refreshes()
            && !self.is_first_use
            && (offset == 0 || self.position == self.fill.wanted.start)
        {
            located.touch(offset, self.fill.class_of_hit(key.block));
        }
    }

    /// The start of `range` from the disk. `None` if that fails, or if the read has been diverted to the origin.
    pub(super) async fn read_disk(&mut self, located: Located, range: &Range<u32>) -> Option<Span> {
        let (agent, piece) = (self.fill.agent.clone(), self.one_piece(range.clone()));
        let (cache, mut _turn) = (&agent.cache, None);
        if located.can_read_now() && !cache.adaptor.is_crowded(located.disk_id()) {
            let _waiting = cache.adaptor.begin(located.disk_id(), piece.len() as u64);
            _turn = cache.await_disk_turn().await;
            if let Ok(span) = located.read_now(piece.clone()) {
                return Some(span);
            }
        }
        let is_donor = matches!(self.fill.terms.role, Role::Peer)
            && self.fill.terms.populate == Populate::Never;
        let adapts =
            self.may_divert && !is_donor && self.fill.settings.cache.spec.block_cache.io_adaptor;
        match adapts.then(|| {
            cache
                .adaptor
                .route(located.disk_id(), piece.len() as u64, Instant::now())
        }) {
            None | Some(Route::Disk) => return cache.read_disk(located, piece).await,
            Some(Route::Hedged(patience)) => {
                if let Ok(read) =
                    timeout(patience, tokio::spawn(cache.read_disk(located, piece))).await
                {
                    return read.ok()?;
                }
            }
            Some(Route::Origin { probe }) => {
                drop(probe.then(|| tokio::spawn(cache.read_disk(located, piece))))
            }
        }
        self.fill.agent.metrics.diverted_reads.inc();
        self.go_direct(self.position + range.len() as u64, Reach::Nobody);
        None
    }

    /// The start of `range`. A piece stays in memory until its client takes it, so pieces shrink as clients multiply.
    pub(super) fn one_piece(&self, range: Range<u32>) -> Range<u32> {
        let share = ALL_PIECES_BYTES / self.fill.agent.connections.load(Relaxed).max(1);
        let bytes = 1 << share.clamp(16 << 10, 512 << 10).ilog2();
        // Ending on a multiple of 16 KiB keeps the disk from reading the chunk at the boundary twice.
        if range.len() as u32 <= bytes {
            range
        } else {
            range.start..range.start / (16 << 10) * (16 << 10) + bytes
        }
    }

    /// Offers `span` to the page cache, and returns the part of `range` that it holds.
    pub(super) fn admit(&self, key: BlockKey, span: Span, range: Range<u32>) -> Bytes {
        let pages = &self.fill.agent.cache.pages;
        let bytes = if self.fill.is_paged() {
            pages.insert(key, &self.fill.object.label, span.start, span.data)
        } else {
            span.data.into()
        };
        bytes.slice(
            (range.start - span.start) as usize..bytes.len().min((range.end - span.start) as usize),
        )
    }
}
