//! The two tiers and what the agent knows of objects, with the limits that all reads and writes share.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use datacache_store::{Admission, BlockCache, BlockKey, Label, Located, NameHash, PageCache, Span};
use tokio::{
    sync::{Semaphore, oneshot},
    task::spawn_blocking,
    time::timeout,
};
use tokio_util::task::TaskTracker;

use super::{adaptor::Adaptor, fill::Budget, flight::Flights, objects::Objects};
use crate::metrics::Metrics;

/// Reads that may wait for a disk at once, each on a thread.
const MAX_DISK_READS: usize = 128;
const DISK_READ_LIMIT: Duration = Duration::from_secs(3);
/// Longer than the store takes to declare a disk hung.
const STORE_LIMIT: Duration = Duration::from_secs(6);
/// Background revalidations at once. Past this, objects are revalidated when they expire.
const MAX_REFRESHES: usize = 64;

pub struct Cache {
    pub pages: PageCache,
    pub blocks: BlockCache,
    pub objects: Arc<Objects>,
    pub adaptor: Adaptor,
    pub(super) flights: Flights,
    pub(super) budget: Budget,
    pub(super) refreshes: Arc<Semaphore>,
    fills: TaskTracker,
    disk_reads: Arc<Semaphore>,
}

impl Cache {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self {
            pages: PageCache::new(0),
            blocks: BlockCache::new(move |event| metrics.store_event(event)),
            objects: Arc::default(),
            adaptor: Adaptor::default(),
            flights: Flights::default(),
            budget: Budget::default(),
            refreshes: Arc::new(Semaphore::new(MAX_REFRESHES)),
            fills: TaskTracker::new(),
            disk_reads: Arc::new(Semaphore::new(MAX_DISK_READS)),
        }
    }

    /// Of the disks, or of the memory where there is no disk.
    pub fn capacity(&self) -> u64 {
        Some(self.blocks.capacity()).filter(|&bytes| bytes > 0).unwrap_or(self.pages.capacity())
    }

    pub fn fill_bytes(&self) -> u64 {
        self.budget.used_bytes()
    }

    /// Runs a task that the agent gives a moment to finish when it stops.
    pub fn spawn_fill(&self, fill: impl Future<Output = ()> + Send + 'static) {
        self.fills.spawn(fill);
    }

    pub async fn finish_fills(&self) {
        self.fills.close();
        self.fills.wait().await;
    }

    /// Frees the space of an object that no longer exists, or has been replaced.
    pub fn forget(&self, name: &str) {
        self.blocks.forget(NameHash::of(name), None);
        self.pages.forget_object(NameHash::of(name));
    }

    /// Whether a disk has taken the block.
    pub async fn store(&self, key: BlockKey, label: &Arc<Label>, data: Bytes, admission: Admission) -> bool {
        let (done, outcome) = oneshot::channel();
        self.blocks.store(key, label.clone(), data, admission, Box::new(move |stored| _ = done.send(stored)));
        // Asking for the figures makes the store notice that the disk is hung, and drop what is queued for it.
        timeout(STORE_LIMIT, outcome).await.inspect_err(|_| drop(self.blocks.stats())) == Ok(Ok(true))
    }

    /// Reads from a disk on a thread that may block. It counts as waiting for the disk from this call on.
    pub fn read_disk(&self, located: Located, range: Range<u32>) -> impl Future<Output = Option<Span>> + use<> {
        let (places, waiting) = (self.disk_reads.clone(), self.adaptor.begin(located.disk_id(), range.len() as u64));
        async move {
            let (place, block) = (timeout(DISK_READ_LIMIT, places.acquire_owned()).await.ok()?.ok()?, located.clone());
            let read = spawn_blocking(move || {
                let since = Instant::now();
                let outcome = block.read(range);
                waiting.took(since.elapsed());
                (outcome, place).0
            });
            // The store has counted any other failure, and dealt with it.
            timeout(DISK_READ_LIMIT, read).await.inspect_err(|_| located.report_hung()).ok()?.ok()?.ok()
        }
    }

    /// The first `bytes` bytes of a block on disk.
    pub async fn read_block(&self, located: Located, bytes: u32) -> Option<Bytes> {
        let mut data = self.read_disk(located.clone(), 0..bytes).await?.data;
        while data.len() < bytes as usize {
            data.extend(self.read_disk(located.clone(), data.len() as u32..bytes).await?.data);
        }
        data.truncate(bytes as usize);
        Some(data.into())
    }
}
