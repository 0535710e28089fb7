//! The query cache. An aggregation over a scan becomes a merge of one partial result for each file, which is looked up
//! or computed.

mod key;
mod partials;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use async_trait::async_trait;
use datacache_crds::admin::QueryCacheStat;
use datafusion::{
    arrow::{array::RecordBatch, datatypes::SchemaRef},
    catalog::{Session, TableProvider},
    common::{
        JoinType, internal_datafusion_err,
        tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    },
    datasource::provider_as_source,
    error::Result,
    logical_expr::{
        Aggregate, Expr, Join, LogicalPlan, Projection, TableScan, TableType,
        expr_rewriter::unnormalize_cols,
    },
    physical_plan::{
        ExecutionPlan,
        aggregates::{AggregateExec, AggregateMode},
        coalesce_partitions::CoalescePartitionsExec,
        empty::EmptyExec,
    },
};
use futures::{
    FutureExt,
    future::{self, BoxFuture},
};
use key::Key;
pub use key::reaches_outside;
use partials::Partials;
pub use partials::compact;

use crate::{digest::Digest, engine, lru::Lru, query::Query};

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Default)]
pub struct Results {
    pub entries: Lru<Digest, Arc<[RecordBatch]>>,
    lookups: AtomicU64,
    hits: AtomicU64,
}

impl Results {
    pub fn stat(&self) -> QueryCacheStat {
        let (usage, capacity) = self.entries.usage();
        QueryCacheStat::new(
            usage,
            capacity,
            self.lookups.load(Relaxed),
            self.hits.load(Relaxed),
        )
    }
}

/// Replaces each aggregation that can be cached, and notes why the others are not.
pub fn rewrite(query: &Arc<Query>, plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_down_with_subqueries(|node| {
        let LogicalPlan::Aggregate(aggregate) = &node else {
            return Ok(Transformed::no(node));
        };
        match Key::of(aggregate) {
            Ok(key) => {
                query.uses_cache.store(true, Relaxed);
                let (query, aggregate, key) = (query.clone(), aggregate.clone(), Arc::new(key));
                let replaced = stand_in(&node, move || {
                    merge(query.clone(), aggregate.clone(), key.clone()).boxed()
                });
                Ok(Transformed::new(replaced, true, TreeNodeRecursion::Jump))
            }
            Err(why) => {
                query
                    .profile
                    .lock()
                    .query_cache
                    .push(format!("not used for an aggregation: {why}"));
                Ok(Transformed::no(node))
            }
        }
    });
    Ok(rewritten?.data)
}

/// The final aggregation, over each file's partial one.
async fn merge(query: Arc<Query>, aggregate: Aggregate, key: Arc<Key>) -> Result<Plan> {
    let TableScan {
        projection,
        filters,
        ..
    } = &key.scan;
    let scan = key
        .source
        .prepare(
            projection.as_ref(),
            &unnormalize_cols(filters.iter().cloned()),
        )
        .await?;
    let partials = Partials::look_up(&query, &key, &scan);
    // Each piece is a partition, from the scan up to the partial aggregation, so no two files' rows ever meet there.
    let rows = scan.plan(
        partials.pieces().map(|piece| vec![piece.clone()]).collect(),
        partials.groups_ahead(),
    )?;
    let input = Spine {
        query: &query,
        rows,
        needs_dimensions: partials.pieces().next().is_some(),
    }
    .rebuild(&aggregate.input, &key.path)?;

    // In the key's order, so that queries which list the same things differently have the same partial results.
    let pick = |all: &[Expr], order: &[usize]| order.iter().map(|&at| all[at].clone()).collect();
    let sorted = Aggregate::try_new(
        input.into(),
        pick(&aggregate.group_expr, &key.groups),
        pick(&aggregate.aggr_expr, &key.aggregates),
    )?;
    let (keys, mut columns) = (aggregate.group_expr_len()?, sorted.schema.columns());
    let sorted_columns = columns.clone();
    let moved_keys = key.groups.iter().enumerate().map(|(now, &was)| (now, was));
    let moved = moved_keys.chain(
        key.aggregates
            .iter()
            .enumerate()
            .map(|(now, &was)| (keys + now, keys + was)),
    );
    moved.for_each(|(now, was)| columns[was] = sorted_columns[now].clone());
    let named = columns
        .into_iter()
        .zip(aggregate.schema.iter())
        .map(|(column, (table, field))| {
            Expr::Column(column).alias_qualified(table.cloned(), field.name())
        });
    let whole = LogicalPlan::Projection(Projection::try_new(
        named.collect(),
        LogicalPlan::Aggregate(sorted).into(),
    )?);

    let (planned, mut partials) = (query.engine.plan_verbatim(&whole).await?, Some(partials));
    // Even from no rows, the partial aggregation makes a ROLLUP's total.
    if scan.choices.is_empty() {
        return Ok(planned);
    }
    let merged = planned.transform_down(|node| {
        let is_partial = node
            .downcast_ref::<AggregateExec>()
            .is_some_and(|it| *it.mode() == AggregateMode::Partial);
        Ok(match partials.take_if(|_| is_partial) {
            Some(partials) => Transformed::new(partials.plan(node)?, true, TreeNodeRecursion::Jump),
            None => Transformed::no(node),
        })
    })?;
    merged
        .transformed
        .then_some(merged.data)
        .ok_or_else(|| internal_datafusion_err!("an aggregation has no partial step"))
}

