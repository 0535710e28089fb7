//! Scans of a table: which files and row groups to read, on which threads, and whether they may fill the block cache.

mod bounds;
mod footer;
mod leaf;
mod pages;
mod read;
mod select;

use std::{collections::HashSet, fmt, sync::Arc};

use async_trait::async_trait;
use datacache_crds::{Populate, admin::QueryStage};
use datafusion::{
    arrow::datatypes::SchemaRef,
    catalog::{Session, TableProvider},
    common::{ToDFSchema, tree_node::TreeNode},
    error::Result,
    logical_expr::{Expr, TableProviderFilterPushDown, TableType, utils::conjunction},
    physical_expr::create_physical_expr,
    physical_plan::{ExecutionPlan, filter::FilterExecBuilder},
};
pub use footer::Footer;
use futures::{StreamExt, TryStreamExt, stream};
pub use leaf::Leaf;
pub use pages::Pages;
use read::Reader;
pub use read::held_bytes;
pub use select::Choice;

use crate::{
    query::Query,
    table::{DataFile, Table},
};

/// What one thread fetches ahead of its decoding, where row groups are small enough.
const AHEAD_BYTES: u64 = 32 << 20;
const MAX_AHEAD: u64 = 8;

/// A table of one query.
#[derive(Clone)]
pub struct Source {
    pub query: Arc<Query>,
    pub spec: datacache_crds::Table,
    pub table: Arc<Table>,
}

/// Some row groups of one chosen file, each with its rows.
#[derive(Clone)]
pub struct Piece {
    /// The file's place among the choices.
    pub choice: usize,
    pub file: Arc<DataFile>,
    pub groups: Vec<(usize, u64)>,
}

/// Cuts the files into runs of about equal rows, one for each thread. At most one file is split between two runs.
pub fn divide<'a>(
    choices: impl Iterator<Item = (usize, &'a Choice)> + Clone,
    threads: usize,
) -> Vec<Vec<Piece>> {
    let all: u64 = choices
        .clone()
        .flat_map(|(_, choice)| &choice.groups)
        .map(|&(_, rows)| rows)
        .sum();
    let (mut runs, mut before) = (vec![Vec::<Piece>::new(); threads], 0);
    for (choice, Choice { file, groups, .. }) in choices {
        for &(group, rows) in groups {
            let run = &mut runs
                [(u128::from(before + rows / 2) * threads as u128 / u128::from(all + 1)) as usize];
            match run.last_mut().filter(|piece| piece.choice == choice) {
                Some(piece) => piece.groups.push((group, rows)),
                None => run.push(Piece {
                    choice,
                    file: file.clone(),
                    groups: vec![(group, rows)],
                }),
            }
            before += rows;
        }
    }
    runs.retain(|run| !run.is_empty());
    runs
}

pub struct Scan {
    reader: Arc<Reader>,
    filters: Vec<Expr>,
    /// The first so many of the reader's columns. The rest are for the filters.
    output: usize,
    pub choices: Vec<Choice>,
    /// How many row groups a thread should have on their way.
    pub ahead: usize,
}

impl Source {
    /// `filters` name columns without a table.
    pub async fn prepare(&self, projection: Option<&Vec<usize>>, filters: &[Expr]) -> Result<Scan> {
        let table = &self.table;
        let mut columns = projection
            .cloned()
            .unwrap_or_else(|| (0..table.columns.len()).collect());
        let output = columns.len();
        for column in filters.iter().flat_map(Expr::column_refs) {
            let at = table.schema.index_of(&column.name)?;
            columns.extend((!columns.contains(&at)).then_some(at));
        }
        let choices = select::choose(self, filters).await?;
        let (populate, why) = self.population(&columns, &choices);
        let fills = if populate == Populate::Never {
            "not filled"
        } else {
            "filled"
        };
        self.query
            .profile
            .lock()
            .block_cache
            .push(format!("{fills} by {}: {why}", self.spec.name));
        let (bytes, groups) = choices.iter().fold((0, 0), |(bytes, groups), it| {
            (bytes + it.file.file.size, groups + it.groups.len() as u64)
        });
        let group_bytes = bytes / groups.max(1) * columns.len() as u64 / table.columns.len() as u64;
        let schema = Arc::new(table.schema.project(&columns)?);
        let s3 = self.query.terms.s3.with_populate(populate.header());
        let reader = Reader {
            source: self.clone(),
            s3,
            columns,
            schema,
            filters: filters.to_vec(),
        };
        let ahead = (AHEAD_BYTES / group_bytes.max(1)).clamp(2, MAX_AHEAD) as usize;
        Ok(Scan {
            reader: reader.into(),
            filters: filters.to_vec(),
            output,
            choices,
            ahead,
        })
    }

