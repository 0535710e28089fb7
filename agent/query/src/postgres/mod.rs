//! The PostgreSQL port.
//!
//! `wire` carries messages, `login` finds the caller, and `connection` follows the protocol. A
//! `session` runs statements: `dialect` turns each into the SQL that DataFusion plans, and `rows`
//! encodes its result.

mod connection;
mod dialect;
mod error;
mod login;
mod outcome;
mod parameters;
mod prepared;
mod rows;
mod session;
mod values;
mod variables;
mod wire;

use std::{collections::HashMap, sync::Arc, time::Duration};

use connection::Connection;
use login::Greeting;
use parking_lot::Mutex;
use pgwire::{api::ClientInfo, messages::startup::SecretKey};
use session::Session;
use tokio::{net::TcpStream, sync::Notify, time::timeout};
use tokio_util::sync::CancellationToken;

use crate::service::Service;

const LOGIN_TIMEOUT: Duration = Duration::from_secs(30);

/// A session's id and its secret.
type CancelKey = (i32, Vec<u8>);

/// The library has two forms for one secret.
fn cancel_key((id, secret): (i32, SecretKey)) -> CancelKey {
    match secret {
        SecretKey::I32(number) => (id, number.to_be_bytes().into()),
        SecretKey::Bytes(bytes) => (id, bytes.into()),
    }
}

/// What the port's connections share.
pub struct Port {
    service: Arc<Service>,
    closing: CancellationToken,
    /// Each session waits here for a request to cancel, under the key that its client was given.
    cancels: Mutex<HashMap<CancelKey, Arc<Notify>>>,
}

impl Port {
    pub fn new(service: Arc<Service>, closing: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            service,
            closing,
            cancels: Mutex::default(),
        })
    }

    pub async fn serve(self: Arc<Self>, socket: TcpStream) {
        let greeting = timeout(LOGIN_TIMEOUT, login::greet(&self.service, socket));
        let (wire, login, variables) = match self.closing.run_until_cancelled(greeting).await {
            Some(Ok(Some(Greeting::Session(session)))) => *session,
            Some(Ok(Some(Greeting::Cancel(request)))) => {
                let key = cancel_key((request.pid, request.secret_key));
                if let Some(cancel) = self.cancels.lock().get(&key) {
                    cancel.notify_waiters();
                }
                return;
            }
            _ => return,
        };
        let key = cancel_key(wire.socket.pid_and_secret_key());
        let cancel = Arc::new(Notify::new());
        self.cancels.lock().insert(key.clone(), cancel.clone());
        let session = Session::new(self.service.clone(), login, variables);
        let connection = Connection::new(wire, session, cancel, self.closing.clone());
        // In a task of its own, a panic does not leave the key behind.
        if let Err(error) = tokio::spawn(connection.run()).await {
            tracing::warn!(%error, "a PostgreSQL connection broke");
        }
        self.cancels.lock().remove(&key);
    }
}
