//! Finds the version of an object that a read may use, and asks the origin when what is known is
//! too old.

mod ask;

use std::{
    borrow::Cow,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::Populate;
use datacache_store::NameHash;
use tokio::time::{timeout, timeout_at};
use tokio_util::sync::DropGuard;

use super::{RangeRead, ReadPath, fill::Flights, opening};
use crate::{
    admission::RequestPolicy,
    cache::{
        Object,
        versions::{Known, LookupTurn},
    },
    layout,
    metrics::SkipReason,
    origin::{Answer, Checksums, OriginError, READ_ATTEMPTS, READ_TIMEOUT, Refusal},
    s3::{ByteRange, Target},
    settings::Settings,
};

/// The origin gets this long to answer when a stale copy could be served instead.
const STALE_TIMEOUT: Duration = Duration::from_secs(2);
const STALE_ATTEMPTS: u32 = 2;
/// An answer can take this much in its connection's buffer before it is read.
const DEPOSIT_BYTES: u64 = 128 << 10;
/// A read waits this long for an object that was just written to be cached.
const WRITE_THROUGH_TIMEOUT: Duration = Duration::from_secs(2);
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

/// What a request needs of an object.
#[derive(Clone, Copy)]
pub struct Need {
    /// The bytes that it asks for. A HEAD asks for none.
    pub range: Option<ByteRange>,
    /// Whether it has conditions, which may turn out to spare it the bytes.
    pub is_conditional: bool,
    pub checksums: bool,
}

/// The outcome of a lookup.
pub enum Found {
    /// The agent knew the version, and may still trust it.
    Known(Arc<Object>),
    /// The origin has just named the version. Its first blocks may be on their way.
    Fetched(Arc<Object>, Flights),
    /// The origin gave an error, which the client is to get.
    Refused(Box<Refusal>),
    /// The request has to be forwarded as it is.
    Uncacheable,
}

/// One request's search for the current version of an object.
pub struct Lookup<'a> {
    path: &'a Arc<ReadPath>,
    settings: &'a Arc<Settings>,
    target: &'a Target,
    policy: &'a RequestPolicy,
    name: Cow<'a, str>,
    arrival: Instant,
    max_staleness: Duration,
    stale_if_error: Duration,
}

impl<'a> Lookup<'a> {
    pub fn new(
        path: &'a Arc<ReadPath>,
        settings: &'a Arc<Settings>,
        target: &'a Target,
        policy: &'a RequestPolicy,
        arrival: Instant,
    ) -> Self {
        let (max_staleness, stale_if_error) = if layout::is_pointer(target.key()) {
            (Duration::ZERO, Duration::ZERO)
        } else if policy.is_immutable {
            (FOR_EVER, settings.stale_if_error)
        } else {
            (settings.max_staleness, settings.stale_if_error)
        };
        Self {
            path,
            settings,
            target,
            policy,
            name: target.name(),
            arrival,
            max_staleness,
            stale_if_error,
        }
    }

    /// Whether `find` may answer from what is known without asking the origin.
    pub fn trusts_known(&self) -> bool {
        !self.max_staleness.is_zero()
    }

    /// Makes the next `find` ask the origin. It may still fall back on what is known if the origin
    /// is down.
    pub fn distrust_known(&mut self) {
        self.stale_if_error += self.max_staleness;
        self.max_staleness = Duration::ZERO;
    }

    pub async fn find(&self, need: Need) -> Result<Found, OriginError> {
        let known = self.known();
        if let Some(object) = self.usable(&known, need, self.max_staleness) {
            if self.usable(&known, need, self.max_staleness / 2).is_none() {
                self.refresh_in_background(object);
            }
            return Ok(Found::Known(object.clone()));
        }
        // This is boxed, so that a hit does not carry the state of a miss.
        Box::pin(self.find_slowly(need, known)).await
    }

