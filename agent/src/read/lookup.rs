//! Finds the version of an object that a read may use, asking the origin when what is known is too old.

use std::{
    borrow::Cow,
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::Populate;
use datacache_store::NameHash;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header, request::Parts};
use hyper::body::Incoming;
use tokio::time::{timeout, timeout_at};

use super::{
    CHECKSUM_MODE,
    fill::{Fill, Started},
    object::{Object, extent},
    objects::{Knowledge, Turn},
    plan::{self, Wanted},
};
use crate::{
    Agent,
    admission::{Terms, layout},
    body::Reply,
    config::Settings,
    error::S3Error,
    gateway,
    metrics::Skip,
    origin::{ATTEMPTS, Ask, OriginError, Pace, READ_LIMIT},
    prefetch::opening,
    target::Target,
};

/// How long the origin gets, when a stale copy could be served instead.
const STALE_PATIENCE: Duration = Duration::from_secs(2);

/// What an answer can take in its connection's buffer before it is read.
const DEPOSIT_BYTES: u64 = 128 << 10;

/// How long a read waits for an object that was just written to be cached.
const WRITE_THROUGH_LIMIT: Duration = Duration::from_secs(2);
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

pub enum Found {
    Known(Arc<Object>),
    /// Just now from the origin, perhaps with its first blocks on their way.
    Fetched(Arc<Object>, Option<Started>),
    /// The origin's error, to pass on.
    Refused(Box<Reply>),
    /// The request has to be forwarded as it is.
    Uncacheable,
}

pub struct Lookup<'a> {
    agent: &'a Arc<Agent>,
    settings: &'a Arc<Settings>,
    target: &'a Target,
    terms: &'a Terms,
    name: Cow<'a, str>,
    arrival: Instant,
    with_checksums: bool,
    max_staleness: Duration,
    stale_if_error: Duration,
}

impl<'a> Lookup<'a> {
    pub fn new(
        agent: &'a Arc<Agent>,
        settings: &'a Arc<Settings>,
        target: &'a Target,
        terms: &'a Terms,
        arrival: Instant,
        with_checksums: bool,
    ) -> Self {
        let (max_staleness, stale_if_error) = match () {
            () if layout::is_pointer(target.key()) => Default::default(),
            () if terms.is_immutable => (FOR_EVER, settings.stale_if_error),
            () => (settings.max_staleness, settings.stale_if_error),
        };
        Self {
            agent,
            settings,
            target,
            terms,
            name: target.name(),
            arrival,
            with_checksums,
            max_staleness,
            stale_if_error,
        }
    }

    /// Makes the next `find` ask the origin, though it may still fall back on what is known. False if it did already.
    pub fn distrust(&mut self) -> bool {
        self.stale_if_error += self.max_staleness;
        !std::mem::take(&mut self.max_staleness).is_zero()
    }

    pub async fn find(&self, head: &Parts, wanted: Wanted) -> Result<Found, S3Error> {
        let known = self.known();
        if let Some(object) = self.usable(&known, self.max_staleness) {
            if self.usable(&known, self.max_staleness / 2).is_none() {
                self.refresh_in_background(object);
            }
            return Ok(Found::Known(object.clone()));
        }
        Box::pin(self.ask(head, wanted, known)).await
    }

    fn known(&self) -> Knowledge {
        let known = self.agent.cache.objects.get(&self.name, self.arrival);
        Knowledge {
            object: known.object.filter(|object| object.suits(self.settings)),
            ..known
        }
    }

