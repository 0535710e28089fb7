//! Produces the bytes of one reply, piece by piece, from the nearest place that has them.
//!
//! Invariant: trouble with a cache tier only moves the read on to the next, and in the end to the origin.

mod hits;
mod misses;

use std::{
    ops::Range,
    time::{Instant, SystemTime},
};

use bytes::Bytes;
use datacache_crds::Fill as FillMode;
use datacache_store::{Access, BlockKey, Span};
use futures::{StreamExt, stream};
use misses::Direct;

use super::{
    download::FetchError,
    fill::{Fill, Started},
};
use crate::{
    admission::Role,
    body::{self, Body},
    metrics::Source,
};

pub struct Reader {
    fill: Fill,
    position: u64,
    /// The flights that this reader follows. Their bytes count as their source's, wherever they are read from in the end.
    flights: Started,
    /// Blocks before this have been considered for reading ahead.
    planned: u32,
    fills_of_this_block: u8,
    direct: Option<Box<Direct>>,
    /// False once the origin has failed a diversion.
    may_divert: bool,
    /// A bit for each source that has given bytes.
    sources: u8,
    /// Whether the last hit in memory was one of many, of which the disk tier does not hear.
    is_repeat: bool,
    /// Whether the present block was prefetched. Its fill has then counted as this read's use of it.
    is_first_use: bool,
    has_prefetched: bool,
}

impl Reader {
    pub fn new(fill: Fill, started: Option<Started>) -> Self {
        let (mut flights, position) = (started.unwrap_or_default(), fill.wanted.start);
        flights.retain(|&(block, _)| block >= fill.object.block_at(position));
        let planned = flights
            .back()
            .map_or(fill.object.block_at(position), |&(block, _)| block + 1);
        Self {
            fill,
            position,
            flights,
            planned,
            fills_of_this_block: 0,
            direct: None,
            may_divert: true,
            sources: 0,
            is_repeat: false,
            is_first_use: false,
            has_prefetched: false,
        }
    }

    /// The body that begins with `first`, the piece that has been read already.
    pub fn into_body(self, first: Bytes) -> Body {
        if self.is_done() {
            return body::full(first);
        }
        let rest = stream::try_unfold(self, |mut reader| async {
            if reader.is_done() {
                return Ok(None);
            }
            let (piece, _) = reader.next_piece().await.inspect_err(|error| {
                reader.fill.agent.metrics.broken_replies.inc();
                tracing::warn!(object = reader.fill.object.label.name, %error, "cut off a reply");
            })?;
            Ok::<_, FetchError>(Some((piece, reader)))
        });
        body::streamed(stream::iter([Ok(first)]).chain(rest))
    }

    pub fn is_done(&self) -> bool {
        self.position == self.fill.wanted.end
    }

    pub async fn next_piece(&mut self) -> Result<(Bytes, Source), FetchError> {
        let block = self.fill.object.block_at(self.position);
        let range = self
            .fill
            .object
            .within(block, &(self.position..self.fill.wanted.end));
        let key = self.fill.object.id.block(block);
        let plain = self.flights.is_empty() && self.direct.is_none();
        let since = self.fill.terms.profile.as_ref().map(|_| Instant::now());
        self.is_first_use = matches!(self.fill.terms.role, Role::Client)
            && self.fill.agent.prefetcher.ledger.is_marked(key);
        let (piece, source) = match plain
            .then(|| self.read_without_waiting(key, range.clone(), true))
            .flatten()
        {
            Some(hit) => hit,
            None => Box::pin(self.read_slowly(key, range.clone(), plain)).await?,
        };
        self.count(key, &range, piece.len() as u64, source);
        if self.is_first_use {
            self.fill.note_first_use(block);
        }
        if self.is_first_use || matches!(source, Source::Origin | Source::PeerMiss) {
            self.prefetch();
        }
        self.position += piece.len() as u64;
        if let Some((profile, since)) = self.fill.terms.profile.as_ref().zip(since) {
            profile.read(
                source,
                piece.len() as u64,
                self.sources & 1 << source.index() == 0,
                since.elapsed(),
            );
            self.sources |= 1 << source.index();
        }
        if piece.len() >= range.len() {
            self.fills_of_this_block = 0;
            if let Some((_, mut flight)) = self
                .flights
                .pop_front_if(|(followed, _)| *followed == block)
                && self.fill.settings.fill == FillMode::Sync
            {
                let _ = Box::pin(flight.settled()).await;
            }
        }
        if !self.is_done() && self.direct.is_none() {
            self.read_ahead();
        }
        Ok((piece, source))
    }

