//! The disk tier: a set of disks. A block is looked for on all of them, so adding or losing a disk
//! moves nothing.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use bytes::Bytes;

use crate::{
    capacity::Devices,
    disk::{
        Cleared, Command, DirectRead, Disk, DiskConfig, DiskStats, Done, Event, Holding, Hot,
        MEMORY_PARTS, Observer, ReadError, ReadMode, Slot, Span, Volume,
    },
    key::{BlockKey, Label, NameHash, ObjectId},
    policy::{self, Touch},
    rules::{Admission, Class, Revision, Rules},
};

/// Blocks on any number of disks, each of which has a thread of its own.
pub struct BlockCache {
    disks: ArcSwap<Vec<Arc<Disk>>>,
    devices: Arc<Devices>,
    observer: Observer,
}

/// A block that was on a disk a moment ago.
#[derive(Clone)]
pub struct Located {
    disk: Arc<Disk>,
    volume: Arc<Volume>,
    key: BlockKey,
    slot: Slot,
}

impl BlockCache {
    /// Makes a cache with no disks. `observer` hears of each event, on any thread.
    pub fn new(observer: impl Fn(Event) + Send + Sync + 'static) -> Self {
        Self {
            disks: ArcSwap::default(),
            devices: Arc::default(),
            observer: Arc::new(observer),
        }
    }

    /// Opens new disks in the background, resizes those that stay, and closes the rest. It does no
    /// I/O itself.
    pub fn configure(&self, configs: Vec<DiskConfig>, rules: Rules) {
        let before = self.disks.load_full();
        let rules = Arc::new(rules);
        let mut after = Vec::new();
        for config in configs {
            let existing = before
                .iter()
                .find(|disk| disk.directory() == config.directory);
            if let Some(disk) = existing {
                disk.reconfigure(config.size, rules.clone());
                after.push(disk.clone());
            } else {
                let devices = self.devices.clone();
                let observer = self.observer.clone();
                after.push(Disk::start(config, rules.clone(), devices, observer));
            }
        }
        let after = Arc::new(after);
        self.disks.store(after.clone());
        for disk in before.iter() {
            if !after.iter().any(|kept| Arc::ptr_eq(disk, kept)) {
                disk.stop();
            }
        }
    }

    /// Blocks until each disk is in use or has failed to open, but for at most `timeout`.
    pub fn await_open(&self, timeout: Duration) {
        let deadline = Instant::now() + timeout;
        for disk in self.disks.load_full().iter() {
            disk.await_open(deadline);
        }
    }

    /// Blocks until each disk has done all that was asked of it so far, or has failed. Returns
    /// false if `timeout` passes first.
    pub fn settle(&self, timeout: Duration) -> bool {
        let deadline = Instant::now() + timeout;
        self.disks
            .load_full()
            .iter()
            .all(|disk| disk.settle(deadline))
    }

    /// Finishes queued writes and releases the disks, blocking for at most `timeout`.
    pub fn close(&self, timeout: Duration) {
        let disks = self.disks.swap(Arc::default());
        let deadline = Instant::now() + timeout;
        for disk in disks.iter() {
            disk.stop();
        }
        for disk in disks.iter() {
            disk.settle(deadline);
        }
    }

    /// Finds a block on any disk. It does no I/O.
    pub fn locate(&self, key: BlockKey) -> Option<Located> {
        self.disks.load().iter().find_map(|disk| {
            let volume = disk.volume()?;
            let slot = volume.index.read().get(key)?;
            Some(Located {
                slot,
                disk: disk.clone(),
                volume,
                key,
            })
        })
    }

    /// Says whether a disk has a block of any version of this object.
    pub fn holds(&self, name: NameHash) -> bool {
        self.disks
            .load()
            .iter()
            .filter_map(|disk| disk.volume())
            .any(|volume| volume.index.read().holds_other(name, None))
    }

    /// Says whether any disk can take blocks now.
    pub fn is_usable(&self) -> bool {
        self.disks
            .load()
            .iter()
            .any(|disk| disk.usable_capacity() > 0)
    }

    pub fn capacity(&self) -> u64 {
        self.disks
            .load()
            .iter()
            .map(|disk| disk.usable_capacity())
            .sum()
    }

