//! Fetches the byte ranges that the Parquet decoder asks for, in few requests.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use datacache_crds::admin::QueryStage;
use datacache_tables::File;
use datafusion::parquet::{
    arrow::{arrow_reader::ArrowReaderOptions, async_reader::AsyncFileReader},
    errors::{ParquetError, Result},
    file::metadata::ParquetMetaData,
};
use futures::{
    FutureExt, StreamExt, TryStreamExt,
    future::{self, BoxFuture},
    stream,
};

use crate::{context::QueryContext, s3::S3};

/// Ranges that are closer than this are one request.
const MAX_GAP_BYTES: u64 = 64 << 10;
const REQUESTS_AT_ONCE: usize = 8;

/// Reads ranges of one file through the agent, and counts their bytes in the query's profile.
pub struct RangeFetcher {
    pub query: Arc<QueryContext>,
    pub s3: S3,
    pub file: File,
}

impl RangeFetcher {
    async fn fetch(&self, ranges: Vec<Range<u64>>) -> Result<Vec<Bytes>> {
        let requests = coalesce(ranges.clone());
        let reads: Vec<_> = requests
            .iter()
            .map(|range| self.s3.range(&self.file, range.clone()))
            .collect();
        let answers: Vec<Bytes> = stream::iter(reads)
            .buffered(REQUESTS_AT_ONCE)
            .try_collect()
            .await
            .map_err(|failure| ParquetError::External(failure.into()))?;
        let fetched = QueryStage {
            bytes: answers.iter().map(|answer| answer.len() as u64).sum(),
            ..QueryStage::default()
        };
        self.query.count(|profile| &mut profile.scan, fetched);
        let cut = |range: Range<u64>| {
            let index = requests.partition_point(|request| request.start <= range.start) - 1;
            let base = requests[index].start;
            answers[index].slice((range.start - base) as usize..(range.end - base) as usize)
        };
        Ok(ranges.into_iter().map(cut).collect())
    }
}

/// Sorts ranges, and joins those that overlap or lie close together.
fn coalesce(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    let mut joined = Vec::<Range<u64>>::new();
    for range in ranges {
        match joined.last_mut() {
            Some(last) if range.start <= last.end.saturating_add(MAX_GAP_BYTES) => {
                last.end = last.end.max(range.end);
            }
            _ => joined.push(range),
        }
    }
    joined
}

impl AsyncFileReader for RangeFetcher {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        self.fetch(vec![range])
            .map(|parts| Ok(parts?.remove(0)))
            .boxed()
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, Result<Vec<Bytes>>> {
        self.fetch(ranges).boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Result<Arc<ParquetMetaData>>> {
        let error = ParquetError::General("the footer comes from the page cache".into());
        future::err(error).boxed()
    }
}
