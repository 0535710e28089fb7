//! The S3 port: verify, classify, check the grant, then read through the cache or forward.
//!
//! Invariant: nothing reaches the cache or the origin before its signature and grant are checked.

mod buffers;
pub mod chunked;
mod digest;
pub mod documents;
mod forward;
mod grant;
mod list;
mod operation;
mod own_profile;
pub mod signature;
mod signing_key;
mod upload;
mod writes;

use std::{
    sync::Arc,
    time::{Instant, SystemTime},
};

pub use buffers::Buffers;
pub use forward::relay;
use http::{Request, header::CONTENT_LENGTH, request::Parts};
use hyper::body::Incoming;
pub use operation::Operation;
pub use signature::Client;
pub use writes::Writes;

use crate::{
    Agent,
    admission::Terms,
    body::Reply,
    error::{Code, S3Error},
    metrics::Kind,
    read,
    target::Target,
};

/// For the URL and the headers together. S3's own limit on headers is 8 KiB.
const MAX_HEAD_BYTES: usize = 32 << 10;

pub async fn handle(agent: &Arc<Agent>, request: Request<Incoming>) -> Reply {
    let (arrival, mut kind) = (Instant::now(), Kind::Other);
    let (mut head, body) = request.into_parts();
    let reply = route(agent, &mut head, body, arrival, &mut kind).await.unwrap_or_else(|error| {
        // The query may hold a signature, so only the path is logged.
        if error.code == Code::ServiceUnavailable {
            tracing::warn!(method = %head.method, path = head.uri.path(), %error, "a request failed");
        } else {
            tracing::debug!(method = %head.method, path = head.uri.path(), %error, "refused a request");
        }
        error.to_reply()
    });
    agent
        .metrics
        .answered(kind, reply.status(), arrival.elapsed());
    reply
}

async fn route(
    agent: &Arc<Agent>,
    head: &mut Parts,
    body: Incoming,
    arrival: Instant,
    kind: &mut Kind,
) -> Result<Reply, S3Error> {
    let url_bytes = head
        .uri
        .path_and_query()
        .map_or(0, |url| url.as_str().len());
    let header_bytes: usize = head
        .headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len())
        .sum();
    if url_bytes + header_bytes > MAX_HEAD_BYTES {
        let message = format!("The URL and headers may take {MAX_HEAD_BYTES} bytes at most.");
        return Err(Code::RequestHeaderSectionTooLarge.because(message));
    }
    let settings = agent.settings.load_full();
    let mut target = Target::parse(head.uri.path(), head.uri.query())?;
    let verified = signature::verify(&settings.clients, head, &mut target, SystemTime::now())?;
    if own_profile::is_asked(head, &target) {
        return own_profile::answer(agent, &settings, &verified.client.spec, head, &target);
    }
    let operation = Operation::of(&head.method, &target)?;
    *kind = operation.kind(&head.method);
    grant::check(&verified.client.spec, operation, &target, &mut head.headers)?;

    let terms = Terms::of(
        agent,
        &settings,
        &verified.client.spec,
        &target,
        &head.headers,
    )?;

    let (client, is_get) = (verified.client, *kind == Kind::Get);
    let note_read = |target: &Target, reply: &Reply| {
        if is_get && reply.status().is_success() {
            let bytes = reply
                .headers()
                .get(CONTENT_LENGTH)
                .and_then(|length| length.to_str().ok()?.parse().ok());
            agent.hotspots.note(
                &settings.cache,
                target,
                &client.spec.name,
                bytes.unwrap_or(0),
            );
        }
    };
    if operation == Operation::ReadObject
        && settings.caching
        && let Some(reply) = read::serve(agent, &settings, head, &target, &terms, arrival).await?
    {
        note_read(&target, &reply);
        return Ok(reply);
    }
    // Boxed, so that a hit does not carry the state of an upload.
    let forwarded = Box::pin(forward::forward(
        agent,
        &settings,
        &terms,
        verified,
        operation,
        head,
        target.clone(),
        body,
    ));
    forwarded.await.inspect(|reply| note_read(&target, reply))
}
