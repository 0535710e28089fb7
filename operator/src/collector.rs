//! Keeps the latest report of each of one cache's agents.
//!
//! Invariant: nobody waits for a slow agent for more than a moment. Its request goes on in the
//! background, and until that ends its last report stands.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::Report;
use futures::{
    FutureExt,
    future::{BoxFuture, Shared, join_all},
};
use tokio::{sync::Semaphore, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::{admin::AdminClient, status::AgentState};

const REPORTS_AT_ONCE: usize = 64;
/// How long a reconciliation waits for the reports that it has asked for.
const WAIT_TIMEOUT: Duration = Duration::from_secs(1);
/// An answer this young is not asked for again, however often pods change.
const FRESH_FOR: Duration = Duration::from_millis(500);

/// An agent's report, or why it gave none.
type Answer = Result<Arc<Report>, String>;
/// A request that runs in the background, and stops when its last copy is dropped.
type PendingAnswer = Shared<BoxFuture<'static, Answer>>;

/// What is known of one agent.
#[derive(Default)]
struct Entry {
    latest: Option<(Answer, Instant)>,
    pending: Option<PendingAnswer>,
}

/// Asks one cache's agents for their reports, and remembers the answers.
pub struct Collector {
    /// The key is the pod's uid and address.
    entries: HashMap<(String, SocketAddr), Entry>,
    permits: Arc<Semaphore>,
}

impl Default for Collector {
    fn default() -> Self {
        Self {
            entries: HashMap::new(),
            permits: Arc::new(Semaphore::new(REPORTS_AT_ONCE)),
        }
    }
}

impl Collector {
    /// Returns the state of each of `agents`, in their order, and forgets all other agents.
    pub async fn collect(
        &mut self,
        admin: &Arc<AdminClient>,
        agents: Vec<(String, SocketAddr)>,
    ) -> Vec<AgentState> {
        let mut previous = std::mem::take(&mut self.entries);
        let mut awaited = Vec::new();
        for agent in &agents {
            let mut entry = previous.remove(agent).unwrap_or_default();
            let is_fresh = entry
                .latest
                .as_ref()
                .is_some_and(|(_, time)| time.elapsed() < FRESH_FOR);
            let last_answer = entry.latest_answer();
            if entry.pending.is_none() && !is_fresh {
                let pending = self.request(admin.clone(), agent.1);
                // An agent that failed last time is not worth even a moment's wait.
                if !matches!(last_answer, Some(Err(_))) {
                    awaited.push(pending.clone());
                }
                entry.pending = Some(pending);
            }
            self.entries.insert(agent.clone(), entry);
        }
        timeout(WAIT_TIMEOUT, join_all(awaited)).await.ok();
        let state = |agent| match self.entries.get_mut(agent).and_then(Entry::latest_answer) {
            Some(Ok(report)) => AgentState::Reporting(report),
            Some(Err(why)) => AgentState::Silent(why),
            None => AgentState::Waiting("the agent has yet to report".into()),
        };
        agents.iter().map(state).collect()
    }

    fn request(&self, admin: Arc<AdminClient>, address: SocketAddr) -> PendingAnswer {
        let permits = self.permits.clone();
        let task = tokio::spawn(async move {
            let _permit = permits.acquire().await;
            let report = admin.report(address).await;
            report.map(Arc::new).map_err(|error| format!("{error:#}"))
        });
        AbortOnDropHandle::new(task)
            .map(|joined| joined.unwrap_or_else(|error| Err(error.to_string())))
            .boxed()
            .shared()
    }
}

impl Entry {
    /// Returns the latest answer, after taking in the pending one if it has come.
    fn latest_answer(&mut self) -> Option<Answer> {
        if let Some(pending) = self.pending.clone()
            && let Some(answer) = tokio::task::unconstrained(pending).now_or_never()
        {
            self.latest = Some((answer, Instant::now()));
            self.pending = None;
        }
        self.latest.as_ref().map(|(answer, _)| answer.clone())
    }
}
