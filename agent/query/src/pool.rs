//! The memory of running queries, where they can spill.
//!
//! An operator needs more memory to spill than it held before, and others need some to go on. So
//! those that can spill are told to do so while most of the pool is still free. DataFusion's own
//! pools let them fill it, and then fail whichever operator asks next.

use std::{
    fmt,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use datafusion::{
    common::resources_err,
    error::Result,
    execution::memory_pool::{GreedyMemoryPool, MemoryLimit, MemoryPool, MemoryReservation},
};

/// An operator that holds less than this part of the pool has too little to be worth spilling.
const SMALLEST_SPILL_DIVISOR: usize = 32;
/// One sort, and the merge of its files, may each have this part. A merge takes all it is given.
const SORT_DIVISOR: usize = 8;

/// A pool in which spilling begins early.
#[derive(Debug)]
pub struct SpillingPool {
    all: GreedyMemoryPool,
    limit: usize,
    /// The bytes of the operators that can spill.
    spillable: AtomicUsize,
}

impl SpillingPool {
    pub fn new(limit: usize) -> Self {
        Self {
            all: GreedyMemoryPool::new(limit),
            limit,
            spillable: AtomicUsize::new(0),
        }
    }
}

fn spillable(reservation: &MemoryReservation, bytes: usize) -> usize {
    bytes * usize::from(reservation.consumer().can_spill())
}

impl fmt::Display for SpillingPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.all.fmt(f)
    }
}

impl MemoryPool for SpillingPool {
    fn name(&self) -> &str {
        "spilling"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.all.grow(reservation, bytes);
        self.spillable
            .fetch_add(spillable(reservation, bytes), Relaxed);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.all.shrink(reservation, bytes);
        self.spillable
            .fetch_sub(spillable(reservation, bytes), Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let consumer = reservation.consumer();
        let has_enough = reservation.size() >= self.limit / SMALLEST_SPILL_DIVISOR;
        let crowds_others = consumer.can_spill()
            && self.spillable.load(Relaxed).saturating_add(bytes) > self.limit / 5 * 2;
        let is_large_sort = consumer.name().starts_with("ExternalSorter")
            && reservation.size().saturating_add(bytes) > self.limit / SORT_DIVISOR;
        if has_enough && (crowds_others || is_large_sort) {
            return resources_err!("{} has had its share", consumer.name());
        }
        self.all.try_grow(reservation, bytes)?;
        self.spillable
            .fetch_add(spillable(reservation, bytes), Relaxed);
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.all.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.all.memory_limit()
    }
}
