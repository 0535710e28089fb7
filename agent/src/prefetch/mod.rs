//! Fetches blocks before they are asked for: the rest of a small object, what follows a sequential
//! read, the columns of a Parquet file that the query has been reading, and the next files of its
//! listing.
//!
//! It learns only from cold reads, which are those that missed or were the first to use a
//! prefetched block. So a warm cache pays nothing for it.

mod columns;
mod coverage;
pub mod footer;
mod issue;
mod layouts;
mod ledger;
mod listed;
mod next_files;
mod streams;

use std::{
    hash::{BuildHasher, RandomState},
    num::NonZero,
    sync::Arc,
};

use columns::ColumnPattern;
use coverage::Coverage;
use datacache_crds::Populate;
use datacache_store::BlockKey;
use datacache_tables::Listing;
use layouts::{FileLayout, Layouts};
use ledger::{Ledger, Odds};
use listed::{ListedPages, Stage};
use lru::LruCache;
use parking_lot::Mutex;
use streams::Streams;
use tokio::sync::Semaphore;

use crate::{
    admission::Role,
    layout::naming,
    read::{RangeRead, ReadObserver},
    s3::Target,
};

const SMALL_OBJECT_BYTES: u64 = 4 << 20;
/// Blocks are fetched at most this far ahead of one read.
const MAX_WINDOW_BYTES: u64 = 32 << 20;
const MAX_PATTERNS: NonZero<usize> = NonZero::new(512).unwrap();
const MAX_FOOTER_READS: usize = 8;
/// This many owners may be being prompted to fetch a block at once.
const MAX_PROMPTS: usize = 64;

/// Watches cold reads, and starts the fills for what is likely to be read next.
pub struct Prefetcher {
    ledger: Ledger,
    streams: Streams,
    layouts: Layouts,
    listed: ListedPages,
    hasher: RandomState,
    /// The key is a hash of the query and the table.
    patterns: Mutex<LruCache<u64, TablePattern>>,
    footer_reads: Arc<Semaphore>,
    prompts: Arc<Semaphore>,
}

/// How one query has been reading one table.
#[derive(Default)]
struct TablePattern {
    columns: ColumnPattern,
    coverage: Coverage,
}

impl Default for Prefetcher {
    fn default() -> Self {
        Self {
            ledger: Ledger::default(),
            streams: Streams::default(),
            layouts: Layouts::default(),
            listed: ListedPages::default(),
            hasher: RandomState::new(),
            patterns: LruCache::new(MAX_PATTERNS).into(),
            footer_reads: Arc::new(Semaphore::new(MAX_FOOTER_READS)),
            prompts: Arc::new(Semaphore::new(MAX_PROMPTS)),
        }
    }
}

impl ReadObserver for Prefetcher {
    fn is_unread_prefetch(&self, key: BlockKey) -> bool {
        self.ledger.is_marked(key)
    }

    fn on_first_use(&self, read: &RangeRead, block: u32) {
        let bytes = read.object.block_length(block);
        if self.ledger.note_used(read.object.id.block(block), bytes) {
            read.path.metrics.used_prefetched_bytes.inc_by(bytes);
        }
    }

    fn on_fetch(&self, read: &RangeRead, block: u32) {
        let key = read.object.id.block(block);
        let is_guess = match read.policy.role {
            Role::Prefetch => true,
            Role::Client => read.object.within(block, &read.range).is_empty(),
            _ => false,
        };
        if is_guess {
            let bytes = read.object.block_length(block);
            self.ledger.mark(key, read.policy.account, bytes);
            read.path.metrics.prefetched_bytes.inc_by(bytes);
        } else {
            // If the block was prefetched before, it has been evicted unread.
            self.ledger.unmark(key, 0);
        }
    }

    fn on_miss(&self, read: &RangeRead, bytes: u64) {
        self.ledger.note_missed(read.policy.account, bytes);
    }

    fn on_listing(&self, query: u64, request: &Target, listing: &Arc<Listing>) {
        self.listed.note(query, request, listing);
    }

    fn on_cold_read(self: Arc<Self>, read: &RangeRead) {
        if !read.settings.prefetches() || read.policy.populate == Populate::Never {
            return;
        }
        let size = read.object.size();
        let mut read = read.clone();
        read.policy.role = Role::Prefetch;
        self.start_next_files(&read, Stage::Open);
        if size <= SMALL_OBJECT_BYTES {
            self.issue(&read, Some(0..size), Odds::Fair);
            return;
        }
        if self.with_pattern(&read, |pattern| pattern.coverage.note(&read)) {
            self.predict_whole_file(&read);
        }
        if read.range == (0..size) {
            return;
        }
        if let Some(slot) = self.layouts.get(read.object.id)
            && let Some(layout) = slot.get()
        {
            self.predict(&read, layout);
            return;
        }
        // Hive and Trino name their files with no suffix, so only a read of the end shows that
        // there may be a footer.
        let is_of_end = read.range.end == size && size - read.range.start <= SMALL_OBJECT_BYTES;
        if is_of_end || read.object.is_columnar() {
            self.predict_after_footer(read);
        } else {
            self.predict(&read, &FileLayout::Other);
        }
    }
}

impl Prefetcher {
    /// Reads the file's footer in the background, and then predicts from it.
    fn predict_after_footer(self: Arc<Self>, read: RangeRead) {
        if self.ledger.credit(read.policy.account, Odds::Good) == 0 {
            return;
        }
        let Ok(permit) = self.footer_reads.clone().try_acquire_owned() else {
            return;
        };
        tokio::spawn(async move {
            let _permit = permit;
            let slot = self.layouts.load(&read).await;
            if let Some(layout) = slot.get() {
                self.predict(&read, layout);
            }
        });
    }

    fn predict(self: &Arc<Self>, read: &RangeRead, layout: &FileLayout) {
        let FileLayout::Parquet(layout) = layout else {
            self.issue(read, Some(self.streams.ahead_of(read)), Odds::Fair);
            return;
        };
        let block_bytes = read.settings.block_bytes.into();
        let ranges = self.with_pattern(read, |pattern| {
            let name = read.object.id.name;
            pattern
                .columns
                .predict(name, layout, &read.range, block_bytes)
        });
        let last_row_group = layout.last_row_group();
        let has_ended = ranges
            .iter()
            .any(|range| range.start < last_row_group.end && last_row_group.start < range.end);
        self.issue(read, ranges, Odds::Good);
        if has_ended {
            self.start_next_files(read, Stage::Columns);
        }
    }

    /// Fetches a window of the file from the read on, and what that leaves of it from the start.
    fn predict_whole_file(self: &Arc<Self>, read: &RangeRead) {
        let size = read.object.size();
        let start = read.range.start;
        let ahead = start..size.min(read.range.end.saturating_add(MAX_WINDOW_BYTES));
        let has_ended = ahead.end == size && read.range.end < size || size <= MAX_WINDOW_BYTES;
        let behind = 0..start.min(MAX_WINDOW_BYTES.saturating_sub(ahead.end - start));
        self.issue(read, [ahead, behind], Odds::Fair);
        if has_ended {
            self.start_next_files(read, Stage::Whole);
        }
    }

    fn with_pattern<T>(&self, read: &RangeRead, act: impl FnOnce(&mut TablePattern) -> T) -> T {
        let target = &read.object.target;
        let table = naming::locate(&read.settings.cache, target.bucket(), target.key()).table;
        let key = self.hasher.hash_one((read.policy.query, table));
        act(self
            .patterns
            .lock()
            .get_or_insert_mut(key, TablePattern::default))
    }
}
