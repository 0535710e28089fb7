//! Opens a table for a query, and remembers the version of each table that was seen last.
//!
//! Invariant: every query asks the agent which version is current, with its caller's keys, and is
//! refused unless the caller may read every file. Only then does it see anything that is cached.

use std::sync::Arc;

use datacache_tables::{Layout, Pin, snapshot_at};
use http::StatusCode;

use super::{Table, listed::Remembering};
use crate::{
    context::QueryContext,
    digest::{Digest, digest},
    failure::Failure,
    lru::Lru,
};

/// The last version of each table, by a digest of its origin, location and layout.
#[derive(Default)]
pub struct Catalog(Lru<Digest, Arc<Known>>);

/// A version of a table, and what spares a query from looking at each of its files.
struct Known {
    table: Arc<Table>,
    /// The digest of the listing that showed this version, where a listing alone decides it.
    listing: Option<String>,
    /// The positions of the files that a grant of the table's location may not cover.
    elsewhere: Vec<usize>,
}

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
        let known = self.current(query, spec, pin).await?;
        let files = &known.table.files;
        let mut objects = known.elsewhere.iter().map(|&index| &files[index].object);
        if !objects.all(|object| caller.may_read(&object.bucket, &object.key)) {
            return Err(forbidden());
        }
        Ok(known.table.clone())
    }

    async fn current(
        &self,
        query: &QueryContext,
        spec: &datacache_crds::Table,
        pin: &Pin,
    ) -> Result<Arc<Known>, Failure> {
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
        let is_listed = matches!((layout, pin), (Layout::Prefix | Layout::Hive, Pin::None))
            && !cache
                .spec
                .consistency
                .listing_staleness
                .duration()
                .is_zero();
        let s3 = &query.options.s3;
        if let Some(known) = known.as_ref().filter(|_| is_listed)
            && let Some(listing) = &known.listing
            && s3
                .lists_the_same(location.bucket(), location.prefix(), listing)
                .await?
        {
            return Ok(known.clone());
        }
        let previous = known.map(|known| known.table.clone());
        let known_version = previous.as_ref().map(|table| &*table.version);
        let lake = Arc::new(Remembering::new(s3.clone()));
        let whole_table = datacache_tables::Table {
            layout,
            bucket: location.bucket().into(),
            prefix: location.prefix().into(),
            partitions: Vec::new(),
            columns: Vec::new(),
        };
        let table = match snapshot_at(lake.clone(), &whole_table, pin, known_version).await? {
            Some(newer) => Table::new(query, location_digest, layout, newer, previous.as_deref())
                .await?
                .into(),
            None => previous
                .ok_or_else(|| Failure::unprocessable(format_args!("{location} holds no table")))?,
        };
        if table.columns.is_empty() {
            return Err(Failure::unprocessable(format_args!(
                "{location} holds no Parquet file, so its columns are unknown"
            )));
        }
        let is_elsewhere = |&index: &usize| {
            let object = &table.files[index].object;
            !location.covers(&object.bucket, &object.key)
        };
        let known = Arc::new(Known {
            elsewhere: (0..table.files.len()).filter(is_elsewhere).collect(),
            listing: is_listed.then(|| lake.digest()),
            table,
        });
        self.0
            .put(location_digest, known.clone(), known.table.memory_bytes());
        Ok(known)
    }
}
