//! Scans of a table: which files and row groups to read, on which threads, and whether they may
//! fill the block cache.

mod fetch;
mod leaf;
mod pieces;
mod read;
mod select;
mod statistics;

use std::{collections::HashSet, fmt, hash::Hash, sync::Arc};

use async_trait::async_trait;
use datacache_crds::{Populate, admin::QueryStage};
use datafusion::{
    arrow::datatypes::SchemaRef,
    catalog::{Session, TableProvider},
    common::{ToDFSchema, tree_node::TreeNode},
    error::Result,
    execution::TaskContext,
    logical_expr::{Expr, TableProviderFilterPushDown, TableType, utils::conjunction},
    physical_expr::create_physical_expr,
    physical_plan::{ExecutionPlan, filter::FilterExecBuilder},
};
use futures::{StreamExt, TryStreamExt, stream};
pub use leaf::{Batches, Leaf};
pub use pieces::{Piece, divide};
use read::Reader;
pub use select::SelectedFile;

use crate::{batches::split, context::QueryContext, sql::reaches_outside, table::Table};

/// One thread fetches this much ahead of its decoding, where row groups are small enough.
const READ_AHEAD_BYTES: u64 = 32 << 20;
const MIN_GROUPS_AHEAD: u64 = 2;
const MAX_GROUPS_AHEAD: u64 = 8;

/// A table that one query has opened, as DataFusion scans it.
#[derive(Clone)]
pub struct Source {
    pub query: Arc<QueryContext>,
    pub spec: datacache_crds::Table,
    pub table: Arc<Table>,
}

/// A scan whose files and row groups have been selected.
pub struct Scan {
    reader: Arc<Reader>,
    /// The scan gives the first so many of the reader's columns. The rest are for the filters.
    output_columns: usize,
    pub files: Vec<SelectedFile>,
    /// How many row groups a thread should have on their way.
    pub groups_ahead: usize,
}

impl Source {
    /// Selects what to read. `filters` must name their columns without a table.
    pub async fn prepare(&self, projection: Option<&Vec<usize>>, filters: &[Expr]) -> Result<Scan> {
        let table = &self.table;
        let mut columns = projection
            .cloned()
            .unwrap_or_else(|| (0..table.columns.len()).collect());
        let output_columns = columns.len();
        for column in filters.iter().flat_map(Expr::column_refs) {
            let index = table.schema.index_of(&column.name)?;
            if !columns.contains(&index) {
                columns.push(index);
            }
        }
        let files = select::select_files(self, filters).await?;
        let (populate, reason) = self.decide_populate(&columns, &files);
        let decision = if populate == Populate::Never {
            "not filled"
        } else {
            "filled"
        };
        self.query
            .note_block_cache(format!("{decision} by {}: {reason}", self.spec.name));
        let groups_ahead = self.groups_ahead(&columns, &files);
        let schema = Arc::new(table.schema.project(&columns)?);
        for index in files
            .iter()
            .flat_map(|selected| selected.file.deletes.columns())
        {
            if !columns.contains(&index) {
                columns.push(index);
            }
        }
        let reader = Reader {
            source: self.clone(),
            s3: self.query.options.s3.with_populate(populate.header()),
            schema,
            columns,
            filters: filters.to_vec(),
        };
        Ok(Scan {
            reader: reader.into(),
            output_columns,
            files,
            groups_ahead,
        })
    }

    /// Estimates how many row groups fit in [`READ_AHEAD_BYTES`], as if all columns were of one
    /// size.
    fn groups_ahead(&self, columns: &[usize], files: &[SelectedFile]) -> usize {
        let bytes: u64 = files.iter().map(|selected| selected.file.object.size).sum();
        let groups: u64 = files
            .iter()
            .map(|selected| selected.groups.len() as u64)
            .sum();
        let group_bytes =
            bytes / groups.max(1) * columns.len() as u64 / self.table.columns.len() as u64;
        (READ_AHEAD_BYTES / group_bytes.max(1)).clamp(MIN_GROUPS_AHEAD, MAX_GROUPS_AHEAD) as usize
    }

