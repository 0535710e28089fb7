//! Produces the bytes of one reply, piece by piece, from the nearest place that has them.
//!
//! Invariant: trouble with a cache tier only moves the read on to the next, and in the end to the origin.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use datacache_crds::Fill as FillMode;
use datacache_store::{BlockKey, Located, Span};
use futures::{StreamExt, stream};
use tokio::{task::spawn_blocking, time::timeout};

use super::{
    download::{Download, FetchError},
    fill::{Fill, Started, run_blocks},
    object::Object,
};
use crate::{
    Agent,
    body::{self, Body},
    config::Settings,
    metrics::Source,
    origin::Pace,
};

/// How far ahead of the client blocks are fetched. It starts at half of this, and grows as the client keeps reading.
const WINDOW_BYTES: u64 = 32 << 20;
/// The pieces that wait for slow clients take about this much in all.
const ALL_PIECES_BYTES: usize = 16 << 20;
const DISK_READ_LIMIT: Duration = Duration::from_secs(3);
/// After this many fills of one block have brought the reader nothing, it stops relying on them.
const MAX_FILLS_OF_A_BLOCK: u8 = 2;

pub struct Reader {
    fill: Fill,
    position: u64,
    /// The flights that this reader follows. Their bytes count as the origin's, wherever they are read from in the end.
    flights: Started,
    /// Blocks before this have been considered for reading ahead.
    planned: u32,
    fills_of_this_block: u8,
    /// Set once the cache has proved unable to hold blocks for as long as this client takes.
    direct: Option<Box<Download>>,
}

impl Reader {
    pub fn new(
        agent: &Arc<Agent>,
        settings: &Arc<Settings>,
        object: Arc<Object>,
        range: Range<u64>,
        started: Option<Started>,
    ) -> Self {
        let (flights, position) = (started.unwrap_or_default(), range.start);
        let planned = flights.back().map_or(object.block_at(position), |&(block, _)| block + 1);
        let fill = Fill { agent: agent.clone(), settings: settings.clone(), object, wanted: range };
        Self { fill, position, flights, planned, fills_of_this_block: 0, direct: None }
    }

    /// The body that begins with `first`, the piece that has been read already.
    pub fn into_body(self, first: Bytes) -> Body {
        if self.is_done() {
            return body::full(first);
        }
        let rest = stream::try_unfold(self, |mut reader| async {
            if reader.is_done() {
                return Ok(None);
            }
            let (piece, _) = reader.next_piece().await.inspect_err(|error| {
                reader.fill.agent.metrics.broken_replies.inc();
                tracing::warn!(object = reader.fill.object.label.name, %error, "cut off a reply");
            })?;
            Ok::<_, FetchError>(Some((piece, reader)))
        });
        body::streamed(stream::iter([Ok(first)]).chain(rest))
    }

    fn is_done(&self) -> bool {
        self.position == self.fill.wanted.end
    }

    pub async fn next_piece(&mut self) -> Result<(Bytes, Source), FetchError> {
        let block = self.fill.object.block_at(self.position);
        let range = self.fill.object.within(block, &(self.position..self.fill.wanted.end));
        let key = self.fill.object.id.block(block);
        let plain = self.flights.is_empty() && self.direct.is_none();
        let (piece, source) = match plain.then(|| self.read_without_waiting(key, range.clone())).flatten() {
            Some(hit) => hit,
            None => Box::pin(self.read_slowly(key, range.clone())).await?,
        };
        self.position += piece.len() as u64;
        self.fill.agent.metrics.served(source).inc_by(piece.len() as u64);
        if piece.len() >= range.len() {
            self.fills_of_this_block = 0;
            if let Some((_, mut flight)) = self.flights.pop_front_if(|(followed, _)| *followed == block)
                && self.fill.settings.fill == FillMode::Sync
            {
                Box::pin(flight.settled()).await;
            }
        }
        if !self.is_done() && self.direct.is_none() {
            self.read_ahead();
        }
        Ok((piece, source))
    }

    fn read_without_waiting(&self, key: BlockKey, range: Range<u32>) -> Option<(Bytes, Source)> {
        let cache = &self.fill.agent.cache;
        if let Some(hit) = cache.pages.get(key, range.clone()) {
            if hit.heartbeat {
                cache.blocks.locate(key).inspect(|block| block.touch());
            }
            return Some((hit.bytes, Source::Memory));
        }
        let span = cache.blocks.locate(key)?.read_now(self.one_piece(range.clone())).ok()?;
        Some((self.admit(key, span, range), Source::Disk))
    }

