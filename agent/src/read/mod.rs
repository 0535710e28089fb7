//! The read path. It finds the version of an object that a read may use, and then its bytes.
//!
//! Invariant: a read is of one [`Object`], and every byte of it comes from a block that is named by
//! that object's version. If the origin no longer has that version, the read fails with
//! [`FetchError::Changed`].

mod budget;
mod download;
mod error;
mod fill;
mod flight;
mod internal;
mod lookup;
mod opening;
mod placement;
mod reader;

use std::{
    ops::Range,
    sync::{Arc, atomic::AtomicUsize},
    thread::available_parallelism,
    time::Instant,
};

use arc_swap::Guard;
use budget::Claimant;
use datacache_store::BlockKey;
use datacache_tables::Listing;
pub use error::FetchError;
pub use fill::Flights;
use flight::{FlightPool, Ownership};
pub use internal::{Prefetch, open};
pub use lookup::{Found, Lookup, Need, VersionRequest, look_up_for_peer};
pub use reader::Reader;
use tokio::{sync::Semaphore, task::yield_now};

use crate::{
    admission::{RequestPolicy, Scans},
    cache::{Cache, Object},
    metrics::Metrics,
    origin::Origin,
    peers::{Group, Peers},
    s3::Target,
    settings::Settings,
};

const OWNED_FILL_BYTES: usize = 64 << 20;
const REMOTE_FILL_BYTES: usize = 48 << 20;

/// The parts that all reads share.
pub struct ReadPath {
    pub cache: Arc<Cache>,
    pub peers: Arc<Peers>,
    pub metrics: Arc<Metrics>,
    pub scans: Scans,
    /// The open connections on the S3 port, which the server counts. Pieces shrink as this grows.
    pub connections: AtomicUsize,
    pub observer: Arc<dyn ReadObserver>,
    owned_flights: FlightPool,
    remote_flights: FlightPool,
    fill_turns: Semaphore,
}

/// A read of some bytes of one version of an object.
#[derive(Clone)]
pub struct RangeRead {
    pub path: Arc<ReadPath>,
    pub settings: Arc<Settings>,
    pub policy: RequestPolicy,
    pub object: Arc<Object>,
    /// All the bytes that were asked for.
    pub range: Range<u64>,
}

/// Hears of the reads that the cache could not serve unaided. Prefetch learns from these.
pub trait ReadObserver: Send + Sync {
    /// Whether a block was prefetched and has not been read since. Every hit asks this, so it must
    /// take no lock.
    fn is_unread_prefetch(&self, key: BlockKey) -> bool;

    /// A client has read a prefetched block for the first time.
    fn on_first_use(&self, read: &RangeRead, block: u32);

    /// This node begins to fetch a block that it owns.
    fn on_fetch(&self, read: &RangeRead, block: u32);

    /// The whole group lacked this many bytes that a client needed.
    fn on_miss(&self, read: &RangeRead, bytes: u64);

    /// A query has been given this page of a listing.
    fn on_listing(&self, query: u64, request: &Target, listing: &Arc<Listing>);

    /// A client's read has missed, or has used a prefetched block. This is called once for a read.
    fn on_cold_read(self: Arc<Self>, read: &RangeRead);
}

impl ReadPath {
    pub fn new(
        cache: Arc<Cache>,
        peers: Arc<Peers>,
        metrics: Arc<Metrics>,
        observer: Arc<dyn ReadObserver>,
    ) -> Self {
        Self {
            cache,
            peers,
            metrics,
            scans: Scans::default(),
            connections: AtomicUsize::new(0),
            observer,
            owned_flights: FlightPool::new(Ownership::Owned, OWNED_FILL_BYTES),
            remote_flights: FlightPool::new(Ownership::Remote, REMOTE_FILL_BYTES),
            fill_turns: Semaphore::new(available_parallelism().map_or(1, usize::from)),
        }
    }

    /// Returns the group that this node shares blocks with, or `None` if it caches for itself.
    pub fn sharing_group(&self, settings: &Settings) -> Option<Guard<Arc<Group>>> {
        let group = self.peers.group();
        (settings.cache.spec.sharing.enabled && group.has_others()).then_some(group)
    }

    /// Whether this agent had heard of every write through its group by `time`. Otherwise it may
    /// trust neither versions nor listings.
    pub fn is_in_step(&self, settings: &Settings, time: Instant) -> bool {
        !settings.has_writers || self.cache.lease.holds_at(time)
    }

    /// Returns the memory that is reserved for blocks in flight.
    pub fn fill_bytes(&self) -> u64 {
        self.owned_flights.budget.used_bytes() + self.remote_flights.budget.used_bytes()
    }

    /// Whether this node is fetching a block that it owns.
    pub fn is_filling(&self, key: BlockKey) -> bool {
        self.owned_flights.join(key).is_some()
    }

    fn flights(&self, ownership: Ownership) -> &FlightPool {
        match ownership {
            Ownership::Owned => &self.owned_flights,
            Ownership::Remote => &self.remote_flights,
        }
    }

    /// Waits for the turn to take one piece of a fill.
    ///
    /// One piece for each core passes in a round of the scheduler, so that hits never queue behind
    /// all the fills at once. With no hits the rounds are short, and this costs little.
    async fn await_fill_turn(&self) {
        let _turn = self.fill_turns.acquire().await;
        yield_now().await;
    }
}

impl RangeRead {
    fn origin(&self) -> &dyn Origin {
        &**self.settings.origins.of(self.object.target.bucket())
    }

    fn claimant(&self) -> Claimant<'_> {
        Claimant::of(&self.settings, self.object.target.bucket())
    }

    /// Returns how many bytes were asked for.
    fn length(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }

    fn is_shorter_than_a_block(&self) -> bool {
        self.length() < self.settings.block_bytes.into()
    }

    /// Whether the wanted part of `block` is on this node.
    pub fn is_cached(&self, block: u32) -> bool {
        let cache = &self.path.cache;
        let key = self.object.id.block(block);
        let wanted = self.object.within(block, &self.range);
        cache.blocks.locate(key).is_some()
            || !wanted.is_empty() && cache.pages.contains(key, wanted)
    }
}
