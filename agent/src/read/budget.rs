//! Bounds the memory that blocks in flight take.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

/// A read that waits this long for the budget goes around the cache instead.
const WAIT_TIMEOUT: Duration = Duration::from_secs(10);
/// This wait is short, because others may be waiting with permits of their own.
const TOP_UP_TIMEOUT: Duration = Duration::from_millis(500);

/// An amount of memory, of which each fill holds a permit for its bytes.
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

    /// Waits for `bytes` for a read that a client waits for.
    pub async fn wait_for(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        self.acquire(bytes, WAIT_TIMEOUT).await
    }

    /// Raises `permit` to `bytes`.
    pub async fn top_up(
        &self,
        mut permit: OwnedSemaphorePermit,
        bytes: u64,
    ) -> Option<OwnedSemaphorePermit> {
        let lacking = bytes.saturating_sub(permit.num_permits() as u64);
        permit.merge(self.acquire(lacking, TOP_UP_TIMEOUT).await?);
        Some(permit)
    }

    /// Takes `bytes` for reading ahead, if that leaves a quarter to the reads that clients wait
    /// for.
    pub fn try_spare(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        let permit = self
            .permits
            .clone()
            .try_acquire_many_owned(bytes as u32)
            .ok()?;
        (!self.is_short()).then_some(permit)
    }

    pub fn used_bytes(&self) -> u64 {
        (self.bytes - self.permits.available_permits()) as u64
    }

    /// Whether less than a quarter is free.
    pub fn is_short(&self) -> bool {
        self.permits.available_permits() < self.bytes / 4
    }

    async fn acquire(&self, bytes: u64, limit: Duration) -> Option<OwnedSemaphorePermit> {
        let permit = self.permits.clone().acquire_many_owned(bytes as u32);
        timeout(limit, permit).await.ok()?.ok()
    }
}
