//! The front door for clients: the S3 port. It authenticates a request, names its operation and
//! checks the grant. Then it reads through the cache, or sends the request on to the origin.
//!
//! Invariant: no request reaches the cache or the origin before its signature and grant are checked.

mod announcement;
mod audit;
mod buckets;
mod buffers;
mod forward;
mod get;
mod list;
mod own_profile;
mod session;
mod sts;
mod table;
mod unknown_hosts;
pub mod upload;
mod write;

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Instant, SystemTime},
};

use audit::Trace;
use buffers::XmlBuffers;
use datacache_crds::Client;
use http::{
    HeaderName, HeaderValue, Method,
    header::{CONTENT_LENGTH, HOST},
    request::Parts,
};
use hyper::body::Incoming;
use unknown_hosts::UnknownHosts;
use write::Writes;

use crate::{
    admission::{Profiles, RequestPolicy},
    auth::grants,
    body::Reply,
    coherence::Coherence,
    hotspots::Hotspots,
    metrics::{RequestKind, Source},
    origin::Origin,
    read::ReadPath,
    s3::{Code, Operation, S3Error, Target, hosts::Host},
    settings::{CurrentSettings, Settings},
    write_through::WriteThrough,
};

/// This limits the URL and the headers together. S3's own limit on headers is 8 KiB.
const MAX_HEAD_BYTES: usize = 32 << 10;
const SOURCE_HEADER: HeaderName = HeaderName::from_static("x-datacache");

/// Answers the requests of clients.
pub struct Gateway {
    settings: CurrentSettings,
    path: Arc<ReadPath>,
    coherence: Arc<Coherence>,
    write_through: Arc<WriteThrough>,
    hotspots: Arc<Hotspots>,
    pub profiles: Profiles,
    unknown_hosts: UnknownHosts,
    buffers: XmlBuffers,
    writes: Writes,
}

/// What is known of a request so far, so that one which is refused is counted and audited by it too.
struct Progress {
    arrival: Instant,
    from: Option<IpAddr>,
    kind: RequestKind,
    /// There is none while the audit is off.
    trace: Option<Box<Trace>>,
}

/// A request under way. It is audited even if it is dropped half way.
struct Handling<'a> {
    gateway: &'a Gateway,
    head: &'a mut Parts,
    progress: Progress,
}

impl Handling<'_> {
    fn audit(&mut self, reply: Option<&Reply>, error: Option<Code>) {
        if let Some(trace) = self.progress.trace.take() {
            trace.record(self.gateway, self.head, self.progress.from, reply, error);
        }
    }
}

impl Drop for Handling<'_> {
    fn drop(&mut self) {
        self.audit(None, None);
    }
}

/// A request whose signature and grant hold.
struct Authorized<'a> {
    settings: &'a Arc<Settings>,
    client: &'a Client,
    policy: RequestPolicy,
    operation: Operation,
    head: &'a Parts,
    target: Target,
    arrival: Instant,
}

impl Authorized<'_> {
    fn origin(&self) -> &Arc<dyn Origin> {
        self.settings.origins.of(self.target.bucket())
    }
}

impl Gateway {
    pub fn new(
        settings: CurrentSettings,
        path: Arc<ReadPath>,
        coherence: Arc<Coherence>,
        write_through: Arc<WriteThrough>,
        hotspots: Arc<Hotspots>,
    ) -> Self {
        Self {
            settings,
            path,
            coherence,
            write_through,
            hotspots,
            profiles: Profiles::default(),
            unknown_hosts: UnknownHosts::default(),
            buffers: XmlBuffers::default(),
            writes: Writes::default(),
        }
    }

    /// A request that cannot have a body comes with `None`.
    pub async fn handle(
        &self,
        head: &mut Parts,
        body: Option<Incoming>,
        from: Option<IpAddr>,
    ) -> Reply {
        let settings = self.settings.load_full();
        let progress = Progress {
            arrival: Instant::now(),
            from,
            kind: RequestKind::Other,
            trace: settings.cache.spec.audit.enabled.then(Box::default),
        };
        let mut handling = Handling {
            gateway: self,
            head,
            progress,
        };
        let Handling { head, progress, .. } = &mut handling;
        let (reply, error) = match self.route(&settings, head, body, progress).await {
            Ok(reply) => (reply, None),
            Err(error) => {
                log_error(head, &error);
                (error.to_reply(), Some(error.code))
            }
        };
        handling.audit(Some(&reply), error);
        let progress = &handling.progress;
        let elapsed = progress.arrival.elapsed();
        self.path
            .metrics
            .count_request(progress.kind, reply.status(), elapsed);
        reply
    }

