//! Fetches runs of adjacent blocks, and hands each to the caches when it is whole.
//!
//! Invariants: every buffered byte is covered by the budget until the disk has it, so a slow disk holds back fills.
//! A block stays in flight until it can be found in the cache, so it is fetched once.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use hyper::body::Incoming;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, oneshot},
    time::timeout,
};

use super::{
    download::Download,
    flight::{Claim, Flight, State},
    object::Object,
};
use crate::{Agent, config::Settings, origin::Pace};

const BUDGET_BYTES: usize = 64 << 20;
/// A read that waits this long for the budget goes around the cache instead.
const BUDGET_LIMIT: Duration = Duration::from_secs(10);
const TOP_UP_LIMIT: Duration = Duration::from_millis(500);
/// The most that one request to the origin asks for, unless a block is larger.
const RUN_BYTES: u32 = 4 << 20;
/// Longer than the store takes to declare a disk hung.
const STORE_LIMIT: Duration = Duration::from_secs(6);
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
    pub object: Arc<Object>,
    /// All that the client asked for.
    pub wanted: Range<u64>,
}

impl Fill {
    pub fn new(agent: &Arc<Agent>, settings: &Arc<Settings>, object: &Arc<Object>, wanted: Range<u64>) -> Self {
        Self { agent: agent.clone(), settings: settings.clone(), object: object.clone(), wanted }
    }

    /// Whether this read's bytes enter the page cache. One long scan must not empty it.
    pub fn is_paged(&self) -> bool {
        let (cache, bytes) = (&self.agent.cache, self.wanted.end.saturating_sub(self.wanted.start));
        let capacity = cache.pages.capacity();
        capacity > 0
            && (bytes <= MAX_PAGED_READ_BYTES.min(capacity / 4) || bytes <= capacity / 2 && !cache.blocks.is_usable())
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
            let download = Download::new(self, range, Pace::Origin, body);
            self.agent.cache.fills.spawn(self.clone().run(download, claims));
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
                self.agent.cache.fills.spawn(self.clone().keep(claim, data, permit));
            }
        }
    }

    async fn keep(self, claim: Claim, data: Bytes, _permit: OwnedSemaphorePermit) {
        let (cache, key) = (&self.agent.cache, claim.key);
        if self.is_paged() {
            // Without a disk, the rest of the block has nowhere else to go.
            let keeps_all = !cache.blocks.is_usable() && data.len() as u64 <= cache.pages.capacity() / 4;
            let kept = if keeps_all { 0..data.len() as u32 } else { self.object.within(key.block, &self.wanted) };
            cache.pages.insert(key, kept.start, data[kept.start as usize..kept.end as usize].to_vec());
        }
        let (done, outcome) = oneshot::channel();
        cache.blocks.store(key, self.object.label.clone(), data.clone(), Box::new(move |stored| _ = done.send(stored)));
        match timeout(STORE_LIMIT, outcome).await {
            Ok(Ok(true)) => return,
            // Asking for the figures makes the store notice that the disk is hung, and drop what is queued for it.
            Err(_) => drop(cache.blocks.stats()),
            Ok(_) => {}
        }
        claim.state.send_replace(State::Unstored(data));
        let since = Instant::now();
        while timeout(LINGER_WHEN_SHORT, claim.state.closed()).await.is_err()
            && !cache.budget.is_short()
            && since.elapsed() < LINGER
        {}
    }
}
