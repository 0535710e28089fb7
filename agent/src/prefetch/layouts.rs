//! The layouts of the Parquet files that are being read cold, taken from their footers in the cache.

use std::{ops::Range, sync::Arc};

use datacache_store::ObjectId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::{sync::OnceCell, task::spawn_blocking};

use super::footer::{self, Chunk};
use crate::{admission::Terms, read::Fill};

const MAX_FOOTER_BYTES: u64 = 4 << 20;
const MAX_FILES: usize = 2048;
/// Of all files together. One takes 32 bytes.
const MAX_CHUNKS: usize = 200_000;

pub struct Layout {
    /// In order, and at least one.
    pub chunks: Vec<Chunk>,
    /// The page indexes and Bloom filters, between the last chunk and the footer.
    pub indexes: Range<u64>,
}

/// Holds `None` for a file that is not plain Parquet.
pub type Slot = Arc<OnceCell<Option<Layout>>>;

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

    /// Reads the footer of the object of `fill`, unless that has been done. After a failure the slot stays empty.
    pub async fn load(&self, fill: &Fill) -> Slot {
        let slot = self
            .0
            .lock()
            .get_or_insert(fill.object.id, Slot::default)
            .clone();
        let _ = slot
            .get_or_try_init(async || read(fill).await.ok_or(()))
            .await;
        let count = |slot: &Slot| {
            slot.get()
                .and_then(Option::as_ref)
                .map_or(0, |layout| layout.chunks.len())
        };
        let mut files = self.0.lock();
        let mut chunks: usize = files.iter().map(|(_, slot)| count(slot)).sum();
        while chunks > MAX_CHUNKS || files.len() > MAX_FILES {
            chunks = files
                .pop_lru()
                .map_or(0, |(_, oldest)| chunks.saturating_sub(count(&oldest)));
        }
        slot
    }
}

/// `None` if the bytes cannot be had.
async fn read(fill: &Fill) -> Option<Option<Layout>> {
    let bytes = |wanted| {
        Fill {
            wanted,
            terms: Terms {
                profile: None,
                ..fill.terms.clone()
            },
            ..fill.clone()
        }
        .collect()
    };
    let Some(end) = fill.object.size().checked_sub(8) else {
        return Some(None);
    };
    let [a, b, c, d, b'P', b'A', b'R', b'1'] = bytes(end..end + 8).await.ok()?[..] else {
        return Some(None);
    };
    let length = u64::from(u32::from_le_bytes([a, b, c, d]));
    let Some(start) = end
        .checked_sub(length)
        .filter(|_| length <= MAX_FOOTER_BYTES)
    else {
        return Some(None);
    };
    let footer = bytes(start..end).await.ok()?;
    let chunks = spawn_blocking(move || footer::chunks(&footer, start))
        .await
        .ok()?;
    Some(chunks.and_then(|chunks| {
        Some(Layout {
            indexes: chunks.last()?.bytes.end..start,
            chunks,
        })
    }))
}
