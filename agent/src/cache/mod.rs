//! The two tiers as one, and what the agent knows of the objects in them.

pub mod adaptor;
mod device;
mod lease;
mod listed;
pub mod listings;
mod object;
mod pins;
pub mod replaced;
mod shown;
pub mod versions;

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use adaptor::Adaptor;
use bytes::Bytes;
use datacache_store::{
    Admission, BlockCache, BlockKey, DirectRead, Estimator, Label, Located, NameHash, ObjectId,
    PageCache, Revision, Span,
};
use device::DirectReads;
use lease::Lease;
use listings::Listings;
pub use object::Object;
use pins::{Disposal, Pins};
use replaced::Replacements;
use shown::Shown;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit, mpsc, oneshot},
    task::spawn_blocking,
    time::timeout,
};
use tokio_util::task::TaskTracker;
use versions::Versions;

use crate::metrics::Metrics;

/// This many reads may wait for a disk at once, each on a thread.
const MAX_DISK_READS: usize = 128;
const DISK_TURNS: usize = 2;
const DISK_TURN_TIMEOUT: Duration = Duration::from_millis(5);
const DISK_READ_TIMEOUT: Duration = Duration::from_secs(3);
/// This is longer than the store takes to declare a disk hung.
const STORE_TIMEOUT: Duration = Duration::from_secs(6);
/// Past this many background revalidations at once, objects are revalidated when they expire.
const MAX_REFRESHES: usize = 64;

/// Everything that this node holds, with the limits that all reads and writes of it share.
pub struct Cache {
    pub pages: PageCache,
    pub blocks: BlockCache,
    pub versions: Arc<Versions>,
    pub listings: Listings,
    pub shown: Shown,
    pub lease: Lease,
    pub replacements: Replacements,
    pub adaptor: Adaptor,
    pub estimator: Estimator,
    pins: Pins,
    refreshes: Arc<Semaphore>,
    fills: TaskTracker,
    disk_reads: Arc<Semaphore>,
    disk_turns: Semaphore,
    direct_reads: Arc<DirectReads>,
}

/// While this lives, a version's blocks outlast its being replaced or deleted.
pub struct Pin {
    cache: Arc<Cache>,
    id: ObjectId,
}

impl Drop for Pin {
    fn drop(&mut self) {
        if self.cache.pins.remove(self.id) == Disposal::Free {
            self.cache.blocks.withdraw_version(self.id);
            self.cache.pages.forget_version(self.id);
        }
    }
}

