//! The catalogs that tables are looked up in by name.
//!
//! Invariant: no read on the S3 port waits for a catalog. Reads go by where each table was last
//! said to be, and only warm-ups and queries ask for its current snapshot.

mod client;
mod entry;
mod metastore;
mod rest;
mod thrift_calls;

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

pub use client::CatalogError;
use client::Client;
use datacache_crds::{CatalogReport, CatalogSecrets, DataCache, Manifest, SecretError, Table};
pub use entry::Catalog;
use metastore::Metastore;
use rest::RestCatalog;

/// All that a catalog is made from. While it stays the same, what the catalog has said is kept.
#[derive(Clone, PartialEq)]
struct Config {
    spec: datacache_crds::Catalog,
    secrets: Result<CatalogSecrets, SecretError>,
}

/// All the catalogs of one spec, by name.
pub struct Catalogs(BTreeMap<String, (Config, Arc<Catalog>)>);

fn client_of(config: &Config) -> anyhow::Result<Box<dyn Client>> {
    let spec = &config.spec;
    match (&spec.iceberg, &spec.hive) {
        (Some(iceberg), _) => {
            let field = format!("spec.catalogs[{}].iceberg", spec.name);
            Ok(Box::new(RestCatalog::new(
                field,
                iceberg,
                config.secrets.clone()?,
            )?))
        }
        (None, Some(hive)) => Ok(Box::new(Metastore::new(hive))),
        (None, None) => anyhow::bail!("a catalog has no kind"),
    }
}

/// Returns the spec's tables that are in this catalog, each with its identifier. A table stands
/// once for each of its places.
fn tables_in<'a>(
    cache: &'a DataCache,
    name: &'a str,
) -> impl Iterator<Item = (&'a Table, &'a str)> {
    let tables = cache.spec.tables.iter();
    let own = tables.filter(move |table| table.catalog.as_deref() == Some(name));
    own.filter_map(|table| Some((table, table.identifier.as_deref()?)))
}

impl Catalogs {
    pub fn new(manifest: &Manifest, previous: Option<&Self>) -> anyhow::Result<Self> {
        let mut all = BTreeMap::new();
        for spec in &manifest.cache.spec.catalogs {
            let secrets = spec
                .iceberg
                .as_ref()
                .map(|it| manifest.catalog_secrets(&spec.name, it));
            let config = Config {
                spec: spec.clone(),
                secrets: secrets.unwrap_or(Ok(CatalogSecrets::default())),
            };
            let before = previous.and_then(|old| old.0.get(&spec.name));
            let catalog = match before {
                Some((same, catalog)) if *same == config => catalog.clone(),
                _ => {
                    let client = match client_of(&config) {
                        Err(error) if manifest.revision().is_none() => return Err(error),
                        client => {
                            client.map_err(|error| CatalogError::Unavailable(format!("{error:#}")))
                        }
                    };
                    Arc::new(Catalog::new(client, before.map(|(_, before)| &**before)))
                }
            };
            all.insert(spec.name.clone(), (config, catalog));
        }
        Ok(Self(all))
    }

    pub fn get(&self, name: &str) -> Option<&Catalog> {
        self.0.get(name).map(|(_, catalog)| &**catalog)
    }

    /// Returns the spec with what the catalogs last said. A partition outside its table's directory
    /// becomes one more table of that name. A place that overlaps another table's is left out.
    pub fn with_locations(&self, cache: &DataCache) -> DataCache {
        let mut located = cache.clone();
        for (index, table) in cache.spec.tables.iter().enumerate() {
            let catalog = table.catalog.as_deref().and_then(|name| self.get(name));
            let known = catalog.zip(table.identifier.as_deref());
            let Some(places) = known.and_then(|(catalog, id)| catalog.known(id).places) else {
                continue;
            };
            let tables = &mut located.spec.tables;
            for (number, location) in places.locations.into_iter().enumerate() {
                if tables
                    .iter()
                    .any(|other| other.location.overlaps(&location))
                {
                    continue;
                }
                let placed = Table {
                    location,
                    format: places.format,
                    ..table.clone()
                };
                match number {
                    0 => tables[index] = placed,
                    _ => tables.push(placed),
                }
            }
        }
        located
    }

    /// Starts the refreshes that are due. Returns whether the settings should be made anew.
    pub fn refresh(&self, cache: &DataCache) -> bool {
        let mut has_news = false;
        for (name, (_, catalog)) in &self.0 {
            catalog.refresh(cache, tables_in(cache, name).map(|(_, id)| id).collect());
            has_news |= catalog.has_news.swap(false, Relaxed);
        }
        has_news
    }

    /// `cache` has the tables' locations.
    pub fn report(&self, cache: &DataCache) -> Vec<CatalogReport> {
        let mut reports = Vec::new();
        for (name, (_, catalog)) in &self.0 {
            let fault = |(table, identifier): (&Table, &str)| {
                let known = catalog.known(identifier);
                let overlaps = |own: &datacache_crds::Location| {
                    let mut others = cache
                        .spec
                        .tables
                        .iter()
                        .filter(|other| other.name != table.name);
                    let other = others.find(|other| other.location.overlaps(own))?;
                    Some(format!("it lies in or around the table {}", other.name))
                };
                let error = known
                    .error
                    .or_else(|| known.places?.locations.iter().find_map(overlaps))?;
                Some(format!("the table {} ({identifier}): {error}", table.name))
            };
            reports.push(CatalogReport {
                name: name.clone(),
                error: catalog.error(),
                table_error: tables_in(cache, name).find_map(fault),
            });
        }
        reports
    }
}
