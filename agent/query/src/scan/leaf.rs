//! An operator whose partitions are streams of our own. The optimiser cannot see or change what is
//! behind it.

use std::{fmt, sync::Arc};

use datafusion::{
    arrow::{array::RecordBatch, datatypes::SchemaRef},
    common::{Statistics, stats::Precision},
    error::Result,
    execution::{SendableRecordBatchStream, TaskContext},
    physical_expr::EquivalenceProperties,
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
        coop::make_cooperative,
        execution_plan::{Boundedness, EmissionType, SchedulingType},
        stream::RecordBatchStreamAdapter,
    },
};
use futures::stream::BoxStream;

/// The batches of one partition.
pub type Batches = BoxStream<'static, Result<RecordBatch>>;

/// An operator without inputs, which calls `open` for the stream of each partition.
pub struct Leaf {
    title: String,
    properties: Arc<PlanProperties>,
    rows: u64,
    open: Box<dyn Fn(usize, Arc<TaskContext>) -> Batches + Send + Sync>,
}

impl Leaf {
    /// Builds the operator, with at least one partition. `rows` is an estimate.
    pub fn plan(
        title: String,
        schema: SchemaRef,
        partitions: usize,
        rows: u64,
        open: impl Fn(usize, Arc<TaskContext>) -> Batches + Send + Sync + 'static,
    ) -> Arc<dyn ExecutionPlan> {
        let partitioning = Partitioning::UnknownPartitioning(partitions.max(1));
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            partitioning,
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Arc::new(Self {
            title,
            properties: properties
                .with_scheduling_type(SchedulingType::Cooperative)
                .into(),
            rows,
            open: Box::new(open),
        })
    }
}

impl fmt::Debug for Leaf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.title)
    }
}

impl DisplayAs for Leaf {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.title)
    }
}

impl ExecutionPlan for Leaf {
    fn name(&self) -> &str {
        "Leaf"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let batches = (self.open)(partition, context);
        let stream = RecordBatchStreamAdapter::new(self.schema(), batches);
        Ok(make_cooperative(Box::pin(stream)))
    }

    fn partition_statistics(&self, partition: Option<usize>) -> Result<Arc<Statistics>> {
        let mut rows = self.rows as usize;
        if partition.is_some() {
            rows /= self.properties.partitioning.partition_count();
        }
        Ok(Statistics::new_unknown(&self.schema())
            .with_num_rows(Precision::Inexact(rows))
            .into())
    }
}
