//! Gets the blocks that a reader lacks on their way: as fills, ahead of the client, or around the
//! cache.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use datacache_crds::Populate;
use datacache_store::BlockKey;
use tokio::time::timeout;

use super::Reader;
use crate::{
    admission::Role,
    metrics::{SkipReason, Source},
    origin::Pace,
    read::{
        FetchError,
        download::{Download, PeerScope},
        fill::Flights,
        flight::{Flight, Ownership},
        opening,
    },
};

/// Blocks are fetched up to this far ahead of the client. The window starts at a quarter of this,
/// and grows as the client keeps reading.
const MAX_WINDOW_BYTES: u64 = 64 << 20;
/// The origin gets this long for bytes that a slow disk has too.
const DIVERSION_TIMEOUT: Duration = Duration::from_secs(1);
/// A read that may not fill looks this far ahead for a block that is cached.
const MAX_UNFILLED_RUN_BLOCKS: u32 = 1024;
/// After this many fills of one block have brought the reader nothing, it stops relying on fills.
const MAX_FILLS_OF_A_BLOCK: u8 = 2;

/// Bytes that go around this node's cache. It may not keep them, cannot keep them for as long as
/// the client takes, or has them on a slow disk.
pub struct Bypass {
    download: Download,
    /// A read that was diverted from a slow disk may be given up, since the disk has the bytes too.
    is_diversion: bool,
}

/// What came of trying to get a block in flight.
#[derive(PartialEq, Eq)]
enum Fetch {
    Followed,
    NoMemory,
}

impl Reader {
    /// Has the bytes up to `end` go around the cache. With `PeerScope::Nobody` it is a diversion.
    pub(super) fn begin_bypass(&mut self, end: u64, scope: PeerScope) {
        let download = Download::new(&self.read, self.position..end, Pace::Client, scope, None);
        self.bypass = Some(Box::new(Bypass {
            download,
            is_diversion: scope == PeerScope::Nobody,
        }));
    }

    /// Returns the next piece of the bypass, or `None` if there is no bypass or it has been given
    /// up.
    pub(super) async fn read_bypass(&mut self) -> Result<Option<(Bytes, Source)>, FetchError> {
        let Some(mut bypass) = self.bypass.take() else {
            return Ok(None);
        };
        let (piece, source) = if bypass.is_diversion {
            let Ok(Ok(found)) = timeout(DIVERSION_TIMEOUT, bypass.download.next_piece()).await
            else {
                self.read
                    .path
                    .cache
                    .adaptor
                    .note_origin_latency(DIVERSION_TIMEOUT);
                self.may_divert = false;
                return Ok(None);
            };
            found
        } else {
            bypass.download.next_piece().await?
        };
        if source == Source::PeerMiss {
            self.read.note_miss(piece.len() as u64);
        }
        if !bypass.download.is_done() {
            self.bypass = Some(bypass);
        }
        Ok(Some((piece, source)))
    }

    /// Gets the block that the client waits for on its way. `lost` is the block's flight, if this
    /// reader followed one and no tier has kept its bytes.
    pub(super) async fn handle_miss(
        &mut self,
        key: BlockKey,
        range: &Range<u32>,
        lost: Option<Flight>,
    ) -> Result<(), FetchError> {
        let read = &self.read;
        let block_end = self.position + range.len() as u64;
        if read.policy.populate == Populate::Never {
            if matches!(read.policy.role, Role::Peer) {
                return Err(FetchError::Absent);
            }
            read.policy
                .count_skipped(&read.path.metrics, SkipReason::Never);
            let run =
                self.missing_run(key.block, key.block.saturating_add(MAX_UNFILLED_RUN_BLOCKS));
            let end = read.object.bytes_of(&run).end.min(read.range.end);
            self.begin_bypass(end, PeerScope::Owner);
            return Ok(());
        }
        if lost
            .as_ref()
            .is_some_and(|flight| flight.ownership == Ownership::Remote)
        {
            self.begin_bypass(block_end, PeerScope::Owner);
            return Ok(());
        }
        // A short read takes only its own bytes from the owner, until the block is hot here.
        let heat = &read.path.peers.heat;
        if read.is_shorter_than_a_block()
            && read.owner(key.block).is_some()
            && !heat.is_nearly_hot(key)
        {
            if read.counts_as_use() {
                heat.note_read(key);
            }
            self.begin_bypass(block_end, PeerScope::Owner);
            return Ok(());
        }
        // A block that was fetched and is nowhere would be lost again, and so would the rest.
        let fills_are_futile = lost.is_some() || self.fills_of_this_block == MAX_FILLS_OF_A_BLOCK;
        if fills_are_futile || self.fetch(key).await == Fetch::NoMemory {
            self.read
                .policy
                .count_skipped(&self.read.path.metrics, SkipReason::Busy);
            self.flights.clear();
            self.begin_bypass(self.read.range.end, PeerScope::Owner);
        }
        Ok(())
    }

