//! The runs that one group's agents have been told to lead.
//!
//! Invariant: a run that a step does not order again is ended, at the agent that had it.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::WarmUpJob;
use futures::future::join_all;

use super::{
    decide::{JobState, run_id},
    groups::GroupView,
};
use crate::admin::AdminClient;

/// How long a coordinator may fail to answer before another takes over.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(5);
/// After this long, an agent ends by itself a run that nobody asks about.
const ABANDON_TIMEOUT: Duration = Duration::from_secs(60);

/// One run at one agent.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct RunKey {
    pub id: String,
    pub agent: SocketAddr,
}

struct Run {
    admin: Arc<AdminClient>,
    /// When the last step began that ordered it.
    ordered_at: Instant,
    /// When the last step began in which the agent answered, or else the first that ordered it.
    answered_at: Instant,
}

/// The runs that may be going on in one group.
#[derive(Default)]
pub struct Runs(HashMap<RunKey, Run>);

impl Runs {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes over the run that an earlier operator ordered for a job, which may have to be ended.
    pub fn inherit(&mut self, job: &WarmUpJob, view: &GroupView, step_start: Instant) {
        let Some(status) = &job.status else { return };
        let is_coordinator = |node: &String| status.coordinator.as_ref() == Some(node);
        if let Some(&(_, agent)) = view.agents.iter().find(|(node, _)| is_coordinator(node))
            && let Some(earlier) = step_start.checked_sub(Duration::from_millis(1))
        {
            let id = run_id(job, status);
            self.get_or_add(RunKey { id, agent }, view, earlier);
        }
    }

    /// Chooses the agent that leads a job's run in this step, and names it in the job's status.
    pub fn assign(
        &mut self,
        state: &mut JobState,
        view: &GroupView,
        step_start: Instant,
    ) -> RunKey {
        let id = run_id(state.job, &state.status);
        let current = view
            .agents
            .iter()
            .position(|(node, _)| state.status.coordinator.as_ref() == Some(node));
        let index = match current {
            Some(index) if self.is_silent(&id, view.agents[index].1) => index + 1,
            Some(index) => index,
            // This spreads new runs over the agents.
            None => state.status.sequence as usize,
        };
        let (node, agent) = view.agents[index % view.agents.len()].clone();
        state.status.coordinator = Some(node);
        let key = RunKey { id, agent };
        self.get_or_add(key.clone(), view, step_start).ordered_at = step_start;
        key
    }

    pub fn note_answer(&mut self, key: &RunKey, step_start: Instant) {
        if let Some(run) = self.0.get_mut(key) {
            run.answered_at = step_start;
        }
    }

    /// Ends the runs that this step has not ordered, and forgets those that are then surely over.
    pub async fn end_unwanted(&mut self, step_start: Instant) {
        let mut requests = Vec::new();
        for (key, run) in &self.0 {
            if run.ordered_at != step_start {
                requests.push(async move {
                    let is_ended = run.admin.end_run(key.agent, &key.id).await.is_ok();
                    let is_abandoned = run.ordered_at.elapsed() > ABANDON_TIMEOUT;
                    (is_ended || is_abandoned).then(|| key.clone())
                });
            }
        }
        let ended = join_all(requests).await;
        for key in ended.iter().flatten() {
            self.0.remove(key);
        }
    }

    fn is_silent(&self, id: &str, agent: SocketAddr) -> bool {
        let id = id.to_owned();
        let run = self.0.get(&RunKey { id, agent });
        run.is_some_and(|run| run.ordered_at - run.answered_at > FAILOVER_TIMEOUT)
    }

    fn get_or_add(&mut self, key: RunKey, view: &GroupView, time: Instant) -> &mut Run {
        self.0.entry(key).or_insert_with(|| Run {
            admin: view.admin.clone(),
            ordered_at: time,
            answered_at: time,
        })
    }
}
