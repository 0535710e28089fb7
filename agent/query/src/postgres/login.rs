//! The start of a connection: TLS, and then SCRAM with a client's keys.

use std::{collections::HashMap, fmt, net::IpAddr, sync::Arc};

use async_trait::async_trait;
use datacache_common::listen::Schemes;
use http::StatusCode;
use pgwire::{
    api::{
        ClientInfo, PgWireConnectionState,
        auth::{
            AuthSource, LoginInfo, Password, ServerParameterProvider, StartupHandler,
            sasl::{
                SASLAuthStartupHandler,
                scram::{SCRAM_ITERATIONS, ScramAuth, gen_salted_password, random_nonce},
            },
        },
    },
    error::{PgWireError, PgWireResult},
    messages::{PgWireFrontendMessage, cancel::CancelRequest},
    tokio::{TlsAcceptor, server::negotiate_tls},
};
use tokio::net::TcpStream;

use super::{
    error::{Error, PROTOCOL_VIOLATION, Result},
    variables::Variables,
    wire::Wire,
};
use crate::{audit::Audited, s3::Caller, service::Service, settings::Settings};

/// What a connection has been opened for.
pub enum Greeting {
    Session(Box<(Wire, Login, Variables)>),
    Cancel(CancelRequest),
}

/// The keys that a client has proved to have.
pub struct Login {
    pub from: IpAddr,
    pub user: String,
    secret: String,
    token: Option<String>,
}

impl Login {
    /// Finds the client as it is in these settings. Its keys may since have changed or expired.
    pub fn caller(&self, settings: &Settings) -> Result<Arc<Caller>> {
        settings
            .caller(&self.user, &self.secret, self.token.as_deref())
            .ok_or_else(|| Error::fatal("28000", "the keys of this connection are no longer valid"))
    }
}

/// The password that SCRAM asks for.
struct Secret(String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

#[async_trait]
impl AuthSource for Secret {
    async fn get_password(&self, _: &LoginInfo) -> PgWireResult<Password> {
        let salt = random_nonce().into_bytes();
        let salted = gen_salted_password(&self.0, &salt, SCRAM_ITERATIONS);
        Ok(Password::new(Some(salt), salted))
    }
}

struct Reported(HashMap<String, String>);

impl ServerParameterProvider for Reported {
    fn server_parameters<C>(&self, _: &C) -> Option<HashMap<String, String>> {
        Some(self.0.clone())
    }
}

/// Returns `None` if the client has gone or has been refused.
pub async fn greet(service: &Service, socket: TcpStream) -> Option<Greeting> {
    let from = socket.peer_addr().ok()?.ip().to_canonical();
    let settings = service.settings.load_full();
    let socket = negotiate_tls(socket, acceptor(&settings.schemes)).await;
    let mut wire = Wire::new(socket.ok()??, service.query_timeout);
    let outcome = match wire.receive().await {
        Ok(PgWireFrontendMessage::CancelRequest(request)) => {
            return Some(Greeting::Cancel(request));
        }
        Ok(first) => log_in(&mut wire, &settings, from, first).await,
        Err(error) => Err(error),
    };
    match outcome {
        Ok((login, variables)) => Some(Greeting::Session(Box::new((wire, login, variables)))),
        Err(mut error) => {
            error.is_fatal = true;
            wire.refuse(error).await;
            None
        }
    }
}

fn acceptor(schemes: &Schemes) -> Option<TlsAcceptor> {
    let (Schemes::Tls(https) | Schemes::Both(https)) = schemes else {
        return None;
    };
    let mut config = (**https.config()).clone();
    config.alpn_protocols = vec![b"postgresql".into()];
    Some(Arc::new(config).into())
}

async fn log_in(
    wire: &mut Wire,
    settings: &Settings,
    from: IpAddr,
    mut message: PgWireFrontendMessage,
) -> Result<(Login, Variables)> {
    let PgWireFrontendMessage::Startup(startup) = &message else {
        return Err(Error::new(
            PROTOCOL_VIOLATION,
            "a connection begins with a startup message",
        ));
    };
    if matches!(settings.schemes, Schemes::Tls(_)) && !wire.socket.is_secure() {
        return Err(Error::new(
            "28000",
            "this DataCache has spec.tls, so connect with TLS",
        ));
    }
    let user = startup.parameters.get("user").cloned().unwrap_or_default();
    let (variables, token) = Variables::at_startup(&startup.parameters)?;
    // An unknown user goes through the same steps as a known one, and fails at the last.
    let owner = settings.owner(&user, token.as_deref());
    let secret = owner.map_or_else(random_nonce, |owner| owner.keys.secret_access_key.clone());
    let scram = ScramAuth::new(Arc::new(Secret(secret.clone())));
    let reported = Reported(variables.reported(&user));
    let handler = SASLAuthStartupHandler::new(Arc::new(reported)).with_scram(scram);
    loop {
        match handler.on_startup(&mut wire.socket, message).await {
            Ok(()) if matches!(wire.socket.state(), PgWireConnectionState::ReadyForQuery) => break,
            Ok(()) => message = wire.receive().await?,
            Err(PgWireError::InvalidPassword(_)) => {
                Audited::new(settings, Some(from)).note_status(StatusCode::UNAUTHORIZED);
                let message =
                    "the user and password must be a client's access key id and secret key";
                return Err(Error::new("28P01", message));
            }
            Err(error) => return Err(Error::new(PROTOCOL_VIOLATION, error)),
        }
    }
    let login = Login {
        from,
        user,
        secret,
        token,
    };
    Ok((login, variables))
}
