//! One step of all the jobs of one group: order runs, hear how they stand, and end those that are
//! no longer wanted.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::{Phase, WarmUpJob, WarmUpJobStatus, admin::WarmUpOrder};
use futures::future::{join, join_all};
use k8s_openapi::jiff::Timestamp;
use kube::{Client, ResourceExt};

use super::{
    Context,
    decide::JobState,
    groups::{GroupView, Groups, Lookup},
    runs::{RunKey, Runs},
    write,
};

/// A job does not start on a group that is still coming up, but a node that stays down holds it up
/// no longer than this.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long the jobs of a new operator wait for its first look at their group.
const FIRST_LOOK_TIMEOUT: Duration = Duration::from_secs(10);

/// What one step of a group leaves for the next.
#[derive(Default)]
pub struct GroupState {
    /// The status that was last written to each job, by uid. The watch's copy may be older.
    written: HashMap<String, WarmUpJobStatus>,
    runs: Runs,
}

/// Why a job that is due cannot be given to an agent.
enum Obstacle {
    /// The job is to wait, and its status is to say why.
    Wait {
        reason: &'static str,
        message: String,
    },
    /// The job is running, but this operator has yet to look at one of its groups.
    Unseen,
}

/// A request that an agent lead a job's run.
struct Order<'a, 'job> {
    state: &'a mut JobState<'job>,
    view: Arc<GroupView>,
    run: RunKey,
    body: WarmUpOrder,
}

impl GroupState {
    pub fn has_runs(&self) -> bool {
        !self.runs.is_empty()
    }

    pub(super) async fn step(&mut self, context: &Context, namespace: &str, jobs: &[&WarmUpJob]) {
        let step_start = Instant::now();
        // A status holds whole seconds.
        let now = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
        let group_of = |job: &WarmUpJob| context.groups.lookup(namespace, &job.spec.cache);
        // Just after its start the operator cannot yet reach the agents, and would record a stop
        // that it has not made.
        if context.started_at.elapsed() < FIRST_LOOK_TIMEOUT
            && jobs
                .iter()
                .any(|job| matches!(group_of(job), Lookup::Unseen))
        {
            return;
        }

        self.written.retain(|uid, _| {
            jobs.iter()
                .any(|job| job.metadata.uid.as_ref() == Some(uid))
        });
        let mut states = Vec::new();
        for job in jobs {
            let is_new_to_us = job
                .uid()
                .is_some_and(|uid| !self.written.contains_key(&uid));
            if is_new_to_us && let Lookup::Seen { view, .. } = group_of(job) {
                self.runs.inherit(job, &view, step_start);
            }
            states.push(JobState::new(job, self.stored_status(job).cloned(), now));
        }
        states.sort_by_key(JobState::queue_order);

        let orders = self.take_turns(&context.groups, namespace, &mut states, step_start);
        let answers = join_all(orders.into_iter().map(Order::send));
        let (answered, ()) = join(answers, self.runs.end_unwanted(step_start)).await;
        for run in answered.iter().flatten() {
            self.runs.note_answer(run, step_start);
        }
        for state in states {
            self.save(&context.client, state).await;
        }
    }

    fn stored_status<'a>(&'a self, job: &'a WarmUpJob) -> Option<&'a WarmUpJobStatus> {
        let written = job.uid().and_then(|uid| self.written.get(&uid));
        written.or(job.status.as_ref())
    }

