//! A range of one version of an object, from the origin, resumed when it breaks.
//!
//! Invariant: bytes are accepted only from an answer with this version's ETag and size, which starts where it should.

use std::{ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;
use http::{HeaderMap, Method, Response, header};
use hyper::body::Incoming;

use super::{
    fill::Fill,
    object::{Object, extent},
    plan::range_header,
};
use crate::{
    Agent, body,
    origin::{ATTEMPTS, Ask, Origin, OriginError, Pace, READ_LIMIT, backoff},
};

/// A try that brings this much starts the count of failures anew.
const PROGRESS_BYTES: u64 = 16 << 10;

#[derive(Clone, Debug, thiserror::Error)]
pub enum FetchError {
    /// Look the object up again.
    #[error("the object changed while it was being read")]
    Changed,
    #[error(transparent)]
    Origin(#[from] OriginError),
}

pub struct Download {
    agent: Arc<Agent>,
    origin: Arc<Origin>,
    object: Arc<Object>,
    /// What is still to come.
    range: Range<u64>,
    body: Option<Incoming>,
    pace: Pace,
    failures: u32,
    failed_at: u64,
}

impl Download {
    /// `body` is an answer that is open already, and starts at `range`.
    pub fn new(fill: &Fill, range: Range<u64>, pace: Pace, body: Option<Incoming>) -> Self {
        let (agent, origin, object) = (fill.agent.clone(), fill.settings.origin.clone(), fill.object.clone());
        Self { agent, origin, object, failed_at: range.start, range, body, pace, failures: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.range.is_empty()
    }

    /// The next bytes: at least one, so the range must not be used up.
    pub async fn next_piece(&mut self) -> Result<Bytes, FetchError> {
        loop {
            let body = match &mut self.body {
                Some(body) => body,
                None => {
                    let answer = self.open().await?;
                    self.body.insert(answer.into_body())
                }
            };
            let cause = match body::next_piece(body, READ_LIMIT).await {
                Ok(Some(piece)) if piece.is_empty() => continue,
                Ok(Some(mut piece)) => {
                    self.agent.metrics.origin_bytes.inc_by(piece.len() as u64);
                    piece.truncate((self.range.end - self.range.start).min(piece.len() as u64) as usize);
                    self.range.start += piece.len() as u64;
                    return Ok(piece);
                }
                Ok(None) => "it ended early".to_owned(),
                Err(error) => error.to_string(),
            };
            self.body = None;
            self.agent.metrics.origin_failures.inc();
            self.failures = if self.range.start - self.failed_at >= PROGRESS_BYTES { 1 } else { self.failures + 1 };
            self.failed_at = self.range.start;
            if self.failures >= ATTEMPTS {
                return Err(OriginError::Unavailable(format!("its answer keeps breaking off: {cause}")).into());
            }
            tokio::time::sleep(backoff(self.failures)).await;
        }
    }

    async fn open(&mut self) -> Result<Response<Incoming>, FetchError> {
        let object = &self.object;
        let headers =
            HeaderMap::from_iter([(header::RANGE, range_header(&self.range)), (header::IF_MATCH, object.etag.clone())]);
        let ask = Ask { method: &Method::GET, target: &object.target, headers: &headers, pace: self.pace };
        let sent_at = Instant::now();
        let answer = self.origin.fetch(&self.agent.metrics, ask, ATTEMPTS).await?;
        self.agent.cache.adaptor.origin_took(sent_at.elapsed());
        // Some origins ignore If-Match, so the answer's own headers decide.
        let in_place =
            extent(&answer).is_some_and(|(sent, size)| sent.start == self.range.start && size == object.size());
        if in_place && answer.headers().get(header::ETAG) == Some(&object.etag) {
            return Ok(answer);
        }
        self.agent.cache.objects.doubt(object);
        Err(FetchError::Changed)
    }
}