    pub fn blocks(&self) -> u64 {
        self.disks.load().iter().map(|disk| disk.blocks()).sum()
    }

    /// Queues a whole block. `done` learns whether it was stored, and is dropped uncalled if no
    /// disk takes it.
    pub fn store(
        &self,
        key: BlockKey,
        label: Arc<Label>,
        data: Bytes,
        admission: Admission,
        done: Done,
    ) {
        let disks = self.disks.load();
        let scored = disks
            .iter()
            .map(|disk| (placement_score(key, disk), disk))
            .filter(|&(score, _)| score > 0.0);
        if let Some((_, disk)) = scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
            disk.send(Command::Store {
                key,
                label,
                data,
                admission,
                done,
            });
        }
    }

    /// Frees the blocks of every version of an object but `keep`.
    pub fn forget(&self, name: NameHash, keep: Option<ObjectId>) {
        for disk in self.disks.load().iter() {
            if disk
                .volume()
                .is_some_and(|volume| volume.index.read().holds_other(name, keep))
            {
                disk.send(Command::Forget { name, keep });
            }
        }
    }

    /// Frees one block.
    pub fn remove(&self, key: BlockKey) {
        if let Some(located) = self.locate(key) {
            located.disk.send(Command::Remove { key });
        }
    }

    /// Frees the blocks of an object, also those that are still queued.
    pub fn withdraw(&self, name: NameHash) {
        self.broadcast(|| Command::Forget { name, keep: None });
    }

    /// Frees the blocks of an object whose labels have none of these versions, also those that
    /// are still queued.
    pub fn withdraw_others(&self, name: NameHash, versions: &[String]) {
        self.broadcast(|| Command::ForgetOthers {
            name,
            versions: versions.into(),
        });
    }

    /// Frees the blocks of one version, also those that are still queued.
    pub fn withdraw_version(&self, id: ObjectId) {
        self.broadcast(|| Command::ForgetVersion { id });
    }

    /// Drops the objects whose path starts with `prefix`, and returns the number of disks. Each
    /// calls its copy of `done` at the end, or drops it uncalled if it is out of use. The caller
    /// bounds how many clearings run at once.
    pub fn clear(
        &self,
        prefix: &str,
        done: impl FnOnce(Cleared) + Clone + Send + 'static,
    ) -> usize {
        self.broadcast(|| Command::Clear {
            prefix: prefix.into(),
            done: Box::new(done.clone()),
        })
    }

    /// Each disk that is in use calls its copy of `done` with what it holds of an object.
    pub fn inspect(
        &self,
        name: NameHash,
        done: impl FnOnce(Vec<Holding>) + Clone + Send + 'static,
    ) {
        self.broadcast(|| Command::Inspect {
            name,
            done: Box::new(done.clone()),
        });
    }

    /// Each disk that is in use calls its copy of `done` with up to `count` of its blocks, hottest
    /// first.
    pub fn hottest(&self, count: usize, done: impl FnOnce(Vec<Hot>) + Clone + Send + 'static) {
        self.broadcast(|| Command::Hottest {
            count,
            done: Box::new(done.clone()),
        });
    }

    /// Each disk drops its copy of `done` when it has made the change.
    pub fn revise(
        &self,
        keys: Arc<[BlockKey]>,
        revision: Revision,
        done: impl Clone + Send + 'static,
    ) {
        self.broadcast(|| Command::Revise {
            keys: keys.clone(),
            revision,
            done: Box::new(done.clone()),
        });
    }

    /// Finds some block of some version of an object.
    pub fn locate_any(&self, name: NameHash) -> Option<Located> {
        let first_block = |volume: Arc<Volume>| volume.index.read().blocks_of(name).next();
        let disks = self.disks.load();
        let (key, _) = disks.iter().find_map(|disk| first_block(disk.volume()?))?;
        self.locate(key)
    }

    /// Finds one block of each version of an object.
    pub fn locate_versions(&self, name: NameHash) -> Vec<Located> {
        let mut keys = BTreeMap::new();
        for volume in self.disks.load().iter().filter_map(|disk| disk.volume()) {
            let index = volume.index.read();
            keys.extend(index.blocks_of(name).map(|(key, _)| (key.object, key)));
        }
        keys.into_values()
            .filter_map(|key| self.locate(key))
            .collect()
    }

    /// Has the kernel drop the disks' files from its memory, a part at a time, until `is_enough`
    /// or all are gone. `turn` counts the parts, so that each call goes on where the last one ended.
    /// It blocks, and loses no block.
    pub fn drop_from_memory(&self, turn: &mut u64, is_enough: impl Fn() -> bool) {
        let disks = self.disks.load_full();
        for _ in 0..MEMORY_PARTS {
            if is_enough() {
                return;
            }
            *turn = (*turn + 1) % MEMORY_PARTS;
            for volume in disks.iter().filter_map(|disk| disk.volume()) {
                volume.drop_from_memory(*turn);
            }
        }
    }

    pub fn stats(&self) -> Vec<DiskStats> {
        self.disks.load().iter().map(|disk| disk.stats()).collect()
    }

    /// Sends a command to every disk, and returns their number.
    fn broadcast(&self, command: impl Fn() -> Command) -> usize {
        let disks = self.disks.load();
        for disk in disks.iter() {
            disk.send(command());
        }
        disks.len()
    }
}

