//! Follows each write to its end at the origin, even if its client leaves.
//!
//! Invariant: from before a write is sent until its answer has ended, the keys that it names are not trusted. Otherwise
//! a read could cache the old version just before the origin commits the new one.

use std::sync::Arc;

use futures::stream;
use http_body::Body as _;
use http_body_util::BodyExt;
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::{
    body::{self, Reply},
    error::{Code, S3Error},
};

/// One for each connection that the S3 port can have, so only abandoned writes can use them up.
const MAX_WRITES: usize = 4096;

pub struct Writes(Arc<Semaphore>);

impl Default for Writes {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_WRITES)))
    }
}

impl Writes {
    /// Runs `write` in a task of its own, which holds `guard` until the origin has no more to say.
    pub async fn follow(
        &self,
        guard: impl Send + 'static,
        write: impl Future<Output = Result<Reply, S3Error>> + Send + 'static,
    ) -> Result<Reply, S3Error> {
        let place = self
            .0
            .clone()
            .try_acquire_owned()
            .map_err(|_| Code::SlowDown.because("Too many writes are in flight."))?;
        let (answer, answered) = oneshot::channel();
        tokio::spawn(async move {
            let (head, mut body) = match write.await {
                Ok(reply) if !reply.body().is_end_stream() => reply.into_parts(),
                whole => {
                    drop(guard);
                    return drop(answer.send(whole));
                }
            };
            let (pieces, mut received) = mpsc::channel(1);
            let relayed =
                body::streamed(stream::poll_fn(move |context| received.poll_recv(context)));
            drop(answer.send(Ok(Reply::from_parts(head, relayed))));
            while let Some(frame) = body.frame().await {
                drop(
                    pieces
                        .send(frame.map(|frame| frame.into_data().unwrap_or_default()))
                        .await,
                );
            }
            drop((guard, place));
        });
        answered
            .await
            .unwrap_or_else(|_| Err(Code::ServiceUnavailable.because("The agent is stopping.")))
    }
}
