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
use datacache_crds::Populate;
use datacache_store::{Admission, Class};
use futures::future::OptionFuture;
use hyper::body::Incoming;
use tokio::{sync::OwnedSemaphorePermit, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    download::{Download, FetchError, Reach},
    flight::{Claim, Flight, Lane, State},
    object::Object,
};
use crate::{
    Agent,
    admission::{Role, Terms},
    config::Settings,
    metrics::{Skip, Source},
    origin::Pace,
};

/// How long a block that no disk took waits for its readers: when others need the budget, and when they do not.
const LINGER_WHEN_SHORT: Duration = Duration::from_secs(1);
const LINGER: Duration = Duration::from_secs(30);

/// Flights in the order of their blocks.
pub type Started = VecDeque<(u32, Flight)>;

/// The start of a block whose first request began further in.
type LeadIn = AbortOnDropHandle<Result<Vec<u8>, FetchError>>;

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
    /// Whether the wanted part of `block` can be had without the origin.
    pub fn is_cached(&self, block: u32) -> bool {
        let (cache, key) = (&self.agent.cache, self.object.id.block(block));
        let wanted = self.object.within(block, &self.wanted);
        cache.blocks.locate(key).is_some()
            || !wanted.is_empty() && cache.pages.contains(key, wanted)
    }

    pub fn bytes_of(&self, blocks: &Range<u32>) -> Range<u64> {
        self.object.block_range(blocks.start).start..self.object.block_range(blocks.end - 1).end
    }

    /// Fetches the blocks that `bytes` lie in, up to the first that is cached or in flight. One request takes `bytes`,
    /// which end where a block does, and `body` is its answer if it has been sent already. If they begin inside a block,
    /// another takes the start of that. `permit` covers all the blocks. The fetch goes on when its readers leave.
    pub fn start(
        &self,
        lane: &Lane,
        bytes: Range<u64>,
        permit: &mut OwnedSemaphorePermit,
        body: Option<Incoming>,
    ) -> Started {
        let (mut claims, mut started, blocks) = (
            VecDeque::new(),
            Started::new(),
            self.object.blocks_of(&bytes),
        );
        for block in blocks.clone() {
            // Claim first: a flight that ended before this has left its block in the cache.
            let claimed = lane.claim(self.object.id.block(block));
            let Some((claim, flight)) = claimed.filter(|_| !self.is_cached(block)) else {
                break;
            };
            let range = self.object.block_range(block);
            claims.push_back((
                claim,
                permit
                    .split((range.end - range.start) as usize)
                    .expect("the permit covers the run"),
            ));
            started.push_back((block, flight));
            if !lane.is_borrowed {
                self.note_fetch(block);
            }
        }
        if let Some((first, _)) = claims.front() {
            let whole = self.bytes_of(&(blocks.start..blocks.start + claims.len() as u32));
            let reach = if lane.is_borrowed {
                Reach::Owner
            } else {
                Reach::Holders
            };
            let download = |range, body| Download::new(self, range, Pace::Origin, reach, body);
            let lead_in = (whole.start < bytes.start).then(|| {
                first.set(State::Filling {
                    skipped: (bytes.start - whole.start) as usize,
                    data: Vec::new(),
                });
                AbortOnDropHandle::new(tokio::spawn(
                    download(whole.start..bytes.start, None).collect(),
                ))
            });
            self.agent.cache.spawn_fill(self.clone().run(
                download(bytes.start..whole.end, body),
                lead_in,
                claims,
            ));
        }
        started
    }

    /// Starts to fetch blocks that this node owns and nobody waits for. False if there is no memory to spare.
    pub fn start_spare(&self, blocks: Range<u32>) -> bool {
        let (lane, bytes) = (&self.agent.cache.owned, self.bytes_of(&blocks));
        lane.budget
            .spare(bytes.end - bytes.start)
            .map(|mut permit| self.start(lane, bytes, &mut permit, None))
            .is_some()
    }

    async fn run(
        self,
        mut download: Download,
        mut lead_in: Option<LeadIn>,
        mut claims: VecDeque<(Claim, OwnedSemaphorePermit)>,
    ) {
        let (mut piece, mut source) = (Bytes::new(), Source::Origin);
        while let Some((claim, permit)) = claims.front() {
            if piece.is_empty() {
                self.agent.cache.await_fill_turn().await;
                match download.next_piece().await {
                    Ok(next) => (piece, source) = next,
                    Err(error) => {
                        return claims
                            .into_iter()
                            .for_each(|(claim, _)| claim.fail(error.clone()));
                    }
                }
            }
            let mut is_whole = false;
            claim.progress.send_modify(|progress| {
                let State::Filling { skipped, data } = &mut progress.state else {
                    unreachable!("it has not ended")
                };
                if data.is_empty() {
                    progress.source = source;
                }
                let lacking = permit.num_permits() - *skipped - data.len();
                data.reserve_exact(lacking);
                is_whole = piece.len() >= lacking;
                data.extend_from_slice(&piece.split_to(piece.len().min(lacking)));
            });
            if is_whole && let Some((claim, permit)) = claims.pop_front() {
                self.agent
                    .cache
                    .spawn_fill(self.clone().finish(claim, lead_in.take(), permit));
            }
        }
    }

    async fn finish(self, claim: Claim, lead_in: Option<LeadIn>, permit: OwnedSemaphorePermit) {
        let start = match OptionFuture::from(lead_in).await {
            None => Vec::new(),
            Some(Ok(Ok(start))) => start,
            Some(Ok(Err(error))) => return claim.fail(error),
            Some(Err(_)) => return,
        };
        let data = claim.complete(start);
        self.keep(claim, data, permit).await;
    }

    async fn keep(self, claim: Claim, data: Bytes, _permit: OwnedSemaphorePermit) {
        let (agent, key) = (&self.agent, claim.key);
        self.object.study(key.block, &data);
        if claim.progress.borrow().source != Source::Peer {
            self.note_miss(data.len() as u64);
        }
        let admission = match self.terms.role {
            Role::WarmUp(_) => Some(self.admission(key.block)),
            _ if !claim.is_borrowed => Some(self.admission(key.block)),
            _ => (self.refreshes() && agent.sharing.heat.note(key)).then(|| Admission {
                class: Class::Copy,
                ..Admission::default()
            }),
        };
        if let Some(admission) = admission
            && self.store(key.block, &data, admission).await
        {
            return;
        }
        claim.set(State::Unstored(data));
        let (since, lane) = (
            Instant::now(),
            if claim.is_borrowed {
                &agent.cache.borrowed
            } else {
                &agent.cache.owned
            },
        );
        while timeout(LINGER_WHEN_SHORT, claim.progress.closed())
            .await
            .is_err()
            && !lane.budget.is_short()
            && since.elapsed() < LINGER
        {}
    }

    /// Whether a disk has taken the block.
    async fn store(&self, block: u32, data: &Bytes, admission: Admission) -> bool {
        let (cache, key, label, mut paged_bytes) = (
            &self.agent.cache,
            self.object.id.block(block),
            &self.object.label,
            0,
        );
        if self.is_paged() {
            // Without a disk, the rest of the block has nowhere else to go.
            let keeps_all =
                !cache.blocks.is_usable() && data.len() as u64 <= cache.pages.capacity() / 4;
            let kept = if keeps_all {
                0..data.len() as u32
            } else {
                self.object.within(block, &self.wanted)
            };
            paged_bytes = cache
                .pages
                .insert(
                    key,
                    label,
                    kept.start,
                    data[kept.start as usize..kept.end as usize].to_vec(),
                )
                .len();
        }
        let is_stored = cache.store(key, label, data.clone(), admission).await;
        match paged_bytes {
            _ if is_stored => self.terms.filled(data.len() as u64),
            1.. if !cache.blocks.is_usable() => self.terms.filled(paged_bytes as u64),
            _ => self.terms.skipped(&self.agent, Skip::NoRoom),
        }
        is_stored
    }

    /// Notes bytes that the whole group lacked, which may show the read to be part of a scan.
    pub fn note_miss(&self, bytes: u64) {
        if matches!(self.terms.role, Role::Client) {
            self.agent
                .prefetcher
                .ledger
                .note_missed(self.terms.account, bytes);
        }
        if self.terms.populate == Populate::Auto {
            let (object, members) = (
                &self.object,
                self.group().map_or(1, |group| group.peers.len().max(1)),
            );
            let capacity = self.agent.cache.capacity() * members as u64;
            self.agent.scans.missed(
                self.terms.query,
                object.id.name,
                &object.label,
                bytes,
                capacity,
                Instant::now(),
            );
        }
    }
}
