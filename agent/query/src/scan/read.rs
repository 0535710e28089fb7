//! Reads one row group as a table's columns: from the partition, the page cache or the file, whichever has each.

use std::{collections::HashSet, ops::Range, sync::Arc};

use bytes::Bytes;
use datacache_crds::admin::QueryStage;
use datacache_tables::File;
use datafusion::{
    arrow::{
        array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, new_null_array},
        compute::{CastOptions, cast_with_options},
        datatypes::SchemaRef,
    },
    error::Result,
    execution::{
        TaskContext,
        memory_pool::{MemoryConsumer, MemoryReservation},
    },
    parquet::{
        arrow::{
            ParquetRecordBatchStreamBuilder, ProjectionMask,
            arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReader, RowSelection},
            async_reader::AsyncFileReader,
        },
        errors::{self, ParquetError},
        file::metadata::ParquetMetaData,
    },
    prelude::Expr,
};
use futures::{
    FutureExt, StreamExt, TryStreamExt,
    future::{self, BoxFuture},
    stream,
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Footer, Source,
    bounds::{Verdict, judge},
    pages::{Chunk, ChunkKey, unreadable},
};
use crate::{
    failure::Failure,
    s3::S3,
    table::{DataFile, types},
};

/// The same for every read, so that the chunks of one row group line up.
const BATCH_ROWS: usize = 8192;
/// Ranges that are closer than this are one request.
const MAX_GAP_BYTES: u64 = 64 << 10;
const REQUESTS_AT_ONCE: usize = 8;

pub struct Reader {
    pub source: Source,
    pub s3: S3,
    /// Positions in the table.
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
    pub filters: Vec<Expr>,
}

enum Supply {
    /// A whole batch of one value.
    Constant(ArrayRef),
    Cached(Chunk),
    /// The column's position in the file.
    Decoded(usize),
}

/// The batches of one row group. Its bytes have been fetched.
pub struct Group {
    reader: Arc<Reader>,
    file: Arc<DataFile>,
    supplies: Vec<Supply>,
    /// The file's columns that `decoder` gives, in order.
    decoded: Vec<usize>,
    decoder: Option<ParquetRecordBatchReader>,
    /// By position among `decoded`, the chunks that are to be kept.
    kept: Vec<(usize, ChunkKey, Vec<ArrayRef>)>,
    rows_left: usize,
    batches_given: usize,
    _memory: MemoryReservation,
}

impl Reader {
    /// A task of its own goes on fetching while its thread decodes the group before.
    pub async fn fetch(
        self: Arc<Self>,
        file: Arc<DataFile>,
        group: usize,
        context: Arc<TaskContext>,
    ) -> Result<Group> {
        let task = AbortOnDropHandle::new(tokio::spawn(self.open(file, group, context)));
        task.await
            .map_err(|error| datafusion::error::DataFusionError::ExecutionJoin(error.into()))?
    }

