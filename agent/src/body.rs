//! The body of every reply, and of every request to the origin.

use std::{error::Error, io, time::Duration};

use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, Either, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::body::Incoming;

/// Any error that can cross threads.
pub type BoxError = Box<dyn Error + Send + Sync>;
/// A whole or a streamed body. A hit that fits in one piece needs no allocation.
pub type Body = Either<Full<Bytes>, UnsyncBoxBody<Bytes, io::Error>>;
/// What the agent sends to a client.
pub type Reply = http::Response<Body>;

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Either::Left(Full::new(bytes.into()))
}

pub fn empty() -> Body {
    Either::Left(Full::default())
}

/// Returns a reply of status 200 whose body is XML.
pub fn xml_reply(xml: Body) -> Reply {
    let mut reply = Reply::new(xml);
    let kind = http::HeaderValue::from_static("application/xml");
    reply.headers_mut().insert(http::header::CONTENT_TYPE, kind);
    reply
}

/// Streams `pieces`. An error among them breaks the connection, so a short body cannot pass for a
/// whole one.
pub fn streamed<E: Into<BoxError> + 'static>(
    pieces: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
) -> Body {
    let frames = pieces.map_ok(Frame::data).map_err(io::Error::other);
    Either::Right(StreamBody::new(frames).boxed_unsync())
}

/// Returns the same body, which shows each of its pieces to `observer` as it passes. The observer
/// is dropped with the body, or at once if the body is empty.
pub fn observed(body: Body, observer: impl FnMut(&Bytes) + Send + 'static) -> Body {
    if body.is_end_stream() {
        return body;
    }
    streamed(body.into_data_stream().inspect_ok(observer))
}

/// Returns the next bytes of a body, or `None` at its end. It fails with `TimedOut` if the sender
/// is silent for `idle_timeout`.
pub async fn next_piece(body: &mut Incoming, idle_timeout: Duration) -> io::Result<Option<Bytes>> {
    while let Some(frame) = tokio::time::timeout(idle_timeout, body.frame()).await? {
        if let Ok(data) = frame.map_err(io::Error::other)?.into_data() {
            return Ok(Some(data));
        }
    }
    Ok(None)
}

/// Returns the rest of a body as a stream of what [`next_piece`] gives.
pub fn pieces(body: Incoming, idle_timeout: Duration) -> impl Stream<Item = io::Result<Bytes>> {
    stream::try_unfold(body, move |mut body| async move {
        let piece = next_piece(&mut body, idle_timeout).await?;
        Ok(piece.map(|piece| (piece, body)))
    })
}
