//! A read of one version's bytes from a peer: both ends.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, ensure};
use axum::{extract::State, response::Response};
use bytes::Bytes;
use datacache_crds::Populate;
use datacache_store::{Label, Quota};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{
    Peer, PeerError, READ,
    link::Answer,
    serve::{Signed, respond},
    wire::Kind,
};
use crate::{
    Agent,
    admission::{Role, Terms},
    metrics::{Metrics, Source},
    read::{Fill, Object, Reader, unix_seconds},
};

/// A peer that waits for the origin sends heartbeats, and may do so for this many timeouts.
const HEARTBEAT_FACTOR: u32 = 8;

#[derive(Serialize, Deserialize)]
pub struct Ask {
    origin: String,
    name: String,
    version: String,
    size: u64,
    written_unix_seconds: u32,
    range: Range<u64>,
    /// With Never, the peer sends only what it holds, up to the first byte that it does not.
    populate: Populate,
    quota: Option<(u64, u8)>,
}

/// One peer's answer, as it arrives.
pub struct PeerRead {
    peer: Arc<Peer>,
    json: Bytes,
    patience: Duration,
    answer: Option<Answer>,
}

impl PeerRead {
    pub fn new(peer: Arc<Peer>, fill: &Fill, range: Range<u64>, populate: Populate) -> Self {
        let Label {
            name,
            version,
            size,
        } = (*fill.object.label).clone();
        let ask = Ask {
            origin: fill.settings.origin.identity().into(),
            name,
            version,
            size,
            written_unix_seconds: unix_seconds(
                fill.object.modified.unwrap_or_else(SystemTime::now),
            ),
            range,
            populate,
            quota: fill.terms.quota.map(|quota| (quota.query, quota.percent)),
        };
        Self {
            peer,
            patience: fill.settings.cache.spec.sharing.timeout(),
            json: serde_json::to_vec(&ask).expect("it is plain data").into(),
            answer: None,
        }
    }

    /// `None` when this peer has no more to give, for whatever reason.
    pub async fn next_piece(&mut self, metrics: &Metrics) -> Option<(Bytes, Source)> {
        let (since, counters) = (Instant::now(), &metrics.peers);
        let outcome = timeout(self.patience * HEARTBEAT_FACTOR, self.next_frame(metrics)).await;
        counters.seconds.inc_by(since.elapsed().as_secs_f64());
        match outcome
            .unwrap_or_else(|_| Err(PeerError::Broken("it sends nothing but heartbeats".into())))
        {
            Ok(frame) => frame
                .filter(|(_, piece)| !piece.is_empty())
                .map(|(kind, piece)| {
                    counters.received_bytes.inc_by(piece.len() as u64);
                    if kind == Kind::Hit {
                        self.peer.took(since.elapsed(), self.patience);
                    }
                    (
                        piece,
                        if kind == Kind::Hit {
                            Source::Peer
                        } else {
                            Source::PeerMiss
                        },
                    )
                }),
            Err(PeerError::Declined(why)) => {
                tracing::debug!(peer = self.peer.member.name, why, "a peer declined a read");
                None
            }
            Err(PeerError::Broken(why)) => {
                counters.failures.inc();
                self.peer.avoid(&why, self.patience);
                None
            }
        }
    }

    /// Reads the end of the answer, so that its connection can be used again.
    pub fn finish(self) {
        if let Some(mut answer) = self.answer {
            tokio::spawn(async move { timeout(self.patience, answer.next()).await });
        }
    }

    async fn next_frame(&mut self, metrics: &Metrics) -> Result<Option<(Kind, Bytes)>, PeerError> {
        let answer = match &mut self.answer {
            Some(answer) => answer,
            None if self.peer.is_avoided() => return Ok(None),
            None => {
                let since = Instant::now();
                metrics.peers.reads.inc();
                let answer = self
                    .peer
                    .post(READ, self.json.clone(), self.patience)
                    .await?;
                self.peer.took(since.elapsed(), self.patience);
                self.answer.insert(answer)
            }
        };
        answer.next().await
    }
}

pub async fn serve(
    State(agent): State<Arc<Agent>>,
    Signed(ask, seal): Signed<Ask>,
) -> Result<Response, StatusCode> {
    let place = agent
        .sharing
        .reads
        .clone()
        .try_acquire_owned()
        .map_err(|_| StatusCode::TOO_MANY_REQUESTS)?;
    Ok(respond(seal, async move |mut sink| {
        let (settings, _place) = (agent.settings.load_full(), place);
        ensure!(
            settings.caching && ask.origin == settings.origin.identity(),
            "it caches another origin, or none"
        );
        ensure!(
            ask.range.start < ask.range.end && ask.range.end <= ask.size,
            "the range is not in the object"
        );
        let label = Label {
            name: ask.name,
            version: ask.version,
            size: ask.size,
        };
        let object = Arc::new(
            Object::of_label(&settings, label, ask.written_unix_seconds)
                .context("the label is not valid")?,
        );
        let (role, quota) = (
            Role::Peer,
            ask.quota.map(|(query, percent)| Quota { query, percent }),
        );
        let terms = Terms {
            role,
            populate: ask.populate,
            quota,
            ..Terms::default()
        };
        let mut reader = Reader::new(
            Fill {
                agent: agent.clone(),
                settings,
                terms,
                object,
                wanted: ask.range,
            },
            None,
        );
        while !reader.is_done() {
            let (piece, source) = reader.next_piece().await?;
            agent.metrics.peers.sent_bytes.inc_by(piece.len() as u64);
            sink.bytes(piece, !matches!(source, Source::Origin | Source::PeerMiss))
                .await?;
        }
        Ok(())
    }))
}