    fn prefetch(&mut self) {
        if matches!(self.fill.terms.role, Role::Client)
            && !std::mem::replace(&mut self.has_prefetched, true)
        {
            self.fill.agent.prefetcher.follow(&self.fill);
        }
    }

    /// `range` is all that is still wanted of the block, of which `bytes` have just been read.
    fn count(&self, key: BlockKey, range: &Range<u32>, bytes: u64, source: Source) {
        let Fill {
            agent,
            object,
            terms,
            wanted,
            ..
        } = &self.fill;
        if matches!(terms.role, Role::Client) {
            agent.metrics.count_served(source, bytes);
        }
        // A read that a peer served counts there.
        let is_ours = matches!(terms.role, Role::Client | Role::Peer)
            && !matches!(source, Source::Peer | Source::PeerMiss);
        if is_ours && (range.start == 0 || self.position == wanted.start) && terms.refreshes() {
            let (hash, bytes, block) = (
                key.scatter(0),
                range.len() as u32,
                object.block_range(key.block),
            );
            if source == Source::Memory && self.is_repeat {
                return agent.cache.estimator.note_hit(bytes);
            }
            agent.cache.estimator.note(hash, bytes, || {
                let unix_micros = SystemTime::UNIX_EPOCH
                    .elapsed()
                    .unwrap_or_default()
                    .as_micros() as u64;
                Access {
                    key: hash,
                    block_bytes: (block.end - block.start) as u32,
                    offset: range.start,
                    bytes,
                    unix_micros,
                }
            });
        }
    }

    /// `was_tried` is whether a read without waiting has just missed.
    async fn read_slowly(
        &mut self,
        key: BlockKey,
        range: Range<u32>,
        mut was_tried: bool,
    ) -> Result<(Bytes, Source), FetchError> {
        loop {
            if let Some(found) = self.read_directly().await? {
                return Ok(found);
            }
            let mut followed = self
                .flights
                .front()
                .filter(|(block, _)| *block == key.block)
                .map(|(_, flight)| flight.clone());
            let was_in_flight = followed.is_some();
            if let Some(flight) = &mut followed {
                self.read_ahead();
                // Only its answer tells whether an owner had the block.
                if !flight.is_borrowed {
                    self.prefetch();
                }
                if let Some(data) = flight.read(self.one_piece(range.clone())).await? {
                    let span = Span {
                        start: range.start,
                        data,
                    };
                    return Ok((
                        if flight.is_borrowed {
                            span.data.into()
                        } else {
                            self.admit(key, span, range)
                        },
                        flight.source(),
                    ));
                }
            }
            let is_due = !std::mem::take(&mut was_tried);
            let mut cached = is_due
                .then(|| self.read_without_waiting(key, range.clone(), !was_in_flight))
                .flatten();
            if cached.is_none()
                && let Some(located) = self.fill.agent.cache.blocks.locate(key)
            {
                if !was_in_flight {
                    self.touch(&located, key, range.start);
                }
                let span = self.read_disk(located, &range).await;
                cached = span.map(|span| (self.admit(key, span, range.clone()), Source::Disk));
            }
            if let Some((bytes, source)) = cached {
                return Ok((bytes, followed.map_or(source, |flight| flight.source())));
            }
            if self.direct.is_none() {
                self.miss(key, &range, followed).await?;
            }
        }
    }
}
