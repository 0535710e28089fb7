//! Runs a query within its limits, and hands out the result in parts.
//!
//! Invariant: a result that is cut short never looks whole, as only a query that has run to its end
//! gives a last part.

use std::{
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use datacache_crds::admin::QueryProfile;
use datafusion::{
    arrow::{array::RecordBatch, datatypes::SchemaRef},
    error::Result,
};
use futures::TryStreamExt;
use http::StatusCode;
use tokio::{
    sync::{Semaphore, SemaphorePermit, mpsc},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    context::{QueryContext, QueryOptions},
    failure::Failure,
    run,
    service::{MAX_ADMITTED, Service},
    sql::Parsed,
};

/// A result is sent in parts of this size, so a smaller one is known to be whole before any of it
/// is sent.
const PART_BYTES: usize = 1 << 20;
/// A query starts again when a table changes under it, up to this many attempts in all.
const MAX_ATTEMPTS: u32 = 4;

/// Encodes the result of one attempt at a query.
pub trait Output: Sized + Send + 'static {
    type Format: Send + Sync + 'static;
    type Part: Send + 'static;

    fn new(format: &Self::Format, schema: &SchemaRef) -> Result<Self>;

    fn write(&mut self, batch: &RecordBatch) -> Result<()>;

    /// Takes what has been written so far, if that is at least `bytes`.
    fn take(&mut self, bytes: usize) -> Option<Self::Part>;

    fn shows_profile(&self) -> bool {
        false
    }

    fn finish(self, profile: &QueryProfile) -> Result<Self::Part>;
}

/// A query that has been admitted. Dropping it ends the query.
pub struct Running<P> {
    parts: mpsc::Receiver<P>,
    task: AbortOnDropHandle<Result<P, Failure>>,
}

/// One part of a result.
pub enum Next<P> {
    More(P),
    Last(P),
}

impl<P> Running<P> {
    /// Waits for the next part. It must not be called after the last part or a failure.
    pub async fn next(&mut self) -> Result<Next<P>, Failure> {
        if let Some(part) = self.parts.recv().await {
            return Ok(Next::More(part));
        }
        let broken = |error| {
            let message = format!("the query broke: {error}");
            Failure::new(StatusCode::INTERNAL_SERVER_ERROR, message)
        };
        (&mut self.task).await.map_err(broken)?.map(Next::Last)
    }
}

/// Counts a query in the metrics when it is dropped. A query that is cancelled is dropped with no
/// status.
struct MetricsGuard {
    service: Arc<Service>,
    started: Instant,
    status: Option<StatusCode>,
}

impl Drop for MetricsGuard {
    fn drop(&mut self) {
        let metrics = &self.service.shared.metrics;
        metrics.count_query(self.status, self.started.elapsed());
    }
}

/// One admitted query, through all of its attempts.
struct Job<O: Output> {
    service: Arc<Service>,
    options: QueryOptions,
    format: O::Format,
    started: Instant,
    parts: mpsc::Sender<O::Part>,
    has_sent: bool,
}

/// Starts a query on the workers' runtime. `parse` runs there too, when the query's turn has come.
pub fn start<O: Output>(
    service: &Arc<Service>,
    options: QueryOptions,
    parse: impl FnOnce() -> Result<Parsed, Failure> + Send + 'static,
    format: O::Format,
    time_limit: Duration,
) -> Result<Running<O::Part>, Failure> {
    let mut guard = MetricsGuard {
        service: service.clone(),
        started: Instant::now(),
        status: None,
    };
    let Ok(admission) = service.admitted.clone().try_acquire_owned() else {
        guard.status = Some(StatusCode::TOO_MANY_REQUESTS);
        return Err(Failure::new(
            StatusCode::TOO_MANY_REQUESTS,
            format_args!("{MAX_ADMITTED} queries are running or waiting already"),
        ));
    };
    let (sender, parts) = mpsc::channel(1);
    let id = options.s3.query_id.clone();
    let job = Job::<O> {
        service: service.clone(),
        options,
        format,
        started: guard.started,
        parts: sender,
        has_sent: false,
    };
    let task = service.workers.spawn(async move {
        let _admission = admission;
        let outcome = timeout(time_limit, job.run(parse)).await;
        let outcome = outcome.unwrap_or_else(|_| {
            let message = format!("the query took more than the limit of {time_limit:?}");
            Err(Failure::new(StatusCode::GATEWAY_TIMEOUT, message))
        });
        report(guard, &id, outcome.as_ref().err());
        outcome
    });
    let task = AbortOnDropHandle::new(task);
    Ok(Running { parts, task })
}

