//! Runs the direct reads of all disks from one task, so that none needs a thread.

use std::sync::OnceLock;

use datacache_store::DirectRead;
use tokio::sync::{mpsc, oneshot};

/// Past this many waiting reads, more go the usual way.
const MAX_WAITING: usize = 256;

type Request = (DirectRead, oneshot::Sender<DirectRead>);

/// The way to the task, which starts with the first read.
#[derive(Default)]
pub struct DirectReads(OnceLock<mpsc::Sender<Request>>);

impl DirectReads {
    /// Returns the read when the device has answered it, or `None` if it could not be run.
    pub async fn run(&self, read: DirectRead) -> Option<DirectRead> {
        let requests = self.0.get_or_init(|| {
            let (sender, receiver) = mpsc::channel(MAX_WAITING);
            tokio::spawn(async {
                if let Err(error) = drive(receiver).await {
                    tracing::info!(%error, "short reads of disks use threads, for want of AIO");
                }
            });
            sender
        });
        let (sender, ended) = oneshot::channel();
        requests.try_send((read, sender)).ok()?;
        ended.await.ok()
    }

    /// Whether `run` has a chance.
    pub fn are_possible(&self) -> bool {
        self.0.get().is_none_or(|requests| !requests.is_closed())
    }
}

/// The reads that have come since this task last ran are submitted together.
#[cfg(target_os = "linux")]
#[expect(
    unsafe_code,
    reason = "tokio has no safe way to watch another kind of descriptor"
)]
async fn drive(mut requests: mpsc::Receiver<Request>) -> std::io::Result<()> {
    use datacache_store::Ring;
    use tokio::io::{Interest, unix::AsyncFd};

    let ring = Ring::new()?;
    // SAFETY: a ring owns its descriptor, and never closes or replaces it while it lives.
    let mut ring = unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?;
    let mut waiting = Vec::new();
    loop {
        let room = ring.get_ref().room();
        tokio::select! {
            ready = ring.readable_mut() => {
                let mut ready = ready?;
                ready.clear_ready();
                ready.get_inner_mut().reap(|read, caller: oneshot::Sender<_>| {
                    let _ = caller.send(read);
                });
            }
            count = requests.recv_many(&mut waiting, room), if room > 0 => {
                if count == 0 {
                    return Ok(());
                }
                ring.get_mut().submit(waiting.drain(..));
            }
        }
    }
}

#[cfg(not(target_os = "linux"))]
async fn drive(_: mpsc::Receiver<Request>) -> std::io::Result<()> {
    Err(std::io::ErrorKind::Unsupported.into())
}
