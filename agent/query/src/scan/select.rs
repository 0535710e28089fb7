//! Which files and row groups a scan has to read, and which of its filters still matter in each
//! file.

use std::sync::Arc;

use datafusion::{
    arrow::array::{AsArray, RecordBatch},
    common::ToDFSchema,
    error::Result,
    logical_expr::Expr,
    physical_expr::{PhysicalExpr, create_physical_expr},
};
use futures::{StreamExt, TryStreamExt, future, stream};

use super::{Source, statistics::FileStatistics};
use crate::{
    bounds::Verdict,
    table::{DataFile, FOOTERS_AT_ONCE, Table},
};

/// A row group of a file.
#[derive(Clone, Copy)]
pub struct RowGroup {
    pub index: usize,
    pub rows: u64,
}

/// A file that a scan has to read.
pub struct SelectedFile {
    pub file: Arc<DataFile>,
    /// The row groups that may have a row that passes.
    pub groups: Vec<RowGroup>,
    /// The positions of the filters that may drop some row of the file. Two scans with the same
    /// open filters get the same rows from it.
    pub open_filters: Vec<usize>,
}

/// A filter as a function of its own columns alone, so that it can be tried on a partition's
/// values.
struct PartitionFilter {
    columns: Vec<usize>,
    function: Arc<dyn PhysicalExpr>,
}

impl PartitionFilter {
    fn new(source: &Source, filter: &Expr) -> Result<Self> {
        let schema = &source.table.schema;
        let columns = filter
            .column_refs()
            .iter()
            .map(|column| schema.index_of(&column.name))
            .collect::<Result<Vec<_>, _>>()?;
        let function = create_physical_expr(
            filter,
            &schema.project(&columns)?.to_dfschema()?,
            source.query.state().execution_props(),
        )?;
        Ok(Self { columns, function })
    }

    /// Says which rows of a file pass, as far as its partition settles that.
    fn judge(&self, table: &Table, file: &DataFile) -> Verdict {
        self.evaluate(table, file).unwrap_or(Verdict::Unknown)
    }

    /// Returns `None` if a column is not a constant. It does so on an error too, which is left for
    /// the scan to raise.
    fn evaluate(&self, table: &Table, file: &DataFile) -> Option<Verdict> {
        let mut values = Vec::new();
        for &column in &self.columns {
            let value = file.constant(column)?.to_array().ok()?;
            values.push((&table.columns[column].name, value));
        }
        let row = RecordBatch::try_from_iter(values).ok()?;
        let outcome = self.function.evaluate(&row).ok()?.into_array(1).ok()?;
        let passes = outcome.as_boolean_opt()?.true_count() == 1;
        Some(if passes { Verdict::All } else { Verdict::None })
    }
}

/// Prunes a table's files by their partitions, and then their row groups by their statistics.
pub async fn select_files(source: &Source, filters: &[Expr]) -> Result<Vec<SelectedFile>> {
    let partition_filters = filters
        .iter()
        .map(|filter| PartitionFilter::new(source, filter))
        .collect::<Result<Vec<_>>>()?;
    let mut candidates = Vec::new();
    for file in &source.table.files {
        let verdicts: Vec<_> = partition_filters
            .iter()
            .map(|filter| filter.judge(&source.table, file))
            .collect();
        if verdicts.contains(&Verdict::None) {
            continue;
        }
        let open_filters = (0..filters.len())
            .filter(|&filter| verdicts[filter] == Verdict::Unknown)
            .collect();
        candidates.push(select_groups(source, filters, file.clone(), open_filters));
    }
    stream::iter(candidates)
        .buffered(FOOTERS_AT_ONCE)
        .try_filter(|selected| future::ready(!selected.groups.is_empty()))
        .try_collect()
        .await
}

/// Drops the row groups in which an open filter passes no row, and closes the filters that pass
/// every row.
async fn select_groups(
    source: &Source,
    filters: &[Expr],
    file: Arc<DataFile>,
    open_filters: Vec<usize>,
) -> Result<SelectedFile> {
    let outline = file.outline(&source.query).await?;
    let mut groups: Vec<_> = outline
        .rows
        .iter()
        .enumerate()
        .map(|(index, &rows)| RowGroup { index, rows })
        .filter(|group| group.rows > 0)
        .collect();
    if open_filters.is_empty() || groups.is_empty() {
        return Ok(SelectedFile {
            file,
            groups,
            open_filters,
        });
    }
    let footer = file.footer(&source.query).await?;
    let statistics = FileStatistics {
        table: &source.table,
        file: &file,
        footer: &footer,
    };
    // A filter is closed only if it passes all of the file, including the groups that others drop.
    let all_groups = groups.clone();
    let mut still_open = Vec::new();
    for filter in open_filters {
        let mut is_open = false;
        for group in &all_groups {
            let verdict = statistics.judge(&filters[filter], group.index);
            is_open |= verdict != Verdict::All;
            if verdict == Verdict::None {
                groups.retain(|kept| kept.index != group.index);
            }
        }
        if is_open {
            still_open.push(filter);
        }
    }
    Ok(SelectedFile {
        file,
        groups,
        open_filters: still_open,
    })
}
