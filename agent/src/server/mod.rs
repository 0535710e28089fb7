//! The two listeners, and the order in which the agent starts and stops.

mod batch;
mod connection;
mod watchdog;

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::Context;
pub use batch::note_idle_thread;
use connection::Port;
use futures::future::join;
use tokio::{
    net::{TcpListener, TcpSocket},
    sync::Semaphore,
    task::spawn_blocking,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{Agent, admin, housekeeping};

const MAX_S3_CONNECTIONS: usize = 4096;
const MAX_ADMIN_CONNECTIONS: usize = 8192;
/// Connections past the limit that are being told so. Any more are closed without a word.
const MAX_REFUSALS: usize = 256;
/// After this the agent serves anyway, and disks join as they become ready.
const DISK_OPEN_LIMIT: Duration = Duration::from_secs(30);
/// How long replies in flight and a handover get to finish when the agent stops.
const REPLY_LIMIT: Duration = Duration::from_secs(45);
/// How long fills get to finish after that, and then the disks.
const FILL_LIMIT: Duration = Duration::from_secs(3);

pub struct Listeners {
    s3: TcpListener,
    admin: TcpListener,
}

impl Listeners {
    /// Waits for the disks first, so that the first read after a restart is a hit.
    pub async fn bind(
        agent: &Arc<Agent>,
        s3: SocketAddr,
        admin: SocketAddr,
    ) -> anyhow::Result<Self> {
        let opening = agent.clone();
        spawn_blocking(move || opening.cache.blocks.await_open(DISK_OPEN_LIMIT)).await?;
        agent.load_hotspots().await;
        let bind = |address| listen(address).with_context(|| format!("cannot listen on {address}"));
        let listeners = Self {
            s3: bind(s3)?,
            admin: bind(admin)?,
        };
        tracing::info!(s3 = %listeners.s3_address()?, admin = %listeners.admin_address()?, "listening");
        Ok(listeners)
    }

    pub fn s3_address(&self) -> io::Result<SocketAddr> {
        self.s3.local_addr()
    }

    pub fn admin_address(&self) -> io::Result<SocketAddr> {
        self.admin.local_addr()
    }

    /// Serves until `delay` after `stop` completes, then finishes the replies and fills that are in flight.
    pub async fn serve(self, agent: &Arc<Agent>, stop: impl Future<Output = ()>, delay: Duration) {
        let (replies, closing) = (TaskTracker::new(), CancellationToken::new());
        let s3 = async {
            let stopped = async {
                stop.await;
                tracing::info!("stopping");
                agent.draining.store(true, Relaxed);
                agent.warm_ups.end_all();
                sleep(delay).await;
            };
            tokio::select! {
                () = accept(self.s3, agent, Port::S3, MAX_S3_CONNECTIONS, &replies, &closing) => {}
                () = stopped => {}
            }
            closing.cancel();
            replies.close();
            agent.handovers.close();
            if timeout(REPLY_LIMIT, join(replies.wait(), agent.handovers.wait()))
                .await
                .is_err()
            {
                tracing::warn!(
                    connections = replies.len(),
                    "cut off the replies that had not finished"
                );
            }
            let _ = timeout(FILL_LIMIT, agent.cache.finish_fills()).await;
            agent.save_hotspots().await;
            let agent = agent.clone();
            let _ = spawn_blocking(move || agent.cache.blocks.close(FILL_LIMIT)).await;
        };
        let (probes, never) = (TaskTracker::new(), CancellationToken::new());
        let admin = Port::Admin(admin::router(agent.clone()));
        tokio::select! {
            () = s3 => {}
            never = housekeeping::run(agent) => match never {},
            () = accept(self.admin, agent, admin, MAX_ADMIN_CONNECTIONS, &probes, &never) => {}
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => match TcpSocket::new_v6() {
            // `[::]` means every address, also on a kernel without IPv6.
            Err(_) if address.ip().is_unspecified() => {
                return listen((Ipv4Addr::UNSPECIFIED, address.port()).into());
            }
            socket => socket?,
        },
    };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

async fn accept(
    listener: TcpListener,
    agent: &Arc<Agent>,
    port: Port,
    limit: usize,
    tasks: &TaskTracker,
    closing: &CancellationToken,
) {
    let (places, refusals) = (
        Arc::new(Semaphore::new(limit)),
        Arc::new(Semaphore::new(MAX_REFUSALS)),
    );
    loop {
        let socket = match listener.accept().await {
            Ok((socket, _)) => socket,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let admitted = places
            .clone()
            .try_acquire_owned()
            .map(|place| (place, port.clone()))
            .or_else(|_| {
                agent.metrics.refused_connections.inc();
                refusals
                    .clone()
                    .try_acquire_owned()
                    .map(|place| (place, Port::Full { limit }))
            });
        if let Ok((place, port)) = admitted {
            // A token of its own, so that connections do not share a lock each time they are polled.
            let serve = connection::serve(agent.clone(), socket, port, closing.child_token());
            tasks.spawn(async move { (serve.await, place).0 });
        }
    }
}
