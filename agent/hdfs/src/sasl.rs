//! Logs in to a NameNode with Kerberos, by RFC 4752, and protects the frames that follow if the
//! NameNode offers that.
//!
//! Invariant: a login succeeds only after the NameNode has proved that it is the principal which it
//! names. As in `hdfs-native`, that may be any of the realm's.

use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::{
    Config, Error,
    frames::{self, Answer},
    gss::Session,
    messages::Sasl,
    threads::Threads,
};

pub const CALL_ID: i32 = -33;

const SUCCESS: i32 = 0;
const NEGOTIATE: i32 = 1;
const INITIATE: i32 = 2;
const CHALLENGE: i32 = 3;
const RESPONSE: i32 = 4;
const WRAP: i32 = 5;

/// These are the layers of protection, as the bits of an offer.
const PLAIN: u8 = 1;
const INTEGRITY: u8 = 2;
const PRIVACY: u8 = 4;

/// Signs or encrypts the frames of one connection.
pub struct Protection {
    session: Mutex<Session>,
    is_secret: bool,
}

fn message(state: i32, token: Vec<u8>) -> Sasl {
    Sasl {
        state,
        token: Some(token),
        methods: Vec::new(),
    }
}

fn encode(message: &Sasl) -> Vec<u8> {
    frames::encode(CALL_ID, &[], -1, &message.encode_length_delimited_to_vec())
}

async fn exchange(stream: &mut TcpStream, message: &Sasl) -> Result<Sasl, Error> {
    stream.write_all(&encode(message)).await?;
    let body = frames::read(stream).await?.into_body()?;
    Ok(Sasl::decode_length_delimited(body)?)
}

/// Sends a token, and returns the NameNode's next.
async fn challenge(stream: &mut TcpStream, message: &Sasl) -> Result<Vec<u8>, Error> {
    let answer = exchange(stream, message).await?;
    if answer.state != CHALLENGE {
        return Err(Error::malformed());
    }
    Ok(answer.token.unwrap_or_default())
}

/// `config` must have Kerberos.
pub async fn log_in(
    stream: &mut TcpStream,
    config: Arc<Config>,
    threads: &Threads,
) -> Result<Option<Protection>, Error> {
    let offer = exchange(stream, &message(NEGOTIATE, Vec::new())).await?;
    let mut methods = offer.methods.into_iter();
    let Some(method) = methods.find(|method| method.name == "KERBEROS") else {
        let cause = "it does not use Kerberos; leave out kerberosSecret";
        return Err(Error::Misconfigured(cause.into()));
    };
    let service = format!("{}@{}", method.service, method.host);
    let begin = move || {
        let kerberos = config.kerberos.as_ref().expect("the caller has checked");
        let mut session = kerberos.begin_session(&service)?;
        Ok((session.step(&[])?, session))
    };
    let (ticket, mut session) = threads.run_blocking(begin).await?;
    let mut first = message(INITIATE, ticket);
    first.methods.push(method);
    let proof = challenge(stream, &first).await?;
    let last = session.step(&proof)?;
    if !session.is_established {
        return Err(Error::malformed());
    }

    let offer = challenge(stream, &message(RESPONSE, last)).await?;
    let offered = session.unwrap(&offer)?.first().copied().unwrap_or(0);
    let mut layers = [PRIVACY, INTEGRITY, PLAIN].into_iter();
    let layer = layers.find(|layer| offered & layer != 0);
    let layer = layer.ok_or_else(Error::malformed)?;
    // The other three bytes are the largest message that this side takes.
    let choice = session.wrap(&[layer, 0xff, 0xff, 0xff], false)?;
    if exchange(stream, &message(RESPONSE, choice)).await?.state != SUCCESS {
        return Err(Error::malformed());
    }
    Ok((layer != PLAIN).then(|| Protection {
        session: session.into(),
        is_secret: layer == PRIVACY,
    }))
}

impl Protection {
    /// Returns the frame that carries `frame`. Frames must be sent in the order of these calls.
    pub fn seal(&self, frame: &[u8]) -> Result<Vec<u8>, Error> {
        let token = self.session.lock().wrap(frame, self.is_secret)?;
        Ok(encode(&message(WRAP, token)))
    }

    /// Returns the frame that `sealed` carries.
    pub async fn open(&self, sealed: Answer) -> Result<Answer, Error> {
        let sealed = Sasl::decode_length_delimited(sealed.into_body()?)?;
        let token = sealed.token.unwrap_or_default();
        let frame = self.session.lock().unwrap(&token)?;
        frames::read(&mut &frame[..]).await
    }
}
