//! Fetches runs of adjacent blocks, and hands each to the caches when it is whole.
//!
//! Invariants: every buffered byte is covered by the budget until the disk has it, so a slow disk holds back fills.
//! A block stays in flight until it can be found in the cache, so it is fetched once.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use datacache_crds::Populate;
use datacache_store::{Admission, Class};
use hyper::body::Incoming;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{
    download::Download,
    flight::{Claim, Flight, State},
    object::{Object, unix_seconds},
};
use crate::{Agent, admission::Terms, config::Settings, metrics::Skip, origin::Pace};

const BUDGET_BYTES: usize = 64 << 20;
/// A read that waits this long for the budget goes around the cache instead.
const BUDGET_LIMIT: Duration = Duration::from_secs(10);
const TOP_UP_LIMIT: Duration = Duration::from_millis(500);
/// The most that one request to the origin asks for, unless a block is larger.
const RUN_BYTES: u32 = 4 << 20;
/// How long a block that no disk took waits for its readers: when others need the budget, and when they do not.
const LINGER_WHEN_SHORT: Duration = Duration::from_secs(1);
const LINGER: Duration = Duration::from_secs(30);
/// With a disk to serve it, a longer read does not enter the page cache.
const MAX_PAGED_READ_BYTES: u64 = 16 << 20;

pub struct Budget(Arc<Semaphore>);

impl Default for Budget {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(BUDGET_BYTES)))
    }
}

impl Budget {
    pub async fn wait_for(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        timeout(BUDGET_LIMIT, self.0.clone().acquire_many_owned(bytes as u32)).await.ok()?.ok()
    }

    /// Raises `permit` to `bytes`. The wait is short, because others may be waiting with permits of their own.
    pub async fn top_up(&self, mut permit: OwnedSemaphorePermit, bytes: u64) -> Option<OwnedSemaphorePermit> {
        let lacking = bytes.saturating_sub(permit.num_permits() as u64);
        permit.merge(timeout(TOP_UP_LIMIT, self.wait_for(lacking)).await.ok()??);
        Some(permit)
    }

    /// For reading ahead, which leaves a quarter to the reads that clients wait for.
    pub fn spare(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        self.0.clone().try_acquire_many_owned(bytes as u32).ok().filter(|_| !self.is_short())
    }

    pub fn used_bytes(&self) -> u64 {
        (BUDGET_BYTES - self.0.available_permits()) as u64
    }

    fn is_short(&self) -> bool {
        self.0.available_permits() < BUDGET_BYTES / 4
    }
}

pub fn run_blocks(settings: &Settings) -> u32 {
    (RUN_BYTES / settings.block_bytes).max(1)
}

/// Flights in the order of their blocks.
pub type Started = VecDeque<(u32, Flight)>;

/// One read, as its fills see it.
#[derive(Clone)]
pub struct Fill {
    pub agent: Arc<Agent>,
    pub settings: Arc<Settings>,
    pub terms: Terms,
    pub object: Arc<Object>,
    /// All that the client asked for.
    pub wanted: Range<u64>,
}

impl Fill {
    /// Whether this read's bytes enter the page cache. One long scan must not empty it.
    pub fn is_paged(&self) -> bool {
        let (cache, bytes) = (&self.agent.cache, self.wanted.end.saturating_sub(self.wanted.start));
        let capacity = cache.pages.capacity();
        match () {
            () if capacity == 0 || self.terms.populate == Populate::Never => false,
            () if self.is_disposable() => !cache.blocks.is_usable() && cache.pages.used() + bytes <= capacity / 10 * 9,
            () => bytes <= MAX_PAGED_READ_BYTES.min(capacity / 4) || bytes <= capacity / 2 && !cache.blocks.is_usable(),
        }
    }

    /// The queue that this read would have `block` in, unless it is disposable or a TTL holds it.
    pub fn class_of(&self, block: u32) -> Class {
        if self.object.is_index(block, self.wanted.start) { Class::Index } else { Class::Normal }
    }

    fn is_disposable(&self) -> bool {
        match self.terms.populate {
            Populate::Auto => {
                self.agent.scans.is_scanning(self.terms.query, &self.object.label.name)
                    && !self.terms.ttl_holds(self.written())
            }
            populate => populate == Populate::Disposable,
        }
    }

    fn written(&self) -> SystemTime {
        self.object.modified.unwrap_or_else(SystemTime::now)
    }

    fn admission(&self, block: u32) -> Admission {
        // A scan reads footers like any query, and the next query will too.
        let class = match self.class_of(block) {
            Class::Index if self.terms.refreshes() => Class::Index,
            _ if self.is_disposable() => Class::Disposable,
            class => class,
        };
        let (offset, written_unix_seconds) =
            (self.object.within(block, &self.wanted).start, unix_seconds(self.written()));
        Admission { class, written_unix_seconds, offset, quota: self.terms.quota, staged: false }
    }