    async fn route(
        &self,
        settings: &Arc<Settings>,
        head: &mut Parts,
        body: Option<Incoming>,
        progress: &mut Progress,
    ) -> Result<Reply, S3Error> {
        check_size(head)?;
        let host = head
            .headers
            .get(HOST)
            .map_or(&[][..], HeaderValue::as_bytes);
        let host = settings
            .hosts
            .read(str::from_utf8(host).unwrap_or_default());
        let mut target = match &host {
            Host::Bucket(bucket) => Target::parse_in(bucket, head.uri.path(), head.uri.query())?,
            _ => Target::parse(head.uri.path(), head.uri.query())?,
        };
        if sts::is_asked(head, &target) {
            progress.trace = None;
            return Ok(Box::pin(sts::answer(self, settings, target, body, progress.from)).await);
        }
        if let Some(trace) = &mut progress.trace {
            trace.target = Some(target.clone());
        }
        let caller = settings
            .authenticator
            .authenticate(head, &mut target, SystemTime::now())?;
        let client = caller.client;
        if let Some(trace) = &mut progress.trace {
            trace.note_caller(&caller);
        }
        if let Host::Unknown(host) = &host {
            Box::pin(self.unknown_hosts.check(settings, host)).await?;
        }
        if own_profile::is_asked(head, &target) {
            return own_profile::answer(self, settings, client, head, &target);
        }
        if let Some(name) = table::asked_for(head, &target) {
            return Box::pin(table::answer(settings, client, name)).await;
        }
        let operation = Operation::of(&head.method, &target)?;
        progress.kind = operation.kind(&head.method);
        if let Some(trace) = &mut progress.trace {
            trace.operation = Some(operation);
            if operation == Operation::DeleteObjects {
                head.extensions.insert(audit::NamedKeys::default());
            }
        }
        grants::check(client, operation, &target, &mut head.headers)?;
        if operation == Operation::CreateSession {
            return session::answer(
                &*settings.authenticator,
                &caller,
                target.bucket(),
                &head.headers,
            );
        }
        let policy = RequestPolicy::of(settings, &self.profiles, client, &target, &head.headers)?;
        let request = Authorized {
            settings,
            client,
            policy,
            operation,
            head,
            target,
            arrival: progress.arrival,
        };

        let mut cached = None;
        if operation == Operation::ReadObject && settings.caching {
            cached = get::serve(&self.path, &request).await?;
        }
        let reply = match cached {
            Some(reply) => reply,
            // This is boxed, so that a hit does not carry the state of an upload.
            None => Box::pin(forward::send_on(self, &request, body, caller.chunks)).await?,
        };
        self.count_hotspot(&request, &reply);
        Ok(reply)
    }

    fn count_hotspot(&self, request: &Authorized, reply: &Reply) {
        let is_get =
            request.operation == Operation::ReadObject && request.head.method == Method::GET;
        if !is_get || !reply.status().is_success() {
            return;
        }
        let length = reply.headers().get(CONTENT_LENGTH);
        let bytes = length.and_then(|length| length.to_str().ok()?.parse().ok());
        self.hotspots.note_read(
            &request.settings.cache,
            &request.target,
            &request.client.name,
            bytes.unwrap_or(0),
        );
    }
}

fn check_size(head: &Parts) -> Result<(), S3Error> {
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
    Ok(())
}

/// The query may hold a signature, so only the path is logged.
fn log_error(head: &Parts, error: &S3Error) {
    let path = head.uri.path();
    if error.code == Code::ServiceUnavailable {
        tracing::warn!(method = %head.method, path, %error, "a request failed");
    } else {
        tracing::debug!(method = %head.method, path, %error, "refused a request");
    }
}

/// Adds the header that tells a client where a reply came from.
fn marked(mut reply: Reply, source: Source) -> Reply {
    reply
        .headers_mut()
        .insert(SOURCE_HEADER, HeaderValue::from_static(source.name()));
    reply
}
