//! ListObjects and ListObjectVersions. The agent asks the origin and learns from its answer, or
//! under `listingStaleness` repeats an earlier one.

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use bytes::Bytes;
use datacache_tables::{KNOWN_LISTING_HEADER, Listing, ListingDigest};
use futures::{StreamExt, stream};
use http::{HeaderMap, Method, StatusCode};
use http_body_util::BodyExt;

use super::{Authorized, Gateway, buffers::XmlBuffers, marked};
use crate::{
    body::{self, Reply},
    cache::listings::{CachedPage, PageKey},
    layout,
    metrics::Source,
    origin::{Origin, OriginError, RawRequest},
    read::ReadPath,
    s3::{Operation, S3Error, Target},
    settings::Settings,
};

/// S3's pages have 1,000 keys, which take about a third of this.
const MAX_KEPT_PAGE_BYTES: usize = 1 << 20;

/// A known listing of more pages than this counts as changed.
const MAX_COMPARED_PAGES: usize = 1000;

/// A request for a page, with all that it needs to run in the background.
#[derive(Clone)]
struct PageRequest {
    origin: Arc<dyn Origin>,
    path: Arc<ReadPath>,
    /// The query that waits for the page. A refresh has none.
    query: Option<u64>,
    /// Whether the page is of a kind that could be kept.
    is_plain: bool,
    buffers: XmlBuffers,
    target: Target,
    headers: HeaderMap,
}

/// `headers` are those to pass on.
pub async fn answer(
    gateway: &Gateway,
    request: &Authorized<'_>,
    headers: HeaderMap,
) -> Result<Reply, S3Error> {
    let Authorized {
        settings, target, ..
    } = request;
    let path = &gateway.path;
    let key = PageKey::new(request.origin().identity(), target);
    let known = request.head.headers.get(KNOWN_LISTING_HEADER);
    if is_first_page(target) {
        path.scans
            .note_listing(request.policy.query, &key.prefix, Instant::now());
    }
    let staleness = settings.cache.spec.consistency.listing_staleness.duration();
    let is_plain = is_plain(request, &headers);
    let from_origin = PageRequest {
        origin: request.origin().clone(),
        path: path.clone(),
        query: Some(request.policy.query),
        is_plain,
        buffers: gateway.buffers.clone(),
        target: target.clone(),
        headers,
    };
    let may_repeat = is_plain && !staleness.is_zero() && path.is_in_step(settings, request.arrival);
    if let Some(known) = known {
        let held = may_repeat
            .then(|| from_origin.held_digest(settings))
            .flatten();
        let mut reply = Reply::new(body::full(Bytes::new()));
        *reply.status_mut() = match held {
            Some(held) if *known == *held => StatusCode::NOT_MODIFIED,
            _ => StatusCode::PRECONDITION_FAILED,
        };
        return Ok(marked(reply, Source::Memory));
    }
    if !may_repeat {
        return from_origin.send(None).await;
    }
    let Some(page) = from_origin.held_page(settings) else {
        return from_origin.send(Some(key)).await;
    };
    let reply = body::xml_reply(body::full(page.xml.clone()));
    Ok(marked(reply, Source::Memory))
}

fn is_first_page(target: &Target) -> bool {
    ["continuation-token", "marker"]
        .iter()
        .all(|name| target.parameter(name).is_none_or(str::is_empty))
}

/// Whether the answer depends on nothing but the URL, and is not of a table's commits.
fn is_plain(request: &Authorized, headers: &HeaderMap) -> bool {
    let is_special = |name: &str| name.starts_with("x-amz-") || name.starts_with("if-");
    request.operation == Operation::ListObjects
        && !headers.keys().any(|name| is_special(name.as_str()))
        && !layout::is_in_commit_log(request.target.parameter("prefix").unwrap_or_default())
}

/// Returns the age at which a page in use is fetched again. Asking in time for `maxStaleness` too
/// revalidates all of the page's objects with one request.
fn refresh_after(settings: &Settings, listing_staleness: Duration) -> Duration {
    if settings.max_staleness.is_zero() {
        listing_staleness / 2
    } else {
        listing_staleness.min(settings.max_staleness) / 2
    }
}

impl PageRequest {
    /// Returns the page if it may be repeated, and has it fetched again in time.
    fn held_page(&self, settings: &Settings) -> Option<Arc<CachedPage>> {
        let path = &self.path;
        let key = PageKey::new(self.origin.identity(), &self.target);
        let staleness = settings.cache.spec.consistency.listing_staleness.duration();
        let listings = &path.cache.listings;
        let hit = listings.get(&key, staleness, refresh_after(settings, staleness))?;
        if hit.needs_refresh
            && let Some(permit) = path.cache.try_begin_refresh()
        {
            let refresh = Self {
                query: None,
                ..self.clone()
            };
            tokio::spawn(async move {
                let _permit = permit;
                let _ = refresh.send(Some(key)).await;
            });
        }
        path.metrics.listing_hits.inc();
        if let Some(query) = self.query {
            path.observer
                .on_listing(query, &self.target, &hit.page.listing);
        }
        Some(hit.page)
    }

