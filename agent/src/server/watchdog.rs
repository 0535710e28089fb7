//! Ends connections that have stopped making progress. A request only bumps counters, and no timer
//! is set for it.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::body::Body;

/// A request has this long from its first byte to the end of its headers. So has a TLS handshake.
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(20);
/// A connection may be idle between requests for this long, and a client may take none of its
/// reply. It is above the idle time of the SDKs' pools, so that they close first.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const CHECK_INTERVAL: Duration = Duration::from_secs(2);

// These are the phases of a connection.
const IN_HEAD: u8 = 0;
const SERVING: u8 = 1;
const IDLE: u8 = 2;

/// What one connection is doing, and how far it has come.
#[derive(Clone, Default)]
pub struct Activity(Arc<Counters>);

#[derive(Default)]
struct Counters {
    phase: AtomicU8,
    /// This counts the requests that have begun and the writes that have completed.
    steps: AtomicU32,
    write_is_blocked: AtomicBool,
}

impl Activity {
    pub fn begin_request(&self) -> Serving {
        self.0.phase.store(SERVING, Relaxed);
        self.0.steps.fetch_add(1, Relaxed);
        Serving(self.clone())
    }

    /// Completes when the client has kept the agent waiting for too long.
    pub async fn stalled(&self) {
        let observe = || {
            (
                self.0.phase.load(Relaxed),
                self.0.steps.load(Relaxed),
                self.0.write_is_blocked.load(Relaxed),
            )
        };
        let mut last = observe();
        let mut waited = Duration::ZERO;
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            let now = observe();
            waited = if now == last {
                waited + CHECK_INTERVAL
            } else {
                Duration::ZERO
            };
            last = now;
            let limit = match now {
                (_, _, true) | (IDLE, ..) => IDLE_TIMEOUT,
                (IN_HEAD, ..) => HEAD_TIMEOUT,
                // Waits for the origin and for a request's body have limits of their own.
                _ => Duration::MAX,
            };
            if waited >= limit {
                return;
            }
        }
    }

    fn note_write<T>(&self, poll: Poll<T>) -> Poll<T> {
        self.0.write_is_blocked.store(poll.is_pending(), Relaxed);
        self.0.steps.fetch_add(poll.is_ready().into(), Relaxed);
        poll
    }
}

/// Marks a request as being served, until it is dropped.
pub struct Serving(Activity);

impl Serving {
    pub fn until_end_of(self, body: Body) -> ServedBody {
        ServedBody {
            body,
            _serving: self,
        }
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.0.0.phase.store(IDLE, Relaxed);
    }
}

/// A reply's body, which marks its request as being served until it has been sent.
pub struct ServedBody {
    body: Body,
    _serving: Serving,
}

impl http_body::Body for ServedBody {
    type Data = <Body as http_body::Body>::Data;
    type Error = <Body as http_body::Body>::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Self::Data>, Self::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// A connection to a client, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// A stream that reports its traffic to an `Activity`.
pub struct Watched<'a, S> {
    stream: Pin<&'a mut S>,
    activity: &'a Activity,
    /// These bytes have been read once, and are read again before any others.
    unread: Bytes,
}

impl<'a, S: Unpin> Watched<'a, S> {
    pub fn new(stream: &'a mut S, activity: &'a Activity) -> Self {
        Self {
            stream: Pin::new(stream),
            activity,
            unread: Bytes::new(),
        }
    }

    pub fn activity(&self) -> &'a Activity {
        self.activity
    }

    pub fn put_back(&mut self, bytes: Bytes) {
        self.unread = bytes;
    }
}

impl<S: AsyncRead> AsyncRead for Watched<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let poll = if self.unread.is_empty() {
            self.stream.as_mut().poll_read(cx, buffer)
        } else {
            let bytes = buffer.remaining().min(self.unread.len());
            buffer.put_slice(&self.unread.split_to(bytes));
            Poll::Ready(Ok(()))
        };
        if poll.is_ready() && self.activity.0.phase.load(Relaxed) == IDLE {
            self.activity.0.phase.store(IN_HEAD, Relaxed);
        }
        poll
    }
}

impl<S: AsyncWrite> AsyncWrite for Watched<'_, S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.activity
            .note_write(self.stream.as_mut().poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.activity
            .note_write(self.stream.as_mut().poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = self.stream.as_mut().poll_flush(cx);
        self.activity
            .0
            .write_is_blocked
            .store(poll.is_pending(), Relaxed);
        poll
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt, duplex},
        time::{Instant, sleep, timeout},
    };

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_trickle_of_header_bytes_does_not_keep_a_connection() {
        let activity = Activity::default();
        let (mut near, mut far) = duplex(8);
        let start = Instant::now();
        let trickle = async {
            while far.write_all(b"x").await.is_ok()
                && Watched::new(&mut near, &activity).read_u8().await.is_ok()
            {
                sleep(Duration::from_secs(1)).await;
            }
        };
        tokio::select! { () = trickle => {}, () = activity.stalled() => {} }
        assert_eq!(start.elapsed(), HEAD_TIMEOUT);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_origin_is_tolerated_but_an_idle_or_deaf_client_is_not() {
        let activity = Activity::default();
        let (mut near, _far) = duplex(8);
        let serving = activity.begin_request();
        assert!(timeout(IDLE_TIMEOUT * 3, activity.stalled()).await.is_err());
        drop(serving);
        assert!(
            timeout(IDLE_TIMEOUT - CHECK_INTERVAL, activity.stalled())
                .await
                .is_err()
        );
        assert!(
            timeout(IDLE_TIMEOUT + CHECK_INTERVAL, activity.stalled())
                .await
                .is_ok()
        );

        let _serving = activity.begin_request();
        assert!(
            timeout(
                CHECK_INTERVAL,
                Watched::new(&mut near, &activity).write_all(&[0; 9])
            )
            .await
            .is_err()
        );
        assert!(
            timeout(IDLE_TIMEOUT + CHECK_INTERVAL, activity.stalled())
                .await
                .is_ok()
        );
    }
}
