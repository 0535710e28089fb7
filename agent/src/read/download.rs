//! Fetches a range of one version of an object from peers or the origin, and resumes where that
//! breaks.
//!
//! Invariant: bytes are accepted only from an answer that has this version's ETag and size and
//! starts where it should, or from a peer that was asked for this version.

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;
use datacache_crds::Populate;
use futures::StreamExt;

use super::{FetchError, RangeRead};
use crate::{
    admission::Role,
    clock::unix_seconds,
    metrics::Source,
    origin::{Answer, ByteStream, OriginError, Pace, READ_ATTEMPTS, READ_BACKOFF, ReadRequest},
    peers::{Peer, PeerRead, PeerReadRequest},
    s3::Target,
};

/// A try that brings this much starts the count of failures anew.
const PROGRESS_BYTES: u64 = 16 << 10;

/// Which peers a download may ask before the origin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PeerScope {
    Nobody,
    /// It may ask peers that answer from what they hold. They never wait for this node, so its
    /// fills cannot wait in a circle.
    Holders,
    /// It may ask the owner, or for this node's own stripes the holders.
    Owner,
}

/// The bytes of a range, piece by piece. In a group it goes one stripe at a time, since each stripe
/// has other peers to ask.
pub struct Download {
    read: RangeRead,
    /// What is still to come.
    range: Range<u64>,
    scope: PeerScope,
    pace: Pace,
    /// The sources below are for the bytes up to here.
    stripe_end: u64,
    untried_peers: VecDeque<(Arc<Peer>, Populate)>,
    from_peer: Option<PeerRead>,
    from_origin: Option<ByteStream>,
    failures: u32,
    /// The offset at which the origin last broke off.
    failed_at: u64,
}

impl Download {
    /// `opened` is an answer from the origin that has begun already, and starts at `range`.
    pub fn new(
        read: &RangeRead,
        range: Range<u64>,
        pace: Pace,
        scope: PeerScope,
        opened: Option<ByteStream>,
    ) -> Self {
        Self {
            read: read.clone(),
            scope,
            pace,
            stripe_end: if opened.is_some() {
                range.end
            } else {
                range.start
            },
            untried_peers: VecDeque::new(),
            from_peer: None,
            from_origin: opened,
            failures: 0,
            failed_at: range.start,
            range,
        }
    }

    pub fn is_done(&self) -> bool {
        self.range.is_empty()
    }

    /// Returns the next bytes, which are at least one. The download must not be done.
    pub async fn next_piece(&mut self) -> Result<(Bytes, Source), FetchError> {
        if self.range.start == self.stripe_end {
            self.begin_stripe();
        }
        let is_donor_only =
            matches!(&self.read.policy.role, Role::Load(load) if load.is_donor_only);
        let (mut piece, source) = match self.next_from_peers().await {
            Some(found) => found,
            None if is_donor_only => return Err(FetchError::Absent),
            None => (self.next_from_origin().await?, Source::Origin),
        };
        piece.truncate((self.stripe_end - self.range.start).min(piece.len() as u64) as usize);
        self.range.start += piece.len() as u64;
        if self.range.start == self.stripe_end {
            self.finish_peer();
        }
        Ok((piece, source))
    }

    pub async fn collect(mut self) -> Result<Vec<u8>, FetchError> {
        let mut bytes = Vec::with_capacity((self.range.end - self.range.start) as usize);
        while !self.is_done() {
            let (piece, _) = self.next_piece().await?;
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes)
    }

    /// Lists the peers to ask for the stripe that the download has reached.
    fn begin_stripe(&mut self) {
        let read = &self.read;
        self.stripe_end = self.range.end;
        self.from_origin = None;
        self.untried_peers.clear();
        if let Role::Load(load) = &read.policy.role
            && let Some(donor) = &load.donor
            && read.path.peers.group().may_share_with(donor)
        {
            self.untried_peers
                .push_back((donor.clone(), Populate::Never));
        }
        let Some(group) = read.group().filter(|_| self.scope != PeerScope::Nobody) else {
            return;
        };
        let block = read.object.block_at(self.range.start);
        let rest_of_stripe = read
            .object
            .bytes_of(&(block..read.settings.stripe_end(block)));
        self.stripe_end = self.range.end.min(rest_of_stripe.end);
        if self.scope == PeerScope::Owner
            && let Some(owner) = read.owner(block)
        {
            self.untried_peers
                .push_back((owner, read.populate_at_owner()));
            return;
        }
        if let Some(opened) = read.opened_at(block)
            && opened.by.id != group.me
        {
            self.untried_peers
                .push_back((opened.by.clone(), Populate::Disposable));
        }
        for holder in group.previous_owners(read.stripe(block), read.settings.previous_owner_for())
        {
            self.untried_peers.push_back((holder, Populate::Never));
        }
    }

    async fn next_from_peers(&mut self) -> Option<(Bytes, Source)> {
        loop {
            let path = &self.read.path;
            let block = self.read.object.block_at(self.range.start);
            if let Some(from) = &mut self.from_peer
                && let Some((piece, source)) = from.next_piece(&path.metrics).await
            {
                if path.peers.group().is_across_zones(from.peer()) {
                    let crossed = &path.metrics.peers.cross_zone_bytes;
                    crossed.inc_by(piece.len() as u64);
                }
                let opened = self.read.opened_at(block);
                if opened.is_some_and(|opened| opened.is_miss) {
                    return Some((piece, Source::PeerMiss));
                }
                return Some((piece, source));
            }
            self.finish_peer();
            let (peer, populate) = self.untried_peers.pop_front()?;
            let request = peer_request(
                &self.read,
                &peer,
                self.range.start..self.stripe_end,
                populate,
            );
            let timeout = self.read.settings.cache.spec.sharing.timeout();
            self.from_peer = Some(PeerRead::new(peer, &request, timeout));
        }
    }

