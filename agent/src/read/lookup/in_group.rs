//! Takes an object's version from its owner, so that a group asks the origin once.
//!
//! Invariant: the reader says how old an answer may be, and counts its age from when the origin gave
//! it. So `maxStaleness` is not stretched, and nothing that predates a known write comes back.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::Populate;
use datacache_store::NameHash;
use futures::future::join_all;
use http::StatusCode;
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::timeout;

use super::{
    Found, Lookup, Need, STALE_TIMEOUT,
    messages::{FirstRead, Version, VersionAnswer, VersionRequest},
};
use crate::{
    admission::Opened,
    cache::{
        Object,
        versions::{Asked, Known},
    },
    metrics::Source,
    origin::{Answer, OriginError, READ_TIMEOUT},
    peers::{
        Group, Peer, PeerError, Stripe,
        wire::{HEARTBEAT_FACTOR, HOLDS_PATH, VERSION_PATH},
    },
    s3::ByteRange,
};

/// Another node's clock may run slower than this one's by one part in this many.
const CLOCK_TOLERANCE: u32 = 1000;

/// What a lookup may ask the origin itself, if it does not know the version.
#[derive(Clone, Copy)]
pub struct Leave {
    /// It may begin to read the wanted bytes, if the object is new.
    pub to_read: bool,
    pub to_stat: bool,
}

