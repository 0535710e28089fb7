//! The layouts of the Parquet files that are being read cold, taken from their footers in the
//! cache.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use datacache_store::ObjectId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::{sync::OnceCell, task::spawn_blocking};

use super::footer::{self, Chunk};
use crate::read::{FetchError, RangeRead};

const MAX_FOOTER_BYTES: u64 = 4 << 20;
/// A Parquet file ends with its footer's length in four bytes, and then `PAR1`.
const TRAILER_BYTES: u64 = 8;
const MAX_FILES: usize = 2048;
/// This limits the chunks of all files together. One takes 32 bytes.
const MAX_CHUNKS: usize = 200_000;

/// What a file's end has shown it to be.
pub enum FileLayout {
    Parquet(ParquetLayout),
    /// The file is not plain Parquet, or its footer is damaged or too large.
    Other,
}

/// Where the parts of a Parquet file lie.
pub struct ParquetLayout {
    /// The column chunks, in order. There is at least one.
    pub chunks: Vec<Chunk>,
    /// The page indexes and Bloom filters, between the last chunk and the footer.
    pub indexes: Range<u64>,
}

impl ParquetLayout {
    /// Returns the bytes of the row group that the file's data ends with.
    pub fn last_row_group(&self) -> Range<u64> {
        let last = &self.chunks[self.chunks.len() - 1];
        let chunks = self.chunks.iter().rev();
        let first = chunks
            .take_while(|chunk| chunk.row_group == last.row_group)
            .last();
        first.unwrap_or(last).bytes.start..last.bytes.end
    }
}

/// A file's layout, which is empty until its footer has been read.
pub type Slot = Arc<OnceCell<FileLayout>>;

/// The layouts of the files that were read last.
pub struct Layouts(Mutex<LruCache<ObjectId, Slot>>);

impl Default for Layouts {
    fn default() -> Self {
        Self(LruCache::unbounded().into())
    }
}

impl Layouts {
    pub fn get(&self, id: ObjectId) -> Option<Slot> {
        self.0.lock().get(&id).cloned()
    }

    /// Reads the footer of the read's object, unless that has been done. After a failure the slot
    /// stays empty.
    pub async fn load(&self, read: &RangeRead) -> Slot {
        let slot = self
            .0
            .lock()
            .get_or_insert(read.object.id, Slot::default)
            .clone();
        let _ = slot.get_or_try_init(|| read_layout(read)).await;
        self.trim();
        slot
    }

    fn trim(&self) {
        let mut files = self.0.lock();
        let mut chunks: usize = files.iter().map(|(_, slot)| chunk_count(slot)).sum();
        while (chunks > MAX_CHUNKS || files.len() > MAX_FILES)
            && let Some((_, oldest)) = files.pop_lru()
        {
            chunks = chunks.saturating_sub(chunk_count(&oldest));
        }
    }
}

fn chunk_count(slot: &Slot) -> usize {
    match slot.get() {
        Some(FileLayout::Parquet(layout)) => layout.chunks.len(),
        _ => 0,
    }
}

async fn read_layout(read: &RangeRead) -> anyhow::Result<FileLayout> {
    let size = read.object.size();
    let Some(end) = size.checked_sub(TRAILER_BYTES) else {
        return Ok(FileLayout::Other);
    };
    let [a, b, c, d, b'P', b'A', b'R', b'1'] = read_bytes(read, end..size).await?[..] else {
        return Ok(FileLayout::Other);
    };
    let length = u64::from(u32::from_le_bytes([a, b, c, d]));
    if length > MAX_FOOTER_BYTES.min(end) {
        return Ok(FileLayout::Other);
    }
    let start = end - length;
    let footer = read_bytes(read, start..end).await?;
    let chunks = spawn_blocking(move || footer::chunks(&footer, start))
        .await?
        .unwrap_or_default();
    let Some(last) = chunks.last() else {
        return Ok(FileLayout::Other);
    };
    Ok(FileLayout::Parquet(ParquetLayout {
        indexes: last.bytes.end..start,
        chunks,
    }))
}

/// Reads through the cache, without counting in the query's profile.
async fn read_bytes(read: &RangeRead, range: Range<u64>) -> Result<Bytes, FetchError> {
    let mut read = RangeRead {
        range,
        ..read.clone()
    };
    read.policy.profile = None;
    read.collect().await
}
