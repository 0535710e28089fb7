//! Gets the blocks that a reader lacks on their way: as fills, ahead of the client, or around the cache.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use datacache_crds::Populate;
use datacache_store::BlockKey;
use tokio::time::timeout;

use super::Reader;
use crate::{
    admission::Role,
    metrics::{Skip, Source},
    origin::Pace,
    prefetch::opening,
    read::{
        download::{Download, FetchError, Reach},
        fill::{Fill, Started},
        flight::Flight,
    },
};

/// How far ahead of the client blocks are fetched. It starts at a quarter of this, and grows as the client keeps reading.
const WINDOW_BYTES: u64 = 64 << 20;
/// How long the origin gets for bytes that a slow disk has too.
const DIVERSION_LIMIT: Duration = Duration::from_secs(1);
/// How far a read that may not fill looks ahead for a block that is cached.
const MAX_UNFILLED_RUN_BLOCKS: u32 = 1024;
/// After this many fills of one block have brought the reader nothing, it stops relying on them.
const MAX_FILLS_OF_A_BLOCK: u8 = 2;

/// Bytes that go around the cache: it may not keep them, cannot for as long as the client takes, or has a slow disk.
pub struct Direct {
    download: Download,
    is_diversion: bool,
}

impl Reader {
    /// Has the bytes up to `end` go around this node's cache. With `Reach::Nobody` it is a diversion, which may be given up.
    pub(super) fn go_direct(&mut self, end: u64, reach: Reach) {
        let download = Download::new(&self.fill, self.position..end, Pace::Client, reach, None);
        self.direct = Some(Box::new(Direct {
            download,
            is_diversion: reach == Reach::Nobody,
        }));
    }

    pub(super) async fn read_directly(&mut self) -> Result<Option<(Bytes, Source)>, FetchError> {
        let Some(mut direct) = self.direct.take() else {
            return Ok(None);
        };
        let piece = if direct.is_diversion {
            let Ok(Ok(piece)) = timeout(DIVERSION_LIMIT, direct.download.next_piece()).await else {
                self.fill.agent.cache.adaptor.origin_took(DIVERSION_LIMIT);
                self.may_divert = false;
                return Ok(None);
            };
            piece
        } else {
            direct.download.next_piece().await?
        };
        if piece.1 == Source::PeerMiss {
            self.fill.note_miss(piece.0.len() as u64);
        }
        self.direct = Some(direct).filter(|direct| !direct.download.is_done());
        Ok(Some(piece))
    }

    /// Gets the block that the client waits for on its way, in the manner that suits the read.
    pub(super) async fn miss(
        &mut self,
        key: BlockKey,
        range: &Range<u32>,
        lost: Option<Flight>,
    ) -> Result<(), FetchError> {
        let (agent, fill) = (self.fill.agent.clone(), &self.fill);
        let (block_end, wanted_end) = (self.position + range.len() as u64, fill.wanted.end);
        if fill.terms.populate == Populate::Never {
            if matches!(fill.terms.role, Role::Peer) {
                return Err(FetchError::Absent);
            }
            fill.terms.skipped(&agent, Skip::Never);
            let end = fill
                .bytes_of(
                    &self.missing_run(key.block, key.block.saturating_add(MAX_UNFILLED_RUN_BLOCKS)),
                )
                .end;
            self.go_direct(end.min(wanted_end), Reach::Owner);
        } else if lost.as_ref().is_some_and(|flight| flight.is_borrowed) {
            self.go_direct(block_end, Reach::Owner);
        } else if wanted_end - fill.wanted.start < fill.settings.block_bytes.into()
            && fill.owner(key.block).is_some()
            && !agent.sharing.heat.is_warm(key)
        {
            // A short read takes only its own bytes from the owner, until the block is hot here.
            if fill.refreshes() {
                agent.sharing.heat.note(key);
            }
            self.go_direct(block_end, Reach::Owner);
        } else if lost.is_some()
            || self.fills_of_this_block == MAX_FILLS_OF_A_BLOCK
            || !self.fetch(key).await
        {
            // A block that was fetched and is nowhere would be lost again, and so would the rest.
            self.fill.terms.skipped(&agent, Skip::Busy);
            self.flights.clear();
            self.go_direct(wanted_end, Reach::Owner);
        }
        Ok(())
    }

