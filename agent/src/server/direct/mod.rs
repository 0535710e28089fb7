//! Speaks HTTP for the requests that have no body, which are all of the hits. It costs a fraction of
//! what hyper does.
//!
//! Only the framing is done here: each request goes to the same gateway. At the first request of
//! another kind, hyper takes the connection over for good.

pub mod agreement;
mod parse;
mod render;

use std::{
    future,
    io::{self, ErrorKind, IoSlice, Write},
    pin::{Pin, pin},
};

use bytes::BytesMut;
use futures::FutureExt;
use http_body_util::BodyExt;
use parse::{Parsed, Parser};
use render::Framing;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use super::{
    batch,
    watchdog::{Stream, Watched},
};
use crate::{agent::Agent, body::Body};

/// The input has room for at least this much before each read.
const READ_BYTES: usize = 2 << 10;

/// Why this path has no more to do with a connection.
pub enum Ending {
    Closed,
    /// The connection's next request is for hyper, and the stream has its bytes again.
    OtherRequest,
}

/// One connection between its requests.
struct Connection<'a, 'b, S> {
    io: &'a mut Watched<'b, S>,
    input: BytesMut,
    /// What is to go before the next piece of a body.
    output: Vec<u8>,
}

pub async fn serve(
    agent: &Agent,
    io: &mut Watched<'_, impl Stream>,
    from: Option<std::net::IpAddr>,
    closing: &CancellationToken,
) -> io::Result<Ending> {
    let activity = io.activity();
    let mut connection = Connection {
        io,
        input: BytesMut::with_capacity(2 * READ_BYTES),
        output: Vec::new(),
    };
    let mut parser = Parser::default();
    let mut closed = pin!(closing.cancelled());
    loop {
        let parsed = if connection.input.is_empty() {
            Parsed::Incomplete
        } else {
            parser.parse(&mut connection.input)
        };
        let closes = match parsed {
            Parsed::Request { closes } => closes,
            Parsed::Other => {
                connection.io.put_back(connection.input.freeze());
                return Ok(Ending::OtherRequest);
            }
            Parsed::Incomplete => {
                let is_idle = connection.input.is_empty();
                tokio::select! {
                    biased;
                    read = connection.read() => if read? == 0 {
                        return Ok(Ending::Closed);
                    },
                    () = &mut closed, if is_idle => return Ok(Ending::Closed),
                }
                continue;
            }
        };

        let _serving = activity.begin_request();
        let reply = {
            let answering = pin!(agent.gateway.handle(&mut parser.head, None, from));
            connection.unless_client_leaves(answering).await?
        };
        batch::gather(&reply).await;
        let closes = closes || agent.is_draining();
        let head = render::head(&reply, &parser.head.method, closes, &mut connection.output);
        parser.clear();
        connection
            .send_body(reply.into_body(), head.framing)
            .await?;
        if head.closes {
            return Ok(Ending::Closed);
        }
    }
}

impl<S: Stream> Connection<'_, '_, S> {
    async fn read(&mut self) -> io::Result<usize> {
        self.input.reserve(READ_BYTES);
        self.io.read_buf(&mut self.input).await
    }

    /// Waits for `work`, which is given up if the client closes the connection meanwhile.
    async fn unless_client_leaves<T>(
        &mut self,
        work: Pin<&mut impl Future<Output = T>>,
    ) -> io::Result<T> {
        let left = async {
            // A client that has sent its next request already is not read from any further.
            if self.input.is_empty() && self.read().await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            future::pending().await
        };
        tokio::select! {
            biased;
            done = work => Ok(done),
            error = left => error,
        }
    }

    /// Sends the head that is in `output`, and the body. A body of the wrong length is an error, so
    /// that the client cannot take it for a whole one.
    async fn send_body(&mut self, mut body: Body, mut framing: Framing) -> io::Result<()> {
        while framing != Framing::Length(0) {
            let frame = match body.frame().now_or_never() {
                Some(frame) => frame,
                None => {
                    self.send(&[]).await?;
                    self.unless_client_leaves(pin!(body.frame())).await?
                }
            };
            let piece = match frame.transpose().map_err(io::Error::other)? {
                Some(frame) => frame.into_data().unwrap_or_default(),
                None if framing == Framing::Chunked => {
                    self.output.extend_from_slice(b"0\r\n\r\n");
                    break;
                }
                None => return Err(io::Error::other("a reply's body ended early")),
            };
            match &mut framing {
                _ if piece.is_empty() => {}
                Framing::Length(rest) => {
                    let too_long = || io::Error::other("a reply's body is too long");
                    *rest = rest.checked_sub(piece.len() as u64).ok_or_else(too_long)?;
                    self.send(&piece).await?;
                }
                Framing::Chunked => {
                    write!(self.output, "{:X}\r\n", piece.len())?;
                    self.send(&piece).await?;
                    self.output.extend_from_slice(b"\r\n");
                }
            }
        }
        self.send(&[]).await
    }

    /// Sends what is in `output`, and then `piece`.
    async fn send(&mut self, piece: &[u8]) -> io::Result<()> {
        let mut slices = [IoSlice::new(&self.output), IoSlice::new(piece)];
        let mut rest = &mut slices[..];
        // This drops the slices that are empty.
        IoSlice::advance_slices(&mut rest, 0);
        while !rest.is_empty() {
            match self.io.write_vectored(rest).await? {
                0 => return Err(ErrorKind::WriteZero.into()),
                written => IoSlice::advance_slices(&mut rest, written),
            }
        }
        self.output.clear();
        self.io.flush().await
    }
}
