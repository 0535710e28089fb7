//! The server's side of requests from other agents.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, SystemTime},
};

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::{FromRequest, Request},
    response::Response,
    routing::post,
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use http::StatusCode;
use serde::{Serialize, de::DeserializeOwned};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    BATCH, HOT, PING, READ, reads,
    wire::{HEARTBEAT, Kind, SIGNATURE, Seal},
};
use crate::{Agent, warm_up};

const MAX_REQUEST_BYTES: usize = 8 << 20;
const REQUEST_LIMIT: Duration = Duration::from_secs(20);

pub fn router() -> Router<Arc<Agent>> {
    Router::new()
        .route(
            PING,
            post(async |Signed((), seal)| respond(seal, async |mut sink| sink.json(&()).await)),
        )
        .route(READ, post(reads::serve))
        .route(BATCH, post(warm_up::serve_batch))
        .route(HOT, post(warm_up::serve_hot_set))
}

/// A request whose signature holds, and the seal for its answer.
pub struct Signed<T>(pub T, pub Seal);

impl<T: DeserializeOwned> FromRequest<Arc<Agent>> for Signed<T> {
    type Rejection = (StatusCode, String);

    async fn from_request(request: Request, agent: &Arc<Agent>) -> Result<Self, Self::Rejection> {
        let refusal = || {
            (
                StatusCode::UNAUTHORIZED,
                "this route is for the agents of the same group\n".to_owned(),
            )
        };
        let ((head, body), now) = (request.into_parts(), SystemTime::now());
        let header = head
            .headers
            .get(SIGNATURE)
            .and_then(|value| value.to_str().ok())
            .filter(|header| Seal::is_timely(header, now));
        let (link, header) = agent
            .sharing
            .group()
            .link
            .clone()
            .zip(header)
            .ok_or_else(refusal)?;
        let limit = if head.uri.path() == BATCH {
            MAX_REQUEST_BYTES
        } else {
            16 << 10
        };
        let body = timeout(REQUEST_LIMIT, to_bytes(body, limit))
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or_else(refusal)?;
        let seal =
            Seal::verify(&link.key, header, head.uri.path(), &body, now).ok_or_else(refusal)?;
        Ok(Self(
            serde_json::from_slice(&body)
                .map_err(|error| (StatusCode::BAD_REQUEST, format!("{error}\n")))?,
            seal,
        ))
    }
}

pub struct Sink(mpsc::Sender<(Kind, Bytes)>);

impl Sink {
    pub async fn bytes(&mut self, bytes: Bytes, is_hit: bool) -> anyhow::Result<()> {
        Ok(self
            .0
            .send((if is_hit { Kind::Hit } else { Kind::Miss }, bytes))
            .await?)
    }

    pub async fn json(&mut self, value: &impl Serialize) -> anyhow::Result<()> {
        Ok(self
            .0
            .send((Kind::Json, serde_json::to_vec(value)?.into()))
            .await?)
    }
}

/// An answer that begins at once, and has what `work` sends. The work is dropped when the asker goes away.
pub fn respond<F: Future<Output = anyhow::Result<()>> + Send + 'static>(
    seal: Seal,
    work: impl FnOnce(Sink) -> F,
) -> Response {
    let (sender, receiver) = mpsc::channel(1);
    let work = work(Sink(sender.clone()));
    let task = AbortOnDropHandle::new(tokio::spawn(async move {
        if let Err(error) = work.await {
            drop(
                sender
                    .send((Kind::Error, format!("{error:#}").into()))
                    .await,
            );
        }
    }));
    let frames = stream::unfold(
        (seal, receiver, task),
        async |(mut seal, mut receiver, task)| {
            let (kind, payload) = timeout(HEARTBEAT, receiver.recv())
                .await
                .unwrap_or(Some((Kind::Heartbeat, Bytes::new())))?;
            Some((
                stream::iter([seal.header(kind, &payload), payload]),
                (seal, receiver, task),
            ))
        },
    );
    Response::new(Body::from_stream(frames.flatten().map(Ok::<_, Infallible>)))
}
