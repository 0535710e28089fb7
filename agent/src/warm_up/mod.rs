//! Leads warm-ups. The leader lists a job's sources once, and has every member load its part of
//! each batch.
//!
//! A run lives only in its leader's memory, and only while someone keeps asking after it. If it is
//! ordered again, anywhere, it starts over and skips what is cached.

mod failure;
mod lake;
mod pass;
mod plan;
mod round;
mod run;
mod sources;
mod status;
mod tables;

use std::{
    collections::HashMap,
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::{
    Phase,
    admin::{WarmUpOrder, WarmUpProgress},
};
use futures::FutureExt;
use parking_lot::Mutex;
use status::RunStatus;
use tokio_util::task::AbortOnDropHandle;

use crate::transfer::Transfers;

pub const MAX_RUNS: usize = 64;
/// A run that nobody has asked after for this long is ended. So no job outlives its deletion,
/// whatever is down.
const LEASE: Duration = Duration::from_secs(60);

struct Run {
    status: Arc<RunStatus>,
    asked_at: Instant,
    _task: AbortOnDropHandle<()>,
}

/// The runs that this agent leads, by their ids.
pub struct WarmUps {
    transfers: Arc<Transfers>,
    runs: Mutex<HashMap<String, Run>>,
}

impl WarmUps {
    pub fn new(transfers: Arc<Transfers>) -> Self {
        Self {
            transfers,
            runs: Mutex::default(),
        }
    }

    /// Starts the run unless it is known, and says how it stands. Returns `None` if this agent
    /// leads too many runs already.
    pub fn lead(&self, id: String, order: WarmUpOrder) -> Option<WarmUpProgress> {
        let mut runs = self.runs.lock();
        if runs.len() >= MAX_RUNS && !runs.contains_key(&id) {
            return None;
        }
        let run = runs
            .entry(id)
            .or_insert_with_key(|id| self.start(id.clone(), order));
        run.asked_at = Instant::now();
        Some(run.status.progress())
    }

    fn start(&self, id: String, order: WarmUpOrder) -> Run {
        let status = Arc::new(RunStatus::default());
        status.set(Phase::Running, "Planning", "listing the sources");
        let task = tokio::spawn(lead_to_the_end(
            self.transfers.clone(),
            id,
            order,
            status.clone(),
        ));
        Run {
            status,
            asked_at: Instant::now(),
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub fn knows(&self, id: &str) -> bool {
        self.runs.lock().contains_key(id)
    }

    pub fn end(&self, id: &str) {
        self.runs.lock().remove(id);
    }

    pub fn end_abandoned(&self) {
        self.runs
            .lock()
            .retain(|_, run| run.asked_at.elapsed() < LEASE);
    }

    /// Ends every run. When the agent stops, a run must not take the closing disks for a reason to
    /// fail.
    pub fn end_all(&self) {
        self.runs.lock().clear();
    }
}

async fn lead_to_the_end(
    transfers: Arc<Transfers>,
    id: String,
    order: WarmUpOrder,
    status: Arc<RunStatus>,
) {
    let leading = AssertUnwindSafe(run::lead(&transfers, &order, &status));
    if leading.catch_unwind().await.is_err() {
        status.set(
            Phase::Failed,
            "Error",
            "the run panicked; its agent's log says where",
        );
    }
    tracing::info!(id, outcome = status.progress().message, "a warm-up ended");
}
