//! Reads one row group as a table's columns: from the partition, the page cache or the file,
//! whichever has each.

use std::sync::Arc;

use datacache_crds::admin::QueryStage;
use datafusion::{
    arrow::{
        array::{ArrayRef, RecordBatch, new_null_array},
        compute::filter_record_batch,
        datatypes::SchemaRef,
    },
    error::{DataFusionError, Result},
    execution::{
        TaskContext,
        memory_pool::{MemoryConsumer, MemoryReservation},
    },
    parquet::{
        arrow::{
            ParquetRecordBatchStreamBuilder, ProjectionMask,
            arrow_reader::{ParquetRecordBatchReader, RowSelection},
        },
        errors::ParquetError,
    },
    prelude::Expr,
};
use tokio_util::task::AbortOnDropHandle;

use super::{Source, fetch::RangeFetcher, statistics::FileStatistics};
use crate::{
    batches::{batch_of, held_bytes},
    bounds::Verdict,
    calendar::Calendar,
    failure::Failure,
    nested,
    page_cache::{Chunk, ChunkKey, Footer, PageCache, unreadable},
    s3::S3,
    table::DataFile,
};

/// Every read uses the same size of batch, so that the chunks of one row group line up.
const BATCH_ROWS: usize = 8192;
/// A decoded text takes this much for its view, beside its own bytes.
const VIEW_BYTES: usize = 16;

/// Opens the row groups of one scan.
pub struct Reader {
    pub source: Source,
    pub s3: S3,
    /// The positions in the table of the columns to read.
    pub columns: Vec<usize>,
    /// This has the first so many of those columns. The rest are only compared with deletes.
    pub schema: SchemaRef,
    pub filters: Vec<Expr>,
}

/// Where one column of a row group comes from.
enum ColumnSource {
    /// This is a whole batch of one value.
    Constant(ArrayRef),
    Cached(Chunk),
    /// The column is decoded from this position in the file.
    Decoded(usize),
}

/// Which rows of a group are read. The page cache holds only whole chunks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rows {
    All,
    Selected,
}

/// A column that is collected while it is decoded, to be put in the page cache.
struct ChunkToKeep {
    /// The column's position among those that are decoded.
    decoded_index: usize,
    key: ChunkKey,
    arrays: Vec<ArrayRef>,
}

/// The batches of one row group, whose bytes have been fetched.
pub struct GroupBatches {
    reader: Arc<Reader>,
    file: Arc<DataFile>,
    sources: Vec<ColumnSource>,
    /// The positions in the file of the columns that `decoder` gives, in order.
    decoded: Vec<usize>,
    decoder: Option<ParquetRecordBatchReader>,
    calendar: Calendar,
    to_keep: Vec<ChunkToKeep>,
    /// The position in the file of the next row. A file with deletes is read without gaps.
    next_row: u64,
    rows_left: usize,
    batches_given: usize,
    _memory: MemoryReservation,
}

impl Reader {
    /// Fetches a row group in a task of its own, which goes on while the caller decodes the group
    /// before.
    pub async fn fetch(
        self: Arc<Self>,
        file: Arc<DataFile>,
        group: usize,
        context: Arc<TaskContext>,
    ) -> Result<GroupBatches> {
        let task = AbortOnDropHandle::new(tokio::spawn(self.open(file, group, context)));
        task.await
            .map_err(|error| DataFusionError::ExecutionJoin(error.into()))?
    }

    async fn open(
        self: Arc<Self>,
        file: Arc<DataFile>,
        group: usize,
        context: Arc<TaskContext>,
    ) -> Result<GroupBatches> {
        let query = &self.source.query;
        let mut footer = file.footer(query).await?;
        let all_rows = footer.row_groups()[group].num_rows() as usize;
        let mut sources = self.column_sources(&file, &footer, group, Rows::All)?;
        let mut selection = None;
        if sources.iter().any(|source| source.decoded().is_some())
            && file.deletes.is_empty()
            && let Some((indexed, rows)) = self.narrow(&file, &footer, group).await?
        {
            sources = self.column_sources(&file, &footer, group, Rows::Selected)?;
            footer = indexed;
            selection = Some(rows);
        }
        let mut decoded: Vec<_> = sources.iter().filter_map(ColumnSource::decoded).collect();
        decoded.sort_unstable();
        decoded.dedup();

        let mut to_keep = Vec::new();
        let mut fetched_bytes = 0usize;
        let mut kept_bytes = 0usize;
        for (decoded_index, &column) in decoded.iter().enumerate() {
            let size = ChunkSize::of(&footer, group, column, all_rows);
            fetched_bytes = fetched_bytes.saturating_add(size.stored);
            let key = ChunkKey {
                version: file.version,
                group,
                column,
            };
            if selection.is_none() && self.pages().should_keep(key, size.decoded) {
                to_keep.push(ChunkToKeep {
                    decoded_index,
                    key,
                    arrays: Vec::new(),
                });
                kept_bytes += size.decoded;
            }
        }
        let memory = MemoryConsumer::new("scan").register(context.memory_pool());
        memory.try_grow(fetched_bytes.min(isize::MAX as usize))?;
        if memory.try_grow(kept_bytes).is_err() {
            to_keep.clear();
        }

        let rows_left = selection.as_ref().map_or(all_rows, RowSelection::row_count);
        let mut decoder = None;
        if !decoded.is_empty() && rows_left > 0 {
            decoder = self
                .decoder(&file, &footer, group, &decoded, selection)
                .await
                .map_err(|error| unreadable(&file.object, error))?;
        }
        query.shared.metrics.scanned_rows.inc_by(rows_left as u64);
        let scanned = QueryStage {
            rows: rows_left as u64,
            batches: rows_left.div_ceil(BATCH_ROWS) as u64,
            ..QueryStage::default()
        };
        query.count(|profile| &mut profile.scan, scanned);
        // Only deletes need the position, and a file may have thousands of row groups.
        let earlier = &footer.row_groups()[..if file.deletes.is_empty() { 0 } else { group }];
        let next_row = earlier.iter().map(|it| it.num_rows() as u64).sum();
        Ok(GroupBatches {
            reader: self.clone(),
            file,
            sources,
            decoded,
            decoder,
            calendar: footer.calendar,
            to_keep,
            next_row,
            rows_left,
            batches_given: 0,
            _memory: memory,
        })
    }

