//! What reconciliations share, and what one leaves for the next of the same DataCache.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Instant,
};

use kube::Client;
use parking_lot::Mutex;

use super::{apply::Applied, route::RouteState};
use crate::{
    admin::AdminClient,
    collector::Collector,
    jobs::Groups,
    members::Absences,
    metrics::Metrics,
    nodes::Nodes,
    observe::{HealthCache, IssuerCache, TaintCache},
    options::Options,
    sweep::InUseByCache,
};

/// What all the reconciliations of one scope share.
pub struct Context {
    pub client: Client,
    pub options: Options,
    pub nodes: Nodes,
    pub groups: Groups,
    pub in_use: InUseByCache,
    pub metrics: Arc<Metrics>,
    /// The key is the DataCache's uid.
    pub states: Mutex<HashMap<String, CacheState>>,
}

/// What the operator remembers of one DataCache. Losing it costs one redundant write of each
/// object.
#[derive(Default)]
pub struct CacheState {
    pub applied: Applied,
    pub status_written_at: Option<Instant>,
    pub sent_events: HashSet<String>,
    pub collector: Collector,
    pub absences: Absences,
    pub taints: TaintCache,
    pub health: HealthCache,
    pub issuer: IssuerCache,
    pub route: RouteState,
    /// The client for the last spec that could be planned, which is the spec that the agents have.
    pub admin: Option<Arc<AdminClient>>,
    pub hotspots_renewed_at: Option<Instant>,
    /// How many reconciliations in a row have failed.
    pub failures: u32,
}
