//! Fetches runs of adjacent blocks, and hands each block to the caches when it is whole.
//!
//! Invariants: every buffered byte is covered by the budget until the disk has it, so a slow disk
//! holds back fills. A block stays in flight until it can be found in the cache, so it is fetched
//! once.

use std::{
    collections::VecDeque,
    ops::Range,
    time::{Duration, Instant},
};

use bytes::Bytes;
use datacache_crds::Populate;
use datacache_store::{Admission, Class};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{
    FetchError, RangeRead,
    budget::Permit,
    download::{Download, PeerScope},
    flight::{Claim, Flight, FlightPool, Ownership},
};
use crate::{
    admission::Role,
    metrics::{SkipReason, Source},
    origin::{ByteStream, Pace},
};

/// A block that no disk took waits this long for its readers.
const LINGER: Duration = Duration::from_secs(30);
/// It waits only this long when others need the budget.
const LINGER_WHEN_SHORT: Duration = Duration::from_secs(1);

/// Flights with the numbers of their blocks, in order.
pub type Flights = VecDeque<(u32, Flight)>;

/// The task that fetches the start of a block whose first request began further in.
type LeadIn = AbortOnDropHandle<Result<Vec<u8>, FetchError>>;

/// A block that this fill has to fetch, and the memory for it.
struct PendingBlock {
    claim: Claim,
    permit: Permit,
}

impl RangeRead {
    /// Starts to fetch the blocks that `bytes` lie in, up to the first that is cached or in flight.
    /// The fetch goes on when its readers leave.
    ///
    /// One request takes `bytes`, which must end where a block does, and `opened` is its answer if
    /// it has been sent already. If `bytes` begin inside a block, another request takes the start
    /// of that block. `permit` must cover all the blocks.
    pub(super) fn start_fill(
        &self,
        pool: &FlightPool,
        bytes: Range<u64>,
        permit: &mut Permit,
        opened: Option<ByteStream>,
    ) -> Flights {
        let blocks = self.object.blocks_of(&bytes);
        let mut pending = VecDeque::new();
        let mut flights = Flights::new();
        for block in blocks.clone() {
            // The claim comes first: a flight that ended before it has left its block in the cache.
            let Some((claim, flight)) = pool.claim(self.object.id.block(block)) else {
                break;
            };
            if self.is_cached(block) {
                break;
            }
            let length = self.object.block_length(block) as usize;
            let permit = permit.split(length).expect("the permit covers the run");
            pending.push_back(PendingBlock { claim, permit });
            flights.push_back((block, flight));
            if pool.ownership == Ownership::Owned {
                self.path.observer.on_fetch(self, block);
            }
        }
        let Some(first) = pending.front() else {
            return flights;
        };

        let claimed = self
            .object
            .bytes_of(&(blocks.start..blocks.start + pending.len() as u32));
        let scope = match pool.ownership {
            Ownership::Owned => PeerScope::Holders,
            Ownership::Remote => PeerScope::Owner,
        };
        let mut lead_in = None;
        if claimed.start < bytes.start {
            first.claim.skip((bytes.start - claimed.start) as usize);
            let download =
                Download::new(self, claimed.start..bytes.start, Pace::Origin, scope, None);
            lead_in = Some(AbortOnDropHandle::new(tokio::spawn(download.collect())));
        }
        let download = Download::new(self, bytes.start..claimed.end, Pace::Origin, scope, opened);
        self.path
            .cache
            .spawn_fill(self.clone().fill(download, lead_in, pending));
        flights
    }

    /// Starts to fetch blocks that nobody waits for yet, if there is memory to spare.
    pub(super) fn try_fill_ahead(&self, pool: &FlightPool, blocks: Range<u32>) -> Option<Flights> {
        let bytes = self.object.bytes_of(&blocks);
        let mut permit = pool
            .budget
            .try_spare(self.claimant(), bytes.end - bytes.start)?;
        Some(self.start_fill(pool, bytes, &mut permit, None))
    }

    async fn fill(
        self,
        mut download: Download,
        mut lead_in: Option<LeadIn>,
        mut pending: VecDeque<PendingBlock>,
    ) {
        let mut piece = Bytes::new();
        let mut source = Source::Origin;
        while let Some(block) = pending.front() {
            if piece.is_empty() {
                self.path.await_fill_turn().await;
                match download.next_piece().await {
                    Ok(next) => (piece, source) = next,
                    Err(error) => {
                        for block in pending {
                            block.claim.fail(error.clone());
                        }
                        return;
                    }
                }
            }
            let lacking = block.claim.append(&mut piece, source, block.permit.bytes());
            if lacking == 0
                && let Some(block) = pending.pop_front()
            {
                self.path
                    .cache
                    .spawn_fill(self.clone().finish(block, lead_in.take()));
            }
        }
    }

