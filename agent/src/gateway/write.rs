//! Sends a write to the origin, and follows it to its end there even if its client leaves.
//!
//! Invariant: from before a write is sent until its answer has ended, the keys that it names are
//! not trusted. Otherwise a read could cache the old version just before the origin commits the new
//! one. And the client learns the outcome only after the rest of the group has.

use std::sync::Arc;

use datacache_store::NameHash;
use futures::{StreamExt, stream};
use http::{HeaderMap, Method, header};
use http_body_util::BodyExt;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::{
    Authorized, Gateway,
    announcement::{Announcement, Effect},
    audit::NamedKeys,
    upload::{ClientFault, SMALL_BODY_BYTES, Upload},
};
use crate::{
    auth::grants,
    body::{self, Reply},
    cache::{Cache, versions::WriteGuard},
    origin::{Origin, Payload, RawRequest},
    s3::{Code, Operation::*, S3Error, Target, documents},
    write_through::{PendingWrite, Write},
};

/// There is one for each connection that the S3 port can have, so only abandoned writes can use
/// them up.
const MAX_WRITES: usize = 4096;

/// A write with all that it needs to go on without its client.
struct OutgoingWrite {
    origin: Arc<dyn Origin>,
    cache: Arc<Cache>,
    method: Method,
    target: Target,
    headers: HeaderMap,
    /// The objects whose blocks this node frees as soon as the origin has accepted the write.
    replaced: Vec<NameHash>,
    pending: Option<PendingWrite>,
    fault: ClientFault,
}

/// `headers` are those to pass on.
pub async fn send(
    gateway: &Gateway,
    request: &Authorized<'_>,
    mut headers: HeaderMap,
    mut upload: Upload,
) -> Result<Reply, S3Error> {
    let Authorized {
        settings,
        head,
        target,
        ..
    } = request;
    let operation = request.operation;
    let write = Write {
        shared: gateway.write_through.clone(),
        settings: Arc::clone(settings),
        policy: request.policy.clone(),
        target: target.clone(),
    };
    let mut pending = PendingWrite::new(write, operation, &head.method);
    if let Some((pending, bytes)) = pending.as_mut().zip(upload.bytes) {
        upload.capture = pending.capture(&head.headers, bytes).map(Box::new);
    }
    let mut written = match operation {
        PutObject | DeleteObject | ChangeObject | ManageObject => vec![target.object()],
        _ => Vec::new(),
    };

    let fault = ClientFault::default();
    let needs_body =
        operation == DeleteObjects || pending.as_ref().is_some_and(PendingWrite::needs_body);
    let may_be_large = match upload.bytes {
        Some(bytes) => bytes > SMALL_BODY_BYTES,
        None => operation.carries_object(),
    };
    let payload = if may_be_large && !needs_body {
        upload.stream(&mut headers, fault.clone())
    } else {
        let bytes = upload.collect(&mut headers, &gateway.buffers).await?;
        if operation == DeleteObjects {
            written = documents::parse_deletions(target.bucket(), &bytes)?;
            for object in &written {
                grants::check_write(request.client, object)?;
            }
        }
        if let Some(pending) = &mut pending {
            pending.read_body(&bytes);
        }
        if !bytes.is_empty() || matches!(head.method, Method::PUT | Method::POST) {
            headers.insert(header::CONTENT_LENGTH, bytes.len().into());
        }
        Payload::Whole(bytes)
    };

    if let Some(NamedKeys(keys)) = head.extensions.get() {
        keys.get_or_init(|| written.iter().map(|object| object.key().into()).collect());
    }
    let cache = &gateway.path.cache;
    let guard = cache.versions.begin_write(&written);
    for object in &written {
        cache.listings.drop_covering(object.current_name());
    }
    let mut replaced: Vec<_> = written
        .iter()
        .map(|object| NameHash::of(&object.name()))
        .collect();
    let announcement = Announcement::new(&gateway.coherence, operation, target, &headers, written);
    if announcement.is_shared || Effect::of(operation, target) == Effect::Amends {
        replaced.clear();
    }
    let outgoing = OutgoingWrite {
        origin: request.origin().clone(),
        cache: cache.clone(),
        method: head.method.clone(),
        target: target.clone(),
        headers,
        replaced,
        pending,
        fault,
    };
    let sending = outgoing.send(payload);
    gateway.writes.follow(guard, announcement, sending).await
}

impl OutgoingWrite {
    async fn send(self, payload: Payload) -> Result<Reply, S3Error> {
        let raw = RawRequest {
            method: &self.method,
            target: &self.target,
            headers: &self.headers,
        };
        let outcome = self.origin.write(raw, payload).await;
        // A bad body reaches the origin as a broken connection, which is not what the client is
        // told.
        if let Some(fault) = self.fault.get() {
            return Err(fault.clone());
        }
        let reply = outcome?;
        if !reply.status().is_success() {
            return Ok(reply);
        }
        for &name in &self.replaced {
            self.cache.withdraw(name);
        }
        match self
            .pending
            .and_then(|pending| pending.accepted(reply.headers()))
        {
            Some(mut completion) => {
                Ok(reply.map(|body| body::observed(body, move |piece| completion.see(piece))))
            }
            None => Ok(reply),
        }
    }
}

/// Limits the writes in flight.
pub struct Writes(Arc<Semaphore>);

impl Default for Writes {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_WRITES)))
    }
}

impl Writes {
    /// Runs `write` in a task of its own, which holds `guard` until the origin has no more to say.
    async fn follow(
        &self,
        guard: WriteGuard,
        mut announcement: Announcement,
        write: impl Future<Output = Result<Reply, S3Error>> + Send + 'static,
    ) -> Result<Reply, S3Error> {
        let Ok(permit) = self.0.clone().try_acquire_owned() else {
            return Err(Code::SlowDown.because("Too many writes are in flight."));
        };
        let (to_client, outcome) = oneshot::channel();
        tokio::spawn(async move {
            let _permit = permit;
            let outcome = write.await;
            let is_open = outcome
                .as_ref()
                .is_ok_and(|reply| announcement.see_head(reply));
            match outcome {
                Ok(reply) if is_open => relay(reply, guard, announcement, to_client).await,
                finished => {
                    drop(guard);
                    announcement.make().await;
                    let _ = to_client.send(finished);
                }
            }
        });
        outcome
            .await
            .unwrap_or_else(|_| Err(Code::ServiceUnavailable.because("The agent is stopping.")))
    }
}

/// Passes on an answer whose outcome is in its body, which is read to its end whether or not the
/// client takes it.
async fn relay(
    reply: Reply,
    guard: WriteGuard,
    mut announcement: Announcement,
    to_client: oneshot::Sender<Result<Reply, S3Error>>,
) {
    let (head, body) = reply.into_parts();
    let (pieces, mut received) = mpsc::channel(1);
    let relayed = body::streamed(stream::poll_fn(move |context| received.poll_recv(context)));
    let _ = to_client.send(Ok(Reply::from_parts(head, relayed)));
    let mut answer = body.into_data_stream();
    let mut failure = None;
    while failure.is_none()
        && let Some(piece) = answer.next().await
    {
        match piece {
            Ok(piece) => {
                let _ = pieces.send(Ok(announcement.see_piece(&piece))).await;
            }
            Err(error) => failure = Some(error),
        }
    }
    drop(guard);
    drop(answer);
    let last = announcement.make().await;
    let _ = pieces.send(failure.map_or(Ok(last), Err)).await;
}