    fn finish_peer(&mut self) {
        if let Some(peer) = self.from_peer.take() {
            peer.finish();
        }
    }

    async fn next_from_origin(&mut self) -> Result<Bytes, FetchError> {
        loop {
            let read = &self.read;
            let pace = self.pace;
            let rest = self.range.start..self.stripe_end;
            let mut stream = match self.from_origin.take() {
                Some(stream) => stream,
                None => open_pinned(read, rest.clone(), pace).await?,
            };
            let first = async { (stream.next().await, stream) };
            let second = async {
                let mut stream = Box::pin(open_pinned(read, rest, pace)).await.ok()?;
                let piece = stream.next().await?.ok()?;
                Some((Some(Ok(piece)), stream))
            };
            let (piece, stream) = read.origin().hedging().race_body(first, second).await;
            let cause = match piece {
                Some(Ok(piece)) => {
                    self.from_origin = Some(stream);
                    if piece.is_empty() {
                        continue;
                    }
                    read.origin().metrics().count_bytes(piece.len() as u64);
                    return Ok(piece);
                }
                Some(Err(error)) => error.to_string(),
                None => "it ended early".to_owned(),
            };
            drop(stream);
            self.back_off(&cause).await?;
        }
    }

    /// Waits before the next try, or gives up after too many without progress.
    async fn back_off(&mut self, cause: &str) -> Result<(), OriginError> {
        self.read.origin().metrics().count_failure();
        if self.range.start - self.failed_at >= PROGRESS_BYTES {
            self.failures = 0;
        }
        self.failures += 1;
        self.failed_at = self.range.start;
        if self.failures >= READ_ATTEMPTS {
            let cause = format!("its answer keeps breaking off: {cause}");
            return Err(OriginError::Unavailable(cause));
        }
        tokio::time::sleep(READ_BACKOFF.after(self.failures)).await;
        Ok(())
    }
}

fn peer_request(
    read: &RangeRead,
    peer: &Peer,
    range: Range<u64>,
    populate: Populate,
) -> PeerReadRequest {
    let label = &read.object.label;
    let opened = read.opened_at(read.object.block_at(range.start));
    let opener = opened
        .filter(|opened| opened.by.id != peer.id)
        .map(|opened| (opened.by.member.name.clone(), opened.bytes.clone()));
    PeerReadRequest {
        origin: read.origin().identity().into(),
        name: label.name.clone(),
        version: label.version.clone(),
        size: label.size,
        written_unix_seconds: unix_seconds(read.object.written()),
        range,
        populate,
        quota: read.policy.quota.map(|quota| (quota.query, quota.percent)),
        opener,
    }
}

/// Asks the origin for `range` of the read's version, and for no other version's bytes.
async fn open_pinned(
    read: &RangeRead,
    range: Range<u64>,
    pace: Pace,
) -> Result<ByteStream, FetchError> {
    let object = &read.object;
    let cache = &read.path.cache;
    let sent_at = Instant::now();
    let error = match open_at(read, &object.target, range.clone(), pace).await {
        Ok(bytes) => {
            // An owner may look nothing up, and then learns only here that its other versions are
            // old.
            if matches!(read.policy.role, Role::Peer) {
                cache.forget_all_but(object, sent_at);
            }
            return Ok(bytes);
        }
        Err(error @ FetchError::Refused(_)) => {
            cache.versions.note_withheld(object);
            return Err(error);
        }
        Err(FetchError::Changed) => FetchError::Changed,
        Err(error) => return Err(error),
    };
    cache.versions.doubt(object);

    // An origin that keeps versions lets a reply finish with the one that it began with.
    let is_for_reply = matches!(read.policy.role, Role::Client | Role::Peer);
    let is_by_name = object.target.parameter("versionId").is_none();
    if is_for_reply && is_by_name && object.version_id().is_some() {
        let by_id = object.target.clone().with_version(object.version_id());
        return open_at(read, &by_id, range, pace).await.or(Err(error));
    }
    let request = ReadRequest {
        target: &object.target,
        range: range.into(),
        expected_etag: Some(&object.etag),
        pace,
    };
    if is_for_reply && let Some(bytes) = read.origin().read_replaced(request).await {
        return Ok(bytes);
    }
    Err(error)
}

async fn open_at(
    read: &RangeRead,
    target: &Target,
    range: Range<u64>,
    pace: Pace,
) -> Result<ByteStream, FetchError> {
    let object = &read.object;
    let request = ReadRequest {
        target,
        range: range.clone().into(),
        expected_etag: Some(&object.etag),
        pace,
    };
    let sent_at = Instant::now();
    let answer = read.origin().read(request).await?;
    read.path
        .cache
        .adaptor
        .note_origin_latency(sent_at.elapsed());
    match answer {
        // Some origins ignore the expected ETag, so what the answer says of itself decides.
        Answer::Found(opened)
            if opened.info.etag == object.etag
                && opened.info.size == object.size()
                && opened.start == range.start =>
        {
            Ok(opened.bytes)
        }
        Answer::Refused(refusal) => Err(FetchError::Refused(refusal.status)),
        _ => Err(FetchError::Changed),
    }
}
