//! One disk: what callers share with its thread.
//!
//! Invariant: no caller waits for the disk's thread, except in `settle`. A disk that fails or hangs
//! is out of use until its thread has opened and probed it again; meanwhile lookups miss and stores
//! are dropped.

mod direct;
mod files;
mod format;
mod gauge;
mod holdings;
mod index;
mod maintenance;
mod manners;
mod recovery;
#[cfg(target_os = "linux")]
mod ring;
mod scatter;
mod space;
mod stats;
mod supervisor;
mod sweep;
mod volume;
mod writer;

use std::{
    collections::VecDeque,
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
pub use direct::DirectRead;
pub use format::Slot;
pub use holdings::{Holding, Hot};
use parking_lot::{Condvar, Mutex};
#[cfg(target_os = "linux")]
pub use ring::Ring;
pub use scatter::ReadMode;
pub use stats::{CapacityChange, DiskStats, Evictions};
pub use sweep::Cleared;
pub use volume::{MEMORY_PARTS, ReadError, Span, Volume};

use crate::{
    capacity::{Demand, Devices, Size},
    key::{BlockKey, Label, NameHash, ObjectId},
    rules::{Admission, Revision, Rules},
};

/// Commands past this many are dropped. Callers bound the bytes, by holding back fills until `Done`
/// is called.
const MAX_QUEUED: usize = 16_384;
/// A disk whose thread spends this long in one step is hung.
const STEP_TIMEOUT: Duration = Duration::from_secs(5);
/// A directory that takes longer to open is reported, until it has opened.
const OPEN_TIMEOUT: Duration = Duration::from_secs(60);

/// A function that tells the time, so that a test can advance it.
pub type Clock = Arc<dyn Fn() -> SystemTime + Send + Sync>;
/// A callback that learns whether a block was stored.
pub type Done = Box<dyn FnOnce(bool) + Send>;
/// A function that runs before each read and write, so that a test can fail or delay it.
pub type FaultHook = Arc<dyn Fn(Operation) -> io::Result<()> + Send + Sync>;
/// A function that hears of each event, on any thread.
pub type Observer = Arc<dyn Fn(Event) + Send + Sync>;

/// The kind of I/O that a [`FaultHook`] is asked about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
}

/// Something that has happened on a disk, for the caller's metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Stored {
        bytes: u64,
    },
    Evicted,
    /// A block, a row or a file was found changed or missing.
    Damaged,
    /// A disk went out of use.
    Failed,
}

/// Where one disk keeps its files, and how large it may be.
#[derive(Clone)]
pub struct DiskConfig {
    /// The cache's own directory. Nothing outside it is touched, except to make its parents.
    pub directory: PathBuf,
    pub size: Size,
    /// If this is set, the directory is emptied when it is first opened.
    pub clear: bool,
    pub faults: Option<FaultHook>,
    pub clock: Clock,
}

impl DiskConfig {
    /// Describes a disk of at most `bytes`, on the system's clock.
    pub fn new(directory: impl Into<PathBuf>, bytes: u64) -> Self {
        Self {
            directory: directory.into(),
            size: Arc::new(move |_| bytes),
            clear: false,
            faults: None,
            clock: Arc::new(SystemTime::now),
        }
    }
}

/// Work for a disk's thread.
pub enum Command {
    Store {
        key: BlockKey,
        label: Arc<Label>,
        data: Bytes,
        admission: Admission,
        done: Done,
    },
    /// Frees the blocks of every version of an object but `keep`.
    Forget {
        name: NameHash,
        keep: Option<ObjectId>,
    },
    /// Frees the blocks of an object whose labels have none of these versions.
    ForgetOthers {
        name: NameHash,
        versions: Vec<String>,
    },
    /// Frees the blocks of one version.
    ForgetVersion {
        id: ObjectId,
    },
    /// Frees a block if a reader has marked it as damaged.
    Discard {
        key: BlockKey,
    },
    Remove {
        key: BlockKey,
    },
    Clear {
        prefix: String,
        done: Box<dyn FnOnce(Cleared) + Send>,
    },
    Inspect {
        name: NameHash,
        done: Box<dyn FnOnce(Vec<Holding>) + Send>,
    },
    Hottest {
        count: usize,
        done: Box<dyn FnOnce(Vec<Hot>) + Send>,
    },
    Revise {
        keys: Arc<[BlockKey]>,
        revision: Revision,
        done: Box<dyn Send>,
    },
    /// Takes up new settings, and measures the file system.
    Measure,
}

/// One cache directory, through all the times that it is opened.
pub struct Disk {
    config: DiskConfig,
    salt: u32,
    observer: Observer,
    devices: Arc<Devices>,
    demand: Arc<Mutex<Demand>>,
    /// This is `None` while the disk is out of use.
    volume: ArcSwapOption<Volume>,
    capacity_bytes: AtomicU64,
    state: Mutex<State>,
    work_arrived: Condvar,
    settled: Condvar,
}

struct State {
    queue: VecDeque<Command>,
    rules: Arc<Rules>,
    stats: DiskStats,
    /// When the thread began the step that it is in, or `None` while it waits.
    busy_since: Option<Instant>,
    stopping: bool,
    stopped: bool,
}

