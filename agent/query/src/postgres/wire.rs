//! One connection's messages, with limits on their size and on every wait to send.

use std::{future, mem, time::Duration};

use bytes::{BufMut, BytesMut};
use futures::SinkExt;
use pgwire::{
    messages::{PgWireBackendMessage, PgWireFrontendMessage},
    tokio::server::{MaybeTls, PgWireMessageServerCodec},
};
use tokio::{io::AsyncReadExt, time::timeout};
use tokio_util::codec::{Decoder, Framed};

use super::error::{Error, LIMIT_EXCEEDED, PROTOCOL_VIOLATION, Result};

const MAX_MESSAGE_BYTES: usize = 1 << 20;
const READ_BYTES: usize = 8 << 10;

pub type Socket = Framed<MaybeTls, PgWireMessageServerCodec<()>>;

/// A socket that is read here, as the library would buffer a message of up to 1 GiB.
pub struct Wire {
    pub socket: Socket,
    input: BytesMut,
    send_timeout: Duration,
}

fn gone() -> Error {
    Error::fatal("08006", "the connection is lost")
}

impl Wire {
    pub fn new(mut socket: Socket, send_timeout: Duration) -> Self {
        Self {
            input: mem::take(socket.read_buffer_mut()),
            socket,
            send_timeout,
        }
    }

    /// Waits for the next message. Nothing is lost if the wait is dropped.
    pub async fn receive(&mut self) -> Result<PgWireFrontendMessage> {
        loop {
            let decoded = self.socket.codec_mut().decode(&mut self.input);
            if let Some(message) =
                decoded.map_err(|error| Error::fatal(PROTOCOL_VIOLATION, error))?
            {
                return Ok(message);
            }
            if self.input.len() > MAX_MESSAGE_BYTES {
                let message = format!("a message may have {} MiB at most", MAX_MESSAGE_BYTES >> 20);
                return Err(Error::fatal(LIMIT_EXCEEDED, message));
            }
            self.read().await?;
        }
    }

    /// Waits until the client has hung up, and keeps what it sends before that.
    pub async fn closed(&mut self) -> Error {
        while self.input.len() <= MAX_MESSAGE_BYTES {
            if let Err(error) = self.read().await {
                return error;
            }
        }
        future::pending().await
    }

    async fn read(&mut self) -> Result<()> {
        self.input.reserve(READ_BYTES);
        let mut room = (&mut self.input).limit(READ_BYTES);
        match self.socket.get_mut().read_buf(&mut room).await {
            Ok(1..) => Ok(()),
            _ => Err(gone()),
        }
    }

    /// Queues a message. It goes out with the next flush, or when enough have gathered.
    pub async fn send(&mut self, message: PgWireBackendMessage) -> Result<()> {
        let sent = timeout(self.send_timeout, self.socket.feed(message)).await;
        sent.ok().and_then(|sent| sent.ok()).ok_or_else(gone)
    }

    pub async fn flush(&mut self) -> Result<()> {
        let flushed = timeout(self.send_timeout, self.socket.flush()).await;
        flushed.ok().and_then(|sent| sent.ok()).ok_or_else(gone)
    }

    /// Sends a last error, if the client still listens.
    pub async fn refuse(&mut self, error: Error) {
        if self.send(error.into_message()).await.is_ok() {
            drop(timeout(self.send_timeout, self.socket.close()).await);
        }
    }
}