    /// Returns an order for each job that may run now, and makes the others that are due wait.
    fn take_turns<'a, 'job>(
        &mut self,
        groups: &Groups,
        namespace: &str,
        states: &'a mut [JobState<'job>],
        step_start: Instant,
    ) -> Vec<Order<'a, 'job>> {
        let mut orders = Vec::new();
        let mut first_in_queue: Option<String> = None;
        for state in states.iter_mut().filter(|state| state.is_due()) {
            let prepared = prepare(groups, namespace, state);
            if state.is_queued() {
                match (&first_in_queue, &prepared) {
                    // A job that waits for its group holds up no other.
                    (None, Err(Obstacle::Wait { .. })) => {}
                    (None, _) => first_in_queue = Some(state.job.name_any()),
                    // A running job's status stays as it is until its groups are known.
                    (Some(_), Err(Obstacle::Unseen)) => {}
                    (Some(first), _) => {
                        state.wait("Queued", &format!("waiting for the WarmUpJob {first:?}"));
                        continue;
                    }
                }
            }
            match prepared {
                Ok((view, body)) => {
                    state.begin();
                    let run = self.runs.assign(state, &view, step_start);
                    orders.push(Order {
                        state,
                        view,
                        run,
                        body,
                    });
                }
                Err(Obstacle::Wait { reason, message }) => state.wait(reason, &message),
                Err(Obstacle::Unseen) => {}
            }
        }
        orders
    }

    /// Writes a job's status if it has changed. Otherwise it deletes the job if its time is up.
    async fn save(&mut self, client: &Client, state: JobState<'_>) {
        let job = state.job;
        let is_expired = state.is_expired();
        let status = state.into_status();
        let stored = self.stored_status(job);
        if stored == Some(&status) {
            if is_expired {
                write::delete(client, job).await;
            }
            return;
        }
        let is_new_phase =
            stored.is_none_or(|old| old.phase != status.phase || old.observed_generation < 0);
        if write::status(client, &job.metadata, &status).await.is_ok() {
            if is_new_phase {
                write::announce_phase(client, job, &status).await;
            }
            self.written.insert(job.uid().unwrap_or_default(), status);
        }
    }
}

impl Order<'_, '_> {
    /// Sends the order, and puts the outcome in the job's status. Returns the run if the agent
    /// answered.
    async fn send(self) -> Option<RunKey> {
        let Self {
            state,
            view,
            run,
            body,
        } = self;
        match view.admin.order_run(run.agent, &run.id, &body).await {
            Ok(progress) => {
                state.advance(progress);
                Some(run)
            }
            Err(error) => {
                let node = state.status.coordinator.clone().unwrap_or_default();
                state.stall(&format!("waiting for the agent on {node}: {error:#}"));
                None
            }
        }
    }
}

/// Returns a job's group, and the order for it.
fn prepare(
    groups: &Groups,
    namespace: &str,
    state: &JobState,
) -> Result<(Arc<GroupView>, WarmUpOrder), Obstacle> {
    let spec = &state.job.spec;
    let phase = state.status.phase;
    let own = usable_view(groups, namespace, &spec.cache, phase)?;
    let mut others = BTreeMap::new();
    for name in spec.sources.iter().flat_map(|source| &source.from_cache) {
        let view = usable_view(groups, namespace, name, phase)?;
        others.insert(name.clone(), view.group.clone());
    }
    let order = WarmUpOrder {
        spec: spec.clone(),
        revision: own.revision,
        peers_digest: Some(own.peers_digest.clone()),
        is_resumed: state.status.figures.total_bytes > 0,
        groups: others,
    };
    Ok((own, order))
}

/// Returns a group's view, if a job in this phase may use the group. Only a job that has yet to
/// start waits for it to settle.
fn usable_view(
    groups: &Groups,
    namespace: &str,
    name: &str,
    phase: Phase,
) -> Result<Arc<GroupView>, Obstacle> {
    let is_running = phase == Phase::Running;
    match groups.lookup(namespace, name) {
        Lookup::Missing => {
            return Err(Obstacle::Wait {
                reason: "CacheMissing",
                message: format!("the DataCache {name:?} does not exist"),
            });
        }
        Lookup::Unseen if is_running => return Err(Obstacle::Unseen),
        Lookup::Unseen => {}
        Lookup::Seen { view, is_current } => {
            let is_settled = is_current
                && view
                    .unsettled_since
                    .is_none_or(|since| since.elapsed() > SETTLE_TIMEOUT);
            if !view.agents.is_empty() && (is_running || is_settled) {
                return Ok(view);
            }
        }
    }
    Err(Obstacle::Wait {
        reason: "CacheNotReady",
        message: format!("waiting for the DataCache {name:?} to be ready"),
    })
}
