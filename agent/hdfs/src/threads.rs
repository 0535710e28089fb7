//! The threads of one client.
//!
//! `hdfs-native` logs in to Kerberos without leaving its runtime, so a KDC that hangs would stop
//! whatever shares those threads. It also panics on some answers.

use std::time::Duration;

use tokio::{
    runtime::{Builder, Handle, Runtime},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;

use crate::Error;

const WORKERS: usize = 2;
const MAX_BLOCKED_THREADS: usize = 8;

/// A runtime that may be dropped inside another.
pub struct Threads {
    pub handle: Handle,
    runtime: Option<Runtime>,
}

impl Threads {
    pub fn start() -> Result<Self, Error> {
        let runtime = Builder::new_multi_thread()
            .worker_threads(WORKERS)
            .max_blocking_threads(MAX_BLOCKED_THREADS)
            .thread_name("hdfs")
            .enable_all()
            .build()?;
        Ok(Self {
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
        })
    }

    /// Runs `work` on these threads, and ends it if the caller leaves.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        let outcome = AbortOnDropHandle::new(self.handle.spawn(work)).await;
        outcome.unwrap_or_else(|_| Err(crashed()))
    }

    pub async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let outcome = AbortOnDropHandle::new(self.handle.spawn_blocking(work)).await;
        outcome.unwrap_or_else(|_| Err(crashed()))
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

fn crashed() -> Error {
    Error::Unavailable("the HDFS library failed; see the agent's log".into())
}

/// Gives `work` a time limit. `what` begins the error's sentence.
pub async fn within<T, E: Into<Error>>(
    limit: Duration,
    what: &str,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, Error> {
    match timeout(limit, work).await {
        Ok(outcome) => outcome.map_err(Into::into),
        Err(_) => Err(Error::Unavailable(format!(
            "{what} took more than {} s",
            limit.as_secs()
        ))),
    }
}
