//! Warm-ups. One agent leads a run: it lists the sources once, and has every member load its part of each batch.
//!
//! A run lives only in its leader's memory, and only while someone keeps asking after it. Ordered again, anywhere, it
//! starts over and skips what is cached.

mod batch;
mod crew;
mod handover;
mod hot_set;
mod lake;
mod pacer;
mod pass;
mod plan;
mod room;
mod run;
mod sources;
mod worker;

use std::{
    collections::HashMap,
    fmt::Display,
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

pub use crew::serve_batch;
use datacache_crds::{
    Phase,
    admin::{WarmUpOrder, WarmUpProgress},
};
use futures::FutureExt;
pub use handover::{leave, pass_to_owners};
pub use hot_set::serve_hot_set;
use parking_lot::Mutex;
use run::Board;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use crate::Agent;

pub const MAX_RUNS: usize = 64;
/// A run that nobody has asked after for this long is ended. So no job outlives its deletion, whatever is down.
const LEASE: Duration = Duration::from_secs(60);
/// That other agents have this one work on, at once.
const MAX_BATCHES: usize = 256;
/// Written objects that are being passed to their owners. Any more stay where they were written.
const MAX_PASSINGS: usize = 64;

/// A fault in the job itself, which trying again would not mend.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Failure {
    reason: &'static str,
    message: String,
}

impl Failure {
    fn new(reason: &'static str, message: impl Display) -> Self {
        Self {
            reason,
            message: message.to_string(),
        }
    }
}

struct Run {
    board: Arc<Board>,
    asked_at: Instant,
    _task: AbortOnDropHandle<()>,
}

pub struct WarmUps {
    runs: Mutex<HashMap<String, Run>>,
    budget: Arc<Semaphore>,
    batches: Semaphore,
    passings: Semaphore,
    /// One ranking of the hot set at a time.
    ranking: tokio::sync::Mutex<()>,
}

impl Default for WarmUps {
    fn default() -> Self {
        let (batches, passings) = (Semaphore::new(MAX_BATCHES), Semaphore::new(MAX_PASSINGS));
        Self {
            runs: Mutex::default(),
            budget: Arc::new(Semaphore::new(pacer::BUDGET_BYTES as usize)),
            batches,
            passings,
            ranking: Default::default(),
        }
    }
}

impl WarmUps {
    /// Starts the run unless it is known, and says how it stands. `None` if there are too many.
    pub fn lead(
        &self,
        agent: &Arc<Agent>,
        id: String,
        order: WarmUpOrder,
    ) -> Option<WarmUpProgress> {
        let mut runs = self.runs.lock();
        if runs.len() >= MAX_RUNS && !runs.contains_key(&id) {
            return None;
        }
        let run = runs.entry(id).or_insert_with_key(|id| {
            let (agent, id, board) = (agent.clone(), id.clone(), Arc::new(Board::default()));
            board.say(Phase::Running, "Planning", "listing the sources");
            let shown = board.clone();
            let task = tokio::spawn(async move {
                if AssertUnwindSafe(run::lead(&agent, &order, &shown))
                    .catch_unwind()
                    .await
                    .is_err()
                {
                    shown.say(
                        Phase::Failed,
                        "Error",
                        "the run panicked; its agent's log says where",
                    );
                }
                tracing::info!(id, outcome = shown.read().message, "a warm-up ended");
            });
            Run {
                board,
                asked_at: Instant::now(),
                _task: AbortOnDropHandle::new(task),
            }
        });
        run.asked_at = Instant::now();
        Some(run.board.read())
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

    /// When the agent stops, a run must not take its closing disks for a reason to fail.
    pub fn end_all(&self) {
        self.runs.lock().clear();
    }

    pub fn fill_bytes(&self) -> u64 {
        pacer::BUDGET_BYTES - self.budget.available_permits() as u64
    }
}
