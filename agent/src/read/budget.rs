//! Bounds the memory that blocks in flight take.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

/// A read that waits this long for the budget goes around the cache instead.
const BUDGET_LIMIT: Duration = Duration::from_secs(10);
const TOP_UP_LIMIT: Duration = Duration::from_millis(500);

pub struct Budget {
    permits: Arc<Semaphore>,
    bytes: usize,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self {
            permits: Arc::new(Semaphore::new(bytes)),
            bytes,
        }
    }

    pub async fn wait_for(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        timeout(
            BUDGET_LIMIT,
            self.permits.clone().acquire_many_owned(bytes as u32),
        )
        .await
        .ok()?
        .ok()
    }

    /// Raises `permit` to `bytes`. The wait is short, because others may be waiting with permits of their own.
    pub async fn top_up(
        &self,
        mut permit: OwnedSemaphorePermit,
        bytes: u64,
    ) -> Option<OwnedSemaphorePermit> {
        let lacking = bytes.saturating_sub(permit.num_permits() as u64);
        permit.merge(timeout(TOP_UP_LIMIT, self.wait_for(lacking)).await.ok()??);
        Some(permit)
    }

    /// For reading ahead, which leaves a quarter to the reads that clients wait for.
    pub fn spare(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        self.permits
            .clone()
            .try_acquire_many_owned(bytes as u32)
            .ok()
            .filter(|_| !self.is_short())
    }

    pub fn used_bytes(&self) -> u64 {
        (self.bytes - self.permits.available_permits()) as u64
    }

    pub fn is_short(&self) -> bool {
        self.permits.available_permits() < self.bytes / 4
    }
}
