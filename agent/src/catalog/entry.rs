//! One catalog, with what it last said of itself and of the spec's tables.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use datacache_common::backoff::jittered;
use datacache_crds::{DataCache, Format, Location};
use datacache_tables::{CatalogTable, HivePartition, Pin};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::client::{CatalogError, CatalogResult, Client, Described};

const PING_INTERVAL: Duration = Duration::from_secs(15);
const PING_TIMEOUT: Duration = Duration::from_secs(10);
/// This covers all the calls for one table, which may have 100,000 partitions.
const LOAD_TIMEOUT: Duration = Duration::from_secs(120);
/// A table seldom moves, and a warm-up or a query asks anew anyway.
const TABLE_INTERVAL: Duration = Duration::from_secs(600);
/// Every request is compared with these, so only this many of a table's count for its settings.
const MAX_OUTSIDE_PARTITIONS: usize = 64;
const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";

/// Where a table's files are.
#[derive(Clone, PartialEq)]
pub struct Places {
    pub format: Format,
    /// The table's own directory comes first, and then those of partitions outside it.
    pub locations: Vec<Location>,
}

/// What is known of one table that the spec names.
#[derive(Clone, Default)]
pub struct Known {
    /// These stay while the catalog is down.
    pub places: Option<Places>,
    pub error: Option<String>,
    due_at: Option<Instant>,
}

#[derive(Default)]
struct State {
    error: Option<String>,
    due_at: Option<Instant>,
    /// The key is the identifier.
    tables: HashMap<String, Known>,
}

/// One entry of `spec.catalogs`.
pub struct Catalog {
    client: CatalogResult<Box<dyn Client>>,
    state: Mutex<State>,
    is_refreshing: AtomicBool,
    /// Whether some table's places differ from those that the settings were made with.
    pub has_news: AtomicBool,
}

async fn within<T>(
    limit: Duration,
    call: impl Future<Output = CatalogResult<T>>,
) -> CatalogResult<T> {
    timeout(limit, call).await.unwrap_or_else(|_| {
        let cause = format!("it did not answer within {} s", limit.as_secs());
        Err(CatalogError::Unavailable(cause))
    })
}

impl Catalog {
    /// The tables keep the places that they had under `previous`, until they have been asked for.
    pub(super) fn new(client: CatalogResult<Box<dyn Client>>, previous: Option<&Self>) -> Self {
        let mut state = State::default();
        if let Some(previous) = previous {
            state.tables.clone_from(&previous.state.lock().tables);
        }
        for known in state.tables.values_mut() {
            known.due_at = None;
        }
        Self {
            client,
            state: state.into(),
            is_refreshing: false.into(),
            has_news: false.into(),
        }
    }

    fn client(&self) -> CatalogResult<&dyn Client> {
        self.client.as_deref().map_err(Clone::clone)
    }

    pub(super) fn error(&self) -> Option<String> {
        self.state.lock().error.clone()
    }

    pub(super) fn known(&self, identifier: &str) -> Known {
        self.state
            .lock()
            .tables
            .get(identifier)
            .cloned()
            .unwrap_or_default()
    }

    /// Returns the identifiers of a namespace's tables, in order.
    pub async fn tables(&self, namespace: &str) -> CatalogResult<Vec<String>> {
        let mut names = within(LOAD_TIMEOUT, self.client()?.tables(namespace)).await?;
        names.sort_unstable();
        Ok(names
            .iter()
            .map(|name| format!("{namespace}.{name}"))
            .collect())
    }

    /// Asks what a table is now.
    pub async fn load(&self, cache: &DataCache, identifier: &str) -> CatalogResult<CatalogTable> {
        let (namespace, name) = identifier.rsplit_once('.').ok_or(CatalogError::NotFound)?;
        let described = within(LOAD_TIMEOUT, self.client()?.describe(namespace, name)).await;
        let outcome = described.and_then(|described| in_buckets(cache, described));
        if let Some(known) = self.state.lock().tables.get_mut(identifier) {
            let places = match &outcome {
                Ok(table) => Some(places_of(table)),
                Err(CatalogError::Unavailable(_) | CatalogError::Forbidden) => known.places.clone(),
                Err(_) => None,
            };
            if places != known.places {
                self.has_news.store(true, Relaxed);
            }
            *known = Known {
                places,
                error: outcome.as_ref().err().map(ToString::to_string),
                due_at: outcome
                    .is_ok()
                    .then(|| Instant::now() + jittered(TABLE_INTERVAL)),
            };
        }
        outcome
    }

