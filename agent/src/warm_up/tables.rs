//! Finds the tables that a source names: one of the spec's, one of a catalog's, or a namespace.

use anyhow::Result;
use datacache_tables::{CatalogTable, Pin};

use super::failure::JobFailure;
use crate::{catalog::CatalogError, settings::Settings};

const MAX_TABLES: usize = 10_000;

/// Whether a source's table is `CATALOG.NAMESPACE.*`.
pub fn is_namespace(name: &str) -> bool {
    name.ends_with(".*")
}

fn unknown(settings: &Settings, name: &str) -> JobFailure {
    let cache = settings.cache.name();
    JobFailure::new(
        "UnknownTable",
        format!("the DataCache {cache:?} has no table {name:?}"),
    )
}

fn failure(catalog: &str, identifier: &str, error: CatalogError) -> anyhow::Error {
    let message = format!("the catalog {catalog:?}, for {identifier:?}: {error}");
    let reason = match error {
        CatalogError::Unavailable(_) => {
            return JobFailure::passing("CatalogUnavailable", message).into();
        }
        CatalogError::NotFound | CatalogError::View => "UnknownTable",
        CatalogError::Forbidden => "NotGranted",
        CatalogError::Unsupported(_) => "UnsupportedTable",
    };
    JobFailure::new(reason, message).into()
}

/// Returns the names that `name` stands for, each of which [`load`] takes.
pub async fn expand(settings: &Settings, name: &str) -> Result<Vec<String>> {
    let Some(namespace) = name.strip_suffix(".*") else {
        return Ok(vec![name.into()]);
    };
    let (catalog_name, namespace) = namespace.split_once('.').unwrap_or_default();
    let catalog = settings
        .catalogs
        .get(catalog_name)
        .ok_or_else(|| unknown(settings, name))?;
    let identifiers = catalog.tables(namespace).await;
    let identifiers = identifiers.map_err(|error| failure(catalog_name, namespace, error))?;
    if identifiers.len() > MAX_TABLES {
        let message = format!("{name} has more than {MAX_TABLES} tables");
        return Err(JobFailure::new("TooLarge", message).into());
    }
    Ok(identifiers
        .iter()
        .map(|identifier| format!("{catalog_name}.{identifier}"))
        .collect())
}

/// A name in the spec goes before one in a catalog.
pub async fn load(settings: &Settings, name: &str) -> Result<CatalogTable> {
    let listed = settings
        .cache
        .spec
        .tables
        .iter()
        .find(|table| table.name == name);
    let (catalog_name, identifier) = match listed {
        None => name.split_once('.').unwrap_or_default(),
        Some(table) => match table.catalog.as_deref().zip(table.identifier.as_deref()) {
            Some(named) => named,
            None => {
                return Ok(CatalogTable {
                    location: table.location.clone(),
                    format: table.format,
                    pin: Pin::None,
                });
            }
        },
    };
    let catalog = settings
        .catalogs
        .get(catalog_name)
        .ok_or_else(|| unknown(settings, name))?;
    let table = catalog.load(&settings.cache, identifier).await;
    table.map_err(|error| failure(catalog_name, identifier, error))
}
