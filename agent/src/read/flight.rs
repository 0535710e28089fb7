//! Blocks on their way from the origin, which any number of readers follow as the bytes arrive.
//!
//! Invariant: readers copy bytes out and never hold the buffer, so a slow client cannot keep fill memory from others.

use std::{collections::HashMap, ops::Range, sync::Arc};

use bytes::Bytes;
use datacache_store::BlockKey;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::download::FetchError;

const SHARDS: usize = 64;

pub enum State {
    Filling(Vec<u8>),
    /// Whole, and perhaps being written to disk.
    Complete(Bytes),
    /// Whole, and no disk has it.
    Unstored(Bytes),
    /// The buffer is gone. The block is in the cache, if it was kept at all.
    Released,
    Failed(FetchError),
}

/// A reader's view of one block.
#[derive(Clone)]
pub struct Flight(watch::Receiver<State>);

impl Flight {
    /// The start of `range`, as soon as there is any of it. `None` if the buffer has been released.
    pub async fn read(&mut self, range: Range<u32>) -> Result<Option<Vec<u8>>, FetchError> {
        let (start, end) = (range.start as usize, range.end as usize);
        // A short read is sent whole, in one write.
        let needed = end.min(start + (16 << 10));
        let ready = self.0.wait_for(|state| !matches!(state, State::Filling(data) if data.len() < needed)).await;
        match ready.as_deref() {
            Ok(State::Filling(data)) => Ok(Some(data[start..end.min(data.len())].to_vec())),
            Ok(State::Complete(data) | State::Unstored(data)) => Ok(Some(data[start..end].to_vec())),
            Ok(State::Failed(error)) => Err(error.clone()),
            Ok(State::Released) | Err(_) => Ok(None),
        }
    }

    /// Waits until the block is on disk, or it is clear that it will not be.
    pub async fn settled(&mut self) {
        let _ = self.0.wait_for(|state| !matches!(state, State::Filling(_) | State::Complete(_))).await;
    }
}

type Shard = Mutex<HashMap<BlockKey, watch::Sender<State>>>;

pub struct Flights(Box<[Arc<Shard>]>);

/// The right and the duty to fetch one block. Dropping it ends the flight.
pub struct Claim {
    pub key: BlockKey,
    pub state: watch::Sender<State>,
    shard: Arc<Shard>,
}

impl Default for Flights {
    fn default() -> Self {
        Self((0..SHARDS).map(|_| Arc::default()).collect())
    }
}

impl Flights {
    pub fn join(&self, key: BlockKey) -> Option<Flight> {
        self.shard(key).lock().get(&key).map(|state| Flight(state.subscribe()))
    }

    /// `None` if the block is in flight already.
    pub fn claim(&self, key: BlockKey) -> Option<(Claim, Flight)> {
        let shard = self.shard(key);
        let mut flights = shard.lock();
        if flights.contains_key(&key) {
            return None;
        }
        let (state, view) = watch::channel(State::Filling(Vec::new()));
        flights.insert(key, state.clone());
        Some((Claim { key, state, shard: shard.clone() }, Flight(view)))
    }

    fn shard(&self, key: BlockKey) -> &Arc<Shard> {
        &self.0[key.scatter(0) as usize % SHARDS]
    }
}

impl Claim {
    pub fn fail(self, error: FetchError) {
        self.state.send_replace(State::Failed(error));
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.shard.lock().remove(&self.key);
        self.state.send_modify(|state| {
            if !matches!(state, State::Failed(_)) {
                *state = State::Released;
            }
        });
    }
}
