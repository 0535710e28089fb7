//! Runs a query within its limits, and streams the result.
//!
//! Invariant: a result that is cut short never looks whole. Until its first bytes are sent, a
//! failure has a status of its own. After that, it breaks the connection.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::{StatusCode, header};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use super::encode::{Encoder, Format};
use crate::{
    context::{QueryContext, QueryOptions},
    failure::Failure,
    run,
    service::{MAX_ADMITTED, Service},
    sql::{self, Parsed},
};

pub const QUERY_ID_HEADER: &str = "x-datacache-query";
/// A result is sent in parts of this size, so a smaller one is known to be whole before its status
/// is.
const PART_BYTES: usize = 1 << 20;
/// A query starts again when a table changes under it, up to this many attempts in all.
const MAX_ATTEMPTS: u32 = 4;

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
struct Job {
    service: Arc<Service>,
    options: QueryOptions,
    format: Format,
    started: Instant,
    parts: mpsc::Sender<Bytes>,
    has_sent: bool,
}

/// Runs a query on the workers' runtime, and answers once it has ended or has filled a first part.
pub async fn run(
    service: Arc<Service>,
    options: QueryOptions,
    sql: String,
    format: Format,
) -> Result<Response, Failure> {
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
    let (sender, mut receiver) = mpsc::channel(1);
    let id = options.s3.query_id.clone();
    let job = Job {
        service: service.clone(),
        options,
        format,
        started: guard.started,
        parts: sender,
        has_sent: false,
    };
    let task = service.workers.spawn(async move {
        let _admission = admission;
        job.run_and_report(&sql, guard).await
    });
    // Whatever holds the task is dropped when the caller hangs up, and that ends the query.
    let task = AbortOnDropHandle::new(task);
    let last_part = async {
        task.await.unwrap_or_else(|error| {
            let message = format!("the query broke: {error}");
            Err(Failure::new(StatusCode::INTERNAL_SERVER_ERROR, message))
        })
    };
    let body = match receiver.recv().await {
        None => Body::from(last_part.await?),
        Some(first_part) => {
            let middle_parts = stream::poll_fn(move |context| receiver.poll_recv(context));
            let parts = stream::iter([first_part])
                .chain(middle_parts)
                .map(Ok)
                .chain(stream::once(last_part));
            Body::from_stream(parts.map_err(io::Error::other))
        }
    };
    let headers = [
        (header::CONTENT_TYPE.as_str(), format.media_type()),
        (QUERY_ID_HEADER, &id),
    ];
    Ok((headers, body).into_response())
}

impl Job {
    /// Runs the query within its timeout, and reports how it ended to the log and the metrics.
    async fn run_and_report(self, sql: &str, mut guard: MetricsGuard) -> Result<Bytes, Failure> {
        let limit = self.service.query_timeout;
        let id = self.options.s3.query_id.clone();
        let outcome = timeout(limit, self.run(sql)).await.unwrap_or_else(|_| {
            let message = format!("the query took more than the limit of {limit:?}");
            Err(Failure::new(StatusCode::GATEWAY_TIMEOUT, message))
        });
        match &outcome {
            Ok(_) => guard.status = Some(StatusCode::OK),
            Err(failure) => {
                guard.status = Some(failure.status);
                if failure.status.is_server_error() {
                    tracing::warn!(id = &*id, error = failure.message, "a query failed");
                } else {
                    tracing::debug!(id = &*id, error = failure.message, "refused a query");
                }
            }
        }
        outcome
    }

    /// Sends all but the last part, and returns that.
    async fn run(mut self, sql: &str) -> Result<Bytes, Failure> {
        let service = self.service.clone();
        let _permit = service.running.acquire().await;
        let parsed = sql::parse(sql)?;
        let alarm = service.memory_alarm();
        let mut attempt = 1;
        loop {
            let query = service.context(self.options.clone(), parsed.mode);
            let outcome = alarm
                .run_until_cancelled(self.attempt(&query, &parsed))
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
                // Without the cache, a join is free to build on its smaller side.
                Failure::OUT_OF_MEMORY if query.uses_cache.load(Relaxed) => {
                    self.options.bypass = Some("with it, the query ran out of memory");
                }
                _ => return Err(failure),
            }
        }
    }

    async fn attempt(
        &mut self,
        query: &Arc<QueryContext>,
        parsed: &Parsed,
    ) -> Result<Bytes, Failure> {
        let mut batches = run::start(query, &self.service.catalog, parsed).await?;
        let mut encoder = Encoder::new(self.format, &batches.schema())?;
        while let Some(batch) = batches.try_next().await? {
            encoder.write(&batch)?;
            if encoder.buffer().len() >= PART_BYTES {
                self.has_sent = true;
                let part = std::mem::take(encoder.buffer());
                if self.parts.send(part.into()).await.is_err() {
                    return Err(Failure::bad_request("the caller has gone"));
                }
            }
        }
        drop(batches);
        let mut profile = query.profile.lock().clone();
        if self.format == Format::Json {
            profile.agent = if profile.scan.files > 0 {
                self.options.s3.profile().await.ok()
            } else {
                Some(Default::default())
            };
        }
        profile.seconds = self.started.elapsed().as_secs_f64();
        Ok(encoder.finish(&profile)?.into())
    }
}
