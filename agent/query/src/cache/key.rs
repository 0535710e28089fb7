//! The digest of an aggregation, in a form that rewording does not change.
//!
//! Invariant: two aggregations with the same digest, and the same filters open in a file, make the
//! same partial result of that file. Whatever is not known to keep this true is not cached.

use std::collections::HashMap;

use datafusion::{
    common::{DFSchema, JoinType},
    datasource::source_as_provider,
    logical_expr::{Aggregate, Join, LogicalPlan, Operator, TableScan, utils::split_binary},
};

use super::rows::{INCOMPARABLE, Result, Rows, sorted};
use crate::{
    digest::{Digest, digest},
    scan::Source,
};

/// What identifies an aggregation in the cache, and what is needed to compute it file by file.
pub struct Key {
    /// The digest of everything but the scan's filters and files.
    pub digest: Digest,
    /// The digest of each of the scan's filters.
    pub filters: Vec<Digest>,
    /// The largest table, whose files' results are cached. Any others are dimensions.
    pub source: Source,
    pub scan: TableScan,
    /// The input to follow at each operator, from the aggregation's input down to that scan.
    pub path: Vec<usize>,
    /// The positions of the group keys, in the digest's order.
    pub groups: Vec<usize>,
    /// The positions of the aggregates, in the digest's order.
    pub aggregates: Vec<usize>,
}

impl Key {
    pub fn of(aggregate: &Aggregate) -> Result<Self> {
        let largest = LargestScan::below(&aggregate.input).ok_or("it reads no table")?;
        let mut walk = Walk::default();
        let rows = walk.rows(&aggregate.input, Some(&largest.path))?;
        let groups = rows.expressions(&aggregate.group_expr, aggregate.input.schema())?;
        let aggregates = rows.expressions(&aggregate.aggr_expr, aggregate.input.schema())?;
        Ok(Self {
            digest: digest((
                rows.digest(),
                sorted(groups.clone()),
                sorted(aggregates.clone()),
            )),
            filters: walk.filters,
            source: largest.source,
            scan: largest.scan.clone(),
            path: largest.path,
            groups: sorted_positions(&groups),
            aggregates: sorted_positions(&aggregates),
        })
    }
}

fn sorted_positions(digests: &[Digest]) -> Vec<usize> {
    let mut positions: Vec<_> = (0..digests.len()).collect();
    positions.sort_by_key(|&position| digests[position]);
    positions
}

fn source_of(scan: &TableScan) -> Option<Source> {
    let provider = source_as_provider(&scan.source).ok()?;
    provider.downcast_ref::<Source>().cloned()
}

/// The scan of the table with the most bytes, and the path down to it.
struct LargestScan<'a> {
    source: Source,
    scan: &'a TableScan,
    path: Vec<usize>,
}

impl<'a> LargestScan<'a> {
    fn below(plan: &'a LogicalPlan) -> Option<Self> {
        if let LogicalPlan::TableScan(scan) = plan {
            return Some(Self {
                source: source_of(scan)?,
                scan,
                path: Vec::new(),
            });
        }
        let (side, mut largest) = plan
            .inputs()
            .into_iter()
            .enumerate()
            .filter_map(|(side, input)| Some((side, Self::below(input)?)))
            .max_by_key(|(_, found)| (found.source.table.bytes, found.source.table.identity))?;
        largest.path.insert(0, side);
        Some(largest)
    }
}

/// A walk down a plan, which describes the rows of each node.
#[derive(Default)]
struct Walk {
    /// How often each relation has been met, so that the two sides of a self-join stay apart.
    seen: HashMap<Digest, usize>,
    /// The filters of the largest table's scan.
    filters: Vec<Digest>,
}

impl Walk {
    /// Describes the rows of `plan`. `path` leads on to the largest table, if that is below.
    fn rows(&mut self, plan: &LogicalPlan, path: Option<&[usize]>) -> Result<Rows> {
        let rest = path.and_then(|path| path.get(1..));
        match plan {
            LogicalPlan::TableScan(scan) => self.scan(scan, path.is_some()),
            LogicalPlan::SubqueryAlias(alias) => self.rows(&alias.input, rest),
            LogicalPlan::Projection(projection) => {
                let mut rows = self.rows(&projection.input, rest)?;
                rows.columns = rows.expressions(&projection.expr, projection.input.schema())?;
                Ok(rows)
            }
            LogicalPlan::Filter(filter) => {
                let mut rows = self.rows(&filter.input, rest)?;
                let terms = split_binary(&filter.predicate, Operator::And);
                let conditions = rows.expressions(terms, filter.input.schema())?;
                rows.conditions.extend(conditions);
                Ok(rows)
            }
            LogicalPlan::Join(join) => self.join(join, path),
            LogicalPlan::Aggregate(_) if path.is_some() => Err("it runs on the result of another"),
            LogicalPlan::Aggregate(aggregate) if !has_grouping_sets(aggregate) => {
                self.dimension_aggregate(aggregate)
            }
            _ => Err("something other than filters, projections and joins \
                      lies between it and its tables"),
        }
    }

