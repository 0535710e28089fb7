//! Sends a request on to the origin under the agent's signature, and the answer back as it came.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header, request::Parts};
use http_body::Body as _;
use hyper::body::Incoming;

use super::{
    buffers::MAX_XML_BYTES,
    documents, grant, list,
    operation::Operation::{self, *},
    signature::Verified,
    upload::{Fault, Upload},
};
use crate::{
    Agent,
    admission::Terms,
    body::{self, Reply},
    config::Settings,
    error::{Code, S3Error},
    metrics::Source,
    origin::{Ask, Origin, OriginError, Pace, Payload, READ_LIMIT, WRITE_LIMIT},
    read,
    target::Target,
    write_through::Sequel,
};

/// A body up to this size is read whole, so that it can be sent again after a redirect.
const SMALL_BODY_BYTES: u64 = 32 << 10;
/// How long a client has to send a body that the agent reads whole.
const COLLECT_LIMIT: Duration = Duration::from_secs(60);
/// Enough to get past a connection that broke. The client has retries of its own.
pub const READ_ATTEMPTS: u32 = 2;
const MAX_ERROR_BYTES: usize = 64 << 10;

#[expect(
    clippy::too_many_arguments,
    reason = "they are the parts of one request, each checked by the caller"
)]
pub async fn forward(
    agent: &Arc<Agent>,
    settings: &Arc<Settings>,
    terms: &Terms,
    verified: Verified<'_>,
    operation: Operation,
    head: &Parts,
    target: Target,
    body: Incoming,
) -> Result<Reply, S3Error> {
    let mut upload = Upload::new(&head.headers, body, verified.chain)?;
    if !matches!(operation, PutObject | UploadPart) && upload.bytes > MAX_XML_BYTES as u64 {
        return Err(Code::MaxMessageLengthExceeded.because(format!(
            "This request's body may have {MAX_XML_BYTES} bytes at most."
        )));
    }
    let (mut headers, fault) = (end_to_end(&head.headers)?, Fault::default());
    let mut written = match operation {
        PutObject | DeleteObject | ChangeObject | ManageObject => vec![target.object()],
        _ => Vec::new(),
    };
    let (mut sequel, capture) = Sequel::of(
        (agent, settings, terms),
        (operation, head, &target),
        upload.bytes,
    );
    upload.capture = capture.map(Box::new);
    let is_read_whole =
        operation == DeleteObjects || sequel.as_ref().is_some_and(Sequel::needs_body);
    let payload = if upload.bytes > SMALL_BODY_BYTES && !is_read_whole && !head.method.is_safe() {
        upload.stream(&mut headers, fault.clone())
    } else {
        let buffer = (upload.bytes > SMALL_BODY_BYTES).then(|| agent.buffers.start());
        let late = |_| {
            Code::RequestTimeout.because(format!(
                "The body took more than {} s.",
                COLLECT_LIMIT.as_secs()
            ))
        };
        let bytes = tokio::time::timeout(COLLECT_LIMIT, upload.collect(&mut headers, buffer))
            .await
            .map_err(late)??;
        if operation == DeleteObjects {
            written = documents::parse_deletions(target.bucket(), &bytes)?;
            written
                .iter()
                .try_for_each(|object| grant::check_write(&verified.client.spec, object))?;
        }
        sequel
            .iter_mut()
            .for_each(|sequel| sequel.read_body(&bytes));
        if !bytes.is_empty() || matches!(head.method, Method::PUT | Method::POST) {
            headers.insert(header::CONTENT_LENGTH, bytes.len().into());
        }
        Payload::Whole(bytes)
    };

    if !head.method.is_safe() {
        let writing = agent.cache.objects.begin_write(&written);
        written
            .iter()
            .for_each(|object| agent.cache.listings.drop_covering(object.current_name()));
        let (shared, origin, method) =
            (agent.clone(), settings.origin.clone(), head.method.clone());
        let write = async move {
            let ask = Ask {
                method: &method,
                target: &target,
                headers: &headers,
                pace: Pace::Client,
            };
            let sent = origin.send(&shared.metrics, ask, payload).await;
            let answer = fault
                .get()
                .map_or_else(|| Ok(sent?), |fault| Err(fault.clone()))?;
            if answer.status().is_success() && matches!(operation, DeleteObject | DeleteObjects) {
                written
                    .iter()
                    .for_each(|object| shared.cache.withdraw(&object.name()));
            }
            let mut completion = sequel
                .filter(|_| answer.status().is_success())
                .and_then(|sequel| sequel.accepted(&answer));
            relay(&origin, answer, WRITE_LIMIT, move |piece| {
                completion
                    .iter_mut()
                    .for_each(|completion| completion.see(piece))
            })
            .await
        };
        return agent.writes.follow(writing, write).await;
    }

    // A read's body means nothing to S3, and is not passed on.
    headers.remove(header::CONTENT_LENGTH);
    if matches!(operation, ListObjects | ListVersions) && settings.caching {
        return list::answer(agent, settings, terms, operation, target, headers).await;
    }
    let (ask, sent_at) = (
        Ask {
            method: &head.method,
            target: &target,
            headers: &headers,
            pace: Pace::Client,
        },
        Instant::now(),
    );
    let answer = settings
        .origin
        .read(&agent.metrics, ask, READ_ATTEMPTS)
        .await?;
    let status = answer.status();
    match operation {
        ReadObject => {
            if settings.caching {
                agent
                    .cache
                    .objects
                    .observe(&target.name(), status, answer.headers());
            }
            let (agent, profile) = (
                agent.clone(),
                terms.profile.clone().filter(|_| status.is_success()),
            );
            profile.as_ref().inspect(|profile| {
                profile.read(
                    Source::Origin,
                    0,
                    head.method == Method::GET,
                    sent_at.elapsed(),
                )
            });
            let count = move |piece: &Bytes| {
                let bytes = if status.is_success() {
                    piece.len() as u64
                } else {
                    0
                };
                agent.metrics.origin_bytes.inc_by(bytes);
                agent.metrics.served(Source::Origin).inc_by(bytes);
                profile
                    .as_ref()
                    .inspect(|profile| profile.read(Source::Origin, bytes, false, Duration::ZERO));
            };
            relay(&settings.origin, answer, READ_LIMIT, count)
                .await
                .map(|reply| read::mark(reply, Source::Origin))
        }
        _ => relay(&settings.origin, answer, READ_LIMIT, |_| ()).await,
    }
}