/// Scores a disk for a block by weighted rendezvous hashing, so that disks fill in proportion to
/// their capacity.
fn placement_score(key: BlockKey, disk: &Disk) -> f64 {
    // The top 53 bits of the hash make a number above 0 and up to 1.
    let uniform = ((key.scatter(disk.salt()) >> 11) + 1) as f64 / (1u64 << 53) as f64;
    disk.usable_capacity() as f64 / (f64::MIN_POSITIVE - uniform.ln())
}

impl Drop for BlockCache {
    fn drop(&mut self) {
        self.configure(Vec::new(), Rules::default());
    }
}

impl Located {
    /// Reads `range` of the block if the kernel has it in memory. It never waits for the device.
    pub fn read_now(&self, range: Range<u32>) -> Result<Span, ReadError> {
        self.disk.read(
            &self.volume,
            self.key,
            self.slot,
            range,
            ReadMode::NonBlocking,
        )
    }

    /// Says whether `read_now` can ever succeed here. If so, one that fails has had the kernel
    /// begin to fetch the bytes, unless they are for a direct read.
    pub fn can_read_now(&self) -> bool {
        !self.volume.files.is_always_blocking()
    }

    /// Says whether `range`, if the kernel lacks it, is best read around the kernel's cache.
    pub fn is_for_direct_read(&self, range: &Range<u32>) -> bool {
        self.volume.direct_file(self.slot, range).is_some()
    }

    /// Prepares such a read, for a ring to run.
    pub fn direct_read(&self, range: &Range<u32>) -> Option<DirectRead> {
        self.volume.direct_read(self.key, self.slot, range)
    }

    /// Reads `range` of the block, blocking for as long as the device takes.
    pub fn read(&self, range: Range<u32>) -> Result<Span, ReadError> {
        self.disk
            .read(&self.volume, self.key, self.slot, range, ReadMode::Blocking)
    }

    /// Counts a read that began at `offset` as a use of the block. A disposable block then becomes
    /// `class`.
    pub fn touch(&self, offset: u32, class: Class) {
        let position = policy::position(offset, self.slot.data_bytes);
        // A full queue drops the touch, which only blurs the order of eviction.
        let _ = self.volume.touches.push(Touch {
            row: self.slot.row,
            hash: self.key.scatter(0),
            position,
            class,
        });
    }

    pub fn key(&self) -> BlockKey {
        self.key
    }

    /// Reads what the block's object is called, blocking for as long as the device takes.
    pub fn label(&self) -> Option<Label> {
        self.volume.label(self.key, self.slot).ok()?
    }

    /// Returns a number that tells this block's disk from the others.
    pub fn disk_id(&self) -> u32 {
        self.disk.salt()
    }

    /// Takes the disk out of use until it passes a probe, because a read did not return.
    pub fn report_hung(&self) {
        self.disk
            .fail(&self.volume, "a read did not return in time".into());
    }
}
