//! The query cache. An aggregation over a scan becomes a merge of one partial result for each file,
//! which is looked up or computed.

mod key;
mod partials;
mod rows;
mod stand_in;

use std::sync::{Arc, atomic::Ordering::Relaxed};

use datafusion::{
    common::{
        internal_err,
        tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    },
    error::Result,
    logical_expr::{
        Aggregate, Expr, Join, LogicalPlan, Projection, expr_rewriter::unnormalize_cols,
    },
    physical_plan::{
        ExecutionPlan,
        aggregates::{AggregateExec, AggregateMode},
        coalesce_partitions::CoalescePartitionsExec,
        empty::EmptyExec,
    },
};
use futures::{FutureExt, future};
use key::Key;
use partials::Partials;
use stand_in::stand_in;

use crate::{context::QueryContext, engine};

type Plan = Arc<dyn ExecutionPlan>;

/// Replaces each aggregation that can be cached, and notes why the others are not.
pub fn rewrite(query: &Arc<QueryContext>, plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_down_with_subqueries(|node| {
        let LogicalPlan::Aggregate(aggregate) = &node else {
            return Ok(Transformed::no(node));
        };
        let key = match Key::of(aggregate) {
            Ok(key) => Arc::new(key),
            Err(reason) => {
                query.note_query_cache(format!("not used for an aggregation: {reason}"));
                return Ok(Transformed::no(node));
            }
        };
        query.uses_cache.store(true, Relaxed);
        let query = query.clone();
        let aggregate = aggregate.clone();
        let replaced = stand_in(&node, move || {
            plan_merge(query.clone(), aggregate.clone(), key.clone()).boxed()
        });
        Ok(Transformed::new(replaced, true, TreeNodeRecursion::Jump))
    });
    Ok(rewritten?.data)
}

/// Plans the final aggregation, over each file's partial one.
async fn plan_merge(query: Arc<QueryContext>, aggregate: Aggregate, key: Arc<Key>) -> Result<Plan> {
    let filters = unnormalize_cols(key.scan.filters.iter().cloned());
    let scan = key
        .source
        .prepare(key.scan.projection.as_ref(), &filters)
        .await?;
    let partials = Partials::look_up(&query, &key, &scan);
    // Each piece is a partition, from the scan up to the partial aggregation, so no two files' rows
    // ever meet there.
    let partitions = partials.pieces().map(|piece| vec![piece.clone()]).collect();
    let spine = Spine {
        query: &query,
        rows: scan.plan(partitions, partials.groups_ahead_per_piece())?,
        needs_dimensions: partials.pieces().next().is_some(),
    };
    let input = spine.rebuild(&aggregate.input, &key.path)?;
    let logical = in_key_order(&aggregate, &key, input)?;
    let physical = query.engine.plan_verbatim(&logical).await?;
    // Even from no rows, the partial aggregation makes a ROLLUP's total.
    if scan.files.is_empty() {
        return Ok(physical);
    }
    replace_partial_step(physical, partials)
}

/// Aggregates `input` with the expressions in the key's order, and then restores the query's own
/// order and names. Queries that list the same things differently so have the same partial results.
fn in_key_order(aggregate: &Aggregate, key: &Key, input: LogicalPlan) -> Result<LogicalPlan> {
    let reorder = |expressions: &[Expr], order: &[usize]| {
        order
            .iter()
            .map(|&index| expressions[index].clone())
            .collect()
    };
    let sorted = Aggregate::try_new(
        input.into(),
        reorder(&aggregate.group_expr, &key.groups),
        reorder(&aggregate.aggr_expr, &key.aggregates),
    )?;
    let first_aggregate = aggregate.group_expr_len()?;
    let sorted_columns = sorted.schema.columns();
    let mut columns = sorted_columns.clone();
    for (now, was) in key.groups.iter().enumerate() {
        columns[*was] = sorted_columns[now].clone();
    }
    for (now, was) in key.aggregates.iter().enumerate() {
        columns[first_aggregate + was] = sorted_columns[first_aggregate + now].clone();
    }
    let named = columns
        .into_iter()
        .zip(aggregate.schema.iter())
        .map(|(column, (table, field))| {
            Expr::Column(column).alias_qualified(table.cloned(), field.name())
        })
        .collect();
    project(named, LogicalPlan::Aggregate(sorted))
}