/// The operators between an aggregation and the scan of its largest table.
struct Spine<'a> {
    query: &'a Arc<Query>,
    rows: Plan,
    needs_dimensions: bool,
}

impl Spine<'_> {
    /// With `rows` for the scan, and every join turned to build on its other side, once for all files.
    fn rebuild(&self, plan: &LogicalPlan, path: &[usize]) -> Result<LogicalPlan> {
        let Some((&side, rest)) = path.split_first() else {
            let rows = self.rows.clone();
            return Ok(stand_in(plan, move || future::ok(rows.clone()).boxed()));
        };
        let below = self.rebuild(plan.inputs()[side], rest)?;
        let LogicalPlan::Join(join) = plan else {
            return Ok(plan
                .clone()
                .map_children(|_| Ok(Transformed::yes(below.clone())))?
                .data);
        };
        let (on, kind): (_, JoinType) = match side {
            0 => (
                join.on
                    .iter()
                    .map(|(left, right)| (right.clone(), left.clone()))
                    .collect(),
                join.join_type.swap(),
            ),
            _ => (join.on.clone(), join.join_type),
        };
        let dimension = self.dimension(plan.inputs()[1 - side]).into();
        let turned = Join::try_new(
            dimension,
            below.into(),
            on,
            join.filter.clone(),
            kind,
            join.join_constraint,
            join.null_equality,
            false,
        )?;
        let columns = join
            .schema
            .columns()
            .into_iter()
            .map(Expr::Column)
            .collect();
        Ok(LogicalPlan::Projection(Projection::try_new(
            columns,
            LogicalPlan::Join(turned).into(),
        )?))
    }

    fn dimension(&self, plan: &LogicalPlan) -> LogicalPlan {
        let (query, own, is_needed) = (self.query.clone(), plan.clone(), self.needs_dimensions);
        stand_in(plan, move || {
            let (query, plan) = (query.clone(), own.clone());
            async move {
                if !is_needed {
                    return Ok(Arc::new(EmptyExec::new(plan.schema().inner().clone())) as Plan);
                }
                Ok(Arc::new(CoalescePartitionsExec::new(
                    engine::physical(&rewrite(&query, plan)?, &query.state).await?,
                )) as Plan)
            }
            .boxed()
        })
    }
}

/// A node with the columns of `plan`, for which the physical planner takes whatever `build` gives.
fn stand_in(
    plan: &LogicalPlan,
    build: impl Fn() -> BoxFuture<'static, Result<Plan>> + Send + Sync + 'static,
) -> LogicalPlan {
    // Scans compare by name, and DataFusion runs subqueries that are equal only once.
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let source = provider_as_source(Arc::new(StandIn {
        schema: plan.schema().inner().clone(),
        build: Box::new(build),
    }));
    let projected_schema = plan.schema().clone();
    LogicalPlan::TableScan(TableScan {
        table_name: format!("planned_{}", COUNT.fetch_add(1, Relaxed)).into(),
        source,
        projection: None,
        projected_schema,
        filters: Vec::new(),
        fetch: None,
    })
}

struct StandIn {
    schema: SchemaRef,
    build: Box<dyn Fn() -> BoxFuture<'static, Result<Plan>> + Send + Sync>,
}

impl fmt::Debug for StandIn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("StandIn")
    }
}

#[async_trait]
impl TableProvider for StandIn {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        (self.build)().await
    }
}
