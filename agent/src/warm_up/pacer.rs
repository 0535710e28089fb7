//! Holds a warm-up back: to its bandwidth limit, and behind clients' reads.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep_until},
};

use crate::{Agent, metrics::Source};

/// The memory that all warm-ups' fills share. It is not taken from the reads' budget.
pub const BUDGET_BYTES: u64 = 64 << 20;
/// Small objects count as this, which bounds the requests in flight to 64.
const LEAST_BYTES: u64 = 1 << 20;
/// While clients read, each fill counts this many times, so that an eighth as many run.
const YIELD_FACTOR: u64 = 8;
const YIELD_FOR: Duration = Duration::from_millis(500);

pub struct Pacer {
    budget: Arc<Semaphore>,
    bytes_per_second: Option<u64>,
    state: Mutex<State>,
}

struct State {
    free_at: Instant,
    served_bytes: u64,
    yields_until: Instant,
}

fn served_bytes(agent: &Agent) -> u64 {
    Source::ALL
        .iter()
        .map(|&source| agent.metrics.served(source).get())
        .sum()
}

impl Pacer {
    pub fn new(agent: &Agent, bytes_per_second: Option<u64>) -> Self {
        let state = State {
            free_at: Instant::now(),
            served_bytes: served_bytes(agent),
            yields_until: Instant::now(),
        };
        Self {
            budget: agent.warm_ups.budget.clone(),
            bytes_per_second,
            state: state.into(),
        }
    }

    /// Waits until `bytes` may be fetched. The time is paid first, so that the limit holds from the first byte on. The
    /// first permit is for the fill, and the second is to be held until that has ended.
    pub async fn admit(&self, agent: &Agent, bytes: u64) -> Option<[OwnedSemaphorePermit; 2]> {
        if let Some(rate) = self.bytes_per_second {
            let due = {
                let free_at = &mut self.state.lock().free_at;
                *free_at = Instant::now().max(*free_at)
                    + Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
                *free_at
            };
            sleep_until(due).await;
        }
        let factor = {
            let (mut state, served) = (self.state.lock(), served_bytes(agent));
            if std::mem::replace(&mut state.served_bytes, served) != served {
                state.yields_until = Instant::now() + YIELD_FOR;
            }
            if Instant::now() < state.yields_until {
                YIELD_FACTOR
            } else {
                1
            }
        };
        let mut held = self
            .budget
            .clone()
            .acquire_many_owned((bytes.max(LEAST_BYTES) * factor).min(BUDGET_BYTES) as u32)
            .await
            .ok()?;
        Some([held.split(bytes as usize)?, held])
    }
}
