//! A logical node that stands in for a part of a plan which we build ourselves.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use async_trait::async_trait;
use datafusion::{
    arrow::datatypes::SchemaRef,
    catalog::{Session, TableProvider},
    datasource::provider_as_source,
    error::Result,
    logical_expr::{Expr, LogicalPlan, TableScan, TableType},
};
use futures::future::BoxFuture;

use super::Plan;

/// Makes a node with the columns of `plan`, for which the physical planner takes whatever `build`
/// gives.
pub fn stand_in(
    plan: &LogicalPlan,
    build: impl Fn() -> BoxFuture<'static, Result<Plan>> + Send + Sync + 'static,
) -> LogicalPlan {
    // Each gets its own name, because scans compare by name, and DataFusion runs equal subqueries
    // only once.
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
