//! The two listeners, and the order in which the agent starts and stops.

mod batch;
mod connection;
pub(crate) mod direct;
mod watchdog;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
pub use batch::note_idle_thread;
use connection::Port;
use datacache_common::listen;
use futures::future::join;
use tokio::{
    net::TcpListener,
    sync::Semaphore,
    task::spawn_blocking,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{admin, agent::Agent};

const MAX_S3_CONNECTIONS: usize = 4096;
const MAX_ADMIN_CONNECTIONS: usize = 8192;
/// This many connections past the limit are told so. Any more are closed without a word.
const MAX_REFUSALS: usize = 256;
/// After this the agent serves anyway, and disks join as they become ready.
const DISK_OPEN_TIMEOUT: Duration = Duration::from_secs(30);
/// When the agent stops, replies in flight and a handover get this long to finish.
const REPLY_TIMEOUT: Duration = Duration::from_secs(45);
/// Fills then get this long, and after them the disks.
const FILL_TIMEOUT: Duration = Duration::from_secs(3);

/// The sockets of the S3 port and the admin port.
pub struct Listeners {
    s3: TcpListener,
    admin: TcpListener,
}

/// The open connections of one port.
#[derive(Default)]
struct Connections {
    tasks: TaskTracker,
    /// Cancelling this has each connection close after the reply that it is sending.
    closing: CancellationToken,
}

impl Listeners {
    /// Waits for the disks first, so that the first read after a restart is a hit.
    pub async fn bind(
        agent: &Arc<Agent>,
        s3: SocketAddr,
        admin: SocketAddr,
    ) -> anyhow::Result<Self> {
        let cache = agent.cache.clone();
        spawn_blocking(move || cache.blocks.await_open(DISK_OPEN_TIMEOUT)).await?;
        agent.hotspots.load(&agent.cache.blocks).await;
        let bind =
            |address| listen::bind(address).with_context(|| format!("cannot listen on {address}"));
        let listeners = Self {
            s3: bind(s3)?,
            admin: bind(admin)?,
        };
        let s3 = listeners.s3_address()?;
        let admin = listeners.admin_address()?;
        agent.publish_capacity();
        agent.coherence.start(admin.port());
        tracing::info!(%s3, %admin, "listening");
        Ok(listeners)
    }

    pub fn s3_address(&self) -> io::Result<SocketAddr> {
        self.s3.local_addr()
    }

    pub fn admin_address(&self) -> io::Result<SocketAddr> {
        self.admin.local_addr()
    }

    /// Serves until `delay` after `stop` completes, and then finishes the replies and fills that
    /// are in flight. The admin port stays open to the end, for probes and for peers.
    pub async fn serve(self, agent: &Arc<Agent>, stop: impl Future<Output = ()>, delay: Duration) {
        let serve_s3 = async {
            let drained = async {
                stop.await;
                tracing::info!("stopping");
                agent.begin_draining();
                sleep(delay).await;
            };
            let clients = Connections::default();
            tokio::select! {
                () = accept(self.s3, agent, Port::S3(None), MAX_S3_CONNECTIONS, &clients) => {}
                () = drained => {}
            }
            shut_down(agent, &clients).await;
        };
        let admin = Port::Admin(admin::router(agent.clone()), None);
        let admin_connections = Connections::default();
        tokio::select! {
            () = serve_s3 => {}
            (never, ()) = join(agent.keep_house(), agent.take_back()) => match never {},
            never = agent.coherence.follow() => match never {},
            () = accept(self.admin, agent, admin, MAX_ADMIN_CONNECTIONS, &admin_connections) => {}
        }
    }
}

async fn shut_down(agent: &Agent, clients: &Connections) {
    let handovers = &agent.transfers.handovers;
    clients.closing.cancel();
    clients.tasks.close();
    handovers.close();
    let finished = join(clients.tasks.wait(), handovers.wait());
    if timeout(REPLY_TIMEOUT, finished).await.is_err() {
        tracing::warn!(
            connections = clients.tasks.len(),
            "cut off the replies that had not finished"
        );
    }
    agent.coherence.close().await;
    let _ = timeout(FILL_TIMEOUT, agent.cache.finish_fills()).await;
    agent.save_hotspots().await;
    let cache = agent.cache.clone();
    let _ = spawn_blocking(move || cache.blocks.close(FILL_TIMEOUT)).await;
}

async fn accept(
    listener: TcpListener,
    agent: &Arc<Agent>,
    port: Port,
    limit: usize,
    connections: &Connections,
) {
    let admitted = Arc::new(Semaphore::new(limit));
    let refused = Arc::new(Semaphore::new(MAX_REFUSALS));
    loop {
        let (socket, sender) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let (permit, port) = match admitted.clone().try_acquire_owned() {
            Ok(permit) => (permit, port.for_sender(sender)),
            Err(_) => {
                agent.metrics.refused_connections.inc();
                let Ok(permit) = refused.clone().try_acquire_owned() else {
                    continue;
                };
                (permit, Port::Full { limit })
            }
        };
        // Each connection has a token of its own, so that they do not share a lock each time that
        // they are polled.
        let closing = connections.closing.child_token();
        let agent = agent.clone();
        connections.tasks.spawn(async move {
            let _permit = permit;
            connection::serve(&agent, socket, &port, closing).await;
        });
    }
}