    /// Describes a new relation with these columns. `kind` says what it is made from.
    fn relation(&mut self, kind: Digest, columns: impl Iterator<Item = Digest>) -> Rows {
        let times_seen = self.seen.entry(kind).or_default();
        let relation = digest((kind, *times_seen));
        *times_seen += 1;
        Rows {
            relations: vec![relation],
            conditions: Vec::new(),
            columns: columns
                .map(|column| digest(("column", relation, column)))
                .collect(),
        }
    }

    fn dimension_aggregate(&mut self, aggregate: &Aggregate) -> Result<Rows> {
        let rows = self.rows(&aggregate.input, None)?;
        let groups = rows.expressions(&aggregate.group_expr, aggregate.input.schema())?;
        let aggregates = rows.expressions(&aggregate.aggr_expr, aggregate.input.schema())?;
        let kind = digest(("aggregate", rows.digest(), sorted(groups.clone())));
        Ok(self.relation(kind, groups.into_iter().chain(aggregates)))
    }

    fn scan(&mut self, scan: &TableScan, is_largest: bool) -> Result<Rows> {
        let table = match source_of(scan) {
            Some(source) if scan.fetch.is_none() => source.table,
            _ => return Err("a limit cuts its scan short"),
        };
        // The largest table's files and filters are left out, because each file has its own entry.
        let identity = (!is_largest).then_some(table.identity);
        let mut rows = self.relation(
            digest(("table", identity)),
            table.columns.iter().map(digest),
        );
        let schema = DFSchema::try_from_qualified_schema(scan.table_name.clone(), &table.schema)
            .map_err(|_| INCOMPARABLE)?;
        let filters = rows.expressions(&scan.filters, &schema)?;
        if is_largest {
            self.filters = filters;
        } else {
            rows.conditions = filters;
        }
        if let Some(projection) = &scan.projection {
            rows.columns = projection
                .iter()
                .map(|&index| rows.columns[index])
                .collect();
        }
        Ok(rows)
    }

    fn join(&mut self, join: &Join, path: Option<&[usize]>) -> Result<Rows> {
        use JoinType::*;
        let largest_side = path.and_then(|path| path.first().copied());
        check_join(join, largest_side)?;
        let path_below = |side| {
            path.filter(|_| largest_side == Some(side))
                .map(|path| &path[1..])
        };
        let left = self.rows(&join.left, path_below(0))?;
        let right = self.rows(&join.right, path_below(1))?;
        let both = Rows {
            columns: [&left.columns[..], &right.columns].concat(),
            ..Rows::default()
        };
        let schema = join
            .left
            .schema()
            .join(join.right.schema())
            .map_err(|_| INCOMPARABLE)?;
        let terms = join
            .filter
            .iter()
            .flat_map(|filter| split_binary(filter, Operator::And));
        let mut on = both.expressions(terms, &schema)?;
        for (left_key, right_key) in &join.on {
            let keys = vec![
                left.expression(left_key, join.left.schema())?,
                right.expression(right_key, join.right.schema())?,
            ];
            on.push(digest(("equal", join.null_equality, sorted(keys))));
        }
        if join.join_type == Inner {
            return Ok(Rows {
                relations: [left.relations, right.relations].concat(),
                conditions: [left.conditions, right.conditions, on].concat(),
                columns: both.columns,
            });
        }
        let kind = digest((
            "join",
            join.join_type,
            join.null_aware,
            left.digest(),
            right.digest(),
            sorted(on),
        ));
        let left_columns = left.columns.into_iter().map(|column| digest((0, column)));
        let right_columns = right.columns.into_iter().map(|column| digest((1, column)));
        Ok(match join.join_type {
            LeftSemi | LeftAnti => self.relation(kind, left_columns),
            RightSemi | RightAnti => self.relation(kind, right_columns),
            _ => self.relation(kind, left_columns.chain(right_columns)),
        })
    }
}

/// Grouping sets give an aggregation other columns than one for each of its expressions.
fn has_grouping_sets(aggregate: &Aggregate) -> bool {
    aggregate.group_expr.len() + aggregate.aggr_expr.len() != aggregate.schema.fields().len()
}

/// Refuses a join unless it joins each row of the largest table without regard to that table's
/// other rows.
fn check_join(join: &Join, largest_side: Option<usize>) -> Result<()> {
    use JoinType::*;
    if join.null_aware && largest_side.is_some() {
        return Err("it has NOT IN with a subquery");
    }
    match (join.join_type, largest_side) {
        (LeftMark | RightMark, _) => Err("it has a subquery under OR"),
        (Inner, _)
        | (_, None)
        | (Left | LeftSemi | LeftAnti, Some(0))
        | (Right | RightSemi | RightAnti, Some(1)) => Ok(()),
        _ => Err("its join keeps rows by whether any file of the largest table has a match"),
    }
}
