//! Which files and row groups a scan has to read, and which of its filters still matter in each file.

use std::sync::Arc;

use datafusion::{
    arrow::array::{AsArray, RecordBatch},
    common::ToDFSchema,
    error::Result,
    logical_expr::Expr,
    physical_expr::{PhysicalExpr, create_physical_expr},
};
use futures::{StreamExt, TryStreamExt, future, stream};

use super::{
    Source,
    bounds::{Verdict, judge},
};
use crate::table::{DataFile, FOOTERS_AT_ONCE};

pub struct Choice {
    pub file: Arc<DataFile>,
    /// Those that may have a row that passes, each with its rows.
    pub groups: Vec<(usize, u64)>,
    /// By position, the filters that may drop some row of the file. With the same of these, it gives the same rows.
    pub open_filters: Vec<usize>,
}

/// A filter, as a function of its own columns alone.
struct Probe {
    columns: Vec<usize>,
    function: Arc<dyn PhysicalExpr>,
}

impl Probe {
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
            source.query.state.execution_props(),
        )?;
        Ok(Self { columns, function })
    }

    /// Whether it passes, if the file's partition settles that. An error is left for the scan to raise.
    fn settle(&self, source: &Source, file: &DataFile) -> Option<bool> {
        let values = self.columns.iter().map(|&at| {
            Some((
                &source.table.columns[at].name,
                file.constant(at)?.to_array().ok()?,
            ))
        });
        let row = RecordBatch::try_from_iter(values.collect::<Option<Vec<_>>>()?).ok()?;
        Some(
            self.function
                .evaluate(&row)
                .ok()?
                .into_array(1)
                .ok()?
                .as_boolean_opt()?
                .true_count()
                == 1,
        )
    }
}

pub async fn choose(source: &Source, filters: &[Expr]) -> Result<Vec<Choice>> {
    let probes = filters
        .iter()
        .map(|filter| Probe::new(source, filter))
        .collect::<Result<Vec<_>>>()?;
    let of_file = |file: &Arc<DataFile>| {
        let settled: Vec<_> = probes
            .iter()
            .map(|probe| probe.settle(source, file))
            .collect();
        let open = (0..filters.len())
            .filter(|&at| settled[at].is_none())
            .collect();
        (!settled.contains(&Some(false)))
            .then(|| by_statistics(source, filters, file.clone(), open))
    };
    let choices = stream::iter(
        source
            .table
            .files
            .iter()
            .filter_map(of_file)
            .collect::<Vec<_>>(),
    )
    .buffered(FOOTERS_AT_ONCE);
    choices
        .try_filter(|choice| future::ready(!choice.groups.is_empty()))
        .try_collect()
        .await
}

async fn by_statistics(
    source: &Source,
    filters: &[Expr],
    file: Arc<DataFile>,
    mut open_filters: Vec<usize>,
) -> Result<Choice> {
    let rows = file.outline(&source.query).await?.rows.iter().copied();
    let mut groups: Vec<_> = rows.enumerate().filter(|&(_, rows)| rows > 0).collect();
    if !open_filters.is_empty() && !groups.is_empty() {
        let (footer, all) = (file.footer(&source.query).await?, groups.clone());
        open_filters.retain(|&at| {
            let mut is_open = false;
            for &(group, _) in &all {
                let verdict = judge(&filters[at], &|name| {
                    footer.bounds(&source.table, &file, name, group)
                });
                is_open |= verdict != Verdict::All;
                if verdict == Verdict::None {
                    groups.retain(|&(kept, _)| kept != group);
                }
            }
            is_open
        });
    }
    Ok(Choice {
        file,
        groups,
        open_filters,
    })
}