    async fn open(
        self: Arc<Self>,
        file: Arc<DataFile>,
        group: usize,
        context: Arc<TaskContext>,
    ) -> Result<Group> {
        let (query, mut footer) = (&self.source.query, file.footer(&self.source.query).await?);
        let (pages, all_rows) = (
            &query.service.pages,
            footer.metadata.metadata().row_group(group).num_rows() as usize,
        );
        let mut supplies = self
            .columns
            .iter()
            .map(|&at| self.supply(&file, &footer, at, group, true))
            .collect::<Result<Vec<_>>>()?;
        let mut selection = None;
        if supplies.iter().any(|it| matches!(it, Supply::Decoded(_)))
            && let Some((indexed, rows)) = self.narrow(&file, &footer, group).await?
        {
            supplies = self
                .columns
                .iter()
                .map(|&at| self.supply(&file, &footer, at, group, false))
                .collect::<Result<_>>()?;
            (footer, selection) = (indexed, Some(rows));
        }
        let mut decoded: Vec<_> = supplies
            .iter()
            .filter_map(|it| {
                if let Supply::Decoded(at) = it {
                    Some(*at)
                } else {
                    None
                }
            })
            .collect();
        decoded.sort_unstable();
        decoded.dedup();

        let (layout, chunks) = (
            footer.metadata.parquet_schema(),
            footer.metadata.metadata().row_group(group).columns(),
        );
        let leaves = |root: usize| {
            chunks
                .iter()
                .enumerate()
                .filter(move |&(leaf, _)| layout.get_column_root_idx(leaf) == root)
                .map(|(_, it)| it)
        };
        let (mut kept, mut fetched_bytes, mut kept_bytes) = (Vec::new(), 0usize, 0usize);
        for (position, &root) in decoded.iter().enumerate() {
            fetched_bytes = leaves(root).fold(fetched_bytes, |sum, it| {
                sum.saturating_add(it.compressed_size() as usize)
            });
            let width = footer
                .metadata
                .schema()
                .field(root)
                .data_type()
                .primitive_width();
            let texts = || {
                leaves(root).fold(0usize, |sum, it| {
                    sum.saturating_add(it.uncompressed_size() as usize)
                })
            };
            let bytes = width.map_or_else(
                || texts().saturating_add(all_rows.saturating_mul(16)),
                |width| all_rows.saturating_mul(width),
            );
            if selection.is_none() && pages.is_hot((file.version, group, root), bytes) {
                kept.push((position, (file.version, group, root), Vec::new()));
                kept_bytes += bytes;
            }
        }
        let memory = MemoryConsumer::new("scan").register(context.memory_pool());
        memory.try_grow(fetched_bytes.min(isize::MAX as usize))?;
        if memory.try_grow(kept_bytes).is_err() {
            kept.clear();
        }

        let rows_left = selection.as_ref().map_or(all_rows, RowSelection::row_count);
        let mut decoder = None;
        if !decoded.is_empty() && rows_left > 0 {
            let ranges = Ranges {
                reader: self.clone(),
                file: file.file.clone(),
            };
            let builder =
                ParquetRecordBatchStreamBuilder::new_with_metadata(ranges, footer.metadata.clone())
                    .with_projection(ProjectionMask::roots(layout, decoded.iter().copied()))
                    .with_row_groups(vec![group])
                    .with_batch_size(BATCH_ROWS);
            let builder = if let Some(rows) = selection {
                builder.with_row_selection(rows)
            } else {
                builder
            };
            decoder = async { builder.build()?.next_row_group().await }
                .await
                .map_err(|error| unreadable(&file.file, error))?;
        }
        query.service.metrics.scanned_rows.inc_by(rows_left as u64);
        query.count(
            |it| &mut it.scan,
            QueryStage {
                rows: rows_left as u64,
                batches: rows_left.div_ceil(BATCH_ROWS) as u64,
                ..QueryStage::default()
            },
        );
        Ok(Group {
            reader: self.clone(),
            file,
            supplies,
            decoded,
            decoder,
            kept,
            rows_left,
            batches_given: 0,
            _memory: memory,
        })
    }

    fn supply(
        &self,
        file: &DataFile,
        footer: &Footer,
        at: usize,
        group: usize,
        may_be_cached: bool,
    ) -> Result<Supply> {
        let (column, rows) = (
            &self.source.table.columns[at],
            BATCH_ROWS.min(footer.metadata.metadata().row_group(group).num_rows() as usize),
        );
        let root = match (file.constant(at), footer.find(column)) {
            (Some(value), _) => return Ok(Supply::Constant(value.to_array_of_size(rows)?)),
            (None, None) => return Ok(Supply::Constant(new_null_array(&column.data_type, rows))),
            (None, Some(root)) => root,
        };
        let stored = footer.metadata.schema().field(root).data_type();
        if !types::is_readable_as(stored, &column.data_type) {
            let why = format!(
                "the column {:?} is {stored} in {}, which cannot be read as {}",
                column.name, file.file, column.data_type
            );
            return Err(Failure::unfit(why).into());
        }
        let cached = may_be_cached
            .then(|| {
                self.source
                    .query
                    .service
                    .pages
                    .chunk(&(file.version, group, root))
            })
            .flatten();
        Ok(cached.map_or(Supply::Decoded(root), Supply::Cached))
    }

    /// The footer with its page index, and the rows to read, if that index rules out at least half of the group.
    async fn narrow(
        &self,
        file: &DataFile,
        footer: &Footer,
        group: usize,
    ) -> Result<Option<(Arc<Footer>, RowSelection)>> {
        let (table, metadata) = (
            &self.source.table,
            footer.metadata.metadata().row_group(group),
        );
        let is_open = |it: &&Expr| {
            it.column_refs().len() == 1
                && judge(it, &|name| footer.bounds(table, file, name, group)) == Verdict::Unknown
        };
        let open: Vec<_> = self.filters.iter().filter(is_open).collect();
        let is_indexed = metadata
            .columns()
            .iter()
            .all(|it| it.offset_index_offset().is_some());
        if open.is_empty() || !is_indexed || metadata.num_rows() as usize <= BATCH_ROWS {
            return Ok(None);
        }
        let indexed = self
            .source
            .query
            .service
            .pages
            .footer_with_index(&self.s3, &file.file, file.version)
            .await?;
        let rows = open
            .iter()
            .filter_map(|filter| indexed.pages_for(table, file, filter, group))
            .reduce(|a, b| a.intersection(&b));
        Ok(rows
            .filter(|rows| rows.row_count() <= metadata.num_rows() as usize / 2)
            .map(|rows| (indexed, rows)))
    }
}

