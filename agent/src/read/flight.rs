//! Blocks on their way from the origin or a peer, which any number of readers follow as the bytes
//! arrive.
//!
//! Invariant: readers copy bytes out and never hold the buffer, so a slow client cannot keep fill
//! memory from others.

use std::{collections::HashMap, mem, ops::Range, sync::Arc};

use bytes::Bytes;
use datacache_store::BlockKey;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{FetchError, budget::Budget};
use crate::metrics::Source;

const SHARDS: usize = 64;
/// A reader waits for this much, so that a short read is sent whole, in one write.
const MIN_PIECE_BYTES: usize = 16 << 10;

/// Which node a block belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ownership {
    Owned,
    Remote,
}

enum State {
    /// `data` holds the bytes so far. It begins after `skipped` bytes, which come with another
    /// request.
    Filling {
        skipped: usize,
        data: Vec<u8>,
    },
    /// The block is whole, and is perhaps being written to disk.
    Complete(Bytes),
    /// The block is whole, and no disk has it.
    Unstored(Bytes),
    /// The buffer is gone. The block is in the cache, if it was kept at all.
    Released,
    Failed(FetchError),
}

struct Progress {
    state: State,
    /// Where the first bytes came from.
    source: Source,
}

/// A reader's view of one block in flight.
#[derive(Clone)]
pub struct Flight {
    progress: watch::Receiver<Progress>,
    pub ownership: Ownership,
}

impl Flight {
    /// Returns the start of `range` as soon as there is any of it, or `None` if the buffer has been
    /// released.
    pub async fn read(&mut self, range: Range<u32>) -> Result<Option<Vec<u8>>, FetchError> {
        let start = range.start as usize;
        let end = range.end as usize;
        let needed = end.min(start + MIN_PIECE_BYTES);
        let is_ready = |progress: &Progress| match &progress.state {
            State::Filling { skipped, data } => *skipped <= start && needed <= skipped + data.len(),
            _ => true,
        };
        let Ok(progress) = self.progress.wait_for(is_ready).await else {
            return Ok(None);
        };
        match &progress.state {
            State::Filling { skipped, data } => Ok(Some(
                data[start - skipped..data.len().min(end - skipped)].to_vec(),
            )),
            State::Complete(data) | State::Unstored(data) => Ok(Some(data[start..end].to_vec())),
            State::Failed(error) => Err(error.clone()),
            State::Released => Ok(None),
        }
    }

    pub fn source(&self) -> Source {
        self.progress.borrow().source
    }

    /// Waits until some of the block has come.
    pub async fn begun(&mut self) -> Result<(), FetchError> {
        self.wait_until(|state| !matches!(state, State::Filling { data, .. } if data.is_empty()))
            .await
    }

    /// Waits until the block is on disk, or it is clear that it will not be.
    pub async fn settled(&mut self) -> Result<(), FetchError> {
        self.wait_until(|state| !matches!(state, State::Filling { .. } | State::Complete(_)))
            .await
    }

    async fn wait_until(&mut self, is_reached: fn(&State) -> bool) -> Result<(), FetchError> {
        if let Ok(progress) = self
            .progress
            .wait_for(|progress| is_reached(&progress.state))
            .await
            && let State::Failed(error) = &progress.state
        {
            return Err(error.clone());
        }
        Ok(())
    }
}

type Shard = Mutex<HashMap<BlockKey, watch::Sender<Progress>>>;

/// Flights, and the memory for them.
///
/// Blocks that other nodes own have a pool of their own, which a peer's read never uses. So two
/// nodes cannot wait for each other, even while they disagree on who owns what.
pub struct FlightPool {
    shards: Box<[Arc<Shard>]>,
    pub budget: Budget,
    pub ownership: Ownership,
}

impl FlightPool {
    pub fn new(ownership: Ownership, budget_bytes: usize) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Arc::default()).collect(),
            budget: Budget::new(budget_bytes),
            ownership,
        }
    }

    /// Follows a block, if it is in flight.
    pub fn join(&self, key: BlockKey) -> Option<Flight> {
        let progress = self.shard(key).lock().get(&key)?.subscribe();
        Some(Flight {
            progress,
            ownership: self.ownership,
        })
    }

    /// Begins a flight, unless the block is in flight already.
    pub fn claim(&self, key: BlockKey) -> Option<(Claim, Flight)> {
        let shard = self.shard(key);
        let mut flights = shard.lock();
        if flights.contains_key(&key) {
            return None;
        }
        let (sender, receiver) = watch::channel(Progress {
            state: State::Filling {
                skipped: 0,
                data: Vec::new(),
            },
            source: Source::Origin,
        });
        flights.insert(key, sender.clone());
        let claim = Claim {
            key,
            ownership: self.ownership,
            progress: sender,
            shard: shard.clone(),
        };
        let flight = Flight {
            progress: receiver,
            ownership: self.ownership,
        };
        Some((claim, flight))
    }

    fn shard(&self, key: BlockKey) -> &Arc<Shard> {
        &self.shards[key.scatter(0) as usize % SHARDS]
    }
}

/// The right and the duty to fetch one block. Dropping it ends the flight.
pub struct Claim {
    pub key: BlockKey,
    pub ownership: Ownership,
    progress: watch::Sender<Progress>,
    shard: Arc<Shard>,
}

impl Claim {
    /// Says that the block's first `bytes` bytes will come only with [`Self::complete`].
    pub fn skip(&self, bytes: usize) {
        self.set(State::Filling {
            skipped: bytes,
            data: Vec::new(),
        });
    }

    /// Takes from `piece` what the block of `block_bytes` still lacks. Returns what it lacks then.
    pub fn append(&self, piece: &mut Bytes, source: Source, block_bytes: usize) -> usize {
        let mut lacking = 0;
        self.progress.send_modify(|progress| {
            let State::Filling { skipped, data } = &mut progress.state else {
                unreachable!("bytes are appended only until the block is complete")
            };
            if data.is_empty() {
                progress.source = source;
            }
            lacking = block_bytes - *skipped - data.len();
            data.reserve_exact(lacking);
            let taken = piece.split_to(piece.len().min(lacking));
            data.extend_from_slice(&taken);
            lacking -= taken.len();
        });
        lacking
    }

    /// Ends the filling with the bytes that were skipped, and returns the whole block.
    pub fn complete(&self, mut skipped: Vec<u8>) -> Bytes {
        let mut whole = Bytes::new();
        self.progress.send_modify(|Progress { state, .. }| {
            let State::Filling { data, .. } = state else {
                unreachable!("a block is completed once")
            };
            if !skipped.is_empty() {
                skipped.reserve_exact(data.len());
                skipped.append(data);
                *data = skipped;
            }
            whole = mem::take(data).into();
            *state = State::Complete(whole.clone());
        });
        whole
    }

    /// Says that no disk has taken the block, so its readers can have it only from here.
    pub fn mark_unstored(&self, data: Bytes) {
        self.set(State::Unstored(data));
    }

    pub fn fail(self, error: FetchError) {
        // A reader that has joined a handover may go to the origin, and must not fail with it.
        if !matches!(error, FetchError::Absent) {
            self.set(State::Failed(error));
        }
    }

    pub fn source(&self) -> Source {
        self.progress.borrow().source
    }

    /// Completes when no reader follows the block any more.
    pub async fn abandoned(&self) {
        self.progress.closed().await;
    }

    fn set(&self, state: State) {
        self.progress.send_modify(|progress| progress.state = state);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.shard.lock().remove(&self.key);
        if !matches!(self.progress.borrow().state, State::Failed(_)) {
            self.set(State::Released);
        }
    }
}
