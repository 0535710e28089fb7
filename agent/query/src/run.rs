//! One attempt at one query, from its parsed text to a stream of batches.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, RecordBatch, StringArray},
        datatypes::{DataType, Field, Schema, SchemaRef},
        error::ArrowError,
    },
    common::tree_node::{TreeNode, TreeNodeRecursion},
    error::DataFusionError,
    execution::SendableRecordBatchStream,
    logical_expr::{Expr, LogicalPlan},
    physical_plan::{
        EmptyRecordBatchStream, display::DisplayableExecutionPlan, execute_stream,
        memory::MemoryStream,
    },
};
use futures::TryStreamExt;

use crate::{
    answers, cache,
    context::QueryContext,
    engine,
    failure::Failure,
    open::Opened,
    sql::{self, Mode, Parsed},
    table::Catalog,
};

/// The columns of EXPLAIN's result, which are both text.
pub const EXPLANATION_COLUMNS: [&str; 2] = ["plan_type", "plan"];

/// Plans the query and starts it. For EXPLAIN, the stream holds the explanation.
pub async fn start(
    query: &Arc<QueryContext>,
    catalog: &Catalog,
    parsed: &Parsed,
) -> Result<SendableRecordBatchStream, Failure> {
    let opened = Opened::of(query, catalog, parsed).await?;
    let answer_key = answers::key(query, parsed, &opened);
    if let Some(key) = &answer_key
        && let Some(answer) = answers::repeat(query, key)?
    {
        return Ok(answer);
    }
    let tables = opened.into_sources();
    if query.mode == Mode::Parameters {
        let plan = parsed.plan_as_written(query.state(), tables);
        return Ok(no_rows(parameters(plan.ok())));
    }
    let planned = parsed.plan(query.state(), tables)?;
    if query.mode == Mode::Columns {
        return Ok(no_rows(planned.schema().inner().clone()));
    }
    let batches = run(query, &planned).await?;
    Ok(match answer_key {
        Some(key) if answers::is_worth_keeping(&planned)? => {
            answers::record(query.clone(), key, batches)
        }
        _ => batches,
    })
}

fn no_rows(schema: SchemaRef) -> SendableRecordBatchStream {
    Box::pin(EmptyRecordBatchStream::new(schema))
}

/// Describes the parameters whose types follow from a plan, as columns that are named after them.
fn parameters(plan: Option<LogicalPlan>) -> SchemaRef {
    let types = plan.and_then(|plan| {
        let mut types = plan.get_parameter_types().ok()?;
        let mut note_cast = |part: &Expr| {
            if let Expr::Cast(cast) = part
                && let Expr::Placeholder(parameter) = &*cast.expr
            {
                types.insert(parameter.id.clone(), Some(cast.field.data_type().clone()));
            }
            Ok(TreeNodeRecursion::Continue)
        };
        plan.apply_with_subqueries(|node| {
            node.apply_expressions(|root| root.apply(&mut note_cast))
        })
        .ok()?;
        Some(types)
    });
    let fields: Vec<_> = (types.into_iter().flatten())
        .map(|(name, found)| Field::new(name, found.unwrap_or(DataType::Null), true))
        .collect();
    Schema::new(fields).into()
}

async fn run(
    query: &Arc<QueryContext>,
    planned: &LogicalPlan,
) -> Result<SendableRecordBatchStream, Failure> {
    let optimised = query.state().optimize(planned)?;
    let volatile = sql::volatile_function(&optimised)?
        .map(|name| format!("{name}() may give another value each time"));
    let plan = match query.options.bypass.map(String::from).or(volatile) {
        None => cache::rewrite(query, optimised.clone())?,
        Some(reason) => {
            query.note_query_cache(format!("not used: {reason}"));
            optimised.clone()
        }
    };
    let physical = engine::physical_plan(&plan, query.state()).await?;
    if query.profile.lock().query_cache.is_empty() {
        query.note_query_cache("not used: the query has no aggregation over a table".into());
    }

    let execute = || execute_stream(physical.clone(), query.state().task_ctx());
    let shown = match query.mode {
        Mode::Explain => DisplayableExecutionPlan::new(&*physical),
        Mode::Analyze => {
            let mut batches = execute()?;
            while batches.try_next().await?.is_some() {}
            DisplayableExecutionPlan::with_metrics(&*physical)
        }
        _ => return Ok(execute()?),
    };
    let batch = explanation(query, &optimised, &shown).map_err(DataFusionError::from)?;
    let schema = batch.schema();
    Ok(Box::pin(MemoryStream::try_new(vec![batch], schema, None)?))
}

/// Builds the rows of EXPLAIN: the decisions about each cache, and then the two plans.
fn explanation(
    query: &QueryContext,
    logical: &LogicalPlan,
    physical: &DisplayableExecutionPlan,
) -> Result<RecordBatch, ArrowError> {
    let plans = [
        ("logical_plan", logical.display_indent().to_string()),
        ("physical_plan", physical.indent(false).to_string()),
    ];
    let profile = query.profile.lock();
    let mut rows = Vec::new();
    for decision in &profile.query_cache {
        rows.push(("query_cache", decision.clone()));
    }
    for decision in &profile.block_cache {
        rows.push(("block_cache", decision.clone()));
    }
    rows.extend(plans);
    let (kinds, texts): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
    let columns = [kinds.into(), texts.into()].map(|it: StringArray| Arc::new(it) as ArrayRef);
    RecordBatch::try_from_iter(EXPLANATION_COLUMNS.into_iter().zip(columns))
}
