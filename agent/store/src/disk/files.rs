//! The files of one cache directory. Every system call on them is made here, or in `scatter`.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, BufReader, ErrorKind, Read},
    ops::Range,
    os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
};

use super::{
    DiskConfig, FaultHook, Operation,
    direct::DirectFile,
    format::{self, MAX_ROWS, MAX_SEGMENTS, ROW_BYTES, SEGMENT_BYTES},
    scatter::{self, Chunks, ReadMode},
};
use crate::capacity::FileSystem;

/// Why a directory cannot be opened while another process has it.
pub const LOCKED: &str = "another agent is using this directory";

/// The open files of a directory that this process has locked.
pub struct Files {
    directory: PathBuf,
    faults: Option<FaultHook>,
    lock: File,
    catalog: Tracked,
    segments: Box<[OnceLock<Tracked>]>,
    /// One more than the highest segment that is open.
    segment_count: AtomicUsize,
    /// This is set when the file system has refused a non-blocking read.
    is_always_blocking: AtomicBool,
    /// Whether the `format` file had to be written again for a directory that was in use.
    pub marker_was_damaged: bool,
}

/// A file that knows whether it was written since its last flush.
struct Tracked {
    file: File,
    dirty: AtomicBool,
    /// Only a segment may have this.
    direct: Option<Arc<DirectFile>>,
}

impl Tracked {
    fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            file: open(path)?,
            dirty: AtomicBool::new(false),
            direct: None,
        })
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)?;
        self.dirty.store(true, Relaxed);
        Ok(())
    }
}

fn open(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .custom_flags(libc::O_NOFOLLOW)
        .open(path)
}

fn segment_number(name: &str) -> Option<usize> {
    name.strip_prefix("segment-")?
        .parse()
        .ok()
        .filter(|&number| number < MAX_SEGMENTS && segment_name(number) == name)
}

fn segment_name(number: usize) -> String {
    format!("segment-{number:05}")
}

