//! What the parts of one attempt at a query share: its caller, the caches, and its profile.

use std::sync::{Arc, OnceLock, atomic::AtomicBool};

use datacache_crds::{
    Populate,
    admin::{QueryProfile, QueryStage},
};
use datafusion::execution::SessionState;
use parking_lot::Mutex;

use crate::{
    engine::Engine,
    metrics::Metrics,
    page_cache::PageCache,
    results::ResultCache,
    s3::{Caller, S3},
    settings::Settings,
    sql::Mode,
};

/// What a request asks for beside the query's text, and who asks.
#[derive(Clone)]
pub struct QueryOptions {
    pub settings: Arc<Settings>,
    pub s3: S3,
    pub populate: Populate,
    /// The reason why the query cache is not to be used, if there is one.
    pub bypass: Option<&'static str>,
    /// Whether the query has come by the PostgreSQL protocol, and has that port's functions.
    pub is_postgres: bool,
    /// Whether batches are small and joins sort their inputs. That is slower, but a join that
    /// hashes cannot spill.
    pub is_frugal: bool,
}

impl QueryOptions {
    pub fn new(
        settings: Arc<Settings>,
        caller: Arc<Caller>,
        query_id: Arc<str>,
        populate: Populate,
    ) -> Self {
        let spec = &settings.cache.spec;
        Self {
            s3: S3 {
                agent: settings.agent.clone(),
                caller,
                origins: spec.origins.clone().into(),
                query_id,
                populate: populate.header(),
            },
            populate,
            bypass: (!spec.enabled).then_some("spec.enabled is false"),
            is_postgres: false,
            is_frugal: false,
            settings,
        }
    }
}

pub fn random_query_id() -> Arc<str> {
    let mut random = [0; 12];
    getrandom::fill(&mut random).expect("the kernel supplies random bytes");
    hex::encode(random).into()
}

/// The caches and counters that outlive a query.
#[derive(Default)]
pub struct Shared {
    pub pages: PageCache,
    pub results: ResultCache,
    pub metrics: Metrics,
}

/// The state of one attempt at a query.
pub struct QueryContext {
    pub shared: Arc<Shared>,
    pub options: QueryOptions,
    pub engine: Arc<Engine>,
    state: OnceLock<SessionState>,
    pub mode: Mode,
    pub profile: Mutex<QueryProfile>,
    /// This is set once a file's result has been too large. No more results are then stored.
    pub is_passing_through: AtomicBool,
    /// This is set once an aggregation has been replaced by its cached form.
    pub uses_cache: AtomicBool,
}

impl QueryContext {
    pub fn new(
        shared: Arc<Shared>,
        engine: Arc<Engine>,
        options: QueryOptions,
        mode: Mode,
    ) -> Arc<Self> {
        let profile = QueryProfile {
            id: options.s3.query_id.to_string(),
            ..Default::default()
        };
        Arc::new(Self {
            shared,
            options,
            engine,
            state: OnceLock::new(),
            mode,
            profile: profile.into(),
            is_passing_through: false.into(),
            uses_cache: false.into(),
        })
    }

    /// Returns DataFusion's session. Making one costs more than repeating an answer does.
    pub fn state(&self) -> &SessionState {
        let options = &self.options;
        self.state
            .get_or_init(|| self.engine.session(options.is_postgres, options.is_frugal))
    }

    /// Adds `more` to the stage of the profile that `stage` picks.
    pub fn count(&self, stage: fn(&mut QueryProfile) -> &mut QueryStage, more: QueryStage) {
        let mut profile = self.profile.lock();
        let total = stage(&mut profile);
        *total = total.plus(more);
    }

    /// Records a decision about the query cache, for the profile and for EXPLAIN.
    pub fn note_query_cache(&self, decision: String) {
        self.profile.lock().query_cache.push(decision);
    }

    /// Records a decision about the block cache, for the profile and for EXPLAIN.
    pub fn note_block_cache(&self, decision: String) {
        self.profile.lock().block_cache.push(decision);
    }
}