/// The headers that describe the request itself, and not the client's connection, signature or framing.
fn end_to_end(headers: &HeaderMap) -> Result<HeaderMap, S3Error> {
    let passes = |name: &str| match name.strip_prefix("x-amz-") {
        Some("date" | "content-sha256" | "security-token" | "user-agent") => false,
        Some("decoded-content-length" | "trailer" | "te") => false,
        // The origin's account pays, so only the DataCache can agree to that.
        Some("request-payer") => false,
        Some(_) => true,
        None => {
            name.starts_with("if-")
                || name.starts_with("content-") && name != "content-length"
                || matches!(name, "range" | "cache-control" | "expires")
        }
    };
    let copy =
        |(name, value): (&http::HeaderName, &HeaderValue)| match str::from_utf8(value.as_bytes()) {
            Ok(_) => Ok((name.clone(), value.clone())),
            Err(_) => {
                Err(Code::InvalidArgument.because(format!("The {name} header is not UTF-8.")))
            }
        };
    headers
        .iter()
        .filter(|(name, _)| passes(name.as_str()))
        .map(copy)
        .collect()
}

/// Passes on the origin's answer, calling `each` for every piece of its body.
pub async fn relay(
    origin: &Origin,
    answer: Response<Incoming>,
    idle: Duration,
    each: impl FnMut(&Bytes) + Send + 'static,
) -> Result<Reply, S3Error> {
    let (head, mut body) = answer.into_parts();
    let mut start = Vec::new();
    if matches!(head.status, StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN) {
        while start.len() < MAX_ERROR_BYTES
            && let Some(piece) = body::next_piece(&mut body, READ_LIMIT)
                .await
                .map_err(broken)?
        {
            start.extend_from_slice(&piece);
        }
        // These errors quote the agent's access key id, token or signature, and are no fault of the client's.
        let text = String::from_utf8_lossy(&start);
        let codes = [
            "InvalidAccessKeyId",
            "SignatureDoesNotMatch",
            "ExpiredToken",
            "InvalidToken",
            "RequestTimeTooSkewed",
        ];
        let quotes = ["<Token-", "<AWSAccessKeyId>", "<SignatureProvided>"];
        if codes
            .iter()
            .any(|code| text.contains(&format!("<Code>{code}</Code>")))
            || quotes.iter().any(|quote| text.contains(quote))
        {
            return Err(origin.keys_refused().into());
        }
    }
    Ok(pass_on(head, vec![start.into()], body, idle, each))
}

pub fn broken(error: io::Error) -> OriginError {
    OriginError::Unavailable(format!("its answer broke off: {error}"))
}

/// A reply of the pieces that have been read already, then of the rest of `body`.
pub fn pass_on(
    mut head: http::response::Parts,
    mut start: Vec<Bytes>,
    body: Incoming,
    idle: Duration,
    mut each: impl FnMut(&Bytes) + Send + 'static,
) -> Reply {
    for name in [
        "connection",
        "keep-alive",
        "proxy-connection",
        "transfer-encoding",
        "upgrade",
        "trailer",
    ] {
        head.headers.remove(name);
    }
    head.version = http::Version::default();
    start.retain(|piece| !piece.is_empty());
    if start.is_empty() && body.is_end_stream() {
        return Reply::from_parts(head, body::empty());
    }
    let rest = stream::try_unfold(body, move |mut body| async move {
        io::Result::Ok(
            body::next_piece(&mut body, idle)
                .await?
                .map(|piece| (piece, body)),
        )
    });
    let pieces = stream::iter(start)
        .map(Ok)
        .chain(rest)
        .inspect(move |piece| piece.iter().for_each(&mut each));
    Reply::from_parts(head, body::streamed(pieces))
}
