//! The page cache of queries: parsed footers, page indexes, and the decoded columns that are read
//! again and again.
//!
//! Every key has the file's version in it, so nothing here goes stale.

mod footer;
mod repairs;

use std::{ops::Range, sync::Arc};

use crate::{
    digest::{Digest, digest},
    failure::Failure,
    lru::{Lru, Usage},
    s3::S3,
};
use bytes::Bytes;
use datacache_tables::File;
use datafusion::{
    arrow::{
        array::ArrayRef,
        datatypes::{Schema, SchemaRef},
    },
    parquet::{
        arrow::async_reader::MetadataFetch,
        errors::{ParquetError, Result},
        file::FOOTER_SIZE,
        file::metadata::{
            FooterTail, PageIndexPolicy, ParquetMetaData, ParquetMetaDataOptions,
            ParquetMetaDataReader, ParquetStatisticsPolicy,
        },
    },
};
pub use footer::{Footer, Outline};
use futures::{
    FutureExt,
    future::{self, BoxFuture},
};

const FOOTER_GUESS_BYTES: usize = 64 << 10;
const MAX_FOOTER_BYTES: u64 = 128 << 20;
const SCHEMA_BYTES: u64 = 4 << 20;
/// A ghost is charged at least this much, which limits how many there are.
const MIN_GHOST_BYTES: usize = 16 << 10;

/// Names one column of one row group.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ChunkKey {
    /// The version of the file.
    pub version: Digest,
    pub group: usize,
    /// The column's position in the file.
    pub column: usize,
}

/// One column of one row group, in the batches that it was decoded in.
pub type Chunk = Arc<[ArrayRef]>;

#[derive(PartialEq, Eq, Hash)]
struct FooterKey {
    version: Digest,
    has_page_index: bool,
}

/// The footers and decoded columns that queries keep in memory.
#[derive(Default)]
pub struct PageCache {
    footers: Lru<FooterKey, Arc<Footer>>,
    schemas: Lru<Digest, SchemaRef>,
    chunks: Lru<ChunkKey, Chunk>,
    /// The chunks that were decoded lately. Each is charged the size that it would take, so a scan
    /// that could never stay displaces nothing.
    ghosts: Lru<ChunkKey, ()>,
}

struct FooterFetcher<'a> {
    s3: &'a S3,
    file: &'a File,
}

impl MetadataFetch for FooterFetcher<'_> {
    fn fetch(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        if range.end.saturating_sub(range.start) > MAX_FOOTER_BYTES {
            let message = format!("its footer has more than {} MiB", MAX_FOOTER_BYTES >> 20);
            return future::err(ParquetError::General(message)).boxed();
        }
        self.s3
            .range(self.file, range)
            .map(|outcome| outcome.map_err(|failure| ParquetError::External(failure.into())))
            .boxed()
    }
}

/// Describes an error of the Parquet library, or recovers our own failure from inside it.
pub fn unreadable(file: &File, error: ParquetError) -> Failure {
    match &error {
        ParquetError::External(cause) if let Some(failure) = cause.downcast_ref::<Failure>() => {
            failure.clone()
        }
        _ => Failure::unprocessable(format_args!("cannot read {file} as Parquet: {error}")),
    }
}

impl PageCache {
    pub fn resize(&self, footer_bytes: u64, column_bytes: u64) {
        self.footers.resize(footer_bytes);
        self.schemas.resize(SCHEMA_BYTES);
        self.chunks.resize(column_bytes);
        self.ghosts.resize(column_bytes);
    }

    pub fn clear(&self) {
        self.footers.clear();
        self.chunks.clear();
        self.ghosts.clear();
    }

    pub fn usage(&self) -> Usage {
        let footers = self.footers.usage();
        let chunks = self.chunks.usage();
        Usage {
            used: footers.used + chunks.used,
            capacity: footers.capacity + chunks.capacity,
        }
    }

    pub async fn footer(
        &self,
        s3: &S3,
        file: &File,
        version: Digest,
    ) -> Result<Arc<Footer>, Failure> {
        self.load(s3, file, version, PageIndexPolicy::Skip).await
    }

    pub async fn footer_with_index(
        &self,
        s3: &S3,
        file: &File,
        version: Digest,
    ) -> Result<Arc<Footer>, Failure> {
        self.load(s3, file, version, PageIndexPolicy::Optional)
            .await
    }

    async fn load(
        &self,
        s3: &S3,
        file: &File,
        version: Digest,
        policy: PageIndexPolicy,
    ) -> Result<Arc<Footer>, Failure> {
        let key = FooterKey {
            version,
            has_page_index: policy != PageIndexPolicy::Skip,
        };
        if let Some(footer) = self.footers.get(&key) {
            return Ok(footer);
        }
        // A footer is read before the query is known to deserve the block cache, and is kept here
        // anyway.
        let s3 = s3.with_populate("never");
        let parsed = match parse(&s3, file, policy, ParquetStatisticsPolicy::KeepAll).await {
            // Some writers give -1 for a count that they do not know.
            Err(ParquetError::General(why)) if why.starts_with("Statistics") => {
                parse(&s3, file, policy, ParquetStatisticsPolicy::SkipAll).await
            }
            other => other,
        };
        let footer = parsed
            .and_then(|parsed| Footer::new(parsed, |schema| self.share(schema)))
            .map_err(|error| unreadable(file, error))?;
        let footer = Arc::new(footer);
        self.footers.put(key, footer.clone(), footer.memory_bytes());
        Ok(footer)
    }

    /// Returns the one copy of a schema. The files of a table mostly have the same, and each of
    /// them keeps it.
    fn share(&self, schema: Schema) -> SchemaRef {
        let key = digest(&schema);
        if let Some(shared) = self.schemas.get(&key) {
            return shared;
        }
        let bytes = schema.fields().size();
        let schema = Arc::new(schema);
        self.schemas.put(key, schema.clone(), bytes);
        schema
    }

    pub fn chunk(&self, key: &ChunkKey) -> Option<Chunk> {
        self.chunks.get(key)
    }

    /// Notes that a chunk of about this size is being decoded, and says whether to keep it.
    /// A chunk is kept on its second use.
    pub fn should_keep(&self, key: ChunkKey, bytes: usize) -> bool {
        let was_decoded_lately = self.ghosts.get(&key).is_some();
        self.ghosts.put(key, (), bytes.max(MIN_GHOST_BYTES));
        was_decoded_lately
    }

    pub fn keep(&self, key: ChunkKey, chunk: Chunk, bytes: usize) {
        self.chunks.put(key, chunk, bytes);
    }
}

async fn parse(
    s3: &S3,
    file: &File,
    page_index: PageIndexPolicy,
    statistics: ParquetStatisticsPolicy,
) -> Result<ParquetMetaData, ParquetError> {
    let options = ParquetMetaDataOptions::new().with_column_stats_policy(statistics);
    let mut reader = ParquetMetaDataReader::new()
        .with_page_index_policy(page_index)
        .with_metadata_options(Some(options))
        .with_prefetch_hint(Some(FOOTER_GUESS_BYTES));
    reader
        .try_load(FooterFetcher { s3, file }, file.size)
        .await?;
    let parquet = reader.finish()?;
    let mut footer_start = None;
    if repairs::has_short_chunks(&parquet) {
        let tail_start = file.size.saturating_sub(FOOTER_SIZE as u64);
        let tail = FooterFetcher { s3, file }
            .fetch(tail_start..file.size)
            .await?;
        let length = FooterTail::try_from(&tail[..])?.metadata_length();
        footer_start = tail_start.checked_sub(length as u64);
    }
    repairs::repair(parquet, footer_start)
}
