//! Gets a call answered by whichever NameNode is active.
//!
//! Invariant: a call that is sent again keeps its id. The NameNodes remember recent ids, also
//! across a failover, so a rename or a delete is never carried out twice.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI32, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use datacache_common::backoff::Backoff;
use prost::Message;
use tokio::{
    sync::{Mutex, Semaphore},
    time::{sleep, timeout},
};

use crate::{
    Config, Error,
    connection::{Connection, PROTOCOL},
    frames,
    messages::Method,
    threads::{Threads, within},
};

const MAX_CALLS: usize = 64;
/// This limits getting a connection, with its login, and then each answer.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// While some NameNode says that it is a standby, a failover is waited for this long.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(30);
const FAILOVER_BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(100),
    longest: Duration::from_secs(1),
};
/// Calls share a failure to connect for this long, which spares the KDC a login for each.
const FAILURE_MEMORY: Duration = Duration::from_millis(500);

enum Link {
    Closed,
    Open(Arc<Connection>),
    Failed(Instant, Error),
}

/// The NameNodes of one name service.
pub struct NameNodes {
    config: Arc<Config>,
    threads: Arc<Threads>,
    /// There is one for each of the config's NameNodes.
    links: Vec<Mutex<Link>>,
    active: AtomicUsize,
    client_id: [u8; 16],
    next_call_id: AtomicI32,
    turns: Semaphore,
}

impl NameNodes {
    pub fn new(config: Arc<Config>, threads: Arc<Threads>) -> Self {
        let links = config.name_nodes.iter().map(|_| Link::Closed.into());
        Self {
            links: links.collect(),
            config,
            threads,
            active: 0.into(),
            client_id: fastrand::u128(..).to_le_bytes(),
            next_call_id: 0.into(),
            turns: Semaphore::new(MAX_CALLS),
        }
    }

    /// Returns the index of the NameNode that last answered as the active one.
    pub fn active(&self) -> usize {
        self.active.load(Relaxed)
    }

    pub async fn call<T: Message + Default>(
        &self,
        method: &str,
        request: impl Message,
    ) -> Result<T, Error> {
        let Ok(_turn) = timeout(FAILOVER_TIMEOUT, self.turns.acquire()).await else {
            return Err(Error::Unavailable("too many calls wait for it".into()));
        };
        let method = Method {
            name: method.into(),
            protocol: PROTOCOL.into(),
            version: 1,
        };
        let mut body = method.encode_length_delimited_to_vec();
        body.extend(request.encode_length_delimited_to_vec());
        let answer = self.call_active(&body).await?;
        Ok(T::decode_length_delimited(answer)?)
    }

    async fn call_active(&self, body: &[u8]) -> Result<Bytes, Error> {
        let call_id = self.next_call_id.fetch_add(1, Relaxed) & i32::MAX;
        let started = Instant::now();
        let mut tries = 0;
        let mut rounds = 0;
        loop {
            let first = self.active();
            let mut causes = Vec::new();
            let mut has_standby = false;
            for index in (first..self.links.len()).chain(0..first) {
                let frame = frames::encode(call_id, &self.client_id, tries, body);
                tries += 1;
                match self.call_at(index, call_id, frame).await {
                    Err(error @ (Error::Standby | Error::Unavailable(_))) => {
                        has_standby |= error == Error::Standby;
                        let cause = match error {
                            Error::Standby => "it is a standby".into(),
                            error => error.to_string(),
                        };
                        causes.push(format!("{}: {cause}", self.config.name_nodes[index]));
                    }
                    outcome => {
                        self.active.store(index, Relaxed);
                        return outcome;
                    }
                }
            }
            rounds += 1;
            // The second round gets past a connection that was closed while it was idle.
            let limit = match (has_standby, rounds) {
                (true, _) => FAILOVER_TIMEOUT,
                (false, 1) => CALL_TIMEOUT,
                (false, _) => Duration::ZERO,
            };
            if started.elapsed() >= limit {
                return Err(Error::Unavailable(causes.join("; ")));
            }
            sleep(FAILOVER_BACKOFF.after(rounds)).await;
        }
    }

    async fn call_at(&self, index: usize, call_id: i32, frame: Vec<u8>) -> Result<Bytes, Error> {
        let connection = within(CALL_TIMEOUT, "logging in", self.connection(index)).await?;
        if let Ok(outcome) = timeout(CALL_TIMEOUT, connection.call(call_id, frame)).await {
            return outcome;
        }
        if let Ok(mut link) = self.links[index].try_lock()
            && matches!(&*link, Link::Open(open) if Arc::ptr_eq(open, &connection))
        {
            *link = Link::Closed;
        }
        let cause = format!("it did not answer within {} s", CALL_TIMEOUT.as_secs());
        Err(Error::Unavailable(cause))
    }

    async fn connection(&self, index: usize) -> Result<Arc<Connection>, Error> {
        let mut link = self.links[index].lock().await;
        match &*link {
            Link::Open(connection) if connection.is_open() => return Ok(connection.clone()),
            Link::Failed(at, error) if at.elapsed() < FAILURE_MEMORY => return Err(error.clone()),
            _ => {}
        }
        let address = &self.config.name_nodes[index];
        let opened = Connection::open(address, &self.client_id, &self.config, &self.threads).await;
        let opened = opened.map(Arc::new);
        *link = match &opened {
            Ok(connection) => Link::Open(connection.clone()),
            Err(error) => Link::Failed(Instant::now(), error.clone()),
        };
        opened
    }
}
