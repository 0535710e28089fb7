//! DataFusion, set up once.

use std::{sync::Arc, thread};

use datafusion::{
    error::Result,
    execution::{
        SessionState, SessionStateBuilder,
        disk_manager::{DiskManagerBuilder, DiskManagerMode},
        runtime_env::RuntimeEnvBuilder,
    },
    logical_expr::LogicalPlan,
    physical_plan::ExecutionPlan,
    physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner},
    prelude::SessionConfig,
};

/// Each thread of a query holds row groups and a hash table of its own.
const WORK_BYTES_PER_THREAD: u64 = 128 << 20;

/// DataFusion's sessions, which share one pool of memory.
pub struct Engine {
    pub state: SessionState,
    /// This session plans operators exactly as written, with no exchange between them, and with
    /// joins that build on their left.
    verbatim: SessionState,
    pub threads: usize,
}

impl Engine {
    pub fn new(work_bytes: u64) -> Result<Self> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads = cores.min((work_bytes / WORK_BYTES_PER_THREAD).max(1) as usize);
        let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_limit(work_bytes as usize, 1.0)
            .with_disk_manager_builder(no_disk)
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
        Ok(Self {
            state: builder(config).build(),
            verbatim,
            threads,
        })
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
    DefaultPhysicalPlanner::default()
        .create_physical_plan(plan, state)
        .await
}