    fn pages(&self) -> &PageCache {
        &self.source.query.shared.pages
    }

    /// Fetches the bytes of these columns of a row group, and returns their decoder.
    async fn decoder(
        &self,
        file: &DataFile,
        footer: &Footer,
        group: usize,
        columns: &[usize],
        selection: Option<RowSelection>,
    ) -> Result<Option<ParquetRecordBatchReader>, ParquetError> {
        let fetcher = RangeFetcher {
            query: self.source.query.clone(),
            s3: self.s3.clone(),
            file: file.object.clone(),
        };
        let layout = footer.metadata.parquet_schema();
        let mut builder =
            ParquetRecordBatchStreamBuilder::new_with_metadata(fetcher, footer.metadata.clone())
                .with_projection(ProjectionMask::roots(layout, columns.iter().copied()))
                .with_row_groups(vec![group])
                .with_batch_size(BATCH_ROWS);
        if let Some(rows) = selection {
            builder = builder.with_row_selection(rows);
        }
        builder.build()?.next_row_group().await
    }

    fn column_sources(
        &self,
        file: &DataFile,
        footer: &Footer,
        group: usize,
        rows: Rows,
    ) -> Result<Vec<ColumnSource>> {
        self.columns
            .iter()
            .map(|&index| self.column_source(file, footer, index, group, rows))
            .collect()
    }

    fn column_source(
        &self,
        file: &DataFile,
        footer: &Footer,
        index: usize,
        group: usize,
        rows: Rows,
    ) -> Result<ColumnSource> {
        let column = &self.source.table.columns[index];
        let batch_rows = BATCH_ROWS.min(footer.row_groups()[group].num_rows() as usize);
        if let Some(value) = file.constant(index) {
            return Ok(ColumnSource::Constant(value.to_array_of_size(batch_rows)?));
        }
        let Some(position) = footer.find(column) else {
            let nulls = new_null_array(&column.data_type, batch_rows);
            return Ok(ColumnSource::Constant(nulls));
        };
        let stored = footer.data_type(position);
        if !nested::is_readable_as(stored, &column.data_type) {
            let message = format!(
                "the column {:?} is {stored} in {}, which cannot be read as {}",
                column.name, file.object, column.data_type
            );
            return Err(Failure::unprocessable(message).into());
        }
        let key = ChunkKey {
            version: file.version,
            group,
            column: position,
        };
        if rows == Rows::All
            && let Some(chunk) = self.pages().chunk(&key)
        {
            return Ok(ColumnSource::Cached(chunk));
        }
        Ok(ColumnSource::Decoded(position))
    }

    /// Returns the footer with its page index, and the rows to read, if that index rules out at
    /// least half of the group.
    async fn narrow(
        &self,
        file: &DataFile,
        footer: &Footer,
        group: usize,
    ) -> Result<Option<(Arc<Footer>, RowSelection)>> {
        let table = &self.source.table;
        let metadata = &footer.row_groups()[group];
        let all_rows = metadata.num_rows() as usize;
        let statistics = FileStatistics {
            table,
            file,
            footer,
        };
        let open_filters: Vec<_> = self
            .filters
            .iter()
            .filter(|filter| filter.column_refs().len() == 1)
            .filter(|filter| statistics.judge(filter, group) == Verdict::Unknown)
            .collect();
        let is_indexed = metadata
            .columns()
            .iter()
            .all(|chunk| chunk.offset_index_offset().is_some());
        if open_filters.is_empty() || !is_indexed || all_rows <= BATCH_ROWS {
            return Ok(None);
        }
        let indexed = self
            .pages()
            .footer_with_index(&self.s3, &file.object, file.version)
            .await?;
        let statistics = FileStatistics {
            table,
            file,
            footer: &indexed,
        };
        let selection = open_filters
            .iter()
            .filter_map(|filter| statistics.select_pages(filter, group))
            .reduce(|a, b| a.intersection(&b));
        match selection {
            Some(rows) if rows.row_count() <= all_rows / 2 => Ok(Some((indexed, rows))),
            _ => Ok(None),
        }
    }
}

