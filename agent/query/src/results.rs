//! The stored entries of the query cache. Each is one aggregation's partial result for one file.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use datacache_crds::admin::QueryCacheStat;
use datafusion::arrow::array::RecordBatch;

use crate::{digest::Digest, lru::Lru};

/// The partial results, and how often they were looked for and found.
#[derive(Default)]
pub struct ResultCache {
    pub entries: Lru<Digest, Arc<[RecordBatch]>>,
    lookups: AtomicU64,
    hits: AtomicU64,
}

impl ResultCache {
    pub fn count_lookups(&self, lookups: u64, hits: u64) {
        self.lookups.fetch_add(lookups, Relaxed);
        self.hits.fetch_add(hits, Relaxed);
    }

    pub fn stat(&self) -> QueryCacheStat {
        let usage = self.entries.usage();
        QueryCacheStat::new(
            usage.used,
            usage.capacity,
            self.lookups.load(Relaxed),
            self.hits.load(Relaxed),
        )
    }
}
