//! Opens a table for a query, and remembers the version of each table that was seen last.
//!
//! Invariant: every query asks the agent which version is current, with its caller's keys, and is
//! refused unless the caller may read every file. Only then does it see anything that is cached.

use std::sync::Arc;

use datacache_tables::{Layout, Pin, snapshot_at};
use http::StatusCode;

use super::Table;
use crate::{
    context::QueryContext,
    digest::{Digest, digest},
    failure::Failure,
    lru::Lru,
};

/// The last version of each table, by a digest of its origin, location and layout.
#[derive(Default)]
pub struct Catalog(Lru<Digest, Arc<Table>>);

impl Catalog {
    pub fn resize(&self, bytes: u64) {
        self.0.resize(bytes);
    }

    pub fn clear(&self) {
        self.0.clear();
    }

    /// Returns the table's current version, if the query's caller may read all of it.
    pub async fn open(
        &self,
        query: &QueryContext,
        spec: &datacache_crds::Table,
        pin: &Pin,
    ) -> Result<Arc<Table>, Failure> {
        let caller = &query.options.s3.caller;
        let forbidden = || {
            let message = format!(
                "the client {:?} may not read all of the table {:?}",
                caller.spec.name, spec.name
            );
            Failure::new(StatusCode::FORBIDDEN, message)
        };
        if !caller.may_read(spec.location.bucket(), spec.location.prefix()) {
            return Err(forbidden());
        }
        let table = self.current(query, spec, pin).await?;
        // A table's metadata may name files outside its location.
        let mut objects = table.files.iter().map(|file| &file.object);
        if !objects.all(|object| caller.may_read(&object.bucket, &object.key)) {
            return Err(forbidden());
        }
        Ok(table)
    }

    async fn current(
        &self,
        query: &QueryContext,
        spec: &datacache_crds::Table,
        pin: &Pin,
    ) -> Result<Arc<Table>, Failure> {
        let cache = &query.options.settings.cache;
        let origin = &cache.spec.origin;
        let location = &spec.location;
        let layout = Layout::from(spec.format);
        let location_digest = digest((
            &origin.endpoint,
            &origin.region,
            format!("{:?}", cache.spec.origins),
            location.to_string(),
            layout as u8,
        ));
        let known = self.0.get(&location_digest);
        let known_version = known.as_ref().map(|known| &*known.version);
        let lake = Arc::new(query.options.s3.clone());
        let whole_table = datacache_tables::Table {
            layout,
            bucket: location.bucket().into(),
            prefix: location.prefix().into(),
            partitions: Vec::new(),
            columns: Vec::new(),
        };
        let Some(newer) = snapshot_at(lake, &whole_table, pin, known_version).await? else {
            return known
                .ok_or_else(|| Failure::unprocessable(format_args!("{location} holds no table")));
        };
        let table = Arc::new(Table::new(query, location_digest, newer, known.as_deref()).await?);
        if table.columns.is_empty() {
            return Err(Failure::unprocessable(format_args!(
                "{location} holds no Parquet file, so its columns are unknown"
            )));
        }
        self.0
            .put(location_digest, table.clone(), table.memory_bytes());
        Ok(table)
    }
}