impl ColumnSource {
    fn decoded(&self) -> Option<usize> {
        match self {
            Self::Decoded(position) => Some(*position),
            Self::Constant(_) | Self::Cached(_) => None,
        }
    }
}

/// The bytes of one column of a row group, in the file and, as an estimate, once it is decoded.
struct ChunkSize {
    stored: usize,
    decoded: usize,
}

impl ChunkSize {
    /// Adds up a column's leaves. A footer may claim any size, so the sums saturate.
    fn of(footer: &Footer, group: usize, column: usize, rows: usize) -> Self {
        let layout = footer.metadata.parquet_schema();
        let mut stored = 0usize;
        let mut uncompressed = 0usize;
        for (leaf, chunk) in footer.row_groups()[group].columns().iter().enumerate() {
            if layout.get_column_root_idx(leaf) == column {
                stored = stored.saturating_add(chunk.compressed_size() as usize);
                uncompressed = uncompressed.saturating_add(chunk.uncompressed_size() as usize);
            }
        }
        let decoded = match footer.data_type(column).primitive_width() {
            Some(width) => rows.saturating_mul(width),
            None => uncompressed.saturating_add(rows.saturating_mul(VIEW_BYTES)),
        };
        Self { stored, decoded }
    }
}

impl GroupBatches {
    fn next_batch(&mut self) -> Result<RecordBatch> {
        let rows = self.rows_left.min(BATCH_ROWS);
        let decoded = self.decode(rows)?;
        for chunk in &mut self.to_keep {
            chunk.arrays.push(decoded[chunk.decoded_index].clone());
        }
        let mut columns = Vec::new();
        for (source, &index) in self.sources.iter().zip(&self.reader.columns) {
            let array = match source {
                ColumnSource::Constant(array) => array.slice(0, rows),
                ColumnSource::Cached(chunk) => chunk[self.batches_given].clone(),
                ColumnSource::Decoded(position) => {
                    let index = self.decoded.partition_point(|other| other < position);
                    decoded[index].clone()
                }
            };
            columns.push(nested::conform(
                &array,
                &self.reader.source.table.columns[index].data_type,
            )?);
        }
        self.rows_left -= rows;
        self.batches_given += 1;
        if self.rows_left == 0 {
            for chunk in self.to_keep.drain(..) {
                let bytes = held_bytes(&chunk.arrays);
                self.reader
                    .pages()
                    .keep(chunk.key, chunk.arrays.into(), bytes);
            }
        }
        let schema = self.reader.schema.clone();
        if self.file.deletes.is_empty() {
            columns.truncate(schema.fields().len());
            return batch_of(schema, columns, rows);
        }
        let column = |wanted| {
            let position = self
                .reader
                .columns
                .iter()
                .position(|&index| index == wanted);
            columns[position.expect("a scan reads the columns of its files' deletes")].clone()
        };
        let live = self.file.deletes.live(self.next_row, rows, column)?;
        self.next_row += rows as u64;
        columns.truncate(schema.fields().len());
        Ok(filter_record_batch(
            &batch_of(schema, columns, rows)?,
            &live,
        )?)
    }

    /// Decodes the columns of the next batch, which must have `rows` rows.
    fn decode(&mut self, rows: usize) -> Result<Vec<ArrayRef>, Failure> {
        let object = &self.file.object;
        let batch = self
            .decoder
            .as_mut()
            .and_then(Iterator::next)
            .transpose()
            .map_err(|error| unreadable(object, error.into()))?;
        let decoded_rows = batch.as_ref().map(RecordBatch::num_rows);
        if !self.decoded.is_empty() && decoded_rows != Some(rows) {
            return Err(Failure::unprocessable(format_args!(
                "{object} has other rows than its footer says"
            )));
        }
        let stored = batch.iter().flat_map(RecordBatch::columns);
        let converted: Option<_> = stored.map(|array| self.calendar.convert(array)).collect();
        converted.ok_or_else(|| {
            Failure::unprocessable(format_args!(
                "{object} has a timestamp before 1900 in Spark's legacy calendar"
            ))
        })
    }
}

impl Iterator for GroupBatches {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.rows_left == 0 {
            return None;
        }
        let batch = self.next_batch();
        if batch.is_err() {
            self.rows_left = 0;
        }
        Some(batch)
    }
}
