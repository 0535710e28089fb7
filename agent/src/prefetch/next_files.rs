//! Starts on the files that a query's listing has named, before the query comes to them.

use std::{ops::Range, sync::Arc, time::Instant};

use super::{
    MAX_WINDOW_BYTES, Prefetcher, SMALL_OBJECT_BYTES,
    layouts::FileLayout,
    ledger::Odds,
    listed::{ListedFile, Stage},
};
use crate::{
    admission::RequestPolicy,
    read::{Found, Lookup, Need, RangeRead},
};

impl Prefetcher {
    /// `read` is a cold read, with the role of a prefetch.
    pub(super) fn start_next_files(self: &Arc<Self>, read: &RangeRead, stage: Stage) {
        let block_bytes = u64::from(read.settings.block_bytes);
        for file in self
            .listed
            .after(read.policy.query, &read.object.target, stage)
        {
            if self.ledger.credit(read.policy.account, file.odds) < file.size.min(block_bytes) {
                return;
            }
            let Ok(permit) = self.footer_reads.clone().try_acquire_owned() else {
                return;
            };
            let prefetcher = self.clone();
            let read = read.clone();
            tokio::spawn(async move {
                let _permit = permit;
                prefetcher.start_file(&read, file, stage).await;
            });
        }
    }

    async fn start_file(self: &Arc<Self>, earlier: &RangeRead, file: ListedFile, stage: Stage) {
        let Some(read) = open(earlier, &file).await else {
            return;
        };
        let size = read.object.size();
        match stage {
            Stage::Open if size <= SMALL_OBJECT_BYTES => {
                self.issue_all(&read, Some(0..size), file.odds)
            }
            Stage::Open => self.issue_all(&read, Some(read.range.clone()), file.odds),
            Stage::Whole => self.issue_all(&read, Some(0..size.min(MAX_WINDOW_BYTES)), Odds::Fair),
            Stage::Columns => {
                let slot = self.layouts.load(&read).await;
                if let Some(FileLayout::Parquet(layout)) = slot.get() {
                    let block_bytes = read.settings.block_bytes.into();
                    let ranges = self.with_pattern(&read, |pattern| {
                        pattern.columns.in_next_file(layout, block_bytes)
                    });
                    self.issue_all(&read, ranges, Odds::Good);
                }
            }
        }
    }
}

/// Returns the bytes that a query is likely to begin a file with: the end, where the earlier file
/// has an index there, and otherwise the start.
fn first_range(earlier: &RangeRead, size: u64) -> Range<u64> {
    let block_bytes = u64::from(earlier.settings.block_bytes);
    if size <= block_bytes || !earlier.object.is_columnar() {
        return 0..size.min(block_bytes);
    }
    (size - 1) / block_bytes * block_bytes..size
}

/// Finds a file's version. If it is new, the same request brings its first range.
async fn open(earlier: &RangeRead, file: &ListedFile) -> Option<RangeRead> {
    let RangeRead { path, settings, .. } = earlier;
    let of_table = RequestPolicy::of_object(settings, &file.target);
    // A listing may span tables, and what the client may do in one says nothing of the next.
    if of_table.populate > earlier.policy.populate {
        return None;
    }
    let policy = RequestPolicy {
        ttl: of_table.ttl,
        is_immutable: of_table.is_immutable,
        opened: None,
        ..earlier.policy.clone()
    };
    let range = first_range(earlier, file.size);
    let need = Need {
        range: Some(range.clone().into()),
        is_conditional: false,
        checksums: false,
    };
    let lookup = Lookup::new(path, settings, &file.target, &policy, Instant::now());
    let object = match lookup.find(need).await.ok()? {
        Found::Known(object) | Found::Fetched(object, _) | Found::Shared { object, .. } => object,
        Found::Refused(_) | Found::Uncacheable => return None,
    };
    let is_as_listed = object.size() == file.size && !object.is_unsettled();
    is_as_listed.then(|| lookup.range_read(object, range))
}