    fn known(&self) -> Known {
        let mut known = self.path.cache.versions.get(&self.name, self.arrival);
        known.object.take_if(|object| !object.suits(self.settings));
        // A write that names no version, such as one of tags, changes whichever is current.
        if self.target.parameter("versionId").is_some() {
            let versions = &self.path.cache.versions;
            let current = self.target.current_name();
            known
                .validated_at
                .take_if(|time| versions.may_have_changed_since(current, *time));
        }
        // A file that never changes may still be archived and restored.
        if self.policy.is_immutable && known.object.as_deref().is_some_and(Object::is_unsettled) {
            let trusted_for = self.settings.max_staleness;
            known
                .validated_at
                .take_if(|time| self.arrival.saturating_duration_since(*time) > trusted_for);
        }
        known
    }

    /// Returns the known object, if it is no older than `age` and says all that is needed.
    fn usable<'k>(&self, known: &'k Known, need: Need, age: Duration) -> Option<&'k Arc<Object>> {
        known
            .within(age, self.arrival)
            .filter(|object| object.has_checksums || !need.checksums)
    }

    /// Returns what may be served if the origin is down.
    fn stale(&self, known: &Known) -> Option<Arc<Object>> {
        known
            .within(self.max_staleness + self.stale_if_error, self.arrival)
            .cloned()
    }

    async fn find_slowly(&self, need: Need, mut known: Known) -> Result<Found, OriginError> {
        if need.range.is_some()
            && let Some(written) = &known.write_through
        {
            let _ = timeout(WRITE_THROUGH_TIMEOUT, written.cancelled()).await;
        }
        // With no staleness allowed, an answer that was asked for earlier is of no use, so there is
        // nothing to wait for.
        let mut _lead = None;
        if known.object.is_none() || self.trusts_known() {
            _lead = self.lead_or_wait(&known).await;
            known = self.known();
            if let Some(object) = self.usable(&known, need, self.max_staleness) {
                return Ok(Found::Known(object.clone()));
            }
        }
        if let Some(range) = need.range
            && self.is_new(&known)
        {
            if self.policy.populate == Populate::Never {
                self.policy
                    .count_skipped(&self.path.metrics, SkipReason::Never);
                return Ok(Found::Uncacheable);
            }
            // A ranged read learns the version and brings the first blocks in one round trip. It
            // cannot find the checksums, and is a waste if the blocks turn out not to be needed.
            if !need.checksums
                && !need.is_conditional
                && let Some(found) = self.find_by_reading(range).await?
            {
                return Ok(found);
            }
        }
        self.find_by_stat(need, &known).await
    }

    /// Takes the lead in asking the origin, or waits once for the reader that has it. After that
    /// wait each reader asks for itself, so a failing object does not make a queue.
    async fn lead_or_wait(&self, known: &Known) -> Option<DropGuard> {
        match self.path.cache.versions.take_turn(&self.name) {
            LookupTurn::Lead(lead) => Some(lead),
            LookupTurn::Follow(lookup) => {
                let limit = if self.stale(known).is_some() {
                    STALE_TIMEOUT / 2
                } else {
                    READ_TIMEOUT
                };
                let _ = timeout(limit, lookup.cancelled()).await;
                None
            }
        }
    }

    /// Whether none of the object's blocks can be cached yet. In a group that is never certain,
    /// since another node may have them or be fetching them.
    fn is_new(&self, known: &Known) -> bool {
        known.object.is_none()
            && known.write_through.is_none()
            && self.path.sharing_group(self.settings).is_none()
            && !self.path.cache.blocks.holds(NameHash::of(&self.name))
    }

    /// Asks for the first blocks of `wanted`. With `None`, a stat has to decide.
    async fn find_by_reading(&self, wanted: ByteRange) -> Result<Option<Found>, OriginError> {
        let Some(asked) = opening::first_range(self.settings, self.target.key(), wanted) else {
            return Ok(None);
        };
        // The size is not known yet, and most cold objects are small.
        let pool = &self.path.owned_flights;
        let Some(deposit) = pool.budget.wait_for(DEPOSIT_BYTES).await else {
            return Ok(None);
        };
        let opened = match self.read(asked).await? {
            Answer::Found(opened) => opened,
            Answer::OutOfRange => return Ok(None),
            Answer::Unversioned | Answer::Changed => return Ok(Some(Found::Uncacheable)),
            Answer::Missing(refusal) | Answer::Refused(refusal) => {
                return Ok(Some(Found::Refused(refusal)));
            }
        };
        let object = opened.object;
        let asked = asked.resolve(object.size());
        let wanted = wanted.resolve(object.size());
        let mut flights = Flights::new();
        if !wanted.is_empty()
            && opened.start == asked.start
            && let Some(mut permit) = pool
                .budget
                .top_up(deposit, object.covering_length(&asked))
                .await
        {
            let read = self.range_read(object.clone(), wanted);
            flights = read.start_fill(pool, asked, &mut permit, Some(opened.bytes));
        }
        Ok(Some(Found::Fetched(object, flights)))
    }

    /// Returns the read of `range` of a version that this lookup has found.
    pub fn range_read(&self, object: Arc<Object>, range: Range<u64>) -> RangeRead {
        RangeRead {
            path: self.path.clone(),
            settings: self.settings.clone(),
            policy: self.policy.clone(),
            object,
            range,
        }
    }

    async fn find_by_stat(&self, need: Need, known: &Known) -> Result<Found, OriginError> {
        // A later request may need the checksums, so they are always asked for.
        let checksums = if need.checksums {
            Checksums::Needed
        } else {
            Checksums::Wanted
        };
        if let Some(stale) = self.stale(known) {
            let stat = self.stat(Some(&stale), checksums, STALE_ATTEMPTS);
            match timeout_at((self.arrival + STALE_TIMEOUT).into(), stat).await {
                Err(_) => {}
                Ok(Err(error)) if error.is_transient() => {}
                Ok(answer) => return Ok(found_by_stat(need, answer?)),
            }
            // Look again: the origin may have got as far as saying that the object has changed.
            if let Some(stale) = self.stale(&self.known()) {
                self.path.metrics.stale_reads.inc();
                return Ok(Found::Known(stale));
            }
        }
        let answer = self
            .stat(known.object.as_deref(), checksums, READ_ATTEMPTS)
            .await?;
        Ok(found_by_stat(need, answer))
    }

    /// Revalidates an object that is in use before it expires, so that its readers never wait for
    /// that.
    fn refresh_in_background(&self, object: &Arc<Object>) {
        let cache = &self.path.cache;
        let Some(permit) = cache.try_begin_refresh() else {
            return;
        };
        let LookupTurn::Lead(lead) = cache.versions.take_turn(&self.name) else {
            return;
        };
        let path = self.path.clone();
        let settings = self.settings.clone();
        let object = object.clone();
        tokio::spawn(async move {
            let _held = (permit, lead);
            let policy = RequestPolicy::default();
            let lookup = Lookup::new(&path, &settings, &object.target, &policy, Instant::now());
            // Readers may come to wait for this, so it gets no longer than they would give it.
            let outcome = timeout(
                STALE_TIMEOUT,
                lookup.stat(Some(&object), Checksums::Wanted, READ_ATTEMPTS),
            )
            .await;
            if !matches!(outcome, Ok(Ok(_))) {
                tracing::debug!(
                    object = object.label.name,
                    "a background revalidation failed"
                );
            }
        });
    }
}

fn found_by_stat(need: Need, answer: Answer<Arc<Object>>) -> Found {
    match answer {
        Answer::Found(object) => Found::Fetched(object, Flights::new()),
        Answer::Missing(refusal) | Answer::Refused(refusal)
            if need.range.is_none() && refusal.status.is_client_error() =>
        {
            Found::Refused(refusal)
        }
        // A stat's error has no body, so a read is forwarded to get the whole of it.
        _ => Found::Uncacheable,
    }
}
