//! Produces the bytes of one reply, piece by piece, from the nearest place that has them.
//!
//! Invariant: trouble with a cache tier only moves the read on to the next, and in the end to the origin.

use std::{
    ops::Range,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use datacache_crds::{Fill as FillMode, Populate};
use datacache_store::{Access, BlockKey, Located, Span};
use futures::{StreamExt, stream};
use tokio::time::timeout;

use super::{
    adaptor::Route,
    download::{Download, FetchError, Reach},
    fill::{Fill, Started},
    flight::Flight,
};
use crate::{
    admission::Role,
    body::{self, Body},
    metrics::{Skip, Source},
    origin::Pace,
    prefetch::opening,
};

/// How far ahead of the client blocks are fetched. It starts at half of this, and grows as the client keeps reading.
const WINDOW_BYTES: u64 = 32 << 20;
/// The pieces that wait for slow clients take about this much in all.
const ALL_PIECES_BYTES: usize = 16 << 20;
/// How long the origin gets for bytes that a slow disk has too.
const DIVERSION_LIMIT: Duration = Duration::from_secs(1);
/// How far a read that may not fill looks ahead for a block that is cached.
const MAX_UNFILLED_RUN_BLOCKS: u32 = 1024;
/// After this many fills of one block have brought the reader nothing, it stops relying on them.
const MAX_FILLS_OF_A_BLOCK: u8 = 2;

pub struct Reader {
    fill: Fill,
    position: u64,
    /// The flights that this reader follows. Their bytes count as their source's, wherever they are read from in the end.
    flights: Started,
    /// Blocks before this have been considered for reading ahead.
    planned: u32,
    fills_of_this_block: u8,
    direct: Option<Box<Direct>>,
    /// False once the origin has failed a diversion.
    may_divert: bool,
    /// A bit for each source that has given bytes.
    sources: u8,
    /// Whether the last hit in memory was one of many, of which the disk tier does not hear.
    is_repeat: bool,
    /// Whether the present block was prefetched. Its fill has then counted as this read's use of it.
    is_first_use: bool,
    has_prefetched: bool,
}

/// Bytes that go around the cache: it may not keep them, cannot for as long as the client takes, or has a slow disk.
struct Direct {
    download: Download,
    is_diversion: bool,
}

impl Reader {
    pub fn new(fill: Fill, started: Option<Started>) -> Self {
        let (mut flights, position) = (started.unwrap_or_default(), fill.wanted.start);
        flights.retain(|&(block, _)| block >= fill.object.block_at(position));
        let planned = flights.back().map_or(fill.object.block_at(position), |&(block, _)| block + 1);
        Self {
            fill,
            position,
            flights,
            planned,
            fills_of_this_block: 0,
            direct: None,
            may_divert: true,
            sources: 0,
            is_repeat: false,
            is_first_use: false,
            has_prefetched: false,
        }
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

    pub fn is_done(&self) -> bool {
        self.position == self.fill.wanted.end
    }

    pub async fn next_piece(&mut self) -> Result<(Bytes, Source), FetchError> {
        let block = self.fill.object.block_at(self.position);
        let range = self.fill.object.within(block, &(self.position..self.fill.wanted.end));
        let key = self.fill.object.id.block(block);
        let plain = self.flights.is_empty() && self.direct.is_none();
        let since = self.fill.terms.profile.as_ref().map(|_| Instant::now());
        self.is_first_use =
            matches!(self.fill.terms.role, Role::Client) && self.fill.agent.prefetcher.ledger.is_marked(key);
        let (piece, source) = match plain.then(|| self.read_without_waiting(key, range.clone(), true)).flatten() {
            Some(hit) => hit,
            None => Box::pin(self.read_slowly(key, range.clone(), plain)).await?,
        };
        self.count(key, &range, piece.len() as u64, source);
        if self.is_first_use {
            self.fill.note_first_use(block);
        }
        if self.is_first_use || matches!(source, Source::Origin | Source::PeerMiss) {
            self.prefetch();
        }
        self.position += piece.len() as u64;
        if let Some((profile, since)) = self.fill.terms.profile.as_ref().zip(since) {
            profile.read(source, piece.len() as u64, self.sources & 1 << source.index() == 0, since.elapsed());
            self.sources |= 1 << source.index();
        }
        if piece.len() >= range.len() {
            self.fills_of_this_block = 0;
            if let Some((_, mut flight)) = self.flights.pop_front_if(|(followed, _)| *followed == block)
                && self.fill.settings.fill == FillMode::Sync
            {
                let _ = Box::pin(flight.settled()).await;
            }
        }
        if !self.is_done() && self.direct.is_none() {
            self.read_ahead();
        }
        Ok((piece, source))
    }

    fn prefetch(&mut self) {
        if matches!(self.fill.terms.role, Role::Client) && !std::mem::replace(&mut self.has_prefetched, true) {
            self.fill.agent.prefetcher.follow(&self.fill);
        }
    }

    /// `range` is all that is still wanted of the block, of which `bytes` have just been read.
    fn count(&self, key: BlockKey, range: &Range<u32>, bytes: u64, source: Source) {
        let Fill { agent, object, terms, wanted, .. } = &self.fill;
        if matches!(terms.role, Role::Client) {
            agent.metrics.count_served(source, bytes);
        }
        // A read that a peer served counts there.
        let is_ours =
            matches!(terms.role, Role::Client | Role::Peer) && !matches!(source, Source::Peer | Source::PeerMiss);
        if is_ours && (range.start == 0 || self.position == wanted.start) && terms.refreshes() {
            let (hash, bytes, block) = (key.scatter(0), range.len() as u32, object.block_range(key.block));
            if source == Source::Memory && self.is_repeat {
                return agent.cache.estimator.note_hit(bytes);
            }
            agent.cache.estimator.note(hash, bytes, || {
                let unix_micros = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
                Access {
                    key: hash,
                    block_bytes: (block.end - block.start) as u32,
                    offset: range.start,
                    bytes,
                    unix_micros,
                }
            });
        }
    }

    /// With `is_use` a hit counts towards keeping the block. The pieces after the first of a block never do.
    fn read_without_waiting(&mut self, key: BlockKey, range: Range<u32>, is_use: bool) -> Option<(Bytes, Source)> {
        let cache = &self.fill.agent.cache;
        if !is_use || !self.fill.refreshes() {
            if let Some(bytes) = cache.pages.peek(key, range.clone()) {
                return Some((bytes, Source::Memory));
            }
        } else if let Some(hit) = cache.pages.get(key, range.clone()) {
            self.is_repeat = !hit.heartbeat;
            if hit.heartbeat {
                cache.blocks.locate(key).inspect(|located| self.touch(located, key, range.start));
            }
            return Some((hit.bytes, Source::Memory));
        }
        // Even a read that does not wait has the kernel fetch the bytes, and would keep a slow disk busy.
        let located = cache.blocks.locate(key).filter(|located| !cache.adaptor.is_slow(located.disk_id()))?;
        let span = located.read_now(self.one_piece(range.clone())).ok()?;
        if is_use {
            self.touch(&located, key, range.start);
        }
        Some((self.admit(key, span, range), Source::Disk))
    }

    fn touch(&self, located: &Located, key: BlockKey, offset: u32) {
        if self.fill.refreshes() && !self.is_first_use && (offset == 0 || self.position == self.fill.wanted.start) {
            located.touch(offset, self.fill.class_of_hit(key.block));
        }
    }

    /// `was_tried` is whether a read without waiting has just missed.
    async fn read_slowly(
        &mut self,
        key: BlockKey,
        range: Range<u32>,
        mut was_tried: bool,
    ) -> Result<(Bytes, Source), FetchError> {
        loop {
            if let Some(found) = self.read_directly().await? {
                return Ok(found);
            }
            let mut followed =
                self.flights.front().filter(|(block, _)| *block == key.block).map(|(_, flight)| flight.clone());
            let was_in_flight = followed.is_some();
            if let Some(flight) = &mut followed {
                self.read_ahead();
                // Only its answer tells whether an owner had the block.
                if !flight.is_borrowed {
                    self.prefetch();
                }
                if let Some(data) = flight.read(self.one_piece(range.clone())).await? {
                    let span = Span { start: range.start, data };
                    return Ok((
                        if flight.is_borrowed { span.data.into() } else { self.admit(key, span, range) },
                        flight.source(),
                    ));
                }
            }
            let is_due = !std::mem::take(&mut was_tried);
            let mut cached = is_due.then(|| self.read_without_waiting(key, range.clone(), !was_in_flight)).flatten();
            if cached.is_none()
                && let Some(located) = self.fill.agent.cache.blocks.locate(key)
            {
                if !was_in_flight {
                    self.touch(&located, key, range.start);
                }
                let span = self.read_disk(located, &range).await;
                cached = span.map(|span| (self.admit(key, span, range.clone()), Source::Disk));
            }
            if let Some((bytes, source)) = cached {
                return Ok((bytes, followed.map_or(source, |flight| flight.source())));
            }
            if self.direct.is_none() {
                self.miss(key, &range, followed).await?;
            }
        }
    }

    /// Has the bytes up to `end` go around this node's cache. With `Reach::Nobody` it is a diversion, which may be given up.
    fn go_direct(&mut self, end: u64, reach: Reach) {
        let download = Download::new(&self.fill, self.position..end, Pace::Client, reach, None);
        self.direct = Some(Box::new(Direct { download, is_diversion: reach == Reach::Nobody }));
    }

    async fn read_directly(&mut self) -> Result<Option<(Bytes, Source)>, FetchError> {
        let Some(mut direct) = self.direct.take() else { return Ok(None) };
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

    /// The start of `range` from the disk. `None` if that fails, or if the read has been diverted to the origin.
    async fn read_disk(&mut self, located: Located, range: &Range<u32>) -> Option<Span> {
        let (cache, piece) = (&self.fill.agent.cache, self.one_piece(range.clone()));
        let is_donor = matches!(self.fill.terms.role, Role::Peer) && self.fill.terms.populate == Populate::Never;
        let adapts = self.may_divert && !is_donor && self.fill.settings.cache.spec.block_cache.io_adaptor;
        match adapts.then(|| cache.adaptor.route(located.disk_id(), piece.len() as u64, Instant::now())) {
            None | Some(Route::Disk) => return cache.read_disk(located, piece).await,
            Some(Route::Hedged(patience)) => {
                if let Ok(read) = timeout(patience, tokio::spawn(cache.read_disk(located, piece))).await {
                    return read.ok()?;
                }
            }
            Some(Route::Origin { probe }) => drop(probe.then(|| tokio::spawn(cache.read_disk(located, piece)))),
        }
        self.fill.agent.metrics.diverted_reads.inc();
        self.go_direct(self.position + range.len() as u64, Reach::Nobody);
        None
    }

    /// Gets the block that the client waits for on its way, in the manner that suits the read.
    async fn miss(&mut self, key: BlockKey, range: &Range<u32>, lost: Option<Flight>) -> Result<(), FetchError> {
        let (agent, fill) = (self.fill.agent.clone(), &self.fill);
        let (block_end, wanted_end) = (self.position + range.len() as u64, fill.wanted.end);
        if fill.terms.populate == Populate::Never {
            if matches!(fill.terms.role, Role::Peer) {
                return Err(FetchError::Absent);
            }
            fill.terms.skipped(&agent, Skip::Never);
            let end =
                fill.bytes_of(&self.missing_run(key.block, key.block.saturating_add(MAX_UNFILLED_RUN_BLOCKS))).end;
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
        } else if lost.is_some() || self.fills_of_this_block == MAX_FILLS_OF_A_BLOCK || !self.fetch(key).await {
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
            let Some(mut permit) = lane.budget.wait_for(bytes.end - bytes.start).await else { return false };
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
        let (fill @ Fill { object, wanted, .. }, start) = (&self.fill, self.fill.object.block_range(block).start);
        let first =
            opening::first_byte(&fill.settings, object.target.key(), &(self.position..wanted.end), Some(object.size()));
        let is_free = |block| {
            let cache = &fill.agent.cache;
            !cache.is_filling(object.id.block(block)) && cache.blocks.locate(object.id.block(block)).is_none()
        };
        let may_reach_back = || {
            matches!(fill.terms.role, Role::Client)
                && fill.group().is_none()
                && fill.agent.cache.blocks.is_usable()
                && is_free(block - 1)
        };
        let is_plain = self.position != wanted.start || self.fills_of_this_block > 1 || fill.owner(block).is_some();
        if is_plain || first < start && !may_reach_back() { start } else { first }
    }

    /// Starts to fetch the blocks that the client will need soon, in parallel, as far as the budget has room.
    fn read_ahead(&mut self) {
        let fill = &self.fill;
        let is_short = fill.wanted.end - fill.wanted.start < fill.settings.block_bytes.into();
        if fill.terms.populate == Populate::Never || is_short && fill.group().is_some() {
            return;
        }
        let mut window = (WINDOW_BYTES / 2 + (self.position - fill.wanted.start)).min(WINDOW_BYTES);
        // A small disk would evict blocks before their turn came.
        if let capacity @ 1.. = fill.agent.cache.blocks.capacity() {
            window = window.min(capacity / 32);
        }
        let last = fill.object.block_at((self.position + window).min(fill.wanted.end - 1));
        self.planned = self.planned.max(fill.object.block_at(self.position) + 1);
        while self.planned <= last {
            let (block, lane) = (self.planned, fill.lane(self.planned));
            if let Some(flight) = lane.join(fill.object.id.block(block)) {
                self.flights.push_back((block, flight));
            } else if !fill.is_cached(block) {
                let blocks = self.missing_run(block, self.run_end(block));
                let bytes = fill.bytes_of(&blocks);
                let Some(mut permit) = lane.budget.spare(bytes.end - bytes.start) else { return };
                self.flights.extend(fill.start(lane, bytes, &mut permit, None));
            }
            self.planned = self.flights.back().map_or(block, |&(last, _)| last.max(block)) + 1;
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
        first..(first + 1..limit).find(|&block| self.fill.is_cached(block)).unwrap_or(limit)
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
        let bytes = if self.fill.is_paged() {
            pages.insert(key, &self.fill.object.label, span.start, span.data)
        } else {
            span.data.into()
        };
        bytes.slice((range.start - span.start) as usize..bytes.len().min((range.end - span.start) as usize))
    }
}
