//! DataFusion, set up once.

use std::{path::Path, sync::Arc, thread};

use datafusion::{
    common::tree_node::{Transformed, TreeNode},
    error::Result,
    execution::{
        SessionState, SessionStateBuilder,
        disk_manager::{DiskManagerBuilder, DiskManagerMode},
        memory_pool::{GreedyMemoryPool, MemoryPool},
        runtime_env::RuntimeEnvBuilder,
    },
    logical_expr::LogicalPlan,
    physical_plan::{ExecutionPlan, coop::CooperativeExec},
    physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner},
    prelude::SessionConfig,
};

use crate::{pg_functions, pool::SpillingPool, settings::Budget};

/// Each thread of a query holds row groups and a hash table of its own.
const WORK_BYTES_PER_THREAD: u64 = 128 << 20;
/// Merging spilled files holds a few batches of each.
const FRUGAL_BATCH_ROWS: usize = 512;

/// DataFusion's sessions, which share one pool of memory.
pub struct Engine {
    plain: SessionState,
    postgres: SessionState,
    /// This session plans operators exactly as written, with no exchange between them, and with
    /// joins that build on their left.
    verbatim: SessionState,
    pub threads: usize,
    pub can_spill: bool,
}

impl Engine {
    pub fn new(budget: Budget, spill_directory: Option<&Path>) -> Result<Self> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads = cores.min((budget.work / WORK_BYTES_PER_THREAD).max(1) as usize);
        let spill_directory = spill_directory.filter(|_| budget.spill > 0);
        let disk = match spill_directory {
            Some(directory) => DiskManagerBuilder::default()
                .with_mode(DiskManagerMode::Directories(vec![directory.into()]))
                .with_max_temp_directory_size(budget.spill),
            None => DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled),
        };
        let pool: Arc<dyn MemoryPool> = match spill_directory {
            Some(_) => Arc::new(SpillingPool::new(budget.work as usize)),
            None => Arc::new(GreedyMemoryPool::new(budget.work as usize)),
        };
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(pool)
            .with_disk_manager_builder(disk)
            .build_arc()?;
        let mut config = SessionConfig::new().with_target_partitions(threads);
        let options = config.options_mut();
        options.execution.enable_recursive_ctes = false;
        // A plan that stands in for a part of a query may be surer than that part was that a column
        // has no NULL.
        options.execution.skip_physical_aggregate_schema_check = true;
        // No scan here would take a dynamic filter.
        options.optimizer.enable_dynamic_filter_pushdown = false;
        options.optimizer.enable_join_dynamic_filter_pushdown = false;
        options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        options.sql_parser.collect_spans = true;
        options.sql_parser.parse_float_as_decimal = true;
        let builder = |config| {
            SessionStateBuilder::new()
                .with_config(config)
                .with_runtime_env(runtime.clone())
                .with_default_features()
        };
        let mut verbatim = builder(config.clone().with_repartition_joins(false))
            .with_physical_optimizer_rules(Vec::new())
            .build();
        verbatim.mark_start_execution();
        let mut zoned = config.clone();
        // Without this, now() and TIMESTAMPTZ would have no zone.
        zoned.options_mut().execution.time_zone = Some("+00:00".into());
        let mut postgres = builder(zoned);
        let functions = postgres.scalar_functions().get_or_insert_default();
        functions.extend(pg_functions::all().map(Arc::new));
        Ok(Self {
            plain: builder(config).build(),
            postgres: postgres.build(),
            verbatim,
            threads,
            can_spill: spill_directory.is_some(),
        })
    }

    /// Makes the session of one query, for which it is now.
    pub fn session(&self, is_postgres: bool, is_frugal: bool) -> SessionState {
        let mut state = if is_postgres {
            self.postgres.clone()
        } else {
            self.plain.clone()
        };
        if is_frugal {
            let options = state.config_mut().options_mut();
            options.execution.batch_size = FRUGAL_BATCH_ROWS;
            options.optimizer.prefer_hash_join = false;
            // Each partition has sorts of its own, but with only one DataFusion hashes all the same.
            options.execution.target_partitions = 2;
        }
        state.mark_start_execution();
        state
    }

    pub async fn plan_verbatim(&self, plan: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        physical_plan(plan, &self.verbatim).await
    }
}

/// Makes the physical plan of a logical one that is optimised already.
pub async fn physical_plan(
    plan: &LogicalPlan,
    state: &SessionState,
) -> Result<Arc<dyn ExecutionPlan>> {
    let planner = DefaultPhysicalPlanner::default();
    let physical = planner.create_physical_plan(plan, state).await?;
    Ok(physical.transform_up(yield_after_join)?.data)
}

/// A join can make batches for hours from one that it has read. Unless it yields its thread between
/// them, its query cannot be ended and others cannot run.
fn yield_after_join(node: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    Ok(match node.name().ends_with("JoinExec") {
        true => Transformed::yes(Arc::new(CooperativeExec::new(node))),
        false => Transformed::no(node),
    })
}