impl Files {
    /// Locks the directory, making it first if need be.
    pub fn open(config: &DiskConfig, clear: bool) -> io::Result<Self> {
        let directory = &config.directory;
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory)?;
        let lock = open(&directory.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other(LOCKED),
            TryLockError::Error(error) => error,
        })?;

        let mut numbers = Vec::new();
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            let name = entry.file_name().into_string().unwrap_or_default();
            let number = segment_number(&name);
            let is_cache_file =
                number.is_some() || ["catalog", "format", "tables"].contains(&&*name);
            if clear && is_cache_file {
                fs::remove_file(entry.path())?;
            } else if let Some(number) = number {
                numbers.push(number);
            }
        }
        let marker = check_marker(directory)?;
        let marker_was_damaged = marker == Marker::Rewritten && !numbers.is_empty();
        let files = Self {
            directory: directory.clone(),
            faults: config.faults.clone(),
            lock,
            catalog: Tracked::open(&directory.join("catalog"))?,
            segments: (0..MAX_SEGMENTS).map(|_| OnceLock::new()).collect(),
            segment_count: AtomicUsize::new(0),
            is_always_blocking: config.faults.is_some().into(),
            marker_was_damaged,
        };
        for number in numbers {
            files.segment(number)?;
        }
        Ok(files)
    }

    /// Lets another agent have the directory, even while a stuck reader still holds these files.
    pub fn unlock(&self) {
        // Closing the file unlocks it too, so a failure here only delays the next owner.
        let _ = self.lock.unlock();
    }

    /// Writes a page, flushes it and reads it back.
    pub fn probe(&self) -> io::Result<()> {
        let mut page = [0; 4096];
        self.run_fault_hook(Operation::Write)?;
        self.lock.set_len(0)?;
        self.lock.write_all_at(&page, 0)?;
        self.lock.sync_data()?;
        self.run_fault_hook(Operation::Read)?;
        self.lock.read_exact_at(&mut page, 0)
    }

    pub fn row_count(&self) -> io::Result<u32> {
        let rows = self.catalog.file.metadata()?.len() / ROW_BYTES as u64;
        Ok(rows.min(MAX_ROWS.into()) as u32)
    }

    /// Calls `visit` with the number and bytes of each row of the catalog.
    pub fn read_rows(&self, mut visit: impl FnMut(u32, &[u8; ROW_BYTES])) -> io::Result<()> {
        let mut reader = BufReader::with_capacity(1 << 20, &self.catalog.file);
        let mut row = [0; ROW_BYTES];
        for number in 0..self.row_count()? {
            reader.read_exact(&mut row)?;
            visit(number, &row);
        }
        Ok(())
    }

    pub fn write_rows(&self, first: u32, rows: &[[u8; ROW_BYTES]]) -> io::Result<()> {
        self.run_fault_hook(Operation::Write)?;
        self.catalog
            .write(rows.as_flattened(), u64::from(first) * ROW_BYTES as u64)
    }

    pub fn truncate_catalog(&self, rows: u32) -> io::Result<()> {
        self.catalog
            .file
            .set_len(u64::from(rows) * ROW_BYTES as u64)
    }

    /// Reads the digest of the tables that the rows' tags refer to.
    pub fn tables_digest(&self) -> io::Result<Vec<u8>> {
        let mut digest = Vec::new();
        open(&self.directory.join("tables"))?
            .take(1 << 20)
            .read_to_end(&mut digest)?;
        Ok(digest)
    }

    pub fn set_tables_digest(&self, digest: &str) -> io::Result<()> {
        let file = open(&self.directory.join("tables"))?;
        file.write_all_at(digest.as_bytes(), 0)?;
        file.set_len(digest.len() as u64)
    }

    /// Reads the bytes of a label, or returns `None` if the file ends first.
    pub fn read_label(&self, address: u64, bytes: u16) -> io::Result<Option<Vec<u8>>> {
        let Some(segment) = self.segment_at(address) else {
            return Ok(None);
        };
        let mut label = vec![0; bytes.into()];
        self.run_fault_hook(Operation::Read)?;
        match segment
            .file
            .read_exact_at(&mut label, address % SEGMENT_BYTES)
        {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
            result => result.map(|()| Some(label)),
        }
    }

    /// Returns the length of each segment file, and 0 for one that is missing.
    pub fn segment_lengths(&self) -> io::Result<Vec<u64>> {
        let length = |segment: &OnceLock<Tracked>| {
            segment
                .get()
                .map_or(Ok(0), |open| Ok(open.file.metadata()?.len()))
        };
        self.segments[..self.segment_count.load(Relaxed)]
            .iter()
            .map(length)
            .collect()
    }

    /// Measures what the segments take on disk.
    pub fn allocated_bytes(&self) -> io::Result<u64> {
        self.open_segments()
            .map(|segment| Ok(segment.file.metadata()?.blocks() * 512))
            .sum()
    }

    pub fn write(&self, address: u64, record: &[u8]) -> io::Result<()> {
        self.run_fault_hook(Operation::Write)?;
        self.segment((address / SEGMENT_BYTES) as usize)?
            .write(record, address % SEGMENT_BYTES)
    }

    /// Says whether every read has to block. That is also so with a fault hook, which may itself
    /// block.
    pub fn is_always_blocking(&self) -> bool {
        self.is_always_blocking.load(Relaxed)
    }

    pub fn read(&self, address: u64, bytes: usize, mode: ReadMode) -> io::Result<Option<Chunks>> {
        let Some(segment) = self.segment_at(address) else {
            return Ok(None);
        };
        if mode == ReadMode::NonBlocking && self.is_always_blocking() {
            return Ok(None);
        }
        self.run_fault_hook(Operation::Read)?;
        let result = scatter::read(&segment.file, address % SEGMENT_BYTES, bytes, mode);
        if let Err(error) = &result
            && error.kind() == ErrorKind::Unsupported
        {
            self.is_always_blocking.store(true, Relaxed);
        }
        result
    }

    /// Returns the file for direct reads at `address`, if they are possible there.
    pub fn direct(&self, address: u64) -> Option<&Arc<DirectFile>> {
        let direct = self.segment_at(address)?.direct.as_ref();
        direct.filter(|_| !self.is_always_blocking())
    }

    /// Gives `pages` back to the file system. Where it cannot make holes, the space is reused in
    /// place instead.
    pub fn punch(&self, pages: Range<u64>) -> io::Result<()> {
        let Some(segment) = self.segment_at(pages.start).filter(|_| !pages.is_empty()) else {
            return Ok(());
        };
        match punch(
            &segment.file,
            pages.start % SEGMENT_BYTES,
            pages.end - pages.start,
        ) {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
            result => result,
        }
    }

    /// Has the kernel drop from its memory what it holds of this range of every segment.
    pub fn drop_from_memory(&self, range: Range<u64>) {
        for segment in self.open_segments() {
            drop_from_memory(&segment.file, range.clone());
        }
    }

    /// Flushes what was written since the last call: segments first, as rows refer to them.
    pub fn flush(&self) -> io::Result<()> {
        for tracked in self.tracked() {
            if tracked.dirty.swap(false, Relaxed) {
                tracked.file.sync_data()?;
            }
        }
        Ok(())
    }

    /// Says whether someone has removed one of the files, or the directory no longer is the one
    /// that was opened.
    pub fn are_detached(&self) -> io::Result<bool> {
        for tracked in self.tracked() {
            if tracked.file.metadata()?.nlink() == 0 {
                return Ok(true);
            }
        }
        let ours = self.lock.metadata()?;
        let named = fs::metadata(self.directory.join("lock"));
        let is_same =
            named.is_ok_and(|named| named.dev() == ours.dev() && named.ino() == ours.ino());
        Ok(!is_same || !self.directory.join("format").exists())
    }

    pub fn file_system(&self, kubelet_paths: &[PathBuf]) -> io::Result<FileSystem> {
        let stat = rustix::fs::fstatvfs(&self.lock)?;
        let device = self.lock.metadata()?.dev();
        // A container's root is an overlay with a device number of its own, but has the figures of
        // what lies under it.
        let is_on_this_file_system = |path: &PathBuf| {
            fs::metadata(path).is_ok_and(|found| found.dev() == device)
                || rustix::fs::statvfs(path).is_ok_and(|other| {
                    other.f_blocks == stat.f_blocks && other.f_files == stat.f_files
                })
        };
        // The kubelet counts reserved space as used. Elsewhere it is no part of the file system, as
        // for `df`.
        let is_kubelets = kubelet_paths.iter().any(is_on_this_file_system);
        let reserved = if is_kubelets {
            0
        } else {
            stat.f_bfree.saturating_sub(stat.f_bavail)
        };
        Ok(FileSystem {
            device,
            total_bytes: stat
                .f_blocks
                .saturating_sub(reserved)
                .saturating_mul(stat.f_frsize),
            available_bytes: stat.f_bavail.saturating_mul(stat.f_frsize),
            total_inodes: stat.f_files,
            available_inodes: stat.f_favail,
            is_kubelets,
        })
    }

    fn tracked(&self) -> impl Iterator<Item = &Tracked> {
        self.open_segments().chain([&self.catalog])
    }

    fn open_segments(&self) -> impl Iterator<Item = &Tracked> {
        self.segments[..self.segment_count.load(Relaxed)]
            .iter()
            .filter_map(OnceLock::get)
    }

    fn segment_at(&self, address: u64) -> Option<&Tracked> {
        self.segments[(address / SEGMENT_BYTES) as usize].get()
    }

    /// Returns a segment's file, which is created if it does not exist.
    fn segment(&self, number: usize) -> io::Result<&Tracked> {
        if let Some(segment) = self.segments[number].get() {
            return Ok(segment);
        }
        let path = self.directory.join(segment_name(number));
        let mut segment = Tracked::open(&path)?;
        segment.direct = DirectFile::open(&path);
        self.segment_count.fetch_max(number + 1, Relaxed);
        Ok(self.segments[number].get_or_init(|| segment))
    }

    fn run_fault_hook(&self, operation: Operation) -> io::Result<()> {
        self.faults.as_ref().map_or(Ok(()), |hook| hook(operation))
    }
}