    /// Decides whether the scan's reads may fill the agent's block cache, and gives the reason.
    fn decide_populate(&self, columns: &[usize], files: &[SelectedFile]) -> (Populate, String) {
        let options = &self.query.options;
        let setting = options
            .populate
            .max(options.s3.caller.spec.populate)
            .max(self.spec.populate);
        if setting != Populate::Auto {
            return (setting, format!("populate is {setting:?}"));
        }
        let table = &self.table;
        let all_partitions = count_distinct(table.files.iter().map(|file| &file.partition));
        let read_partitions = count_distinct(files.iter().map(|selected| &selected.file.partition));
        if all_partitions > 1 && read_partitions == all_partitions {
            let reason = format!("it scans all {all_partitions} partitions");
            return (Populate::Never, reason);
        }
        let stored_columns: Vec<_> = (0..table.columns.len())
            .filter(|&index| {
                table
                    .files
                    .iter()
                    .any(|file| file.constant(index).is_none())
            })
            .collect();
        if stored_columns.len() > 1 && stored_columns.iter().all(|index| columns.contains(index)) {
            let reason = format!("it scans all {} columns", stored_columns.len());
            return (Populate::Never, reason);
        }
        let reason = format!(
            "it scans {read_partitions} of {all_partitions} partitions, and {} of {} columns",
            columns.len(),
            table.columns.len()
        );
        (Populate::Auto, reason)
    }
}

fn count_distinct(values: impl Iterator<Item = impl Hash + Eq>) -> usize {
    values.collect::<HashSet<_>>().len()
}

impl Scan {
    /// Plans the filtered rows, with one partition for each of `partitions`.
    pub fn plan(
        &self,
        partitions: Vec<Vec<Piece>>,
        groups_ahead: usize,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let source = &self.reader.source;
        let pieces = || partitions.iter().flatten();
        let rows = pieces().map(Piece::rows).sum();
        let files = count_distinct(pieces().map(|piece| piece.file_index)) as u64;
        let scanned = QueryStage {
            files,
            ..QueryStage::default()
        };
        source.query.count(|profile| &mut profile.scan, scanned);
        let title = format!(
            "Scan: {}, {files} of {} files",
            source.spec.name,
            source.table.files.len()
        );
        let partition_count = partitions.len();
        let reader = self.reader.clone();
        let open = move |partition: usize, context| {
            let pieces = partitions.get(partition).map_or(&[][..], Vec::as_slice);
            read_pieces(reader.clone(), pieces, groups_ahead, context)
        };
        let schema = self.reader.schema.clone();
        let leaf = Leaf::plan(title, schema, partition_count, rows, open);

        let Some(predicate) = conjunction(self.reader.filters.clone()) else {
            return Ok(leaf);
        };
        let predicate = create_physical_expr(
            &predicate,
            &leaf.schema().to_dfschema()?,
            source.query.state().execution_props(),
        )?;
        let filter = FilterExecBuilder::new(predicate, leaf)
            .apply_projection(Some((0..self.output_columns).collect()))?
            .build()?;
        Ok(Arc::new(filter))
    }
}

/// Streams the rows of some pieces in order, with up to `groups_ahead` row groups on their way.
fn read_pieces(
    reader: Arc<Reader>,
    pieces: &[Piece],
    groups_ahead: usize,
    context: Arc<TaskContext>,
) -> Batches {
    let mut groups = Vec::new();
    for piece in pieces {
        for group in &piece.groups {
            groups.push((piece.file.clone(), group.index));
        }
    }
    let is_frugal = reader.source.query.options.is_frugal;
    let batch_rows = context.session_config().batch_size();
    let batches = stream::iter(groups)
        .map(move |(file, group)| reader.clone().fetch(file, group, context.clone()))
        .buffered(if is_frugal { 1 } else { groups_ahead })
        .map_ok(stream::iter)
        .try_flatten();
    if !is_frugal {
        return batches.boxed();
    }
    let small = batches.map_ok(move |batch| stream::iter(split(batch, batch_rows)));
    small.try_flatten().boxed()
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.spec.name)
    }
}

#[async_trait]
impl TableProvider for Source {
    fn schema(&self) -> SchemaRef {
        self.table.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let needs_more_than_the_row =
            |node: &Expr| Ok(node.is_volatile_node() || reaches_outside(node));
        let support = |filter: &&Expr| {
            Ok(if filter.exists(needs_more_than_the_row)? {
                TableProviderFilterPushDown::Unsupported
            } else {
                TableProviderFilterPushDown::Exact
            })
        };
        filters.iter().map(support).collect()
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let scan = self.prepare(projection, filters).await?;
        let partitions = divide(scan.files.iter().enumerate(), self.query.engine.threads);
        scan.plan(partitions, scan.groups_ahead)
    }
}