impl Lookup<'_> {
    /// Asks the owner of the wanted bytes, then the owner of the first stripe, and then the origin.
    pub(super) async fn find_in_group(
        &self,
        group: &Group,
        need: Need,
        mut known: Known,
    ) -> Result<Found, OriginError> {
        let mut _lead = None;
        if self.trusts_known() {
            _lead = self.lead_or_wait(&known, Asked::Owner).await;
            known = self.known();
            if let Some(object) = self.usable(&known, need, self.max_staleness) {
                return Ok(Found::Known(object.clone()));
            }
        }
        let first_read = need
            .plain_range()
            .filter(|_| self.policy.populate != Populate::Never && self.is_new(&known));
        let mut leave = Leave {
            to_read: first_read.is_some(),
            to_stat: false,
        };
        let first_owner = self.first_owner(group);
        if let Some(range) = first_read {
            let owner = group.acting_owner(self.stripe_at(range));
            if owner.as_ref().map(|peer| peer.id) != first_owner.as_ref().map(|peer| peer.id) {
                let found = match owner {
                    Some(owner) => self.find_at(&owner, need, leave, &known).await,
                    None => self.find_here(need, leave, self.known()).await?,
                };
                if let Some(found) = found {
                    return Ok(found);
                }
                leave.to_read = false;
            }
        }
        leave.to_stat = true;
        // An owner that would have to send a HEAD for this read alone only adds a hop.
        let is_withheld = known.object.as_deref().is_some_and(Object::is_withheld);
        if let Some(owner) = first_owner
            && (leave.to_read || self.trusts_known() && !is_withheld)
        {
            if let Some(found) = self.find_at(&owner, need, leave, &known).await {
                return Ok(found);
            }
            leave.to_read = false;
        }
        let found = self.find_here(need, leave, self.known()).await?;
        Ok(found.unwrap_or(Found::Uncacheable))
    }

    /// Returns the peer that revalidates the object for the group, unless that is this node.
    pub(super) fn first_owner(&self, group: &Group) -> Option<Arc<Peer>> {
        group.acting_owner(self.stripe_at(ByteRange::Whole))
    }

    /// Asks an owner. With `None`, for whatever reason, the caller goes on to the next place.
    pub(super) async fn find_at(
        &self,
        owner: &Arc<Peer>,
        need: Need,
        leave: Leave,
        known: &Known,
    ) -> Option<Found> {
        let sent_at = Instant::now();
        let max_age = self.max_age(sent_at);
        let range = need.range.filter(|_| leave.to_read);
        let request = VersionRequest {
            origin: self.origin().identity().into(),
            name: self.name.clone().into_owned(),
            max_age: max_age - max_age / CLOCK_TOLERANCE,
            checksums: need.checksums,
            first_read: range.map(|range| self.first_read(range)),
            may_stat: leave.to_stat,
        };
        let limit = match self.stale(known) {
            Some(_) => STALE_TIMEOUT / 2,
            None => READ_TIMEOUT.min(self.peer_timeout() * HEARTBEAT_FACTOR),
        };
        let asking = timeout(limit, self.ask_peer(owner, VERSION_PATH, &request));
        match asking.await.ok()?.ok()? {
            VersionAnswer::Found(version) => self.adopt(version, owner, need, sent_at, max_age),
            VersionAnswer::Refused(refusal) => {
                let refusal = Box::new(refusal.into_refusal()?);
                let answer = match refusal.status {
                    StatusCode::NOT_FOUND => Answer::Missing(refusal),
                    _ => Answer::Refused(refusal),
                };
                self.record(&answer, |object| object, sent_at);
                let (Answer::Missing(refusal) | Answer::Refused(refusal)) = answer else {
                    return None;
                };
                // A stat's error has no body, so a read is forwarded to get the whole of it.
                if need.range.is_some() && !refusal.has_body() {
                    return Some(Found::Uncacheable);
                }
                Some(Found::Refused(refusal))
            }
            VersionAnswer::Uncacheable => {
                self.record(&Answer::Unversioned, |object| object, sent_at);
                Some(Found::Uncacheable)
            }
            VersionAnswer::Unknown => None,
        }
    }

    /// Whether an earlier owner of the stripe that `range` begins in may hold some of the object.
    pub(super) async fn is_held_elsewhere(&self, range: ByteRange) -> bool {
        let Some(group) = self.group() else {
            return false;
        };
        let window = self.settings.previous_owner_for();
        let holders = group.previous_owners(self.stripe_at(range), window);
        let questions = holders
            .iter()
            .map(|holder| self.ask_peer(holder, HOLDS_PATH, &self.name));
        let answers = timeout(2 * self.peer_timeout(), join_all(questions)).await;
        let may_hold = |answer| matches!(answer, Ok(true) | Err(PeerError::UnknownRoute));
        answers.is_ok_and(|answers| answers.into_iter().any(may_hold))
    }

    pub(super) fn group(&self) -> Option<Arc<Group>> {
        self.path.sharing_group(self.settings).as_deref().cloned()
    }

    /// Records the version that an owner has named.
    fn adopt(
        &self,
        version: Version,
        owner: &Arc<Peer>,
        need: Need,
        sent_at: Instant,
        max_age: Duration,
    ) -> Option<Found> {
        let info = version.object.into_info()?;
        let mut object = Object::new(self.settings, self.target.object(), info)?;
        if need.checksums && !object.has_checksums {
            return None;
        }
        object.learnt_at = sent_at.checked_sub(version.headers_age).unwrap_or(sent_at);
        let object = Arc::new(object);
        let age = version.age.unwrap_or_default().min(max_age);
        let validated_at = sent_at - max_age.min(age + age / CLOCK_TOLERANCE);
        if version.age.is_some() && self.path.cache.shown.may_contradict(&object, validated_at) {
            return None;
        }
        self.record(&Answer::Found(object.clone()), |found| found, validated_at);
        self.path.metrics.peers.lookups.inc();
        let is_miss = version.age.is_none();
        let opened = version.opened.map(|bytes| Opened {
            by: owner.clone(),
            bytes,
            is_miss,
        });
        Some(Found::Shared {
            object,
            source: if is_miss {
                Source::PeerMiss
            } else {
                Source::Peer
            },
            opened: opened.map(Arc::new),
        })
    }

    /// Returns how long before `now` the origin may have named a version for it to count.
    fn max_age(&self, now: Instant) -> Duration {
        let versions = &self.path.cache.versions;
        let age_of = |name| match versions.believes_after(name) {
            Some(time) => now.saturating_duration_since(time + Duration::from_micros(1)),
            None => Duration::ZERO,
        };
        // A write that names no version, such as one of tags, changes whichever is current.
        let since_change = age_of(&self.name).min(age_of(self.target.current_name()));
        self.max_staleness.min(since_change)
    }

    fn first_read(&self, range: ByteRange) -> FirstRead {
        let policy = self.policy;
        let is_scanning = self.path.scans.is_scanning(policy.query, &self.name);
        FirstRead {
            range,
            populate: match policy.populate {
                Populate::Auto if !is_scanning => Populate::Always,
                populate => populate,
            },
            quota: policy.quota.map(|quota| (quota.query, quota.percent)),
        }
    }

    /// Where the end of an object lies is not known yet, so a suffix goes by the first stripe.
    fn stripe_at(&self, range: ByteRange) -> Stripe {
        let number = match range {
            ByteRange::Span { start, .. } => start / self.settings.stripe_bytes(),
            ByteRange::Whole | ByteRange::Suffix { .. } => 0,
        };
        Stripe::new(NameHash::of(&self.name), number as u32)
    }

    async fn ask_peer<T: DeserializeOwned>(
        &self,
        peer: &Arc<Peer>,
        path: &str,
        request: &impl Serialize,
    ) -> Result<T, PeerError> {
        let answer = peer.ask(path, request, self.peer_timeout()).await;
        if let Err(error @ (PeerError::Broken(_) | PeerError::NotListening)) = &answer {
            self.path.metrics.peers.failures.inc();
            peer.avoid(&error.to_string(), self.peer_timeout());
        }
        answer
    }

    fn peer_timeout(&self) -> Duration {
        self.settings.cache.spec.sharing.timeout()
    }
}
