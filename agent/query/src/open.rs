//! Finds the tables that a query names, and opens them with its caller's keys.

use std::{collections::HashMap, sync::Arc};

use datacache_tables::Pin;
use datafusion::{
    catalog::TableProvider, common::TableReference, datasource::provider_as_source,
    logical_expr::TableSource,
};
use futures::{StreamExt, future, stream};

use crate::{
    context::QueryContext,
    digest::Digest,
    failure::Failure,
    scan::Source,
    sql::Parsed,
    system::{self, Listed, SystemTable},
    table::Catalog,
};

const LISTED_AT_ONCE: usize = 8;

/// The tables of one query, in the order of their names.
pub struct Opened(Vec<(TableReference, Arc<dyn TableProvider>)>);

impl Opened {
    /// Opens every table that the query names, all at once.
    pub async fn of(
        query: &Arc<QueryContext>,
        catalog: &Catalog,
        parsed: &Parsed,
    ) -> Result<Self, Failure> {
        let specs = &query.options.settings.cache.spec.tables;
        let mut opening = Vec::new();
        let mut system_tables = Vec::new();
        for name in parsed.tables()? {
            let found = system::user_table(specs, &name);
            if let Some(table) = SystemTable::named(&name).filter(|_| found.is_none()) {
                system_tables.push((name, table));
                continue;
            }
            opening.push(async move {
                let source = match found {
                    Some(spec) => open(query, catalog, spec).await,
                    None => Err(unknown(query, &name)),
                };
                match source {
                    Ok(source) => Ok((name, Arc::new(source) as Arc<dyn TableProvider>)),
                    Err(failure) => Err(parsed.at_table(&name, failure)),
                }
            });
        }
        let mut tables = future::try_join_all(opening).await?;
        if !system_tables.is_empty() {
            let needs_columns = system_tables.iter().any(|(_, it)| it.shows_columns());
            let listed = list(query, catalog, needs_columns).await;
            for (name, table) in system_tables {
                tables.push((name, table.fill(&listed)?));
            }
        }
        Ok(Self(tables))
    }

    /// Returns each table's version, unless there is no table or one has no versions.
    pub fn versions(&self) -> Option<Vec<Digest>> {
        let version = |(_, table): &(_, Arc<dyn TableProvider>)| {
            Some(table.downcast_ref::<Source>()?.table.identity)
        };
        let versions: Option<Vec<_>> = self.0.iter().map(version).collect();
        versions.filter(|versions| !versions.is_empty())
    }

    pub fn into_sources(self) -> HashMap<TableReference, Arc<dyn TableSource>> {
        let tables = self.0.into_iter();
        tables
            .map(|(name, table)| (name, provider_as_source(table)))
            .collect()
    }
}

fn unknown(query: &QueryContext, name: &TableReference) -> Failure {
    let caller = &query.options.s3.caller;
    let tables = query.options.settings.cache.spec.tables.iter();
    let readable: Vec<_> = tables
        .filter(|table| caller.may_read(table.location.bucket(), table.location.prefix()))
        .map(|table| &table.name)
        .collect();
    Failure::bad_request(format_args!(
        "{:?} is not one of spec.tables, of which you may read {readable:?}",
        name.to_string()
    ))
}

/// Asks a table's catalog where it is, if it has one.
async fn locate(
    query: &QueryContext,
    spec: &datacache_crds::Table,
) -> Result<(datacache_crds::Table, Pin), Failure> {
    let mut spec = spec.clone();
    if spec.catalog.is_none() {
        return Ok((spec, Pin::None));
    }
    let current = query.options.s3.catalog_table(&spec.name).await?;
    spec.location = current.location;
    spec.format = current.format;
    Ok((spec, current.pin))
}

async fn open(
    query: &Arc<QueryContext>,
    catalog: &Catalog,
    spec: &datacache_crds::Table,
) -> Result<Source, Failure> {
    let (spec, pin) = locate(query, spec).await?;
    let table = catalog.open(query, &spec, &pin).await?;
    Ok(Source {
        query: query.clone(),
        spec,
        table,
    })
}

/// Lists the tables that the caller may read. One that cannot be opened has no columns.
async fn list(query: &QueryContext, catalog: &Catalog, needs_columns: bool) -> Vec<Listed> {
    let describe = async |spec: &datacache_crds::Table| {
        let (spec, pin) = locate(query, spec).await.ok()?;
        let caller = &query.options.s3.caller;
        if !caller.may_read(spec.location.bucket(), spec.location.prefix()) {
            return None;
        }
        let mut columns = Default::default();
        if needs_columns && let Ok(table) = catalog.open(query, &spec, &pin).await {
            columns = table.schema.fields().clone();
        }
        let name = spec.name;
        Some(Listed { name, columns })
    };
    let specs = &query.options.settings.cache.spec.tables;
    let describing: Vec<_> = specs.iter().map(describe).collect();
    let described = stream::iter(describing).buffered(LISTED_AT_ONCE);
    described.filter_map(future::ready).collect().await
}
