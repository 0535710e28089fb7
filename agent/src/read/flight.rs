//! Blocks on their way from the origin or a peer, which any number of readers follow as the bytes arrive.
//!
//! Invariant: readers copy bytes out and never hold the buffer, so a slow client cannot keep fill memory from others.

use std::{collections::HashMap, ops::Range, sync::Arc};

use bytes::Bytes;
use datacache_store::BlockKey;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{budget::Budget, download::FetchError};
use crate::metrics::Source;

const SHARDS: usize = 64;

pub enum State {
    /// The bytes so far, after those that were skipped, which come with another request.
    Filling {
        skipped: usize,
        data: Vec<u8>,
    },
    /// Whole, and perhaps being written to disk.
    Complete(Bytes),
    /// Whole, and no disk has it.
    Unstored(Bytes),
    /// The buffer is gone. The block is in the cache, if it was kept at all.
    Released,
    Failed(FetchError),
}

pub struct Progress {
    pub state: State,
    /// Where the first bytes came from.
    pub source: Source,
}

/// A reader's view of one block.
#[derive(Clone)]
pub struct Flight {
    progress: watch::Receiver<Progress>,
    /// Whether another node owns the block.
    pub is_borrowed: bool,
}

impl Flight {
    /// The start of `range`, as soon as there is any of it. `None` if the buffer has been released.
    pub async fn read(&mut self, range: Range<u32>) -> Result<Option<Vec<u8>>, FetchError> {
        let (start, end) = (range.start as usize, range.end as usize);
        // A short read is sent whole, in one write.
        let needed = end.min(start + (16 << 10));
        let lacks = |state: &State| matches!(state, State::Filling { skipped, data } if start < *skipped || skipped + data.len() < needed);
        let ready = self.progress.wait_for(|now| !lacks(&now.state)).await;
        match ready.as_deref().map(|now| &now.state) {
            Ok(State::Filling { skipped, data }) => Ok(Some(
                data[start - skipped..data.len().min(end - skipped)].to_vec(),
            )),
            Ok(State::Complete(data) | State::Unstored(data)) => {
                Ok(Some(data[start..end].to_vec()))
            }
            Ok(State::Failed(error)) => Err(error.clone()),
            Ok(State::Released) | Err(_) => Ok(None),
        }
    }

    pub fn source(&self) -> Source {
        self.progress.borrow().source
    }

    /// Waits until the block is on disk, or it is clear that it will not be.
    pub async fn settled(&mut self) -> Result<(), FetchError> {
        let last = self
            .progress
            .wait_for(|now| !matches!(now.state, State::Filling { .. } | State::Complete(_)))
            .await;
        if let Ok(State::Failed(error)) = last.as_deref().map(|last| &last.state) {
            Err(error.clone())
        } else {
            Ok(())
        }
    }
}

type Shard = Mutex<HashMap<BlockKey, watch::Sender<Progress>>>;

/// Flights, and the memory for them. Blocks that other nodes own have a lane of their own, which a peer's read never uses.
/// So two nodes cannot wait for each other, even while they disagree on who owns what.
pub struct Lane {
    shards: Box<[Arc<Shard>]>,
    pub budget: Budget,
    pub is_borrowed: bool,
}

/// The right and the duty to fetch one block. Dropping it ends the flight.
pub struct Claim {
    pub key: BlockKey,
    pub progress: watch::Sender<Progress>,
    pub is_borrowed: bool,
    shard: Arc<Shard>,
}

impl Lane {
    pub fn new(budget_bytes: usize, is_borrowed: bool) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Arc::default()).collect(),
            budget: Budget::new(budget_bytes),
            is_borrowed,
        }
    }

    pub fn join(&self, key: BlockKey) -> Option<Flight> {
        self.shard(key).lock().get(&key).map(|sender| Flight {
            progress: sender.subscribe(),
            is_borrowed: self.is_borrowed,
        })
    }

    /// `None` if the block is in flight already.
    pub fn claim(&self, key: BlockKey) -> Option<(Claim, Flight)> {
        let (shard, is_borrowed) = (self.shard(key), self.is_borrowed);
        let mut flights = shard.lock();
        if flights.contains_key(&key) {
            return None;
        }
        let (sender, progress) = watch::channel(Progress {
            state: State::Filling {
                skipped: 0,
                data: Vec::new(),
            },
            source: Source::Origin,
        });
        flights.insert(key, sender.clone());
        Some((
            Claim {
                key,
                progress: sender,
                is_borrowed,
                shard: shard.clone(),
            },
            Flight {
                progress,
                is_borrowed,
            },
        ))
    }

    fn shard(&self, key: BlockKey) -> &Arc<Shard> {
        &self.shards[key.scatter(0) as usize % SHARDS]
    }
}

impl Claim {
    pub fn set(&self, state: State) {
        self.progress.send_modify(|progress| progress.state = state);
    }

    /// Ends the filling, with the bytes that were skipped, and returns the block.
    pub fn complete(&self, mut start: Vec<u8>) -> Bytes {
        let mut whole = Bytes::new();
        self.progress.send_modify(|Progress { state, .. }| {
            let State::Filling { data, .. } = state else {
                unreachable!("a filling ends once")
            };
            if !start.is_empty() {
                start.reserve_exact(data.len());
                start.append(data);
                *data = start;
            }
            whole = std::mem::take(data).into();
            *state = State::Complete(whole.clone());
        });
        whole
    }

    pub fn fail(self, error: FetchError) {
        // A reader that has joined a handover may go to the origin, and must not fail with it.
        if !matches!(error, FetchError::Absent) {
            self.set(State::Failed(error));
        }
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
