//! One try of one query, from its text to a stream of batches.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicBool},
};

use datacache_crds::{
    Populate,
    admin::{QueryProfile, QueryStage},
};
use datafusion::{
    arrow::{
        array::{ArrayRef, RecordBatch, StringArray},
        error::ArrowError,
    },
    common::TableReference,
    datasource::provider_as_source,
    error::DataFusionError,
    execution::{SendableRecordBatchStream, SessionState},
    physical_plan::{display::DisplayableExecutionPlan, execute_stream, memory::MemoryStream},
};
use futures::{TryStreamExt, future};
use parking_lot::Mutex;

use crate::{
    cache,
    engine::{self, Engine},
    failure::Failure,
    s3::S3,
    scan::Source,
    service::Service,
    settings::Settings,
    sql::{Mode, Parsed},
};

/// What the caller has asked for, beside the text.
#[derive(Clone)]
pub struct Terms {
    pub settings: Arc<Settings>,
    pub s3: S3,
    pub populate: Populate,
    /// Why the query cache is not to be used, if it is not.
    pub bypass: Option<&'static str>,
}

pub struct Query {
    pub service: Arc<Service>,
    pub terms: Terms,
    pub engine: Arc<Engine>,
    pub state: SessionState,
    pub mode: Mode,
    pub profile: Mutex<QueryProfile>,
    /// Set once a file's result has been too large. No more are then stored.
    pub is_passing_through: AtomicBool,
    /// Set once an aggregation has been replaced by its cached form.
    pub uses_cache: AtomicBool,
}

impl Query {
    pub fn new(service: Arc<Service>, terms: Terms, mode: Mode) -> Arc<Self> {
        let engine = service.engine.load_full();
        let (mut state, profile) = (
            engine.state.clone(),
            QueryProfile {
                id: terms.s3.query_id.to_string(),
                ..Default::default()
            },
        );
        state.mark_start_execution();
        Arc::new(Self {
            service,
            terms,
            engine,
            state,
            mode,
            profile: profile.into(),
            is_passing_through: false.into(),
            uses_cache: false.into(),
        })
    }

    pub fn count(&self, stage: fn(&mut QueryProfile) -> &mut QueryStage, more: QueryStage) {
        let mut profile = self.profile.lock();
        *stage(&mut profile) = stage(&mut profile).plus(more);
    }

    pub async fn start(
        self: &Arc<Self>,
        parsed: &Parsed,
    ) -> Result<SendableRecordBatchStream, Failure> {
        let open = async |name: TableReference| {
            let source = self
                .open(&name)
                .await
                .map_err(|failure| parsed.at_table(&name, failure))?;
            Ok::<_, Failure>((name, provider_as_source(Arc::new(source))))
        };
        let tables: HashMap<_, _> =
            future::try_join_all(parsed.tables()?.into_iter().map(open).collect::<Vec<_>>())
                .await?
                .into_iter()
                .collect();
        let (plan, unsteady) = parsed.plan(&self.state, tables)?;
        let optimised = self.state.optimize(&plan)?;
        let bypass = unsteady.map(|name| format!("{name}() may give another value each time"));
        let plan = match self.terms.bypass.map(String::from).or(bypass) {
            None => cache::rewrite(self, optimised.clone())?,
            Some(why) => {
                self.profile
                    .lock()
                    .query_cache
                    .push(format!("not used: {why}"));
                optimised.clone()
            }
        };
        let physical = engine::physical(&plan, &self.state).await?;
        if self.profile.lock().query_cache.is_empty() {
            self.profile
                .lock()
                .query_cache
                .push("not used: the query has no aggregation over a table".into());
        }
        let run = || execute_stream(physical.clone(), self.state.task_ctx());
        let shown = match self.mode {
            Mode::Run => return Ok(run()?),
            Mode::Explain => DisplayableExecutionPlan::new(&*physical),
            Mode::Analyze => {
                run()?.try_for_each(|_| future::ok(())).await?;
                DisplayableExecutionPlan::with_metrics(&*physical)
            }
        };
        let plans = [
            ("logical_plan", optimised.display_indent().to_string()),
            ("physical_plan", shown.indent(false).to_string()),
        ];
        let batch = self.explanation(plans).map_err(DataFusionError::from)?;
        Ok(Box::pin(MemoryStream::try_new(
            vec![batch.clone()],
            batch.schema(),
            None,
        )?))
    }

    async fn open(self: &Arc<Self>, name: &TableReference) -> Result<Source, Failure> {
        let tables = &self.terms.settings.cache.spec.tables;
        let is_granted = |table: &&datacache_crds::Table| {
            self.terms
                .s3
                .caller
                .spec
                .read
                .iter()
                .any(|it| it.covers(table.location.bucket(), table.location.prefix()))
        };
        let found = tables
            .iter()
            .find(|it| it.name == name.table())
            .or_else(|| {
                tables
                    .iter()
                    .find(|it| it.name.eq_ignore_ascii_case(name.table()))
            });
        let Some(spec) = found.filter(|_| name.schema().is_none()) else {
            let names: Vec<_> = tables
                .iter()
                .filter(is_granted)
                .map(|table| &table.name)
                .collect();
            return Err(Failure::bad(format_args!(
                "{:?} is not one of spec.tables, of which you may read {names:?}",
                name.to_string()
            )));
        };
        let table = self.service.catalog.open(self, spec).await?;
        Ok(Source {
            query: self.clone(),
            spec: spec.clone(),
            table,
        })
    }

    fn explanation(&self, plans: [(&str, String); 2]) -> Result<RecordBatch, ArrowError> {
        let profile = self.profile.lock();
        let decisions = [
            ("query_cache", &profile.query_cache),
            ("block_cache", &profile.block_cache),
        ];
        let decisions = decisions
            .into_iter()
            .flat_map(|(kind, lines)| lines.iter().map(move |line| (kind, line.clone())));
        let (kinds, texts): (Vec<_>, Vec<_>) = decisions.chain(plans).unzip();
        RecordBatch::try_from_iter([
            ("plan_type", Arc::new(StringArray::from(kinds)) as ArrayRef),
            ("plan", Arc::new(StringArray::from(texts))),
        ])
    }
}