    /// Returns the digest of the listing that begins with this page, if all of it may be repeated.
    fn held_digest(&self, settings: &Settings) -> Option<String> {
        let mut digest = ListingDigest::default();
        let mut request = Self {
            query: None,
            ..self.clone()
        };
        for _ in 0..MAX_COMPARED_PAGES {
            let page = request.held_page(settings)?;
            digest.add(
                *page
                    .digest
                    .get_or_init(|| ListingDigest::of_page(&page.xml)),
            );
            if !page.listing.truncated {
                return Some(digest.finish());
            }
            let token = page.listing.next_token.as_ref()?;
            request.target = self
                .target
                .clone()
                .with_parameter("continuation-token", token);
        }
        None
    }

    /// Asks the origin. The client sees the page only after the agent has taken in what it shows.
    /// With `keep_as` the page may be cached.
    async fn send(self, mut keep_as: Option<PageKey>) -> Result<Reply, S3Error> {
        let cache = &self.path.cache;
        // In this order, a write is either seen to be in flight, or begins later and drops the
        // entry.
        if let Some(key) = &keep_as {
            cache.listings.expect(key);
            if cache.versions.is_written_under(&key.prefix) {
                keep_as = None;
            }
        }
        let sent_at = Instant::now();
        let raw = RawRequest {
            method: &Method::GET,
            target: &self.target,
            headers: &self.headers,
        };
        let reply = self.origin.forward(raw).await?;
        let waited = sent_at.elapsed();
        if reply.status() != StatusCode::OK {
            return Ok(reply);
        }

        let (head, body) = reply.into_parts();
        let mut pieces = body.into_data_stream().fuse();
        let mut buffer = self.buffers.start();
        let mut overflow = None;
        while overflow.is_none()
            && let Some(piece) = pieces.next().await
        {
            let piece = piece.map_err(OriginError::broke_off)?;
            if buffer.push(&piece).is_err() {
                overflow = Some(piece);
            }
        }
        let xml = buffer.finish();
        let listing = if overflow.is_none() {
            Listing::parse(&xml).map(Arc::new)
        } else {
            None
        };
        self.learn(listing.as_deref(), sent_at);
        let listing = listing.filter(|listing| self.is_plain && may_be_repeated(listing));
        if let Some(listing) = &listing {
            let metrics = &self.path.metrics;
            metrics.repeatable_listings.inc();
            metrics.listing_seconds.inc_by(waited.as_secs_f64());
            if let Some(query) = self.query.filter(|_| xml.len() <= MAX_KEPT_PAGE_BYTES) {
                self.path.observer.on_listing(query, &self.target, listing);
            }
        }
        if let Some(key) = keep_as {
            let listing = listing.filter(|_| xml.len() <= MAX_KEPT_PAGE_BYTES);
            // The page is a copy, so that the shared buffer is given back.
            let page = listing.map(|listing| CachedPage {
                xml: Bytes::copy_from_slice(&xml),
                listing,
                sent_at,
                digest: OnceLock::new(),
            });
            cache.listings.keep(&key, page, sent_at);
        }
        let body = match overflow {
            None => body::full(xml),
            Some(piece) => body::streamed(stream::iter([Ok(xml), Ok(piece)]).chain(pieces)),
        };
        Ok(marked(Reply::from_parts(head, body), Source::Origin))
    }

    /// A page that could not be read may show any change, so all that is under its prefix expires.
    fn learn(&self, listing: Option<&Listing>, sent_at: Instant) {
        let target = &self.target;
        self.path
            .cache
            .shown
            .note(target, is_first_page(target), listing);
        let versions = &self.path.cache.versions;
        let Some(listing) = listing else {
            versions.expire_under(self.target.listed_prefix().current_name());
            return;
        };
        for replaced in versions.learn_listing(&self.target, listing, sent_at) {
            self.path.cache.forget(&replaced, sent_at);
        }
    }
}

fn may_be_repeated(listing: &Listing) -> bool {
    // An empty page is how a client learns "not found", which is never cached.
    let is_empty = listing.objects.is_empty() && listing.directories.is_empty();
    let shows_commits = listing
        .objects
        .keys()
        .any(|key| layout::is_in_commit_log(key) || layout::is_pointer(key));
    !is_empty && !shows_commits
}