    async fn read_slowly(&mut self, key: BlockKey, range: Range<u32>) -> Result<(Bytes, Source), FetchError> {
        loop {
            if let Some(download) = &mut self.direct {
                return Ok((download.next_piece().await?, Source::Origin));
            }
            let piece = self.one_piece(range.clone());
            let followed = self.flights.front_mut().filter(|(block, _)| *block == key.block);
            let was_in_flight = followed.is_some();
            if let Some((_, flight)) = followed {
                let mut flight = flight.clone();
                self.read_ahead();
                if let Some(data) = flight.read(piece.clone()).await? {
                    return Ok((self.admit(key, Span { start: range.start, data }, range), Source::Origin));
                }
            }
            let located = self.fill.agent.cache.blocks.locate(key);
            let cached = match (self.read_without_waiting(key, range.clone()), located) {
                (None, Some(located)) => self
                    .read_disk(located, piece)
                    .await
                    .map(|span| (self.admit(key, span, range.clone()), Source::Disk)),
                (hit, _) => hit,
            };
            if let Some((bytes, source)) = cached {
                return Ok((bytes, if was_in_flight { Source::Origin } else { source }));
            }
            // A block that was fetched and is nowhere would be lost again, and so would the rest.
            if was_in_flight || self.fills_of_this_block == MAX_FILLS_OF_A_BLOCK || !self.fetch(key).await {
                self.flights.clear();
                let rest = self.position..self.fill.wanted.end;
                self.direct = Some(Box::new(Download::new(&self.fill, rest, Pace::Client, None)));
            }
        }
    }

    /// Follows the block that the client waits for, fetching it if nobody is. False if there is no memory for that.
    async fn fetch(&mut self, key: BlockKey) -> bool {
        self.fills_of_this_block += 1;
        let cache = &self.fill.agent.cache;
        let mut started = Started::new();
        if cache.flights.join(key).is_none() {
            let blocks = self.missing_run(key.block);
            let bytes = self.fill.bytes_of(&blocks);
            let Some(permit) = cache.budget.wait_for(bytes.end - bytes.start).await else { return false };
            started = self.fill.start(blocks, permit, None);
        }
        if started.is_empty() {
            started.extend(cache.flights.join(key).map(|flight| (key.block, flight)));
        }
        let next = key.block + started.len() as u32;
        started.extend(self.flights.drain(..).filter(|&(block, _)| block >= next));
        (self.flights, self.planned) = (started, self.planned.max(next));
        true
    }

    /// Starts to fetch the blocks that the client will need soon, in parallel, as far as the budget has room.
    fn read_ahead(&mut self) {
        let (fill, cache) = (&self.fill, &self.fill.agent.cache);
        let window = (WINDOW_BYTES / 2 + (self.position - fill.wanted.start)).min(WINDOW_BYTES);
        let last = fill.object.block_at((self.position + window).min(fill.wanted.end - 1));
        self.planned = self.planned.max(fill.object.block_at(self.position) + 1);
        while self.planned <= last {
            let block = self.planned;
            if let Some(flight) = cache.flights.join(fill.object.id.block(block)) {
                self.flights.push_back((block, flight));
            } else if !fill.is_cached(block) {
                let blocks = self.missing_run(block);
                let bytes = fill.bytes_of(&blocks);
                let Some(permit) = cache.budget.spare(bytes.end - bytes.start) else { return };
                self.flights.extend(fill.start(blocks, permit, None));
            }
            self.planned = self.flights.back().map_or(block, |&(last, _)| last.max(block)) + 1;
        }
    }

    /// `first` and the wanted blocks after it that are missing too, as many as one request takes.
    fn missing_run(&self, first: u32) -> Range<u32> {
        let limit = (self.fill.object.block_at(self.fill.wanted.end - 1) + 1)
            .min(first.saturating_add(run_blocks(&self.fill.settings)));
        first..(first + 1..limit).find(|&block| self.fill.is_cached(block)).unwrap_or(limit)
    }

    async fn read_disk(&self, located: Located, range: Range<u32>) -> Option<Span> {
        let place =
            timeout(DISK_READ_LIMIT, self.fill.agent.cache.disk_reads.clone().acquire_owned()).await.ok()?.ok()?;
        let block = located.clone();
        let outcome = timeout(DISK_READ_LIMIT, spawn_blocking(move || (block.read(range), place).0)).await;
        // The store has counted any other failure, and dealt with it.
        outcome.inspect_err(|_| located.report_hung()).ok()?.ok()?.ok()
    }

    /// The start of `range`. A piece stays in memory until its client takes it, so pieces shrink as clients multiply.
    fn one_piece(&self, range: Range<u32>) -> Range<u32> {
        let share = ALL_PIECES_BYTES / self.fill.agent.connections.load(Relaxed).max(1);
        let bytes = 1 << share.clamp(16 << 10, 256 << 10).ilog2();
        // Ending on a multiple of 16 KiB keeps the disk from reading the chunk at the boundary twice.
        if range.len() as u32 <= bytes { range } else { range.start..range.start / (16 << 10) * (16 << 10) + bytes }
    }

    /// Offers `span` to the page cache, and returns the part of `range` that it holds.
    fn admit(&self, key: BlockKey, span: Span, range: Range<u32>) -> Bytes {
        let pages = &self.fill.agent.cache.pages;
        let bytes = if self.fill.is_paged() { pages.insert(key, span.start, span.data) } else { span.data.into() };
        bytes.slice((range.start - span.start) as usize..bytes.len().min((range.end - span.start) as usize))
    }
}
