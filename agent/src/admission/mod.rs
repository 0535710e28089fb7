//! Who may fill the cache, and on whose account: the client, the table and the request's headers together.

pub mod layout;
mod profile;
mod scans;

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::{Duration, SystemTime},
};

use datacache_crds::{Client, Populate};
use datacache_store::Quota;
use http::{HeaderMap, HeaderName};
pub use profile::{Profile, Profiles};
pub use scans::Scans;

use crate::{
    Agent,
    config::Settings,
    error::{Code, S3Error},
    headers::first,
    metrics::Skip,
    prefetch::Account,
    sharing::Peer,
    target::Target,
};

pub const QUERY: HeaderName = HeaderName::from_static("x-datacache-query");
const POPULATE: HeaderName = HeaderName::from_static("x-datacache-populate");
const MAX_QUERY_ID_BYTES: usize = 128;

/// On whose behalf a read is made.
#[derive(Clone, Default)]
pub enum Role {
    #[default]
    Client,
    Peer,
    /// Runs ahead of a client, on its terms.
    Prefetch,
    /// A warm-up that reads a table's metadata.
    Planner,
    WarmUp(Arc<Warming>),
}

pub struct Warming {
    /// Whether this node fills as the owner. Otherwise it reads through the owner, and keeps what it gets.
    pub is_owner: bool,
    pub is_wanted: bool,
    pub pinned_until_unix_seconds: u32,
    /// Is asked first, for what it holds.
    pub donor: Option<Arc<Peer>>,
    pub is_donor_only: bool,
}

/// The terms of one request.
#[derive(Clone, Default)]
pub struct Terms {
    pub role: Role,
    pub populate: Populate,
    /// Stands for the client and its query id, if it sent one.
    pub query: u64,
    pub account: Account,
    pub quota: Option<Quota>,
    pub profile: Option<Arc<Profile>>,
    /// Of the object's table.
    pub ttl: Option<Duration>,
    pub is_immutable: bool,
}

impl Terms {
    pub fn of(
        agent: &Agent,
        settings: &Settings,
        client: &Client,
        target: &Target,
        headers: &HeaderMap,
    ) -> Result<Self, S3Error> {
        let asked = first(headers, &POPULATE).map_or(Some(Populate::Auto), |value| {
            Populate::from_header(value.to_str().ok()?)
        });
        let asked = asked.ok_or_else(|| {
            Code::InvalidArgument
                .because(format!("{POPULATE} must be always, disposable or never."))
        })?;
        let invalid = || {
            Code::InvalidArgument.because(format!(
                "{QUERY} must be at most {MAX_QUERY_ID_BYTES} ASCII characters."
            ))
        };
        let id = first(headers, &QUERY).map(|id| {
            id.to_str()
                .ok()
                .filter(|id| id.len() <= MAX_QUERY_ID_BYTES)
                .ok_or_else(invalid)
        });
        let id = id.transpose()?.filter(|id| !id.is_empty());
        let mut hasher = DefaultHasher::new();
        client.name.hash(&mut hasher);
        let account = hasher.finish() as Account;
        id.hash(&mut hasher);
        let (query, percent, table) = (
            hasher.finish(),
            client.query_quota_percent,
            Self::of_object(settings, target),
        );
        Ok(Self {
            populate: asked.max(client.populate).max(table.populate),
            query,
            account,
            quota: (percent < 100).then_some(Quota { query, percent }),
            profile: id.map(|id| agent.profiles.open(id, query)),
            ..table
        })
    }

    /// What the spec says of an object, whoever asks.
    pub fn of_object(settings: &Settings, target: &Target) -> Self {
        settings
            .cache
            .table_of(target.bucket(), target.key())
            .map_or_else(Self::default, |table| Self {
                populate: table.populate,
                ttl: table.ttl.as_ref().map(|ttl| ttl.duration()),
                is_immutable: layout::is_immutable(table, target.key()),
                ..Self::default()
            })
    }

    /// Whether a hit counts as a use.
    pub fn refreshes(&self) -> bool {
        self.populate < Populate::Disposable
    }

    /// Whether the table's TTL still holds an object that was written then.
    pub fn ttl_holds(&self, written: SystemTime) -> bool {
        self.ttl
            .is_some_and(|ttl| written.elapsed().unwrap_or_default() < ttl)
    }

    pub fn filled(&self, bytes: u64) {
        self.profile
            .as_ref()
            .inspect(|profile| profile.wrote(bytes));
    }

    pub fn skipped(&self, agent: &Agent, why: Skip) {
        agent.metrics.skipped(why).inc();
        self.profile
            .as_ref()
            .inspect(|profile| profile.skipped(why));
    }
}