    /// The known object, if it is no older than `age` and says all that this request needs.
    fn usable<'k>(&self, known: &'k Knowledge, age: Duration) -> Option<&'k Arc<Object>> {
        known
            .within(age, self.arrival)
            .filter(|object| object.has_checksums || !self.with_checksums)
    }

    /// What may be served if the origin is down.
    fn stale(&self, known: &Knowledge) -> Option<Arc<Object>> {
        known
            .within(self.max_staleness + self.stale_if_error, self.arrival)
            .cloned()
    }

    async fn ask(
        &self,
        head: &Parts,
        wanted: Wanted,
        mut known: Knowledge,
    ) -> Result<Found, S3Error> {
        if let Some(written) = known
            .write_through
            .as_ref()
            .filter(|_| head.method == Method::GET)
        {
            let _ = timeout(WRITE_THROUGH_LIMIT, written.cancelled()).await;
        }
        // With no staleness allowed, an answer that was asked for earlier is of no use, so there is nothing to wait for.
        let shares = known.object.is_none() || !self.max_staleness.is_zero();
        let mut _lead = None;
        if shares {
            match self.agent.cache.objects.take_turn(&self.name) {
                Turn::Lead(lead) => _lead = Some(lead),
                // After one wait each reader asks for itself, so a failing object does not make a queue.
                Turn::Follow(lookup) => {
                    let patience = if self.stale(&known).is_some() {
                        STALE_PATIENCE / 2
                    } else {
                        READ_LIMIT
                    };
                    let _ = timeout(patience, lookup.cancelled()).await;
                }
            }
            known = self.known();
            if let Some(object) = self.usable(&known, self.max_staleness) {
                return Ok(Found::Known(object.clone()));
            }
        }

        // A ranged GET learns the version and brings the first blocks in one round trip. It is a waste when the blocks
        // may be cached already or may not be needed, and it cannot find the checksums. In a group,
        // another node may have the blocks or be fetching them.
        let is_new = known.object.is_none()
            && known.write_through.is_none()
            && self.agent.group(self.settings).is_none()
            && !self.agent.cache.blocks.holds(NameHash::of(&self.name));
        if is_new && head.method == Method::GET && self.terms.populate == Populate::Never {
            self.terms.skipped(self.agent, Skip::Never);
            return Ok(Found::Uncacheable);
        }
        if is_new
            && head.method == Method::GET
            && !self.with_checksums
            && !plan::is_conditional(&head.headers)
            && let Some(found) = self.get(wanted).await?
        {
            return Ok(found);
        }

        let mut outcome = None;
        if let Some(stale) = self.stale(&known) {
            outcome = timeout_at(
                (self.arrival + STALE_PATIENCE).into(),
                self.head(Some(&stale), 2),
            )
            .await
            .ok();
            outcome.take_if(|outcome| matches!(outcome, Err(OriginError::Unavailable(_))));
            // Look again: the origin may have got as far as saying that the object has changed.
            if let Some(stale) = self.stale(&self.known()).filter(|_| outcome.is_none()) {
                self.agent.metrics.stale_reads.inc();
                return Ok(Found::Known(stale));
            }
        }
        let outcome = match outcome {
            Some(outcome) => outcome,
            None => self.head(known.object.as_deref(), ATTEMPTS).await,
        };
        Ok(match outcome? {
            Ok(object) => Found::Fetched(object, None),
            Err(answer) if head.method == Method::HEAD && answer.status().is_client_error() => {
                self.refuse(answer).await?
            }
            // Only the answer to a GET has the error's body.
            Err(_) => Found::Uncacheable,
        })
    }

    /// Asks for the first blocks of `wanted`. `None` means that a HEAD has to decide.
    async fn get(&self, wanted: Wanted) -> Result<Option<Found>, S3Error> {
        let Some(asked) = self.first_request(wanted) else {
            return Ok(None);
        };
        // The size is not known yet, and most cold objects are small.
        let Some(deposit) = self.agent.cache.owned.budget.wait_for(DEPOSIT_BYTES).await else {
            return Ok(None);
        };
        let headers = HeaderMap::from_iter([(header::RANGE, asked.header())]);
        let (answer, sent_at) = self.send(Method::GET, &headers, ATTEMPTS).await?;
        let Some(object) = self.learn(&answer, sent_at, false) else {
            return Ok(match answer.status() {
                StatusCode::RANGE_NOT_SATISFIABLE => None,
                status if status.is_success() => Some(Found::Uncacheable),
                _ => Some(self.refuse(answer).await?),
            });
        };
        let (range, wanted) = (asked.range(object.size()), wanted.range(object.size()));
        if wanted.is_empty() || extent(&answer).is_none_or(|(sent, _)| sent.start != range.start) {
            return Ok(Some(Found::Fetched(object, None)));
        }
        let (agent, settings, terms) = (
            self.agent.clone(),
            self.settings.clone(),
            self.terms.clone(),
        );
        let (fill, lane) = (
            Fill {
                agent,
                settings,
                terms,
                object,
                wanted,
            },
            &self.agent.cache.owned,
        );
        let blocks = fill.bytes_of(&fill.object.blocks_of(&range));
        let permit = lane.budget.top_up(deposit, blocks.end - blocks.start).await;
        let started =
            permit.map(|mut permit| fill.start(lane, range, &mut permit, Some(answer.into_body())));
        Ok(Some(Found::Fetched(fill.object, started)))
    }

    /// A range that holds the start of `wanted`, and ends where a block does.
    fn first_request(&self, wanted: Wanted) -> Option<Wanted> {
        if let Wanted::Suffix { bytes } = wanted {
            return opening::suffix_bytes(self.settings, bytes)
                .map(|bytes| Wanted::Suffix { bytes });
        }
        let (wanted, block_bytes) = (wanted.range(u64::MAX), u64::from(self.settings.block_bytes));
        let first = wanted.start / block_bytes;
        let blocks =
            (wanted.end.div_ceil(block_bytes) - first).min(self.settings.stripe_blocks().into());
        let end = (first + blocks)
            .checked_mul(block_bytes)
            .filter(|&end| blocks > 0 && end <= i64::MAX as u64)?;
        Some(Wanted::From {
            start: opening::first_byte(self.settings, self.target.key(), &wanted, None),
            end,
        })
    }

    /// The object as it is now, or the answer that says why there is none to cache.
    async fn head(
        &self,
        known: Option<&Object>,
        attempts: u32,
    ) -> Result<Result<Arc<Object>, Response<Incoming>>, OriginError> {
        let mut headers =
            HeaderMap::from_iter([(CHECKSUM_MODE, HeaderValue::from_static("ENABLED"))]);
        // If-Match, because a 304 would not show a change to the metadata alone.
        if let Some(known) = known {
            self.agent.metrics.revalidations.inc();
            headers.insert(header::IF_MATCH, known.etag.clone());
        }
        loop {
            let (answer, sent_at) = self.send(Method::HEAD, &headers, attempts).await?;
            match answer.status() {
                StatusCode::PRECONDITION_FAILED if headers.remove(header::IF_MATCH).is_some() => {
                    known.inspect(|known| self.agent.cache.objects.doubt(known));
                }
                // The checksums of an object under KMS need a permission that HEAD itself does not.
                StatusCode::FORBIDDEN
                    if !self.with_checksums && headers.remove(CHECKSUM_MODE).is_some() => {}
                _ => {
                    return Ok(self
                        .learn(&answer, sent_at, headers.contains_key(CHECKSUM_MODE))
                        .ok_or(answer));
                }
            }
        }
    }

    pub async fn send(
        &self,
        method: Method,
        headers: &HeaderMap,
        attempts: u32,
    ) -> Result<(Response<Incoming>, Instant), OriginError> {
        let (sent_at, object) = (Instant::now(), self.target.object());
        let ask = Ask {
            method: &method,
            target: &object,
            headers,
            pace: Pace::Origin,
        };
        let answer = self
            .settings
            .origin
            .fetch(&self.agent.metrics, ask, attempts)
            .await?;
        self.agent.cache.adaptor.origin_took(sent_at.elapsed());
        Ok((answer, sent_at))
    }

    pub fn learn(
        &self,
        answer: &Response<Incoming>,
        sent_at: Instant,
        has_checksums: bool,
    ) -> Option<Arc<Object>> {
        let (cache, object) = (
            &self.agent.cache,
            Object::of(self.settings, self.target, answer, has_checksums).map(Arc::new),
        );
        if cache.objects.learn(&self.name, object.clone(), sent_at) {
            if object.is_some() || answer.status() == StatusCode::NOT_FOUND {
                cache.listings.drop_outdated(self.target, object.as_deref());
            }
            match &object {
                Some(object) => cache.blocks.forget(object.id.name, Some(object.id)),
                None if answer.status() == StatusCode::NOT_FOUND => cache.forget(&self.name),
                None => {}
            }
        }
        object
    }

    async fn refuse(&self, answer: Response<Incoming>) -> Result<Found, S3Error> {
        Ok(Found::Refused(Box::new(
            gateway::relay(&self.settings.origin, answer, READ_LIMIT, |_| ()).await?,
        )))
    }

    /// Revalidates an object that is in use before it expires, so that its readers never wait for that.
    fn refresh_in_background(&self, object: &Arc<Object>) {
        let Ok(place) = self.agent.cache.refreshes.clone().try_acquire_owned() else {
            return;
        };
        let Turn::Lead(lead) = self.agent.cache.objects.take_turn(&self.name) else {
            return;
        };
        let (agent, settings, object) = (self.agent.clone(), self.settings.clone(), object.clone());
        tokio::spawn(async move {
            let terms = Terms::default();
            let lookup = Lookup::new(
                &agent,
                &settings,
                &object.target,
                &terms,
                Instant::now(),
                false,
            );
            // Readers may come to wait for this, so it gets no longer than they would give it.
            if !matches!(
                timeout(STALE_PATIENCE, lookup.head(Some(&object), ATTEMPTS)).await,
                Ok(Ok(_))
            ) {
                tracing::debug!(
                    object = object.label.name,
                    "a background revalidation failed"
                );
            }
            drop((place, lead));
        });
    }
}
