//! An open cache directory, as readers see it.

use std::{io, ops::Range, sync::Arc};

use crossbeam_queue::ArrayQueue;
use parking_lot::RwLock;

use super::{
    Slot,
    direct::{self, Coldness, DirectFile, DirectRead},
    files::Files,
    format::{self, CHUNK_BYTES, SEGMENT_BYTES},
    index::Index,
    scatter::{MAX_CHUNKS, ReadMode},
};
use crate::{
    key::{BlockKey, Label},
    policy::Touch,
};

/// The most hits that may wait for the writer. More are dropped, which only blurs the order of
/// eviction.
const MAX_TOUCHES: usize = 16_384;

/// The kernel's copy of a disk is dropped in this many parts.
pub const MEMORY_PARTS: u64 = 64;

/// The files and the index of a directory, for as long as it stays open.
pub struct Volume {
    pub files: Files,
    /// The writer holds the lock for one entry at a time, and never around I/O.
    pub index: RwLock<Index>,
    pub touches: ArrayQueue<Touch>,
    coldness: Coldness,
}

/// Verified bytes of a block. Whole chunks are read, so they may begin before the range asked for
/// and end after it. Of a range above 8 MiB only the start is read.
#[derive(Debug)]
pub struct Span {
    pub start: u32,
    pub data: Vec<u8>,
}

/// Why a read has no bytes, by what the caller does next.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    /// Call `read` on a thread that may block.
    #[error("the block is not in the kernel's memory")]
    WouldBlock,
    /// The block is no longer cached, because it was evicted or damaged. Fetch it again.
    #[error("the block is gone")]
    Gone,
    /// The disk has been taken out of use. Fetch the block again.
    #[error("cannot read the block")]
    Disk(#[source] io::Error),
}

impl Volume {
    pub fn new(files: Files) -> Self {
        Self {
            files,
            index: Index::with_capacity(0).into(),
            touches: ArrayQueue::new(MAX_TOUCHES),
            coldness: Coldness::default(),
        }
    }

    /// Has the kernel drop one of [`MEMORY_PARTS`] parts of these files from its memory.
    pub fn drop_from_memory(&self, part: u64) {
        let bytes = SEGMENT_BYTES / MEMORY_PARTS;
        self.files
            .drop_from_memory(part * bytes..(part + 1) * bytes);
    }

    /// Reads a block's label, or returns `None` if it is damaged.
    pub fn label(&self, key: BlockKey, slot: Slot) -> io::Result<Option<Label>> {
        let bytes = self.files.read_label(slot.address, slot.label_bytes)?;
        Ok(bytes.and_then(|bytes| format::decode_label(key, &bytes)))
    }

    /// Returns the file to read a range from directly, if that is the way to read it now.
    pub fn direct_file(&self, slot: Slot, range: &Range<u32>) -> Option<&Arc<DirectFile>> {
        let is_in_block = !range.is_empty() && range.end <= slot.data_bytes;
        if !self.coldness.is_cold() || range.len() > direct::MAX_BYTES || !is_in_block {
            return None;
        }
        self.files.direct(slot.address)
    }

    pub fn direct_read(&self, key: BlockKey, slot: Slot, range: &Range<u32>) -> Option<DirectRead> {
        let file = self.direct_file(slot, range)?.clone();
        Some(DirectRead::new(file, key, slot, chunks_of(slot, range)))
    }

    /// Reads the chunks that cover `range`, and verifies each against its trailer.
    pub fn read(
        &self,
        key: BlockKey,
        slot: Slot,
        range: Range<u32>,
        mode: ReadMode,
    ) -> Result<Span, ReadError> {
        if range.is_empty() || range.end > slot.data_bytes {
            return Err(ReadError::Gone);
        }
        let Range { start, end } = chunks_of(slot, &range);
        let first = start / CHUNK_BYTES;
        let address = slot.chunk_address(first);
        // A read that may not wait would still have the kernel fetch the bytes into its cache.
        if mode == ReadMode::NonBlocking
            && let Some(file) = self.direct_file(slot, &range)
        {
            if file.is_in_memory(address + (end - start) as u64 / 2) {
                self.coldness.note_hit();
            } else if !self.coldness.takes_turn() {
                self.coldness.note_miss();
                return Err(ReadError::WouldBlock);
            }
        }
        let bytes = (end - start).min(MAX_CHUNKS * CHUNK_BYTES);
        let chunks = match self.files.read(address, bytes, mode) {
            Ok(Some(chunks)) => chunks,
            // Some file systems refuse a read that must not wait. A real fault shows again in the
            // one that does.
            _ if mode == ReadMode::NonBlocking => {
                self.coldness.note_miss();
                return Err(ReadError::WouldBlock);
            }
            Ok(None) => return Err(ReadError::Gone),
            Err(error) => return Err(ReadError::Disk(error)),
        };
        let pairs = chunks.data.chunks(CHUNK_BYTES).zip(&chunks.trailers);
        for (number, (data, trailer)) in (first..).zip(pairs) {
            if format::trailer(key, number, data) != *trailer {
                return Err(ReadError::Gone);
            }
        }
        Ok(Span {
            start: start as u32,
            data: chunks.data,
        })
    }
}

/// Widens a range of a block to whole chunks.
fn chunks_of(slot: Slot, range: &Range<u32>) -> Range<usize> {
    let start = range.start as usize / CHUNK_BYTES * CHUNK_BYTES;
    let end = (range.end as usize).next_multiple_of(CHUNK_BYTES);
    start..end.min(slot.data_bytes as usize)
}