    /// Starts to ask after the catalog and after `identifiers` in the background, if that is due.
    pub(super) fn refresh(self: &Arc<Self>, cache: &DataCache, identifiers: Vec<&str>) {
        let now = Instant::now();
        let is_due = |due_at: Option<Instant>| due_at.is_none_or(|due_at| due_at <= now);
        let mut state = self.state.lock();
        state
            .tables
            .retain(|known, _| identifiers.contains(&known.as_str()));
        for identifier in identifiers {
            if !state.tables.contains_key(identifier) {
                state.tables.insert(identifier.into(), Known::default());
                state.due_at = None;
            }
        }
        if !is_due(state.due_at) || self.is_refreshing.swap(true, Relaxed) {
            return;
        }
        state.due_at = Some(now + jittered(PING_INTERVAL));
        let due = state
            .tables
            .iter()
            .filter(|(_, known)| is_due(known.due_at));
        let due: Vec<_> = due.map(|(identifier, _)| identifier.clone()).collect();
        let catalog = self.clone();
        let cache = cache.clone();
        tokio::spawn(async move {
            let pinged = async { within(PING_TIMEOUT, catalog.client()?.ping()).await }.await;
            catalog.state.lock().error = pinged.as_ref().err().map(ToString::to_string);
            for identifier in due.iter().filter(|_| pinged.is_ok()) {
                // It notes its own outcome.
                let _ = catalog.load(&cache, identifier).await;
            }
            catalog.is_refreshing.store(false, Relaxed);
        });
    }
}

/// Turns the catalog's URLs into buckets and keys.
fn in_buckets(cache: &DataCache, described: Described) -> CatalogResult<CatalogTable> {
    let elsewhere = |url: &str| {
        CatalogError::Unsupported(format!(
            "it has files at {url:.300}, which is in no origin of the DataCache"
        ))
    };
    let directory = |url: &str| {
        let with_slash = format!("{}/", url.trim_end_matches('/'));
        let place = cache.locate(&with_slash);
        place
            .and_then(|(bucket, key)| Location::of_directory(bucket, key))
            .ok_or_else(|| elsewhere(url))
    };
    let mut pin = Pin::None;
    if let Some(url) = &described.metadata {
        let (bucket, key) = cache.locate(url).ok_or_else(|| elsewhere(url))?;
        pin = Pin::Iceberg {
            bucket: bucket.into(),
            key: key.into(),
        };
    } else if !described.columns.is_empty() {
        let whole = || vec![(Vec::new(), described.location.clone())];
        let mut partitions = Vec::new();
        for (values, url) in described.partitions.unwrap_or_else(whole) {
            let keys = &described.columns[described.columns.len().saturating_sub(values.len())..];
            let values = values
                .into_iter()
                .map(|value| (value != HIVE_NULL).then_some(value));
            partitions.push(HivePartition {
                values: keys
                    .iter()
                    .map(|key| key.name.clone())
                    .zip(values)
                    .collect(),
                location: directory(&url)?,
            });
        }
        pin = Pin::Hive {
            columns: described.columns,
            partitions,
        };
    }
    Ok(CatalogTable {
        location: directory(&described.location)?,
        format: described.format,
        pin,
    })
}

fn places_of(table: &CatalogTable) -> Places {
    let mut locations = vec![table.location.clone()];
    if let Pin::Hive { partitions, .. } = &table.pin {
        for HivePartition { location, .. } in partitions {
            let is_new = !locations.iter().any(|known| known.overlaps(location));
            if is_new && locations.len() <= MAX_OUTSIDE_PARTITIONS {
                locations.push(location.clone());
            }
        }
    }
    Places {
        format: table.format,
        locations,
    }
}