impl Disk {
    pub fn start(
        config: DiskConfig,
        rules: Arc<Rules>,
        devices: Arc<Devices>,
        observer: Observer,
    ) -> Arc<Self> {
        let state = State {
            queue: VecDeque::new(),
            rules,
            stats: DiskStats {
                directory: config.directory.clone(),
                ..DiskStats::default()
            },
            busy_since: Some(Instant::now()),
            stopping: false,
            stopped: false,
        };
        let disk = Arc::new(Self {
            salt: crc_fast::crc32_iscsi(config.directory.as_os_str().as_encoded_bytes()),
            demand: Arc::new(Mutex::new(Demand {
                size: config.size.clone(),
                used_bytes: 0,
                is_full: false,
            })),
            config,
            observer,
            devices,
            volume: ArcSwapOption::empty(),
            capacity_bytes: AtomicU64::new(0),
            state: Mutex::new(state),
            work_arrived: Condvar::new(),
            settled: Condvar::new(),
        });
        let owned = disk.clone();
        let spawned = thread::Builder::new()
            .name("disk".into())
            .spawn(move || supervisor::run(&owned));
        if let Err(error) = spawned {
            let mut state = disk.state.lock();
            disk.retire(&mut state, format!("cannot start a thread: {error}"));
            state.stopped = true;
        }
        disk
    }

    pub fn directory(&self) -> &Path {
        &self.config.directory
    }

    /// Returns a number that sets this disk apart from the others when blocks are placed.
    pub fn salt(&self) -> u32 {
        self.salt
    }

    pub fn volume(&self) -> Option<Arc<Volume>> {
        self.volume.load_full()
    }

    pub fn usable_capacity(&self) -> u64 {
        self.capacity_bytes.load(Relaxed)
    }

    pub fn reconfigure(&self, size: Size, rules: Arc<Rules>) {
        self.demand.lock().size = size;
        self.state.lock().rules = rules;
        self.send(Command::Measure);
    }

    /// Queues a command. It is dropped if the disk is out of use, stopping or overloaded.
    pub fn send(&self, command: Command) {
        let mut state = self.state.lock();
        self.check_progress(&mut state);
        if self.volume.load().is_some() && !state.stopping && state.queue.len() < MAX_QUEUED {
            state.queue.push_back(command);
            self.work_arrived.notify_one();
        }
    }

    /// Reads verified bytes. A block that fails its checksum is discarded, and an error takes the
    /// disk out of use.
    pub fn read(
        &self,
        volume: &Arc<Volume>,
        key: BlockKey,
        slot: Slot,
        range: Range<u32>,
        mode: ReadMode,
    ) -> Result<Span, ReadError> {
        let mut result = volume.read(key, slot, range.clone(), mode);
        // The block may have been evicted under the read, and stored in the same place since.
        if matches!(result, Err(ReadError::Gone)) && volume.index.read().get(key) == Some(slot) {
            result = volume.read(key, slot, range, mode);
        }
        match &result {
            Err(ReadError::Gone) => {
                volume.index.write().mark_damaged(key, slot);
                self.send(Command::Discard { key });
            }
            Err(ReadError::Disk(error)) => self.fail(volume, format!("cannot read: {error}")),
            _ => {}
        }
        result
    }

    /// Takes the disk out of use, unless it has been opened again since `volume` was current.
    pub fn fail(&self, volume: &Arc<Volume>, error: String) {
        let mut state = self.state.lock();
        if self.is_current(volume) {
            self.retire(&mut state, error);
        }
    }

    pub fn stop(&self) {
        self.state.lock().stopping = true;
        self.work_arrived.notify_one();
    }

    /// Waits until the disk's thread has nothing to do. Returns false if `deadline` passes first.
    pub fn settle(&self, deadline: Instant) -> bool {
        let unsettled = |state: &mut State| {
            !state.stopped
                && (state.stopping || state.busy_since.is_some() || !state.queue.is_empty())
        };
        let mut state = self.state.lock();
        let outcome = self
            .settled
            .wait_while_until(&mut state, unsettled, deadline);
        !outcome.timed_out()
    }

    /// Waits until the disk is in use, or has failed to open.
    pub fn await_open(&self, deadline: Instant) {
        let is_opening = |state: &mut State| {
            !state.stopped && state.stats.error.is_none() && self.volume.load().is_none()
        };
        self.settled
            .wait_while_until(&mut self.state.lock(), is_opening, deadline);
    }

    pub fn stats(&self) -> DiskStats {
        let mut state = self.state.lock();
        self.check_progress(&mut state);
        DiskStats {
            id: self.salt,
            capacity_bytes: self.usable_capacity(),
            ..state.stats.clone()
        }
    }

    pub fn blocks(&self) -> u64 {
        self.state.lock().stats.blocks
    }

    fn observe(&self, event: Event) {
        (self.observer)(event);
    }

    /// Returns the time in microseconds since 1970.
    fn now(&self) -> u64 {
        (self.config.clock)()
            .duration_since(UNIX_EPOCH)
            .map_or(0, |elapsed| elapsed.as_micros() as u64)
    }

    fn is_current(&self, volume: &Arc<Volume>) -> bool {
        self.volume
            .load()
            .as_ref()
            .is_some_and(|current| Arc::ptr_eq(current, volume))
    }

    /// Takes the disk out of use if its thread has been in one step for too long.
    fn check_progress(&self, state: &mut State) {
        let (step, timeout) = if self.volume.load().is_some() {
            ("a write", STEP_TIMEOUT)
        } else {
            ("opening", OPEN_TIMEOUT)
        };
        if state
            .busy_since
            .is_some_and(|since| since.elapsed() > timeout)
        {
            self.retire(
                state,
                format!("{step} has taken more than {} s", timeout.as_secs()),
            );
        }
    }

    /// Takes the disk out of use because of an error.
    fn retire(&self, state: &mut State, error: String) {
        if state.stats.error.is_none() {
            self.observe(Event::Failed);
            let directory = self.directory().display();
            tracing::error!(%directory, error, "the disk is out of use");
        }
        state.stats.error = Some(error);
        self.withdraw(state);
    }

    fn withdraw(&self, state: &mut State) {
        self.volume.store(None);
        self.capacity_bytes.store(0, Relaxed);
        state.queue.clear();
        self.work_arrived.notify_one();
    }
}