    /// Follows a block, and fetches it if nobody else is.
    async fn fetch(&mut self, key: BlockKey) -> Fetch {
        self.fills_of_this_block += 1;
        let pool = self.read.pool(key.block);
        let mut flights = Flights::new();
        if pool.join(key).is_none() {
            let object = &self.read.object;
            let blocks = self.missing_run(key.block, self.run_end(key.block));
            let asked = self.first_byte(key.block)..object.bytes_of(&blocks).end;
            let Some(mut permit) = pool
                .budget
                .wait_for(self.read.claimant(), object.covering_length(&asked))
                .await
            else {
                return Fetch::NoMemory;
            };
            flights = self.read.start_fill(pool, asked, &mut permit, None);
            flights.retain(|&(block, _)| block >= key.block);
        }
        if flights.is_empty()
            && let Some(flight) = pool.join(key)
        {
            flights.push_back((key.block, flight));
        }
        let next = key.block + flights.len() as u32;
        flights.extend(self.flights.drain(..).filter(|&(block, _)| block >= next));
        self.flights = flights;
        self.planned_until = self.planned_until.max(next);
        Fetch::Followed
    }

    /// Returns the offset at which to begin the request for `block`, which the client waits for.
    fn first_byte(&self, block: u32) -> u64 {
        let read = &self.read;
        let object = &read.object;
        let block_start = object.block_range(block).start;
        let is_first_try = self.position == read.range.start && self.fills_of_this_block <= 1;
        if !is_first_try || read.owner(block).is_some() {
            return block_start;
        }
        if let Some(opened) = read.opened_at(block) {
            return opened.bytes.start.clamp(block_start, self.position);
        }
        let first = opening::first_byte(
            &read.settings,
            &object.target,
            &read.range,
            Some(object.size()),
        );
        if first < block_start && !self.may_also_fetch(block - 1) {
            block_start
        } else {
            first
        }
    }

    /// Whether a block that the client has not asked for may be fetched along with its own.
    fn may_also_fetch(&self, block: u32) -> bool {
        let path = &self.read.path;
        let key = self.read.object.id.block(block);
        self.is_for_client()
            && self.read.group().is_none()
            && path.cache.blocks.is_usable()
            && !path.is_filling(key)
            && path.cache.blocks.locate(key).is_none()
    }

    /// Starts to fetch the blocks that the client will need soon, in parallel, as far as the budget
    /// has room.
    pub(super) fn read_ahead(&mut self) {
        let read = &self.read;
        if read.policy.populate == Populate::Never
            || read.is_shorter_than_a_block() && read.group().is_some()
        {
            return;
        }
        let window_end = (self.position + self.window_bytes()).min(read.range.end - 1);
        let last = read.object.block_at(window_end);
        self.planned_until = self
            .planned_until
            .max(read.object.block_at(self.position) + 1);
        while self.planned_until <= last {
            let block = self.planned_until;
            let pool = read.pool(block);
            if let Some(flight) = pool.join(read.object.id.block(block)) {
                self.flights.push_back((block, flight));
            } else if !read.is_cached(block) {
                let run = self.missing_run(block, self.run_end(block));
                let Some(flights) = read.try_fill_ahead(pool, run) else {
                    return;
                };
                self.flights.extend(flights);
            }
            let last_followed = self.flights.back().map_or(block, |&(last, _)| last);
            self.planned_until = last_followed.max(block) + 1;
        }
    }

    fn window_bytes(&self) -> u64 {
        let read_so_far = self.position - self.read.range.start;
        let window = (MAX_WINDOW_BYTES / 4 + read_so_far).min(MAX_WINDOW_BYTES);
        match self.read.path.cache.blocks.capacity() {
            0 => window,
            // A small disk would evict blocks before their turn came.
            capacity => window.min(capacity / 32),
        }
    }

    /// Returns the block at which a request that starts at `block` must end. In a group, all of one
    /// request has one owner.
    fn run_end(&self, block: u32) -> u32 {
        let settings = &self.read.settings;
        match self.read.group() {
            Some(_) => settings.stripe_end(block),
            None => block.saturating_add(settings.stripe_blocks()),
        }
    }

    /// Returns `first` and the wanted blocks after it that are missing too, up to `end`.
    fn missing_run(&self, first: u32, end: u32) -> Range<u32> {
        let end = end.min(self.read.object.blocks_of(&self.read.range).end);
        let next_cached = (first + 1..end).find(|&block| self.read.is_cached(block));
        first..next_cached.unwrap_or(end)
    }
}
