//! Reads short ranges from the device without the kernel's cache.
//!
//! For such a read, most of the cost is filling that cache and waking a thread to wait for it. And
//! the agent's own page cache keeps what it brings. Any failure here only sends the read the usual
//! way, which also deals with damage.

use std::{
    fs::File,
    ops::Range,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
};

use memmap2::{MmapOptions, MmapRaw};

use super::{
    Slot, Span,
    format::{self, CHUNK_BYTES, SEGMENT_BYTES, TRAILER_BYTES},
};
use crate::key::BlockKey;

/// A longer read goes through the kernel's cache, where the device is the limit anyway.
pub const MAX_BYTES: usize = 128 << 10;
/// This suits the sectors of every device.
const ALIGNMENT: usize = 4096;
/// After this many reads in a row that the kernel had in memory, it is no longer asked first.
const PATIENCE: u8 = 32;
/// One miss in this many goes through the kernel's cache all the same, so what is hot returns there.
const CACHED_EVERY: u8 = 16;

/// A segment file, opened a second time.
pub struct DirectFile {
    pub file: File,
    /// It is never read. It only lets the kernel be asked what it has in memory.
    mapping: MmapRaw,
}

impl DirectFile {
    /// Returns `None` where the system or the file system cannot do this.
    #[cfg(target_os = "linux")]
    pub fn open(path: &Path) -> Option<Arc<Self>> {
        use std::os::unix::fs::OpenOptionsExt;

        let flags = libc::O_DIRECT | libc::O_NOFOLLOW;
        let file = File::options()
            .read(true)
            .custom_flags(flags)
            .open(path)
            .ok()?;
        let whole = MmapOptions::new()
            .len(SEGMENT_BYTES as usize)
            .map_raw_read_only(&file);
        let mapping = whole.ok()?;
        Some(Arc::new(Self { file, mapping }))
    }

    #[cfg(not(target_os = "linux"))]
    pub fn open(_: &Path) -> Option<Arc<Self>> {
        None
    }

    /// Whether the kernel has the byte at `offset` in memory. Unlike a read, asking fetches nothing.
    #[expect(unsafe_code, reason = "there is no safe mincore")]
    pub fn is_in_memory(&self, offset: u64) -> bool {
        let page_bytes = rustix::param::page_size();
        let start = (offset % SEGMENT_BYTES) as usize / page_bytes * page_bytes;
        let page = self.mapping.as_mut_ptr().wrapping_add(start);
        let mut state = 0;
        // SAFETY: the call reads no memory, and for one page it writes one byte.
        let outcome = unsafe { libc::mincore(page.cast(), 1, &raw mut state) };
        outcome != 0 || state & 1 == 1
    }
}

/// Whether a disk's recent reads had to go to the device.
#[derive(Default)]
pub struct Coldness {
    patience_left: AtomicU8,
    misses: AtomicU8,
}

impl Coldness {
    pub fn is_cold(&self) -> bool {
        self.patience_left.load(Relaxed) > 0
    }

    pub fn note_miss(&self) {
        self.patience_left.store(PATIENCE, Relaxed);
    }

    /// Whether it is this miss's turn to enter the kernel's cache.
    pub fn takes_turn(&self) -> bool {
        self.misses
            .fetch_add(1, Relaxed)
            .is_multiple_of(CACHED_EVERY)
    }

    pub fn note_hit(&self) {
        let _ = self
            .patience_left
            .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1));
    }
}

/// One read, with the buffer that the device writes to.
pub struct DirectRead {
    pub(super) file: Arc<DirectFile>,
    /// Where in the file the read begins. It is aligned, like `place`.
    pub(super) offset: u64,
    pub(super) buffer: Vec<u8>,
    /// The part of `buffer` that is read into.
    pub(super) place: Range<usize>,
    /// How many bytes the device has given.
    pub(super) received: usize,
    /// Where in `place` the chunks and their trailers lie.
    record: Range<usize>,
    key: BlockKey,
    first_chunk: usize,
}

impl DirectRead {
    /// `data` is a range of the block that begins and ends where chunks do.
    pub(super) fn new(
        file: Arc<DirectFile>,
        key: BlockKey,
        slot: Slot,
        data: Range<usize>,
    ) -> Self {
        let first_chunk = data.start / CHUNK_BYTES;
        let start = slot.chunk_address(first_chunk) % SEGMENT_BYTES;
        let lead = start as usize % ALIGNMENT;
        let record = lead..lead + data.len() + data.len().div_ceil(CHUNK_BYTES) * TRAILER_BYTES;
        let length = record.end.next_multiple_of(ALIGNMENT);
        let buffer = vec![0; length + ALIGNMENT];
        let address = buffer.as_ptr().addr();
        let skipped = address.next_multiple_of(ALIGNMENT) - address;
        Self {
            file,
            offset: start - lead as u64,
            buffer,
            place: skipped..skipped + length,
            received: 0,
            record,
            key,
            first_chunk,
        }
    }

    /// Returns the bytes, if all of them have come and each chunk passes its check.
    pub fn finish(self) -> Option<Span> {
        let received = self.buffer[self.place].get(..self.received)?;
        let chunks = received
            .get(self.record)?
            .chunks(CHUNK_BYTES + TRAILER_BYTES);
        let mut data = Vec::with_capacity(chunks.clone().map(|it| it.len() - TRAILER_BYTES).sum());
        for (number, chunk) in (self.first_chunk..).zip(chunks) {
            let (bytes, trailer) = chunk.split_last_chunk()?;
            if format::trailer(self.key, number, bytes) != *trailer {
                return None;
            }
            data.extend_from_slice(bytes);
        }
        let start = (self.first_chunk * CHUNK_BYTES) as u32;
        Some(Span { start, data })
    }
}
