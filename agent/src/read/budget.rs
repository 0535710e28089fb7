//! Bounds the memory that blocks in flight take.
//!
//! Invariant: where there are several origins, each holds at most a multiple of what it leaves
//! free. So the fills of an origin that hangs never take the memory from those of the others.

use std::{collections::HashMap, pin::pin, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, OwnedSemaphorePermit},
    time::timeout,
};

use crate::settings::Settings;

/// A read that waits this long for the budget goes around the cache instead.
const WAIT_TIMEOUT: Duration = Duration::from_secs(10);
/// This wait is short, because others may be waiting with permits of their own.
const TOP_UP_TIMEOUT: Duration = Duration::from_millis(500);
/// One origin of several may hold this many times what is free, for reads that clients wait for.
const MULTIPLE: usize = 3;
/// The same for reading ahead.
const MULTIPLE_AHEAD: usize = 2;

/// An amount of memory, of which each fill holds a permit for its bytes.
pub struct Budget(Arc<Shared>);

struct Shared {
    bytes: usize,
    state: Mutex<State>,
    freed: Notify,
}

struct State {
    free: usize,
    /// An origin's entry stays until the agent stops.
    shares: HashMap<Arc<str>, Share>,
}

#[derive(Default)]
struct Share {
    held: usize,
    /// The reads of one origin wait in turn, and never behind another origin's.
    queue: Arc<tokio::sync::Mutex<()>>,
}

/// Whose fill some memory is for.
#[derive(Clone, Copy)]
pub struct Claimant<'a> {
    origin: &'a str,
    has_rivals: bool,
}

impl<'a> Claimant<'a> {
    pub fn of(settings: &'a Settings, bucket: &str) -> Self {
        Self {
            origin: settings.origins.of(bucket).identity(),
            has_rivals: settings.origins.has_several(),
        }
    }
}

/// Memory that is given back when this is dropped.
pub enum Permit {
    Read(Held),
    /// Warm-ups and handovers have a budget of their own.
    Load(OwnedSemaphorePermit),
}

/// Some bytes of a [`Budget`].
pub struct Held {
    budget: Arc<Shared>,
    origin: Arc<str>,
    bytes: usize,
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut state = self.budget.state.lock();
        state.free += self.bytes;
        if let Some(share) = state.shares.get_mut(&self.origin) {
            share.held -= self.bytes;
        }
        drop(state);
        self.budget.freed.notify_waiters();
    }
}

impl Permit {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Read(held) => held.bytes,
            Self::Load(permit) => permit.num_permits(),
        }
    }

    /// Moves `bytes` into a permit of their own, if this has that many.
    pub fn split(&mut self, bytes: usize) -> Option<Self> {
        match self {
            Self::Read(held) => {
                held.bytes = held.bytes.checked_sub(bytes)?;
                Some(Self::Read(Held {
                    budget: held.budget.clone(),
                    origin: held.origin.clone(),
                    bytes,
                }))
            }
            Self::Load(permit) => permit.split(bytes).map(Self::Load),
        }
    }
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        let state = State {
            free: bytes,
            shares: HashMap::new(),
        };
        Self(Arc::new(Shared {
            bytes,
            state: state.into(),
            freed: Notify::new(),
        }))
    }

    /// Waits for `bytes` for a read that a client waits for.
    pub async fn wait_for(&self, claimant: Claimant<'_>, bytes: u64) -> Option<Permit> {
        let held = timeout(WAIT_TIMEOUT, self.acquire(claimant, bytes as usize)).await;
        held.ok().map(Permit::Read)
    }

    /// Raises `permit`, which is of this budget, to `bytes`.
    pub async fn top_up(
        &self,
        claimant: Claimant<'_>,
        mut permit: Permit,
        bytes: u64,
    ) -> Option<Permit> {
        let lacking = (bytes as usize).saturating_sub(permit.bytes());
        if let (Permit::Read(held), 1..) = (&mut permit, lacking) {
            let mut more = timeout(TOP_UP_TIMEOUT, self.acquire(claimant, lacking))
                .await
                .ok()?;
            held.bytes += std::mem::take(&mut more.bytes);
        }
        Some(permit)
    }

    /// Takes `bytes` for reading ahead, if that leaves enough to the reads that clients wait for.
    pub fn try_spare(&self, claimant: Claimant<'_>, bytes: u64) -> Option<Permit> {
        let queue = self.queue_of(claimant);
        let _nobody_waits = queue.try_lock().ok()?;
        let is_allowed = |held, free| match claimant.has_rivals {
            true => held <= MULTIPLE_AHEAD * free,
            false => free >= self.0.bytes / 4,
        };
        self.take(claimant, bytes as usize, is_allowed)
            .map(Permit::Read)
    }

    pub fn used_bytes(&self) -> u64 {
        (self.0.bytes - self.0.state.lock().free) as u64
    }

    /// Whether reads wait for memory, or less than a quarter is free.
    pub fn is_short(&self) -> bool {
        let state = self.0.state.lock();
        let has_waiters = |share: &Share| share.queue.try_lock().is_err();
        state.free < self.0.bytes / 4 || state.shares.values().any(has_waiters)
    }

    fn queue_of(&self, claimant: Claimant<'_>) -> Arc<tokio::sync::Mutex<()>> {
        let shares = &mut self.0.state.lock().shares;
        match shares.get(claimant.origin) {
            Some(share) => share.queue.clone(),
            None => shares
                .entry(claimant.origin.into())
                .or_default()
                .queue
                .clone(),
        }
    }

    async fn acquire(&self, claimant: Claimant<'_>, bytes: usize) -> Held {
        let queue = self.queue_of(claimant);
        let _turn = queue.lock().await;
        let is_allowed =
            |held, free| !claimant.has_rivals || held == bytes || held <= MULTIPLE * free;
        loop {
            let freed = pin!(self.0.freed.notified());
            if let Some(held) = self.take(claimant, bytes, is_allowed) {
                return held;
            }
            freed.await;
        }
    }

    /// `is_allowed` is given what the origin would then hold, and what would be free.
    fn take(
        &self,
        claimant: Claimant<'_>,
        bytes: usize,
        is_allowed: impl Fn(usize, usize) -> bool,
    ) -> Option<Held> {
        let state = &mut *self.0.state.lock();
        let free = state.free.checked_sub(bytes)?;
        let origin = state.shares.get_key_value(claimant.origin)?.0.clone();
        let share = state.shares.get_mut(&origin)?;
        if !is_allowed(share.held + bytes, free) {
            return None;
        }
        share.held += bytes;
        state.free = free;
        Some(Held {
            budget: self.0.clone(),
            origin,
            bytes,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn exhaust(budget: &Budget, origin: &str, has_rivals: bool) -> Vec<Permit> {
        let mut permits = Vec::new();
        while let Some(permit) = budget.wait_for(Claimant { origin, has_rivals }, 4).await {
            permits.push(permit);
        }
        permits
    }

    #[tokio::test(start_paused = true)]
    async fn an_origin_that_hangs_leaves_memory_to_the_others_and_a_lone_one_gets_all() {
        let budget = Budget::new(64);
        assert_eq!(exhaust(&budget, "alone", false).await.len(), 16);
        let first = exhaust(&budget, "first", true).await;
        let second = exhaust(&budget, "second", true).await;
        let third = exhaust(&budget, "third", true).await;
        assert_eq!([first.len(), second.len(), third.len()], [12, 3, 1]);
        drop((first, second, third));
        assert_eq!(budget.used_bytes(), 0);
    }
}
