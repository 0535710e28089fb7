//! One connection to one NameNode, which carries any number of calls at once.

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    io::{AsyncWriteExt, BufReader},
    net::{
        TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::{mpsc, oneshot},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Config, Error, frames,
    messages::{Context, User},
    sasl::{self, Protection},
    threads::{Threads, within},
};

pub const PROTOCOL: &str = "org.apache.hadoop.hdfs.protocol.ClientProtocol";
const RPC_VERSION: u8 = 9;
const CONTEXT_CALL_ID: i32 = -3;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_UNSENT_FRAMES: usize = 64;

/// The calls that wait for their answers, or why the connection has ended.
type Waiting = Mutex<Result<HashMap<i32, oneshot::Sender<Result<Bytes, Error>>>, Error>>;

/// Dropping it closes it.
pub struct Connection {
    frames: mpsc::Sender<Vec<u8>>,
    waiting: Arc<Waiting>,
    _task: AbortOnDropHandle<()>,
}

impl Connection {
    pub async fn open(
        address: &str,
        client_id: &[u8],
        config: &Arc<Config>,
        threads: &Threads,
    ) -> Result<Self, Error> {
        let mut stream = within(CONNECT_TIMEOUT, "connecting", TcpStream::connect(address)).await?;
        stream.set_nodelay(true)?;
        let has_kerberos = config.kerberos.is_some();
        let authentication = if has_kerberos { sasl::CALL_ID as u8 } else { 0 };
        let greeting = [b"hrpc".as_slice(), &[RPC_VERSION, 0, authentication]].concat();
        stream.write_all(&greeting).await?;
        let mut protection = None;
        if has_kerberos {
            protection = sasl::log_in(&mut stream, config.clone(), threads).await?;
        }

        let context = Context {
            user: config.effective_user().map(|user| User {
                effective: user.into(),
            }),
            protocol: PROTOCOL.into(),
        };
        let context = context.encode_length_delimited_to_vec();
        let (frames, unsent) = mpsc::channel(MAX_UNSENT_FRAMES);
        frames
            .try_send(frames::encode(CONTEXT_CALL_ID, client_id, -1, &context))
            .expect("the channel is new");
        let waiting = Arc::new(Mutex::new(Ok(HashMap::new())));
        let task = tokio::spawn(carry(stream, protection, unsent, waiting.clone()));
        Ok(Self {
            frames,
            waiting,
            _task: AbortOnDropHandle::new(task),
        })
    }

    pub fn is_open(&self) -> bool {
        self.waiting.lock().is_ok()
    }

    /// Sends a frame, and returns the body of its answer. The caller limits how long that may take.
    pub async fn call(&self, call_id: i32, frame: Vec<u8>) -> Result<Bytes, Error> {
        let (sender, answer) = oneshot::channel();
        match &mut *self.waiting.lock() {
            Ok(calls) => {
                calls.retain(|_, caller| !caller.is_closed());
                calls.insert(call_id, sender);
            }
            Err(cause) => return Err(cause.clone()),
        }
        // If the connection has ended meanwhile, the answer says so.
        let _ = self.frames.send(frame).await;
        answer.await.unwrap_or_else(|_| Err(closed()))
    }
}

fn closed() -> Error {
    Error::Unavailable("the connection has closed".into())
}

/// Moves frames both ways until the connection ends, and then tells the calls that wait.
async fn carry(
    mut stream: TcpStream,
    protection: Option<Protection>,
    unsent: mpsc::Receiver<Vec<u8>>,
    waiting: Arc<Waiting>,
) {
    let (from, to) = stream.split();
    let Err(cause) = tokio::select! {
        biased;
        ended = receive(from, protection.as_ref(), &waiting) => ended,
        ended = send(to, protection.as_ref(), unsent) => ended,
    };
    let calls = std::mem::replace(&mut *waiting.lock(), Err(cause.clone()));
    for caller in calls.into_iter().flat_map(HashMap::into_values) {
        let _ = caller.send(Err(cause.clone()));
    }
}

async fn send(
    mut to: WriteHalf<'_>,
    protection: Option<&Protection>,
    mut unsent: mpsc::Receiver<Vec<u8>>,
) -> Result<Infallible, Error> {
    while let Some(mut frame) = unsent.recv().await {
        if let Some(protection) = protection {
            frame = protection.seal(&frame)?;
        }
        to.write_all(&frame).await?;
    }
    Err(closed())
}

async fn receive(
    from: ReadHalf<'_>,
    protection: Option<&Protection>,
    waiting: &Waiting,
) -> Result<Infallible, Error> {
    let mut from = BufReader::new(from);
    loop {
        let mut answer = frames::read(&mut from).await?;
        if let Some(protection) = protection {
            answer = protection.open(answer).await?;
        }
        if answer.is_fatal() {
            return Err(answer.into_body().err().unwrap_or_else(closed));
        }
        if let Ok(calls) = &mut *waiting.lock()
            && let Some(caller) = calls.remove(&answer.call_id())
        {
            let _ = caller.send(answer.into_body());
        }
    }
}