    /// Follows a block, fetching it if nobody is. False if there is no memory for that.
    async fn fetch(&mut self, key: BlockKey) -> bool {
        self.fills_of_this_block += 1;
        let (lane, mut started) = (self.fill.lane(key.block), Started::new());
        if lane.join(key).is_none() {
            let blocks = self.missing_run(key.block, self.run_end(key.block));
            let asked = self.first_byte(key.block)..self.fill.bytes_of(&blocks).end;
            let bytes = self.fill.bytes_of(&self.fill.object.blocks_of(&asked));
            let Some(mut permit) = lane.budget.wait_for(bytes.end - bytes.start).await else {
                return false;
            };
            started = self.fill.start(lane, asked, &mut permit, None);
            started.retain(|&(block, _)| block >= key.block);
        }
        if started.is_empty() {
            started.extend(lane.join(key).map(|flight| (key.block, flight)));
        }
        let next = key.block + started.len() as u32;
        started.extend(self.flights.drain(..).filter(|&(block, _)| block >= next));
        (self.flights, self.planned) = (started, self.planned.max(next));
        true
    }

    /// Where the request for `block`, which the client waits for, begins.
    fn first_byte(&self, block: u32) -> u64 {
        let (fill @ Fill { object, wanted, .. }, start) =
            (&self.fill, self.fill.object.block_range(block).start);
        let first = opening::first_byte(
            &fill.settings,
            object.target.key(),
            &(self.position..wanted.end),
            Some(object.size()),
        );
        let is_free = |block| {
            let cache = &fill.agent.cache;
            !cache.is_filling(object.id.block(block))
                && cache.blocks.locate(object.id.block(block)).is_none()
        };
        let may_reach_back = || {
            matches!(fill.terms.role, Role::Client)
                && fill.group().is_none()
                && fill.agent.cache.blocks.is_usable()
                && is_free(block - 1)
        };
        let is_plain = self.position != wanted.start
            || self.fills_of_this_block > 1
            || fill.owner(block).is_some();
        if is_plain || first < start && !may_reach_back() {
            start
        } else {
            first
        }
    }

    /// Starts to fetch the blocks that the client will need soon, in parallel, as far as the budget has room.
    pub(super) fn read_ahead(&mut self) {
        let fill = &self.fill;
        let is_short = fill.wanted.end - fill.wanted.start < fill.settings.block_bytes.into();
        if fill.terms.populate == Populate::Never || is_short && fill.group().is_some() {
            return;
        }
        let mut window = (WINDOW_BYTES / 4 + (self.position - fill.wanted.start)).min(WINDOW_BYTES);
        // A small disk would evict blocks before their turn came.
        if let capacity @ 1.. = fill.agent.cache.blocks.capacity() {
            window = window.min(capacity / 32);
        }
        let last = fill
            .object
            .block_at((self.position + window).min(fill.wanted.end - 1));
        self.planned = self.planned.max(fill.object.block_at(self.position) + 1);
        while self.planned <= last {
            let (block, lane) = (self.planned, fill.lane(self.planned));
            if let Some(flight) = lane.join(fill.object.id.block(block)) {
                self.flights.push_back((block, flight));
            } else if !fill.is_cached(block) {
                let blocks = self.missing_run(block, self.run_end(block));
                let bytes = fill.bytes_of(&blocks);
                let Some(mut permit) = lane.budget.spare(bytes.end - bytes.start) else {
                    return;
                };
                self.flights
                    .extend(fill.start(lane, bytes, &mut permit, None));
            }
            self.planned = self
                .flights
                .back()
                .map_or(block, |&(last, _)| last.max(block))
                + 1;
        }
    }

    /// Where one request that starts at `block` ends. In a group it has one owner.
    fn run_end(&self, block: u32) -> u32 {
        let settings = &self.fill.settings;
        if self.fill.group().is_some() {
            settings.stripe_end(block)
        } else {
            block.saturating_add(settings.stripe_blocks())
        }
    }

    /// `first` and the wanted blocks after it that are missing too, up to `end`.
    fn missing_run(&self, first: u32, end: u32) -> Range<u32> {
        let limit = end.min(self.fill.object.block_at(self.fill.wanted.end - 1) + 1);
        first
            ..(first + 1..limit)
                .find(|&block| self.fill.is_cached(block))
                .unwrap_or(limit)
    }
}
