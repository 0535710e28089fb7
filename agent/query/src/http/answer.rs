//! Runs a query within its limits, and streams the result.
//!
//! Invariant: a result that is cut short never looks whole. Until its first bytes are sent, a failure has a status of its
//! own. After that, it breaks the connection.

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

use super::{
    encode::{Encoder, Format},
    routes::QUERY_ID,
};
use crate::{
    failure::Failure,
    query::{Query, Terms},
    service::{ADMITTED_AT_ONCE, Service},
    sql::{self, Parsed},
};

/// A result is sent in parts of this size, so a smaller one is known to be whole before its status is.
const PART_BYTES: usize = 1 << 20;
/// For a table that changes under the query.
const ATTEMPTS: u32 = 4;

/// Counts the query when it is dropped, which is also how a cancellation shows.
struct Ending {
    service: Arc<Service>,
    began: Instant,
    status: Option<StatusCode>,
}

impl Drop for Ending {
    fn drop(&mut self) {
        self.service
            .metrics
            .ended(self.status, self.began.elapsed());
    }
}

struct Job {
    service: Arc<Service>,
    terms: Terms,
    format: Format,
    began: Instant,
    parts: mpsc::Sender<Bytes>,
    has_sent: bool,
}

pub async fn run(
    service: Arc<Service>,
    terms: Terms,
    sql: String,
    format: Format,
) -> Result<Response, Failure> {
    let mut ending = Ending {
        service: service.clone(),
        began: Instant::now(),
        status: None,
    };
    let Ok(admission) = service.admissions.clone().try_acquire_owned() else {
        ending.status = Some(StatusCode::TOO_MANY_REQUESTS);
        return Err(Failure::new(
            StatusCode::TOO_MANY_REQUESTS,
            format_args!("{ADMITTED_AT_ONCE} queries are running or waiting already"),
        ));
    };
    let ((parts, mut received), id) = (mpsc::channel(1), terms.s3.query_id.to_string());
    let job = Job {
        service: service.clone(),
        terms,
        format,
        began: ending.began,
        parts,
        has_sent: false,
    };
    // Whoever holds this is dropped when the caller hangs up.
    let task = AbortOnDropHandle::new(service.workers.spawn(async move {
        let (_admission, mut ending, limit) = (admission, ending, job.service.time_limit);
        let late = |_| {
            Failure::new(
                StatusCode::GATEWAY_TIMEOUT,
                format_args!("the query took more than the limit of {limit:?}"),
            )
        };
        let (id, outcome) = (
            job.terms.s3.query_id.clone(),
            timeout(limit, job.run(&sql)).await.map_err(late).flatten(),
        );
        ending.status = Some(
            outcome
                .as_ref()
                .map_or_else(|failure| failure.status, |_| StatusCode::OK),
        );
        outcome.inspect_err(|failure| match failure.status.is_server_error() {
            true => tracing::warn!(id = &*id, error = failure.message, "a query failed"),
            false => tracing::debug!(id = &*id, error = failure.message, "refused a query"),
        })
    }));
    let last = async {
        task.await
            .map_err(|error| {
                Failure::new(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    format_args!("the query broke: {error}"),
                )
            })
            .flatten()
    };
    let body = match received.recv().await {
        None => Body::from(last.await?),
        Some(first) => {
            let parts = stream::iter([first])
                .chain(stream::poll_fn(move |context| received.poll_recv(context)));
            Body::from_stream(
                parts
                    .map(Ok)
                    .chain(stream::once(last))
                    .map_err(io::Error::other),
            )
        }
    };
    Ok((
        [
            (header::CONTENT_TYPE.as_str(), format.media_type()),
            (QUERY_ID, &id),
        ],
        body,
    )
        .into_response())
}

impl Job {
    /// Sends all but the last part, and returns that.
    async fn run(mut self, sql: &str) -> Result<Bytes, Failure> {
        let service = self.service.clone();
        let _turn = service.turns.acquire().await;
        let (parsed, alarm) = (sql::parse(sql)?, service.memory_alarm());
        let mut attempt = 1;
        loop {
            let query = Query::new(service.clone(), self.terms.clone(), parsed.mode);
            let failure = match alarm
                .run_until_cancelled(self.attempt(&query, &parsed))
                .await
            {
                None => {
                    return Err(Failure::new(
                        Failure::OUT_OF_MEMORY,
                        "the running queries were ended, as they came close to spec.queryCache.memoryLimit",
                    ));
                }
                Some(Ok(last)) => return Ok(last),
                Some(Err(failure)) => failure,
            };
            match failure.status {
                _ if self.has_sent || attempt == ATTEMPTS => return Err(failure),
                Failure::CHANGED => attempt += 1,
                // Without the cache, a join is free to build on its smaller side.
                Failure::OUT_OF_MEMORY if query.uses_cache.load(Relaxed) => {
                    self.terms.bypass = Some("with it, the query ran out of memory")
                }
                _ => return Err(failure),
            }
        }
    }

    async fn attempt(&mut self, query: &Arc<Query>, parsed: &Parsed) -> Result<Bytes, Failure> {
        let mut batches = query.start(parsed).await?;
        let mut encoder = Encoder::new(self.format, &batches.schema())?;
        while let Some(batch) = batches.try_next().await? {
            encoder.write(&batch)?;
            if encoder.buffer().len() >= PART_BYTES {
                self.has_sent = true;
                self.parts
                    .send(std::mem::take(encoder.buffer()).into())
                    .await
                    .map_err(|_| Failure::bad("the caller has gone"))?;
            }
        }
        drop(batches);
        let mut profile = query.profile.lock().clone();
        if self.format == Format::Json {
            profile.agent = if profile.scan.files > 0 {
                self.terms.s3.profile().await.ok()
            } else {
                Some(Default::default())
            };
        }
        profile.seconds = self.began.elapsed().as_secs_f64();
        Ok(encoder.finish(&profile)?.into())
    }
}
