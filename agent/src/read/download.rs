//! A range of one version of an object, from peers or the origin, resumed where it breaks.
//!
//! Invariant: bytes are accepted only from an answer with this version's ETag and size, which starts where it should, or
//! from a peer that was asked for this version.

use std::{ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;
use datacache_crds::Populate;
use http::{HeaderMap, Method, StatusCode, header};
use hyper::body::Incoming;

use super::{fill::Fill, object::extent, plan::range_header};
use crate::{
    admission::Role,
    body,
    metrics::Source,
    origin::{ATTEMPTS, Ask, OriginError, Pace, READ_LIMIT, backoff},
    sharing::{Peer, reads::PeerRead},
};

/// A try that brings this much starts the count of failures anew.
const PROGRESS_BYTES: u64 = 16 << 10;

#[derive(Clone, Debug, thiserror::Error)]
pub enum FetchError {
    /// Look the object up again.
    #[error("the object changed while it was being read")]
    Changed,
    /// Let the origin tell the client why.
    #[error("the origin answered {0}")]
    Refused(StatusCode),
    /// Only for a read that may not go to the origin.
    #[error("the bytes are not cached")]
    Absent,
    #[error(transparent)]
    Origin(#[from] OriginError),
}

/// Whom a download may ask before the origin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Nobody,
    /// Peers that answer from what they hold. They never wait for this node, so its fills cannot wait in a circle.
    Holders,
    /// The owner, or for this node's own stripes the holders.
    Owner,
}

pub struct Download {
    fill: Fill,
    /// What is still to come.
    range: Range<u64>,
    reach: Reach,
    /// Where the stripe ends that the sources below are for.
    leg_end: u64,
    /// Those still to try, the next one last.
    peers: Vec<(Arc<Peer>, Populate)>,
    peer: Option<PeerRead>,
    body: Option<Incoming>,
    pace: Pace,
    failures: u32,
    failed_at: u64,
}

impl Download {
    /// `body` is an answer from the origin that is open already, and starts at `range`.
    pub fn new(
        fill: &Fill,
        range: Range<u64>,
        pace: Pace,
        reach: Reach,
        body: Option<Incoming>,
    ) -> Self {
        let (fill, leg_end) = (
            fill.clone(),
            if body.is_some() {
                range.end
            } else {
                range.start
            },
        );
        Self {
            fill,
            failed_at: range.start,
            range,
            reach,
            leg_end,
            peers: Vec::new(),
            peer: None,
            body,
            pace,
            failures: 0,
        }
    }

    pub fn is_done(&self) -> bool {
        self.range.is_empty()
    }

    /// The next bytes: at least one, so the range must not be used up.
    pub async fn next_piece(&mut self) -> Result<(Bytes, Source), FetchError> {
        if self.range.start == self.leg_end {
            self.begin_leg();
        }
        let (mut piece, source) = match self.next_from_peers().await {
            Some(found) => found,
            None if matches!(&self.fill.terms.role, Role::WarmUp(warming) if warming.is_donor_only) =>
            {
                return Err(FetchError::Absent);
            }
            None => (self.next_from_origin().await?, Source::Origin),
        };
        piece.truncate((self.leg_end - self.range.start).min(piece.len() as u64) as usize);
        self.range.start += piece.len() as u64;
        self.peer
            .take_if(|_| self.range.start == self.leg_end)
            .into_iter()
            .for_each(PeerRead::finish);
        Ok((piece, source))
    }

    pub async fn collect(mut self) -> Result<Vec<u8>, FetchError> {
        let mut bytes = Vec::with_capacity((self.range.end - self.range.start) as usize);
        while !self.is_done() {
            bytes.extend_from_slice(&self.next_piece().await?.0);
        }
        Ok(bytes)
    }

    fn begin_leg(&mut self) {
        let (fill, mut peers) = (&self.fill, Vec::new());
        let (block, holder) = (fill.object.block_at(self.range.start), |peer| {
            (peer, Populate::Never)
        });
        (self.leg_end, self.body) = (self.range.end, None);
        if let Role::WarmUp(warming) = &fill.terms.role {
            peers.extend(warming.donor.clone().map(holder));
        }
        if let Some(group) = fill.group().filter(|_| self.reach != Reach::Nobody) {
            self.leg_end = self
                .leg_end
                .min(fill.bytes_of(&(block..fill.settings.stripe_end(block))).end);
            match fill.owner(block).filter(|_| self.reach == Reach::Owner) {
                Some(owner) => peers.push((owner, fill.populate_at_owner())),
                None => {
                    let window = fill.settings.previous_owner_for();
                    peers.extend(
                        group
                            .previous_owners(fill.stripe(block), window)
                            .into_iter()
                            .map(holder),
                    );
                }
            }
        }
        peers.reverse();
        self.peers = peers;
    }

    async fn next_from_peers(&mut self) -> Option<(Bytes, Source)> {
        loop {
            if let Some(peer) = &mut self.peer
                && let Some(found) = peer.next_piece(&self.fill.agent.metrics).await
            {
                return Some(found);
            }
            self.peer.take().into_iter().for_each(PeerRead::finish);
            let (peer, populate) = self.peers.pop()?;
            self.peer = Some(PeerRead::new(
                peer,
                &self.fill,
                self.range.start..self.leg_end,
                populate,
            ));
        }
    }

    async fn next_from_origin(&mut self) -> Result<Bytes, FetchError> {
        loop {
            let (fill, pace, rest) = (&self.fill, self.pace, self.range.start..self.leg_end);
            let body = match &mut self.body {
                Some(body) => body,
                None => self.body.insert(open(fill, rest.clone(), pace).await?),
            };
            let piece = async { (body::next_piece(body, READ_LIMIT).await, None) };
            let again = async {
                let mut body = Box::pin(open(fill, rest, pace)).await.ok()?;
                Some((
                    Ok(Some(body::next_piece(&mut body, READ_LIMIT).await.ok()??)),
                    Some(body),
                ))
            };
            let (piece, faster) = fill
                .settings
                .origin
                .hedge_body(&fill.agent.metrics, piece, again)
                .await;
            self.body = faster.or(self.body.take());
            let cause = match piece {
                Ok(Some(piece)) if piece.is_empty() => continue,
                Ok(Some(piece)) => {
                    self.fill
                        .agent
                        .metrics
                        .origin_bytes
                        .inc_by(piece.len() as u64);
                    return Ok(piece);
                }
                Ok(None) => "it ended early".to_owned(),
                Err(error) => error.to_string(),
            };
            self.body = None;
            self.fill.agent.metrics.origin_failures.inc();
            self.failures = if self.range.start - self.failed_at >= PROGRESS_BYTES {
                1
            } else {
                self.failures + 1
            };
            self.failed_at = self.range.start;
            if self.failures >= ATTEMPTS {
                return Err(OriginError::Unavailable(format!(
                    "its answer keeps breaking off: {cause}"
                ))
                .into());
            }
            tokio::time::sleep(backoff(self.failures)).await;
        }
    }
}

async fn open(fill: &Fill, range: Range<u64>, pace: Pace) -> Result<Incoming, FetchError> {
    let Fill {
        agent,
        settings,
        object,
        ..
    } = fill;
    let headers = HeaderMap::from_iter([
        (header::RANGE, range_header(&range)),
        (header::IF_MATCH, object.etag.clone()),
    ]);
    let (ask, sent_at) = (
        Ask {
            method: &Method::GET,
            target: &object.target,
            headers: &headers,
            pace,
        },
        Instant::now(),
    );
    let answer = settings.origin.fetch(&agent.metrics, ask, ATTEMPTS).await?;
    agent.cache.adaptor.origin_took(sent_at.elapsed());
    // Some origins ignore If-Match, so the answer's own headers decide.
    let in_place = extent(&answer)
        .is_some_and(|(sent, size)| sent.start == range.start && size == object.size());
    if in_place && answer.headers().get(header::ETAG) == Some(&object.etag) {
        // An owner looks nothing up, and learns only here that its other versions are old.
        if matches!(fill.terms.role, Role::Peer) {
            agent.cache.blocks.forget(object.id.name, Some(object.id));
        }
        return Ok(answer.into_body());
    }
    agent.cache.objects.doubt(object);
    let is_gone =
        answer.status().is_success() || matches!(answer.status().as_u16(), 404 | 412 | 416);
    Err(if is_gone {
        FetchError::Changed
    } else {
        FetchError::Refused(answer.status())
    })
}
