//! Keeps the latest report of each of one cache's agents.
//!
//! Invariant: nobody waits for a slow agent for more than a moment. Its request goes on in the background, and until that
//! ends its last report stands.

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
const WAIT_LIMIT: Duration = Duration::from_secs(1);
/// An answer this young is not asked for again, however often pods change.
const FRESH_FOR: Duration = Duration::from_millis(500);

type Outcome = Result<Arc<Report>, String>;

#[derive(Default)]
struct Entry {
    latest: Option<(Outcome, Instant)>,
    asking: Option<Shared<BoxFuture<'static, Outcome>>>,
}

pub struct Collector {
    /// By the pod's uid and address.
    entries: HashMap<(String, SocketAddr), Entry>,
    places: Arc<Semaphore>,
}

impl Default for Collector {
    fn default() -> Self {
        Self {
            entries: HashMap::new(),
            places: Arc::new(Semaphore::new(REPORTS_AT_ONCE)),
        }
    }
}

impl Collector {
    /// The state of each of `agents`, in their order. All others are forgotten.
    pub async fn collect(
        &mut self,
        admin: &Arc<AdminClient>,
        agents: Vec<(String, SocketAddr)>,
    ) -> Vec<AgentState> {
        let mut before = std::mem::take(&mut self.entries);
        let mut new = Vec::new();
        for agent in &agents {
            let mut entry = before.remove(agent).unwrap_or_default();
            let is_fresh = entry
                .latest
                .as_ref()
                .is_some_and(|(_, at)| at.elapsed() < FRESH_FOR);
            entry.take_answer();
            if entry.asking.is_none() && !is_fresh {
                let (admin, places, address) = (admin.clone(), self.places.clone(), agent.1);
                let task = AbortOnDropHandle::new(tokio::spawn(async move {
                    let _place = places.acquire().await;
                    admin
                        .report(address)
                        .await
                        .map(Arc::new)
                        .map_err(|error| format!("{error:#}"))
                }));
                let asking = task
                    .map(|joined| joined.unwrap_or_else(|error| Err(error.to_string())))
                    .boxed()
                    .shared();
                // One that failed last time is not worth even a moment.
                new.extend(
                    entry
                        .latest
                        .as_ref()
                        .is_none_or(|(outcome, _)| outcome.is_ok())
                        .then(|| asking.clone()),
                );
                entry.asking = Some(asking);
            }
            self.entries.insert(agent.clone(), entry);
        }
        drop(timeout(WAIT_LIMIT, join_all(new)).await);
        let state = |agent| match self.entries.get_mut(agent).and_then(Entry::take_answer) {
            Some(Ok(report)) => AgentState::Reporting(report),
            Some(Err(why)) => AgentState::Silent(why),
            None => AgentState::Waiting("the agent has yet to report".into()),
        };
        agents.iter().map(state).collect()
    }
}

impl Entry {
    /// The latest outcome, after taking in an answer that has come.
    fn take_answer(&mut self) -> Option<Outcome> {
        if let Some(outcome) = self
            .asking
            .clone()
            .and_then(|asking| tokio::task::unconstrained(asking).now_or_never())
        {
            (self.latest, self.asking) = (Some((outcome, Instant::now())), None);
        }
        self.latest.as_ref().map(|(outcome, _)| outcome.clone())
    }
}
