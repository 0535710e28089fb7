//! The body of every reply, and of every request to the origin.

use std::{error::Error, io, time::Duration};

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http_body::Frame;
use http_body_util::{BodyExt, Either, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::body::Incoming;

pub type BoxError = Box<dyn Error + Send + Sync>;
/// A hit that fits in one piece needs no allocation.
pub type Body = Either<Full<Bytes>, UnsyncBoxBody<Bytes, io::Error>>;
pub type Reply = http::Response<Body>;

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Either::Left(Full::new(bytes.into()))
}

pub fn empty() -> Body {
    Either::Left(Full::default())
}

/// An error in the stream breaks the connection, so a short body cannot pass for a whole one.
pub fn streamed<E: Into<BoxError> + 'static>(
    pieces: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
) -> Body {
    Either::Right(
        StreamBody::new(pieces.map_ok(Frame::data).map_err(io::Error::other)).boxed_unsync(),
    )
}

/// The next bytes of a body, or `None` at its end. It fails with `TimedOut` if the sender is silent for `idle`.
pub async fn next_piece(body: &mut Incoming, idle: Duration) -> io::Result<Option<Bytes>> {
    while let Some(frame) = tokio::time::timeout(idle, body.frame()).await? {
        if let Ok(data) = frame.map_err(io::Error::other)?.into_data() {
            return Ok(Some(data));
        }
    }
    Ok(None)
}
