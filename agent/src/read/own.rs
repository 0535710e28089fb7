//! The reads that the agent makes for itself, in a warm-up or a prefetch.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Method, StatusCode, header};
use hyper::body::Incoming;
use tokio::sync::OwnedSemaphorePermit;

use super::{
    Fill, Object, Reader,
    download::{Download, FetchError, Reach},
    lookup::Lookup,
    object::extent,
    plan::range_header,
};
use crate::{
    Agent,
    admission::Terms,
    config::Settings,
    metrics::Source,
    origin::{ATTEMPTS, OriginError, Pace},
    target::Target,
};

/// How long what the origin said of an object serves the next step of the same warm-up.
const FRESH_FOR: Duration = Duration::from_secs(1);

/// The object as it is now, or `None` if there is none. With `range` it asks with a GET, and has that answer's body too.
pub async fn open(
    agent: &Arc<Agent>,
    settings: &Arc<Settings>,
    target: &Target,
    range: Option<&Range<u64>>,
) -> Result<Option<(Arc<Object>, Option<Incoming>)>, OriginError> {
    let (terms, now) = (Terms::default(), Instant::now());
    if let Some(known) = agent
        .cache
        .objects
        .get(&target.name(), now)
        .within(FRESH_FOR, now)
        .filter(|known| known.suits(settings))
    {
        return Ok(Some((known.clone(), None)));
    }
    let (lookup, headers) = (
        Lookup::new(agent, settings, target, &terms, now, false),
        range.map(|range| (header::RANGE, range_header(range))),
    );
    let method = if range.is_some() {
        Method::GET
    } else {
        Method::HEAD
    };
    let (answer, sent_at) = lookup
        .send(method, &HeaderMap::from_iter(headers), ATTEMPTS)
        .await?;
    match (lookup.learn(&answer, sent_at, false), answer.status()) {
        (Some(object), _) => {
            let is_in_place = range
                .zip(extent(&answer))
                .is_some_and(|(asked, (sent, _))| asked.start == sent.start);
            Ok(Some((object, is_in_place.then(|| answer.into_body()))))
        }
        (None, StatusCode::NOT_FOUND | StatusCode::RANGE_NOT_SATISFIABLE) => Ok(None),
        (None, status) if status.is_success() => Err(OriginError::Misconfigured(format!(
            "{target} has no strong ETag"
        ))),
        (None, status) => Err(OriginError::Misconfigured(format!(
            "it answered {status} for {target}"
        ))),
    }
}

impl Fill {
    /// All that is wanted, which must be something.
    pub async fn collect(self) -> Result<Bytes, FetchError> {
        let mut bytes = BytesMut::with_capacity((self.wanted.end - self.wanted.start) as usize);
        let mut reader = Reader::new(self, None);
        while !reader.is_done() {
            bytes.extend_from_slice(&reader.next_piece().await?.0);
        }
        Ok(bytes.freeze())
    }

    /// Reads the start of `bytes` from their owner, and returns only where it came from.
    pub async fn ask_owner_for(&self, bytes: Range<u64>) -> Option<Source> {
        let (_, source) = Download::new(self, bytes.clone(), Pace::Client, Reach::Owner, None)
            .next_piece()
            .await
            .ok()?;
        if source == Source::PeerMiss {
            let block = self.bytes_of(&self.object.blocks_of(&bytes));
            self.note_miss(block.end - block.start);
        }
        Some(source)
    }

    /// Brings `blocks`, of one stripe, into the cache as far as it takes them. `permit` and `body` are as for `start`.
    pub async fn load(
        &self,
        mut blocks: Range<u32>,
        mut permit: OwnedSemaphorePermit,
        mut body: Option<Incoming>,
    ) -> Result<(), FetchError> {
        while !blocks.is_empty() {
            let lane = self.lane(blocks.start);
            let mut started = self.start(lane, self.bytes_of(&blocks), &mut permit, body.take());
            blocks.start += started.len().max(1) as u32;
            if started.is_empty() {
                started.extend(
                    lane.join(self.object.id.block(blocks.start - 1))
                        .map(|flight| (0, flight)),
                );
            }
            for (_, mut flight) in started {
                flight.settled().await?;
            }
        }
        Ok(())
    }
}
