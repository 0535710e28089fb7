//! The two tiers and what the agent knows of objects, with the limits that all reads and writes share.

use std::{
    ops::Range,
    sync::Arc,
    thread::available_parallelism,
    time::{Duration, Instant},
};

use bytes::Bytes;
use datacache_store::{
    Admission, BlockCache, BlockKey, Estimator, Label, Located, NameHash, PageCache, Revision, Span,
};
use tokio::{
    sync::{Semaphore, SemaphorePermit, mpsc, oneshot},
    task::{spawn_blocking, yield_now},
    time::timeout,
};
use tokio_util::task::TaskTracker;

use super::{adaptor::Adaptor, flight::Lane, listings::Listings, objects::Objects};
use crate::metrics::Metrics;

const OWNED_FILL_BYTES: usize = 64 << 20;
const BORROWED_FILL_BYTES: usize = 48 << 20;
/// Reads that may wait for a disk at once, each on a thread.
const MAX_DISK_READS: usize = 128;
const DISK_TURNS: usize = 2;
const DISK_TURN_LIMIT: Duration = Duration::from_millis(5);
const DISK_READ_LIMIT: Duration = Duration::from_secs(3);
/// Longer than the store takes to declare a disk hung.
const STORE_LIMIT: Duration = Duration::from_secs(6);
/// Background revalidations at once. Past this, objects are revalidated when they expire.
const MAX_REFRESHES: usize = 64;

pub struct Cache {
    pub pages: PageCache,
    pub blocks: BlockCache,
    pub objects: Arc<Objects>,
    pub listings: Listings,
    pub adaptor: Adaptor,
    pub estimator: Estimator,
    pub(super) owned: Lane,
    pub(super) borrowed: Lane,
    pub refreshes: Arc<Semaphore>,
    fills: TaskTracker,
    fill_turns: Semaphore,
    disk_reads: Arc<Semaphore>,
    disk_turns: Semaphore,
}

impl Cache {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self {
            pages: PageCache::new(0),
            blocks: BlockCache::new(move |event| metrics.store_event(event)),
            objects: Arc::default(),
            listings: Listings::default(),
            adaptor: Adaptor::default(),
            owned: Lane::new(OWNED_FILL_BYTES, false),
            borrowed: Lane::new(BORROWED_FILL_BYTES, true),
            estimator: Estimator::default(),
            refreshes: Arc::new(Semaphore::new(MAX_REFRESHES)),
            fills: TaskTracker::new(),
            fill_turns: Semaphore::new(available_parallelism().map_or(1, usize::from)),
            disk_reads: Arc::new(Semaphore::new(MAX_DISK_READS)),
            disk_turns: Semaphore::new(DISK_TURNS),
        }
    }

    /// Of the disks, or of the memory where there is no disk.
    pub fn capacity(&self) -> u64 {
        Some(self.blocks.capacity())
            .filter(|&bytes| bytes > 0)
            .unwrap_or(self.pages.capacity())
    }

    pub fn fill_bytes(&self) -> u64 {
        self.owned.budget.used_bytes() + self.borrowed.budget.used_bytes()
    }

    /// Whether this node is fetching a block that it owns.
    pub fn is_filling(&self, key: BlockKey) -> bool {
        self.owned.join(key).is_some()
    }

    /// Runs a task that the agent gives a moment to finish when it stops.
    pub fn spawn_fill(&self, fill: impl Future<Output = ()> + Send + 'static) {
        self.fills.spawn(fill);
    }

    /// Goes before each piece of a fill. One for each core passes in a round of the scheduler, so that hits never queue behind
    /// all the fills at once. With no hits the rounds are short, and this costs little.
    pub async fn await_fill_turn(&self) {
        let _turn = self.fill_turns.acquire().await;
        yield_now().await;
    }

    /// Goes before `read_disk` when the kernel is fetching the bytes already. Waking a thread costs more than the read, so
    /// few reads wait on one. The others wait here, and by their turn mostly find their bytes in memory.
    pub async fn await_disk_turn(&self) -> Option<SemaphorePermit<'_>> {
        timeout(DISK_TURN_LIMIT, self.disk_turns.acquire())
            .await
            .ok()?
            .ok()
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

    /// The same after a write through this agent, which also catches the blocks that are still on their way to a disk.
    pub fn withdraw(&self, name: &str) {
        self.blocks.withdraw(NameHash::of(name));
        self.pages.forget_object(NameHash::of(name));
    }

    /// Whether a disk has taken the block.
    pub async fn store(
        &self,
        key: BlockKey,
        label: &Arc<Label>,
        data: Bytes,
        admission: Admission,
    ) -> bool {
        let (done, outcome) = oneshot::channel();
        self.blocks.store(
            key,
            label.clone(),
            data,
            admission,
            Box::new(move |stored| _ = done.send(stored)),
        );
        // Asking for the figures makes the store notice that the disk is hung, and drop what is queued for it.
        timeout(STORE_LIMIT, outcome)
            .await
            .inspect_err(|_| drop(self.blocks.stats()))
            == Ok(Ok(true))
    }

    /// Waits for the disks, so that revisions cannot crowd their queues.
    pub async fn revise(&self, keys: Arc<[BlockKey]>, revision: Revision) {
        let (done, mut dropped) = mpsc::channel::<()>(1);
        self.blocks.revise(keys, revision, done);
        drop(timeout(STORE_LIMIT, dropped.recv()).await);
    }

    /// Reads from a disk on a thread that may block. It counts as waiting for the disk from this call on.
    pub fn read_disk(
        &self,
        located: Located,
        range: Range<u32>,
    ) -> impl Future<Output = Option<Span>> + use<> {
        let (places, waiting) = (
            self.disk_reads.clone(),
            self.adaptor.begin(located.disk_id(), range.len() as u64),
        );
        async move {
            let (place, block) = (
                timeout(DISK_READ_LIMIT, places.acquire_owned())
                    .await
                    .ok()?
                    .ok()?,
                located.clone(),
            );
            let read = spawn_blocking(move || {
                let since = Instant::now();
                let outcome = block.read(range);
                waiting.took(since.elapsed());
                (outcome, place).0
            });
            // The store has counted any other failure, and dealt with it.
            timeout(DISK_READ_LIMIT, read)
                .await
                .inspect_err(|_| located.report_hung())
                .ok()?
                .ok()?
                .ok()
        }
    }

    /// The first `bytes` bytes of a block on disk.
    pub async fn read_block(&self, located: Located, bytes: u32) -> Option<Bytes> {
        let mut data = self.read_disk(located.clone(), 0..bytes).await?.data;
        while data.len() < bytes as usize {
            data.extend(
                self.read_disk(located.clone(), data.len() as u32..bytes)
                    .await?
                    .data,
            );
        }
        data.truncate(bytes as usize);
        Some(data.into())
    }
}