impl Group {
    fn batch(&mut self) -> Result<RecordBatch> {
        let rows = self.rows_left.min(BATCH_ROWS);
        let decoded = self.decoder.as_mut().and_then(Iterator::next).transpose();
        let decoded = decoded.map_err(|error| unreadable(&self.file.file, error.into()))?;
        if !self.decoded.is_empty()
            && decoded
                .as_ref()
                .is_none_or(|batch| batch.num_rows() != rows)
        {
            return Err(Failure::unfit(format_args!(
                "{} has other rows than its footer says",
                self.file.file
            ))
            .into());
        }
        let decoded = decoded.as_ref().map_or(&[][..], RecordBatch::columns);
        self.kept
            .iter_mut()
            .for_each(|(position, _, arrays)| arrays.push(decoded[*position].clone()));
        let mut columns = Vec::new();
        for (supply, field) in self.supplies.iter().zip(self.reader.schema.fields()) {
            let array = match supply {
                Supply::Constant(array) => array.slice(0, rows),
                Supply::Cached(chunk) => chunk[self.batches_given].clone(),
                Supply::Decoded(root) => {
                    decoded[self.decoded.partition_point(|it| it < root)].clone()
                }
            };
            let exact = CastOptions {
                safe: false,
                ..CastOptions::default()
            };
            columns.push(if array.data_type() == field.data_type() {
                array
            } else {
                cast_with_options(&array, field.data_type(), &exact)?
            });
        }
        (self.rows_left, self.batches_given) = (self.rows_left - rows, self.batches_given + 1);
        if self.rows_left == 0 {
            for (_, key, arrays) in self.kept.drain(..) {
                let bytes = held_bytes(&arrays);
                self.reader
                    .source
                    .query
                    .service
                    .pages
                    .keep(key, arrays.into(), bytes);
            }
        }
        Ok(RecordBatch::try_new_with_options(
            self.reader.schema.clone(),
            columns,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?)
    }
}

impl Iterator for Group {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        (self.rows_left > 0).then(|| self.batch().inspect_err(|_| self.rows_left = 0))
    }
}

/// The memory that arrays keep alive. A buffer that several of them point into counts once.
pub fn held_bytes<'a>(arrays: impl IntoIterator<Item = &'a ArrayRef>) -> usize {
    let (mut open, mut seen, mut bytes) = (
        arrays.into_iter().map(Array::to_data).collect::<Vec<_>>(),
        HashSet::new(),
        0,
    );
    while let Some(data) = open.pop() {
        let buffers = data
            .buffers()
            .iter()
            .chain(data.nulls().map(|nulls| nulls.buffer()));
        bytes += 200
            + buffers
                .filter(|it| seen.insert(it.data_ptr()))
                .map(|it| it.capacity().max(it.len()))
                .sum::<usize>();
        open.extend(data.child_data().iter().cloned());
    }
    bytes
}

struct Ranges {
    reader: Arc<Reader>,
    file: File,
}

impl AsyncFileReader for Ranges {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, errors::Result<Bytes>> {
        self.get_byte_ranges(vec![range])
            .map(|all| Ok(all?.remove(0)))
            .boxed()
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, errors::Result<Vec<Bytes>>> {
        let (mut sorted, mut joined) = (ranges.clone(), Vec::<Range<u64>>::new());
        sorted.sort_unstable_by_key(|range| range.start);
        for range in sorted {
            match joined
                .last_mut()
                .filter(|last| range.start <= last.end.saturating_add(MAX_GAP_BYTES))
            {
                Some(last) => last.end = last.end.max(range.end),
                None => joined.push(range),
            }
        }
        async move {
            let reads: Vec<_> = joined
                .iter()
                .map(|range| self.reader.s3.range(&self.file, range.clone()))
                .collect();
            let parts: Vec<_> = stream::iter(reads)
                .buffered(REQUESTS_AT_ONCE)
                .try_collect()
                .await
                .map_err(|failure| ParquetError::External(failure.into()))?;
            let bytes = parts.iter().map(|part: &Bytes| part.len() as u64).sum();
            self.reader.source.query.count(
                |it| &mut it.scan,
                QueryStage {
                    bytes,
                    ..QueryStage::default()
                },
            );
            let cut = |range: Range<u64>| {
                let at = joined.partition_point(|it| it.start <= range.start) - 1;
                parts[at].slice(
                    (range.start - joined[at].start) as usize
                        ..(range.end - joined[at].start) as usize,
                )
            };
            Ok(ranges.into_iter().map(cut).collect())
        }
        .boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, errors::Result<Arc<ParquetMetaData>>> {
        future::err(ParquetError::General(
            "the footer comes from the page cache".into(),
        ))
        .boxed()
    }
}