/// What became of the `format` file when the directory was opened.
#[derive(PartialEq, Eq)]
enum Marker {
    Intact,
    /// It was missing or damaged. Writing it again is safe, because every row and chunk has its own
    /// checksum.
    Rewritten,
}

/// Refuses a directory of another format's version.
fn check_marker(directory: &Path) -> io::Result<Marker> {
    let file = open(&directory.join("format"))?;
    let mut content = Vec::new();
    (&file).take(256).read_to_end(&mut content)?;
    match format::parse_marker(&content) {
        Some(format::VERSION) => Ok(Marker::Intact),
        Some(other) => Err(io::Error::other(format!(
            "the directory has disk format {other}, and this agent reads format {}; \
             upgrade it, or set clearOnStart",
            format::VERSION
        ))),
        None => {
            file.set_len(0)?;
            file.write_all_at(format::marker(format::VERSION).as_bytes(), 0)?;
            file.sync_all()?;
            Ok(Marker::Rewritten)
        }
    }
}

#[cfg(target_os = "linux")]
fn punch(file: &File, offset: u64, bytes: u64) -> io::Result<()> {
    use rustix::fs::FallocateFlags;
    Ok(rustix::fs::fallocate(
        file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        offset,
        bytes,
    )?)
}

#[cfg(not(target_os = "linux"))]
fn punch(_: &File, _: u64, _: u64) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

#[cfg(target_os = "linux")]
fn drop_from_memory(file: &File, range: Range<u64>) {
    let bytes = std::num::NonZeroU64::new(range.end - range.start);
    // This is only advice, and the caller measures what came of it.
    let _ = rustix::fs::fadvise(file, range.start, bytes, rustix::fs::Advice::DontNeed);
}

#[cfg(not(target_os = "linux"))]
fn drop_from_memory(_: &File, _: Range<u64>) {}
