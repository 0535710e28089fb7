//! The page cache of queries: parsed footers, page indexes, and the decoded columns that are read again and again.
//!
//! Every key has the file's version in it, so nothing here goes stale.

use std::{ops::Range, sync::Arc};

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
        file::metadata::{PageIndexPolicy, ParquetMetaDataReader},
    },
};
use futures::{FutureExt, future::BoxFuture};

use super::Footer;
use crate::{
    digest::{Digest, digest},
    failure::Failure,
    lru::Lru,
    s3::S3,
};

const FOOTER_GUESS_BYTES: usize = 64 << 10;
const MAX_FOOTER_BYTES: u64 = 128 << 20;
const SCHEMA_BYTES: u64 = 4 << 20;

/// A file's version, a row group, and a column of the file.
pub type ChunkKey = (Digest, usize, usize);
/// In the batches that it was decoded in.
pub type Chunk = Arc<[ArrayRef]>;

#[derive(Default)]
pub struct Pages {
    /// By version, and whether it has the page index.
    footers: Lru<(Digest, bool), Arc<Footer>>,
    schemas: Lru<Digest, SchemaRef>,
    chunks: Lru<ChunkKey, Chunk>,
    /// Each at the size that it would take. So a scan that could never stay displaces nothing.
    ghosts: Lru<ChunkKey, ()>,
}

struct Fetch<'a>(&'a S3, &'a File);

impl MetadataFetch for Fetch<'_> {
    fn fetch(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        if range.end.saturating_sub(range.start) > MAX_FOOTER_BYTES {
            return async {
                Err(ParquetError::General(format!(
                    "its footer has more than {} MiB",
                    MAX_FOOTER_BYTES >> 20
                )))
            }
            .boxed();
        }
        self.0
            .range(self.1, range)
            .map(|outcome| outcome.map_err(|failure| ParquetError::External(failure.into())))
            .boxed()
    }
}

pub fn unreadable(file: &File, error: ParquetError) -> Failure {
    match &error {
        ParquetError::External(cause) if let Some(failure) = cause.downcast_ref::<Failure>() => {
            failure.clone()
        }
        _ => Failure::unfit(format_args!("cannot read {file} as Parquet: {error}")),
    }
}

impl Pages {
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

    /// The bytes in use, and the capacity.
    pub fn usage(&self) -> (u64, u64) {
        let (footers, chunks) = (self.footers.usage(), self.chunks.usage());
        (footers.0 + chunks.0, footers.1 + chunks.1)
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
        let key = (version, policy != PageIndexPolicy::Skip);
        if let Some(footer) = self.footers.get(&key) {
            return Ok(footer);
        }
        // It is read before the query is known to deserve the block cache, and is kept here anyway.
        let (s3, reader) = (
            s3.with_populate("never"),
            ParquetMetaDataReader::new().with_page_index_policy(policy),
        );
        let parsed = reader
            .with_prefetch_hint(Some(FOOTER_GUESS_BYTES))
            .load_and_finish(Fetch(&s3, file), file.size)
            .await;
        let footer = Arc::new(
            parsed
                .and_then(|it| Footer::new(it, |schema| self.share(schema)))
                .map_err(|error| unreadable(file, error))?,
        );
        self.footers.put(key, footer.clone(), footer.bytes());
        Ok(footer)
    }

    /// The files of a table mostly have one schema, which each of them keeps.
    fn share(&self, schema: Schema) -> SchemaRef {
        let key = digest(&schema);
        self.schemas.get(&key).unwrap_or_else(|| {
            let (bytes, schema) = (schema.fields().size(), Arc::new(schema));
            self.schemas.put(key, schema.clone(), bytes);
            schema
        })
    }

    pub fn chunk(&self, key: &ChunkKey) -> Option<Chunk> {
        self.chunks.get(key)
    }

    /// Notes that a chunk of about this size is being decoded, and says whether to keep it.
    pub fn is_hot(&self, key: ChunkKey, bytes: usize) -> bool {
        let is_hot = self.ghosts.get(&key).is_some();
        self.ghosts.put(key, (), bytes.max(16 << 10));
        is_hot
    }

    pub fn keep(&self, key: ChunkKey, chunk: Chunk, bytes: usize) {
        self.chunks.put(key, chunk, bytes);
    }
}
