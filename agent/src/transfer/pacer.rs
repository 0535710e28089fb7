//! Holds a batch back: to its bandwidth limit, and behind clients' reads.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep_until},
};

use crate::metrics::Metrics;

/// The fills of all batches share this memory. It is not taken from the reads' budget.
pub const BUDGET_BYTES: u64 = 64 << 20;
/// A smaller fill counts as this much, which bounds the requests in flight to 64.
const MIN_CHARGE_BYTES: u64 = 1 << 20;
/// While clients read, each fill counts this many times, so that an eighth as many run.
const YIELD_FACTOR: u64 = 8;
const YIELD_FOR: Duration = Duration::from_millis(500);

/// Admits the fills of one batch.
pub struct Pacer<'a> {
    budget: &'a Arc<Semaphore>,
    metrics: &'a Metrics,
    bytes_per_second: Option<u64>,
    state: Mutex<State>,
}

struct State {
    /// The bandwidth has been given out up to this time.
    free_at: Instant,
    served_bytes: u64,
    yields_until: Instant,
}

/// The right to run one fill.
pub struct Admitted {
    /// The memory for the fill's blocks.
    pub memory: OwnedSemaphorePermit,
    /// What the fill was charged beyond that, which is to be held until it has ended.
    pub surcharge: OwnedSemaphorePermit,
}

impl<'a> Pacer<'a> {
    pub fn new(
        budget: &'a Arc<Semaphore>,
        metrics: &'a Metrics,
        bytes_per_second: Option<u64>,
    ) -> Self {
        let state = State {
            free_at: Instant::now(),
            served_bytes: metrics.served_bytes(),
            yields_until: Instant::now(),
        };
        Self {
            budget,
            metrics,
            bytes_per_second,
            state: state.into(),
        }
    }

    /// Waits until `bytes` may be fetched. The time is paid first, so that the limit holds from the
    /// first byte on.
    pub async fn admit(&self, bytes: u64) -> Option<Admitted> {
        if let Some(rate) = self.bytes_per_second {
            sleep_until(self.reserve_bandwidth(bytes, rate)).await;
        }
        let factor = if self.are_clients_reading() {
            YIELD_FACTOR
        } else {
            1
        };
        let charge = (bytes.max(MIN_CHARGE_BYTES) * factor).min(BUDGET_BYTES);
        let mut surcharge = self
            .budget
            .clone()
            .acquire_many_owned(charge as u32)
            .await
            .ok()?;
        let memory = surcharge.split(bytes as usize)?;
        Some(Admitted { memory, surcharge })
    }

    /// Returns the time at which `bytes` have been paid for.
    fn reserve_bandwidth(&self, bytes: u64, bytes_per_second: u64) -> Instant {
        let cost = Duration::from_secs_f64(bytes as f64 / bytes_per_second.max(1) as f64);
        let mut state = self.state.lock();
        state.free_at = state.free_at.max(Instant::now()) + cost;
        state.free_at
    }

    fn are_clients_reading(&self) -> bool {
        let mut state = self.state.lock();
        let served_bytes = self.metrics.served_bytes();
        if state.served_bytes != served_bytes {
            state.served_bytes = served_bytes;
            state.yields_until = Instant::now() + YIELD_FOR;
        }
        Instant::now() < state.yields_until
    }
}