    /// Completes a block, and offers it to the cache.
    async fn finish(self, block: PendingBlock, lead_in: Option<LeadIn>) {
        // The permit is bound first, so that it is given back only after the flight has ended.
        let _permit = block.permit;
        let claim = block.claim;
        let mut skipped = Vec::new();
        if let Some(lead_in) = lead_in {
            match lead_in.await {
                Ok(Ok(bytes)) => skipped = bytes,
                Ok(Err(error)) => return claim.fail(error),
                Err(_) => return,
            }
        }
        let data = claim.complete(skipped);
        self.object.learn_layout(claim.key.block, &data);
        if claim.source() != Source::Peer {
            self.note_miss(data.len() as u64);
        }
        if let Some(admission) = self.admission_of(&claim)
            && !self.path.cache.replacements.has_freed(&self.object)
            && self.store(claim.key.block, &data, admission).await
        {
            return;
        }
        claim.mark_unstored(data);
        self.linger(&claim).await;
    }

    /// Says how to keep a fetched block, if at all. A client's read keeps a copy of another node's
    /// block only once that is hot here.
    fn admission_of(&self, claim: &Claim) -> Option<Admission> {
        if claim.ownership == Ownership::Owned || matches!(self.policy.role, Role::Load(_)) {
            return Some(self.admission(claim.key.block));
        }
        let is_hot = self.counts_as_use() && self.path.peers.heat.note_read(claim.key);
        is_hot.then(|| Admission {
            class: Class::Copy,
            ..Admission::default()
        })
    }

    /// Keeps an unstored block in flight while it has readers and nobody needs its memory.
    async fn linger(&self, claim: &Claim) {
        let started = Instant::now();
        let budget = &self.path.flights(claim.ownership).budget;
        loop {
            let is_abandoned = timeout(LINGER_WHEN_SHORT, claim.abandoned()).await.is_ok();
            if is_abandoned || budget.is_short() || started.elapsed() >= LINGER {
                return;
            }
        }
    }

    /// Offers a block to both tiers, and says whether a disk has taken it.
    async fn store(&self, block: u32, data: &Bytes, admission: Admission) -> bool {
        let cache = &self.path.cache;
        let key = self.object.id.block(block);
        let label = &self.object.label;
        let started = Instant::now();
        let mut paged_bytes = 0;
        if self.enters_page_cache() {
            // Without a disk, the rest of the block has nowhere else to go.
            let keeps_all =
                !cache.blocks.is_usable() && data.len() as u64 <= cache.pages.capacity() / 4;
            let kept = if keeps_all {
                0..data.len() as u32
            } else {
                self.object.within(block, &self.range)
            };
            let page = data[kept.start as usize..kept.end as usize].to_vec();
            if cache.blocks.is_usable() {
                cache.pages.insert(key, label, kept.start, page);
            } else {
                cache.pages.admit(key, label, kept.start, page, admission);
                if cache.pages.contains(key, kept.clone()) {
                    paged_bytes = kept.len();
                }
            }
        }
        let is_stored = cache.store(key, label, data.clone(), admission).await;
        if is_stored {
            self.policy
                .count_filled(data.len() as u64, started.elapsed());
        } else if paged_bytes > 0 {
            self.policy
                .count_filled(paged_bytes as u64, started.elapsed());
        } else {
            self.policy
                .count_skipped(&self.path.metrics, SkipReason::NoRoom);
        }
        is_stored
    }

    /// Notes bytes that the whole group lacked, which may show the read to be part of a scan.
    pub(super) fn note_miss(&self, bytes: u64) {
        if matches!(self.policy.role, Role::Client) {
            self.path.observer.on_miss(self, bytes);
        }
        if self.policy.populate == Populate::Auto {
            let members = self.group().map_or(1, |group| group.sharers.len().max(1));
            let capacity = self.path.cache.capacity() * members as u64;
            let object = &self.object;
            self.path.scans.note_miss(
                self.policy.query,
                object.id.name,
                &object.label,
                bytes,
                capacity,
                Instant::now(),
            );
        }
    }
}