    /// What to ask of the agent, and why.
    fn population(&self, columns: &[usize], choices: &[Choice]) -> (Populate, String) {
        let (terms, table) = (&self.query.terms, &self.table);
        let setting = terms
            .populate
            .max(terms.s3.caller.spec.populate)
            .max(self.spec.populate);
        let all: HashSet<_> = table.files.iter().map(|file| &file.partition).collect();
        let read: HashSet<_> = choices
            .iter()
            .map(|choice| &choice.file.partition)
            .collect();
        let stored: Vec<_> = (0..table.columns.len())
            .filter(|&at| table.files.iter().any(|it| it.constant(at).is_none()))
            .collect();
        match setting {
            Populate::Auto if all.len() > 1 && read.len() == all.len() => (
                Populate::Never,
                format!("it scans all {} partitions", all.len()),
            ),
            Populate::Auto if stored.len() > 1 && stored.iter().all(|at| columns.contains(at)) => (
                Populate::Never,
                format!("it scans all {} columns", stored.len()),
            ),
            Populate::Auto => (
                setting,
                format!(
                    "it scans {} of {} partitions, and {} of {} columns",
                    read.len(),
                    all.len(),
                    columns.len(),
                    table.columns.len()
                ),
            ),
            _ => (setting, format!("populate is {setting:?}")),
        }
    }
}

impl Scan {
    /// The filtered rows, with one partition for each of `partitions`.
    pub fn plan(
        &self,
        partitions: Vec<Vec<Piece>>,
        ahead: usize,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (reader, source) = (self.reader.clone(), &self.reader.source);
        let rows = partitions
            .iter()
            .flatten()
            .flat_map(|piece| &piece.groups)
            .map(|&(_, rows)| rows)
            .sum();
        let files = partitions
            .iter()
            .flatten()
            .map(|piece| piece.choice)
            .collect::<HashSet<_>>()
            .len() as u64;
        source.query.count(
            |it| &mut it.scan,
            QueryStage {
                files,
                ..QueryStage::default()
            },
        );
        let title = format!(
            "Scan: {}, {files} of {} files",
            source.spec.name,
            source.table.files.len()
        );
        let leaf = Leaf::plan(
            title,
            reader.schema.clone(),
            partitions.len(),
            rows,
            move |partition, context| {
                let pieces = partitions.get(partition).into_iter().flatten();
                let groups: Vec<_> = pieces
                    .flat_map(|piece| {
                        piece
                            .groups
                            .iter()
                            .map(|&(group, _)| (piece.file.clone(), group))
                    })
                    .collect();
                let reader = reader.clone();
                let fetched = stream::iter(groups)
                    .map(move |(file, group)| reader.clone().fetch(file, group, context.clone()));
                fetched
                    .buffered(ahead)
                    .map_ok(stream::iter)
                    .try_flatten()
                    .boxed()
            },
        );
        let Some(filter) = conjunction(self.filters.clone()) else {
            return Ok(leaf);
        };
        let filter = create_physical_expr(
            &filter,
            &leaf.schema().to_dfschema()?,
            source.query.state.execution_props(),
        )?;
        Ok(Arc::new(
            FilterExecBuilder::new(filter, leaf)
                .apply_projection(Some((0..self.output).collect()))?
                .build()?,
        ))
    }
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
        let needs_more = |it: &Expr| Ok(it.is_volatile_node() || crate::cache::reaches_outside(it));
        let support = |filter: &&Expr| {
            Ok(if filter.exists(needs_more)? {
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
        scan.plan(
            divide(scan.choices.iter().enumerate(), self.query.engine.threads),
            scan.ahead,
        )
    }
}
