//! ListObjects and ListObjectVersions: asks the origin and learns from its answer, or under `listingStaleness` repeats one.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use datacache_tables::Listing;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::{
    forward::{READ_ATTEMPTS, broken, pass_on, relay},
    operation::Operation,
};
use crate::{
    Agent,
    admission::{Terms, layout},
    body::{self, Reply},
    config::Settings,
    error::S3Error,
    metrics::Source,
    origin::{Ask, Pace, READ_LIMIT},
    read::{self, Page, Question},
    target::Target,
};

/// S3's pages have 1,000 keys, which take about a third of this.
const MAX_KEPT_PAGE_BYTES: usize = 1 << 20;

/// `headers` are those to pass on.
pub async fn answer(
    agent: &Arc<Agent>,
    settings: &Arc<Settings>,
    terms: &Terms,
    operation: Operation,
    target: Target,
    headers: HeaderMap,
) -> Result<Reply, S3Error> {
    let question = Question::new(settings.origin.identity(), &target);
    if !["continuation-token", "marker"]
        .iter()
        .any(|name| target.parameter(name).is_some_and(|at| !at.is_empty()))
    {
        agent
            .scans
            .listed(terms.query, &question.prefix, Instant::now());
    }
    let staleness = settings.cache.spec.consistency.listing_staleness.duration();
    let may_keep = !staleness.is_zero()
        && operation == Operation::ListObjects
        && !headers
            .keys()
            .any(|name| name.as_str().starts_with("x-amz-") || name.as_str().starts_with("if-"))
        && !layout::is_in_commit_log(target.parameter("prefix").unwrap_or_default());
    if !may_keep {
        return ask(agent, settings, &target, &headers, None).await;
    }
    // Asking again in time for maxStaleness too revalidates all of the page's objects with one request.
    let refresh_after = Some(settings.max_staleness)
        .filter(|age| !age.is_zero())
        .unwrap_or(Duration::MAX)
        .min(staleness)
        / 2;
    let Some((page, is_due)) = agent
        .cache
        .listings
        .get(&question, staleness, refresh_after)
    else {
        return ask(agent, settings, &target, &headers, Some(question)).await;
    };
    if is_due && let Ok(place) = agent.cache.refreshes.clone().try_acquire_owned() {
        let (agent, settings) = (agent.clone(), settings.clone());
        tokio::spawn(async move {
            drop((
                ask(&agent, &settings, &target, &headers, Some(question)).await,
                place,
            ))
        });
    }
    agent.metrics.listing_hits.inc();
    let mut reply = Reply::new(body::full(page.xml.clone()));
    reply.headers_mut().insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static("application/xml"),
    );
    Ok(read::mark(reply, Source::Memory))
}

/// The client sees a listing only after the agent has taken in what it shows. With `question` it may be kept.
async fn ask(
    agent: &Agent,
    settings: &Settings,
    target: &Target,
    headers: &HeaderMap,
    mut question: Option<Question>,
) -> Result<Reply, S3Error> {
    let (cache, ask) = (
        &agent.cache,
        Ask {
            method: &Method::GET,
            target,
            headers,
            pace: Pace::Client,
        },
    );
    // In this order, a write is either seen to be in flight, or begins later and drops the entry.
    question
        .iter()
        .for_each(|question| cache.listings.expect(question));
    question.take_if(|question| cache.objects.is_written_under(&question.prefix));
    let sent_at = Instant::now();
    let answer = settings
        .origin
        .read(&agent.metrics, ask, READ_ATTEMPTS)
        .await?;
    if answer.status() != StatusCode::OK {
        return relay(&settings.origin, answer, READ_LIMIT, |_| ()).await;
    }
    let (head, mut body) = answer.into_parts();
    let (mut buffer, mut overflow) = (agent.buffers.start(), None);
    while overflow.is_none()
        && let Some(piece) = body::next_piece(&mut body, READ_LIMIT)
            .await
            .map_err(broken)?
    {
        overflow = (!buffer.push(&piece)).then_some(piece);
    }
    let xml = buffer.finish();
    let listing = overflow.is_none().then(|| Listing::parse(&xml)).flatten();
    cache
        .objects
        .learn_listing(target, listing.as_ref(), sent_at)
        .iter()
        .for_each(|name| cache.forget(name));
    if let Some(question) = question {
        let listing =
            listing.filter(|listing| xml.len() <= MAX_KEPT_PAGE_BYTES && may_be_repeated(listing));
        // A copy, which gives the shared buffer back.
        let page = listing.map(|listing| Page {
            xml: Bytes::copy_from_slice(&xml),
            listing,
            sent_at,
        });
        cache.listings.keep(&question, page, sent_at);
    }
    Ok(read::mark(
        pass_on(
            head,
            [xml].into_iter().chain(overflow).collect(),
            body,
            READ_LIMIT,
            |_| (),
        ),
        Source::Origin,
    ))
}

/// An empty page is how a client learns "not found".
fn may_be_repeated(listing: &Listing) -> bool {
    let shows_commits = listing
        .objects
        .keys()
        .any(|key| layout::is_in_commit_log(key) || layout::is_pointer(key));
    !(shows_commits || listing.objects.is_empty() && listing.directories.is_empty())
}
