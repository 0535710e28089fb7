//! One attempt at one query, from its parsed text to a stream of batches.

use std::{collections::HashMap, sync::Arc};

use datacache_tables::Pin;
use datafusion::{
    arrow::{
        array::{ArrayRef, RecordBatch, StringArray},
        error::ArrowError,
    },
    common::TableReference,
    datasource::provider_as_source,
    error::DataFusionError,
    execution::SendableRecordBatchStream,
    logical_expr::{LogicalPlan, TableSource},
    physical_plan::{display::DisplayableExecutionPlan, execute_stream, memory::MemoryStream},
};
use futures::{TryStreamExt, future};

use crate::{
    cache,
    context::QueryContext,
    engine,
    failure::Failure,
    scan::Source,
    sql::{self, Mode, Parsed},
    table::Catalog,
};

/// Plans the query and starts it. For EXPLAIN, the stream holds the explanation.
pub async fn start(
    query: &Arc<QueryContext>,
    catalog: &Catalog,
    parsed: &Parsed,
) -> Result<SendableRecordBatchStream, Failure> {
    let tables = open_tables(query, catalog, parsed).await?;
    let planned = parsed.plan(&query.state, tables)?;
    let optimised = query.state.optimize(&planned)?;
    let volatile = sql::volatile_function(&optimised)?
        .map(|name| format!("{name}() may give another value each time"));
    let plan = match query.options.bypass.map(String::from).or(volatile) {
        None => cache::rewrite(query, optimised.clone())?,
        Some(reason) => {
            query.note_query_cache(format!("not used: {reason}"));
            optimised.clone()
        }
    };
    let physical = engine::physical_plan(&plan, &query.state).await?;
    if query.profile.lock().query_cache.is_empty() {
        query.note_query_cache("not used: the query has no aggregation over a table".into());
    }

    let execute = || execute_stream(physical.clone(), query.state.task_ctx());
    let shown = match query.mode {
        Mode::Run => return Ok(execute()?),
        Mode::Explain => DisplayableExecutionPlan::new(&*physical),
        Mode::Analyze => {
            let mut batches = execute()?;
            while batches.try_next().await?.is_some() {}
            DisplayableExecutionPlan::with_metrics(&*physical)
        }
    };
    let batch = explanation(query, &optimised, &shown).map_err(DataFusionError::from)?;
    let schema = batch.schema();
    Ok(Box::pin(MemoryStream::try_new(vec![batch], schema, None)?))
}

/// Opens every table that the query names, all at once.
async fn open_tables(
    query: &Arc<QueryContext>,
    catalog: &Catalog,
    parsed: &Parsed,
) -> Result<HashMap<TableReference, Arc<dyn TableSource>>, Failure> {
    let open = async |name: TableReference| match open_table(query, catalog, &name).await {
        Ok(source) => Ok((name, provider_as_source(Arc::new(source)))),
        Err(failure) => Err(parsed.at_table(&name, failure)),
    };
    let opening: Vec<_> = parsed.tables()?.into_iter().map(open).collect();
    let tables = future::try_join_all(opening).await?;
    Ok(tables.into_iter().collect())
}

async fn open_table(
    query: &Arc<QueryContext>,
    catalog: &Catalog,
    name: &TableReference,
) -> Result<Source, Failure> {
    let tables = &query.options.settings.cache.spec.tables;
    let exact = tables.iter().find(|table| table.name == name.table());
    let found = exact.or_else(|| {
        tables
            .iter()
            .find(|table| table.name.eq_ignore_ascii_case(name.table()))
    });
    let Some(spec) = found.filter(|_| name.schema().is_none()) else {
        let caller = &query.options.s3.caller;
        let readable: Vec<_> = tables
            .iter()
            .filter(|table| caller.may_read(table.location.bucket(), table.location.prefix()))
            .map(|table| &table.name)
            .collect();
        return Err(Failure::bad_request(format_args!(
            "{:?} is not one of spec.tables, of which you may read {readable:?}",
            name.to_string()
        )));
    };
    let mut spec = spec.clone();
    let mut pin = Pin::None;
    if spec.catalog.is_some() {
        let current = query.options.s3.catalog_table(&spec.name).await?;
        spec.location = current.location;
        spec.format = current.format;
        pin = current.pin;
    }
    let table = catalog.open(query, &spec, &pin).await?;
    Ok(Source {
        query: query.clone(),
        spec,
        table,
    })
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
    RecordBatch::try_from_iter([
        ("plan_type", Arc::new(StringArray::from(kinds)) as ArrayRef),
        ("plan", Arc::new(StringArray::from(texts))),
    ])
}