/// Puts `partials` in the place of the topmost partial aggregation.
fn replace_partial_step(plan: Plan, partials: Partials) -> Result<Plan> {
    let mut unplaced = Some(partials);
    let merged = plan.transform_down(|node| {
        let is_partial = node
            .downcast_ref::<AggregateExec>()
            .is_some_and(|aggregate| *aggregate.mode() == AggregateMode::Partial);
        if is_partial && let Some(partials) = unplaced.take() {
            let replaced = partials.plan(node)?;
            return Ok(Transformed::new(replaced, true, TreeNodeRecursion::Jump));
        }
        Ok(Transformed::no(node))
    })?;
    if !merged.transformed {
        return internal_err!("an aggregation has no partial step");
    }
    Ok(merged.data)
}

fn project(columns: Vec<Expr>, input: LogicalPlan) -> Result<LogicalPlan> {
    Projection::try_new(columns, input.into()).map(LogicalPlan::Projection)
}

/// Rebuilds the operators between an aggregation and the scan of its largest table.
struct Spine<'a> {
    query: &'a Arc<QueryContext>,
    /// The plan that takes the place of the scan.
    rows: Plan,
    /// The other sides of joins need not be read when every file's result is cached.
    needs_dimensions: bool,
}

impl Spine<'_> {
    /// Puts `rows` in the place of the scan, and turns every join to build on its other side, once
    /// for all files.
    fn rebuild(&self, plan: &LogicalPlan, path: &[usize]) -> Result<LogicalPlan> {
        let Some((&side, rest)) = path.split_first() else {
            let rows = self.rows.clone();
            return Ok(stand_in(plan, move || future::ok(rows.clone()).boxed()));
        };
        let below = self.rebuild(plan.inputs()[side], rest)?;
        let LogicalPlan::Join(join) = plan else {
            let rebuilt = plan
                .clone()
                .map_children(|_| Ok(Transformed::yes(below.clone())))?;
            return Ok(rebuilt.data);
        };
        let mut on = join.on.clone();
        let mut join_type = join.join_type;
        if side == 0 {
            on = on.into_iter().map(|(left, right)| (right, left)).collect();
            join_type = join_type.swap();
        }
        let dimension = self.dimension(plan.inputs()[1 - side]);
        let turned = Join::try_new(
            dimension.into(),
            below.into(),
            on,
            join.filter.clone(),
            join_type,
            join.join_constraint,
            join.null_equality,
            false,
        )?;
        let columns = join.schema.columns().into_iter().map(Expr::Column);
        project(columns.collect(), LogicalPlan::Join(turned))
    }

    /// Stands in for the side of a join that it builds on, which is planned like a query of its
    /// own.
    fn dimension(&self, plan: &LogicalPlan) -> LogicalPlan {
        if !self.needs_dimensions {
            let schema = plan.schema().inner().clone();
            return stand_in(plan, move || {
                future::ok(Arc::new(EmptyExec::new(schema.clone())) as Plan).boxed()
            });
        }
        let query = self.query.clone();
        let dimension = plan.clone();
        stand_in(plan, move || {
            plan_dimension(query.clone(), dimension.clone()).boxed()
        })
    }
}

async fn plan_dimension(query: Arc<QueryContext>, plan: LogicalPlan) -> Result<Plan> {
    let rewritten = rewrite(&query, plan)?;
    let physical = engine::physical_plan(&rewritten, query.state()).await?;
    Ok(Arc::new(CoalescePartitionsExec::new(physical)))
}