/// Tells the log and the metrics how a query has ended.
fn report(mut guard: MetricsGuard, id: &str, failure: Option<&Failure>) {
    guard.status = Some(failure.map_or(StatusCode::OK, |failure| failure.status));
    match failure {
        Some(failure) if failure.status.is_server_error() => {
            tracing::warn!(id, error = failure.message, "a query failed");
        }
        Some(failure) => tracing::debug!(id, error = failure.message, "refused a query"),
        None => {}
    }
}

impl<O: Output> Job<O> {
    /// Sends all but the last part, and returns that.
    async fn run(
        mut self,
        parse: impl FnOnce() -> Result<Parsed, Failure>,
    ) -> Result<O::Part, Failure> {
        let service = self.service.clone();
        let mut turn = service.running.acquire().await.ok();
        let parsed = parse()?;
        let alarm = service.memory_alarm();
        let mut attempt = 1;
        loop {
            let query = service.context(self.options.clone(), parsed.mode);
            let outcome = alarm
                .run_until_cancelled(self.attempt(&query, &parsed, &service.running, &mut turn))
                .await;
            let failure = match outcome {
                Some(Ok(last_part)) => return Ok(last_part),
                Some(Err(failure)) => failure,
                None => {
                    let message = "the running queries were ended, \
                                   as they came close to spec.queryCache.memoryLimit";
                    return Err(Failure::new(Failure::OUT_OF_MEMORY, message));
                }
            };
            if self.has_sent || attempt == MAX_ATTEMPTS {
                return Err(failure);
            }
            match failure.status {
                Failure::CHANGED => attempt += 1,
                Failure::OUT_OF_MEMORY if self.economise(&query) => {}
                _ => return Err(failure),
            }
        }
    }

    /// Changes the options so that the next attempt needs less memory, and says whether it could.
    fn economise(&mut self, failed: &QueryContext) -> bool {
        if failed.uses_cache.load(Relaxed) {
            // Without the cache, a join is free to build on its smaller side.
            self.options.bypass = Some("with it, the query ran out of memory");
            return true;
        }
        failed.engine.can_spill && !mem::replace(&mut self.options.is_frugal, true)
    }

    async fn attempt<'a>(
        &mut self,
        query: &Arc<QueryContext>,
        parsed: &Parsed,
        turns: &'a Semaphore,
        turn: &mut Option<SemaphorePermit<'a>>,
    ) -> Result<O::Part, Failure> {
        let mut batches = run::start(query, &self.service.catalog, parsed).await?;
        let mut output = O::new(&self.format, &batches.schema())?;
        while let Some(batch) = batches.try_next().await? {
            output.write(&batch)?;
            if let Some(part) = output.take(PART_BYTES) {
                self.has_sent = true;
                // A client that reads slowly, or has paused, holds up no other query.
                if self.parts.capacity() == 0 {
                    *turn = None;
                }
                if self.parts.send(part).await.is_err() {
                    return Err(Failure::bad_request("the caller has gone"));
                }
                if turn.is_none() {
                    *turn = turns.acquire().await.ok();
                }
            }
        }
        drop(batches);
        let mut profile = query.profile.lock().clone();
        if output.shows_profile() {
            profile.agent = if profile.scan.files > 0 {
                self.options.s3.profile().await.ok()
            } else {
                Some(Default::default())
            };
        }
        profile.seconds = self.started.elapsed().as_secs_f64();
        Ok(output.finish(&profile)?)
    }
}