impl Cache {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self {
            pages: PageCache::new(0),
            blocks: BlockCache::new(move |event| metrics.count_store_event(event)),
            versions: Arc::default(),
            listings: Listings::default(),
            shown: Shown::default(),
            lease: Lease::default(),
            replacements: Replacements::default(),
            adaptor: Adaptor::default(),
            estimator: Estimator::default(),
            pins: Pins::default(),
            refreshes: Arc::new(Semaphore::new(MAX_REFRESHES)),
            fills: TaskTracker::new(),
            disk_reads: Arc::new(Semaphore::new(MAX_DISK_READS)),
            disk_turns: Semaphore::new(DISK_TURNS),
            direct_reads: Arc::default(),
        }
    }

    /// Returns the capacity of the disks, or that of the memory where there is no disk.
    pub fn capacity(&self) -> u64 {
        match self.blocks.capacity() {
            0 => self.pages.capacity(),
            bytes => bytes,
        }
    }

    /// Returns the right to revalidate something in the background, unless too many have it.
    pub fn try_begin_refresh(&self) -> Option<OwnedSemaphorePermit> {
        self.refreshes.clone().try_acquire_owned().ok()
    }

    /// Runs a task that the agent gives a moment to finish when it stops.
    pub fn spawn_fill(&self, fill: impl Future<Output = ()> + Send + 'static) {
        self.fills.spawn(fill);
    }

    pub async fn finish_fills(&self) {
        self.fills.close();
        self.fills.wait().await;
    }

    pub fn pin(self: &Arc<Self>, object: &Object) -> Pin {
        self.pins.add(object.id, &object.label);
        Pin {
            cache: self.clone(),
            id: object.id,
        }
    }

    /// Whether either tier has anything of an object, of whichever version.
    pub fn holds(&self, name: NameHash) -> bool {
        if self.blocks.is_usable() {
            self.blocks.holds(name)
        } else {
            !self.pages.pages_of(name).is_empty()
        }
    }

    /// Stops trusting what is known of an object that was written through another agent.
    pub fn distrust(&self, name: &str) {
        self.versions.note_change(name);
        self.listings.drop_covering(name);
    }

    /// Does the same for every object. The blocks stay.
    pub fn distrust_all(&self) {
        self.versions.expire_all();
        self.listings.drop_under("");
    }

    /// Frees the space of an object that the origin did not have when it was asked at `asked_at`.
    pub fn forget(&self, name: &str, asked_at: Instant) {
        let name = NameHash::of(name);
        let is_held = self.replacements.confirm(name, None, asked_at);
        if !is_held && self.pins.outdate(name, None) == Disposal::Free {
            self.blocks.forget(name, None);
            self.pages.forget_object(name);
        }
    }

    /// Frees the space of an object that a write has replaced, where no other agent may be reading
    /// it. It also catches the blocks that are still on their way to a disk.
    pub fn withdraw(&self, name: NameHash) {
        if self.pins.outdate(name, None) == Disposal::Free {
            self.blocks.withdraw(name);
            self.pages.forget_object(name);
        }
    }

    /// Frees the disk space of all but the version that the origin had when it was asked.
    pub fn forget_all_but(&self, current: &Object, asked_at: Instant) {
        let id = current.id;
        let version = Some(&*current.label.version);
        let is_held = self.replacements.confirm(id.name, version, asked_at);
        if !is_held && self.pins.outdate(id.name, Some(id)) == Disposal::Free {
            self.blocks.forget(id.name, Some(id));
        }
    }

    /// Offers a block to the disks, and says whether one has taken it.
    pub async fn store(
        &self,
        key: BlockKey,
        label: &Arc<Label>,
        data: Bytes,
        admission: Admission,
    ) -> bool {
        let (sender, outcome) = oneshot::channel();
        let done = move |is_stored| {
            let _ = sender.send(is_stored);
        };
        self.blocks
            .store(key, label.clone(), data, admission, Box::new(done));
        match timeout(STORE_TIMEOUT, outcome).await {
            Ok(outcome) => outcome == Ok(true),
            Err(_) => {
                // Asking for the figures makes the store notice that the disk is hung, and drop
                // what is queued for it.
                self.blocks.stats();
                false
            }
        }
    }

    /// Changes how blocks are kept. It waits for the disks, so that revisions cannot crowd their
    /// queues.
    pub async fn revise(&self, keys: Arc<[BlockKey]>, revision: Revision) {
        if !self.blocks.is_usable() {
            return self.pages.revise(&keys, revision);
        }
        let (done, mut all_dropped) = mpsc::channel::<()>(1);
        self.blocks.revise(keys, revision, done);
        let _ = timeout(STORE_TIMEOUT, all_dropped.recv()).await;
    }

    /// Waits for a turn to call `read_disk` for bytes that the kernel is fetching already.
    ///
    /// Waking a thread costs more than the read, so only a few reads wait on one. The others wait
    /// here, and by their turn most of them find their bytes in memory.
    pub async fn await_disk_turn(&self) -> Option<SemaphorePermit<'_>> {
        timeout(DISK_TURN_TIMEOUT, self.disk_turns.acquire())
            .await
            .ok()?
            .ok()
    }

    /// Whether `read_disk` will ask the device for these bytes directly.
    pub fn reads_directly(&self, located: &Located, range: &Range<u32>) -> bool {
        self.direct_reads.are_possible() && located.is_for_direct_read(range)
    }

    /// Reads from a disk: directly, or on a thread that may block. The read counts as waiting for
    /// the disk from this call on.
    pub fn read_disk(
        &self,
        located: Located,
        range: Range<u32>,
    ) -> impl Future<Output = Option<Span>> + use<> {
        let threads = self.disk_reads.clone();
        let waiting = self.adaptor.begin(located.disk_id(), range.len() as u64);
        let direct = self.reads_directly(&located, &range);
        let direct = direct.then(|| self.direct_reads.clone());
        async move {
            if let Some(direct) = direct
                && let Some(read) = located.direct_read(&range)
            {
                let started = Instant::now();
                let Ok(ended) = timeout(DISK_READ_TIMEOUT, direct.run(read)).await else {
                    located.report_hung();
                    return None;
                };
                if let Some(span) = ended.and_then(DirectRead::finish) {
                    waiting.finish(started.elapsed());
                    return Some(span);
                }
            }
            let permit = timeout(DISK_READ_TIMEOUT, threads.acquire_owned())
                .await
                .ok()?
                .ok()?;
            let block = located.clone();
            let read = spawn_blocking(move || {
                let _permit = permit;
                let started = Instant::now();
                let outcome = block.read(range);
                waiting.finish(started.elapsed());
                outcome
            });
            match timeout(DISK_READ_TIMEOUT, read).await {
                // The store has counted any other failure, and dealt with it.
                Ok(outcome) => outcome.ok()?.ok(),
                Err(_) => {
                    located.report_hung();
                    None
                }
            }
        }
    }

    /// Reads the first `bytes` bytes of a block on disk.
    pub async fn read_block(&self, located: Located, bytes: u32) -> Option<Bytes> {
        let mut data = self.read_disk(located.clone(), 0..bytes).await?.data;
        while data.len() < bytes as usize {
            let rest = data.len() as u32..bytes;
            data.extend(self.read_disk(located.clone(), rest).await?.data);
        }
        data.truncate(bytes as usize);
        Some(data.into())
    }
}
