//! The stored entries of the query cache. Each is one aggregation's partial result for one file,
//! or one query's whole answer.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use datacache_crds::admin::{QueryCacheStat, QueryStage};
use datafusion::arrow::{array::RecordBatch, datatypes::SchemaRef};

use crate::{digest::Digest, lru::Lru};

/// The result of a query.
pub struct Answer {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
    /// The files that it stands for, and the results that were merged into it.
    pub merged: QueryStage,
}

#[derive(Clone)]
enum Entry {
    Partial(Arc<[RecordBatch]>),
    Answer(Arc<Answer>),
}

/// The results, and how often they were looked for and found.
#[derive(Default)]
pub struct ResultCache {
    entries: Lru<Digest, Entry>,
    lookups: AtomicU64,
    hits: AtomicU64,
}

impl ResultCache {
    pub fn partial(&self, key: &Digest) -> Option<Arc<[RecordBatch]>> {
        match self.entries.get(key)? {
            Entry::Partial(batches) => Some(batches),
            Entry::Answer(_) => None,
        }
    }

    pub fn answer(&self, key: &Digest) -> Option<Arc<Answer>> {
        match self.entries.get(key)? {
            Entry::Answer(answer) => Some(answer),
            Entry::Partial(_) => None,
        }
    }

    /// Stores a file's result, and says whether it was kept.
    pub fn put_partial(&self, key: Digest, batches: Vec<RecordBatch>, bytes: usize) -> bool {
        self.entries.put(key, Entry::Partial(batches.into()), bytes)
    }

    pub fn put_answer(&self, key: Digest, answer: Answer, bytes: usize) {
        self.entries.put(key, Entry::Answer(answer.into()), bytes);
    }

    pub fn resize(&self, bytes: u64) {
        self.entries.resize(bytes);
    }

    pub fn clear(&self) {
        self.entries.clear();
    }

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
