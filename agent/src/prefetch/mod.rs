//! Fetches blocks before they are asked for: the rest of a small object, what follows a sequential read, and the columns
//! of a Parquet file that the query has been reading.
//!
//! It learns only from cold reads, which are those that missed or were the first to use a prefetched block. So a warm
//! cache pays nothing for it.

pub mod footer;
mod habit;
mod issue;
mod layouts;
mod ledger;
pub mod opening;
mod streams;

use std::{
    hash::{BuildHasher, RandomState},
    num::NonZero,
    sync::Arc,
};

use datacache_crds::Populate;
use habit::Habit;
use layouts::{Layout, Layouts};
pub use ledger::Account;
use ledger::Ledger;
use lru::LruCache;
use parking_lot::Mutex;
use streams::Streams;
use tokio::sync::Semaphore;

use crate::{
    admission::{Role, Terms},
    hotspots::naming,
    read::Fill,
};

const SMALL_OBJECT_BYTES: u64 = 4 << 20;
/// How far ahead of one read blocks are fetched.
const MAX_WINDOW_BYTES: u64 = 32 << 20;
const MAX_HABITS: NonZero<usize> = NonZero::new(512).unwrap();
const MAX_FOOTER_READS: usize = 8;
const MAX_PROMPTS: usize = 64;

pub struct Prefetcher {
    pub ledger: Ledger,
    streams: Streams,
    layouts: Layouts,
    hasher: RandomState,
    /// By query and table.
    habits: Mutex<LruCache<u64, Habit>>,
    footer_reads: Arc<Semaphore>,
    prompts: Arc<Semaphore>,
}

impl Default for Prefetcher {
    fn default() -> Self {
        Self {
            ledger: Ledger::default(),
            streams: Streams::default(),
            layouts: Layouts::default(),
            hasher: RandomState::new(),
            habits: LruCache::new(MAX_HABITS).into(),
            footer_reads: Arc::new(Semaphore::new(MAX_FOOTER_READS)),
            prompts: Arc::new(Semaphore::new(MAX_PROMPTS)),
        }
    }
}

impl Prefetcher {
    /// Acts on a client's cold read.
    pub fn follow(&self, read: &Fill) {
        let (object, wanted, size) = (&read.object, &read.wanted, read.object.size());
        if !read.settings.prefetches()
            || read.terms.populate == Populate::Never
            || *wanted == (0..size)
        {
            return;
        }
        let read = Fill {
            terms: Terms {
                role: Role::Prefetch,
                ..read.terms.clone()
            },
            ..read.clone()
        };
        if size <= SMALL_OBJECT_BYTES {
            return read.prefetch(Some(0..size));
        }
        let slot = self.layouts.get(object.id);
        // Hive and Trino name their files with no suffix, so only a read of the end shows that there may be a footer.
        let is_of_end = wanted.end == size && size - wanted.start <= SMALL_OBJECT_BYTES;
        if let Some(layout) = slot.as_ref().and_then(|slot| slot.get()) {
            self.foresee(&read, layout.as_ref());
        } else if !is_of_end && !object.is_columnar() {
            self.foresee(&read, None);
        } else if self.ledger.credit(read.terms.account) > 0
            && let Ok(place) = self.footer_reads.clone().try_acquire_owned()
        {
            tokio::spawn(async move {
                let prefetcher = &read.agent.prefetcher;
                let slot = prefetcher.layouts.load(&read).await;
                slot.get()
                    .inspect(|layout| prefetcher.foresee(&read, layout.as_ref()));
                drop(place);
            });
        }
    }

    fn foresee(&self, read: &Fill, layout: Option<&Layout>) {
        let Some(layout) = layout else {
            return read.prefetch(Some(self.streams.ahead_of(read)));
        };
        let Fill {
            object, settings, ..
        } = read;
        let (table, _) =
            naming::locate(&settings.cache, object.target.bucket(), object.target.key());
        let key = self.hasher.hash_one((read.terms.query, table));
        let ranges = self
            .habits
            .lock()
            .get_or_insert_mut(key, Habit::default)
            .foresee(
                object.id.name,
                layout,
                &read.wanted,
                settings.block_bytes.into(),
            );
        read.prefetch(ranges);
    }
}

impl Fill {
    /// Keeps the books for a block that this node begins to fetch.
    pub fn note_fetch(&self, block: u32) {
        let (ledger, key, bytes) = (
            &self.agent.prefetcher.ledger,
            self.object.id.block(block),
            self.object.block_range(block),
        );
        let is_guess = match self.terms.role {
            Role::Prefetch => true,
            Role::Client => self.object.within(block, &self.wanted).is_empty(),
            _ => false,
        };
        if is_guess {
            ledger.mark(key, self.terms.account, bytes.end - bytes.start);
            self.agent
                .metrics
                .prefetched_bytes
                .inc_by(bytes.end - bytes.start);
        } else {
            // If it was prefetched, it was evicted unread.
            ledger.unmark(key, 0);
        }
    }

    /// Keeps the books for the first read of a prefetched block.
    pub fn note_first_use(&self, block: u32) {
        let (ledger, bytes) = (
            &self.agent.prefetcher.ledger,
            self.object.block_range(block),
        );
        if ledger.note_used(self.object.id.block(block), bytes.end - bytes.start) {
            self.agent
                .metrics
                .used_prefetched_bytes
                .inc_by(bytes.end - bytes.start);
        }
    }
}