    /// Whether the wanted part of `block` can be had without the origin.
    pub fn is_cached(&self, block: u32) -> bool {
        let (cache, key) = (&self.agent.cache, self.object.id.block(block));
        let wanted = self.object.within(block, &self.wanted);
        cache.blocks.locate(key).is_some() || !wanted.is_empty() && cache.pages.contains(key, wanted)
    }

    pub fn bytes_of(&self, blocks: &Range<u32>) -> Range<u64> {
        self.object.block_range(blocks.start).start..self.object.block_range(blocks.end - 1).end
    }

    /// Fetches `blocks` with one request, up to the first that is cached or in flight. `permit` covers them all, and
    /// `body` is that request's answer if it has been sent already. The fetch goes on when its readers leave.
    pub fn start(&self, blocks: Range<u32>, mut permit: OwnedSemaphorePermit, body: Option<Incoming>) -> Started {
        let (mut claims, mut started) = (VecDeque::new(), Started::new());
        for block in blocks.clone() {
            // Claim first: a flight that ended before this has left its block in the cache.
            let claimed = self.agent.cache.flights.claim(self.object.id.block(block));
            let Some((claim, flight)) = claimed.filter(|_| !self.is_cached(block)) else { break };
            let range = self.object.block_range(block);
            claims.push_back((
                claim,
                permit.split((range.end - range.start) as usize).expect("the permit covers the run"),
            ));
            started.push_back((block, flight));
        }
        if !claims.is_empty() {
            let range = self.bytes_of(&(blocks.start..blocks.start + claims.len() as u32));
            if self.terms.populate == Populate::Auto {
                let (object, capacity) = (&self.object, self.agent.cache.capacity());
                self.agent.scans.missed(
                    self.terms.query,
                    object.id.name,
                    &object.label,
                    range.end - range.start,
                    capacity,
                    Instant::now(),
                );
            }
            let download = Download::new(self, range, Pace::Origin, body);
            self.agent.cache.spawn_fill(self.clone().run(download, claims));
        }
        started
    }

    async fn run(self, mut download: Download, mut claims: VecDeque<(Claim, OwnedSemaphorePermit)>) {
        let mut piece = Bytes::new();
        while let Some((claim, permit)) = claims.front() {
            if piece.is_empty() {
                match download.next_piece().await {
                    Ok(next) => piece = next,
                    Err(error) => return claims.into_iter().for_each(|(claim, _)| claim.fail(error.clone())),
                }
            }
            let (block_bytes, mut whole) = (permit.num_permits(), None);
            claim.state.send_modify(|state| {
                let State::Filling(data) = state else { unreachable!("only this task ends the filling") };
                data.reserve_exact(block_bytes - data.len());
                data.extend_from_slice(&piece.split_to(piece.len().min(block_bytes - data.len())));
                if data.len() == block_bytes {
                    *state = State::Complete(whole.insert(Bytes::from(std::mem::take(data))).clone());
                }
            });
            if let Some(data) = whole
                && let Some((claim, permit)) = claims.pop_front()
            {
                self.agent.cache.spawn_fill(self.clone().keep(claim, data, permit));
            }
        }
    }

    async fn keep(self, claim: Claim, data: Bytes, _permit: OwnedSemaphorePermit) {
        let (cache, key) = (&self.agent.cache, claim.key);
        let (label, mut paged_bytes) = (&self.object.label, 0);
        self.object.study(key.block, &data);
        if self.is_paged() {
            // Without a disk, the rest of the block has nowhere else to go.
            let keeps_all = !cache.blocks.is_usable() && data.len() as u64 <= cache.pages.capacity() / 4;
            let kept = if keeps_all { 0..data.len() as u32 } else { self.object.within(key.block, &self.wanted) };
            paged_bytes =
                cache.pages.insert(key, label, kept.start, data[kept.start as usize..kept.end as usize].to_vec()).len();
        }
        if cache.store(key, label, data.clone(), self.admission(key.block)).await {
            return self.terms.filled(data.len() as u64);
        }
        match paged_bytes {
            1.. if !cache.blocks.is_usable() => self.terms.filled(paged_bytes as u64),
            _ => self.terms.skipped(&self.agent, Skip::NoRoom),
        }
        claim.state.send_replace(State::Unstored(data));
        let since = Instant::now();
        while timeout(LINGER_WHEN_SHORT, claim.state.closed()).await.is_err()
            && !cache.budget.is_short()
            && since.elapsed() < LINGER
        {}
    }
}
