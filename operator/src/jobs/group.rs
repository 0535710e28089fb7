//! One step of all the jobs of one group: order runs, hear how they stand, and end those that are no longer wanted.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::{Phase, WarmUpJob, WarmUpJobStatus, admin::WarmUpOrder};
use futures::future::{join, join_all};
use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, Resource, ResourceExt,
    api::{DeleteParams, Preconditions},
};

use super::{
    Context, GroupView,
    decide::{Course, run_id},
    write_status,
};
use crate::{
    admin::AdminClient,
    events::{self, Saying},
};

/// A job does not start on a group that is still coming up, but a node that stays down holds it up no longer than this.
const SETTLE_LIMIT: Duration = Duration::from_secs(60);
/// How long a coordinator may fail before another takes over.
const FAILOVER_AFTER: Duration = Duration::from_secs(5);
const FIRST_LOOK_LIMIT: Duration = Duration::from_secs(10);
/// By then an agent has ended a run that nobody asks after.
const LEASE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Memo {
    /// By uid, what was last written. The watch's copy may be older.
    statuses: HashMap<String, WarmUpJobStatus>,
    /// What agents have been told to lead.
    runs: HashMap<(String, SocketAddr), Run>,
}

struct Run {
    admin: Arc<AdminClient>,
    ordered_at: Instant,
    /// Or when it was first ordered.
    answered_at: Instant,
}

impl Memo {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }
}

/// A reason and a message.
type Wait = (&'static str, String);

pub async fn step(context: &Context, namespace: &str, jobs: &[&WarmUpJob], memo: &mut Memo) {
    let (now, began) = (
        Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default(),
        Instant::now(),
    );
    // Just after its start the operator cannot yet reach the agents, and would record a stop that it has not made.
    let is_unseen = |job: &&WarmUpJob| {
        matches!(
            context.groups.view(namespace, &job.spec.cache),
            Some((_, None))
        )
    };
    if context.started_at.elapsed() < FIRST_LOOK_LIMIT && jobs.iter().any(is_unseen) {
        return;
    }
    memo.statuses.retain(|uid, _| {
        jobs.iter()
            .any(|job| job.metadata.uid.as_ref() == Some(uid))
    });
    for job in jobs.iter().filter(|job| {
        job.uid()
            .is_some_and(|uid| !memo.statuses.contains_key(&uid))
    }) {
        memo.runs.extend(
            inherited(context, namespace, job, began)
                .filter(|(key, _)| !memo.runs.contains_key(key)),
        );
    }
    let written = |job: &WarmUpJob| {
        job.uid()
            .and_then(|uid| memo.statuses.get(&uid))
            .or(job.status.as_ref())
            .cloned()
    };
    let mut courses: Vec<_> = jobs
        .iter()
        .map(|job| (Course::new(job, written(job), now), written(job)))
        .collect();
    courses.sort_by_key(|(course, _)| course.place());

    let (mut turn, mut orders) = (None::<String>, Vec::new());
    for (course, _) in courses.iter_mut().filter(|(course, _)| course.is_due()) {
        let queue = || {
            turn.as_ref()
                .filter(|_| course.is_queued())
                .map(|first| ("Queued", format!("waiting for the WarmUpJob {first:?}")))
        };
        match prepare(context, namespace, course).map(|ready| queue().map_or(ready, Err)) {
            Some(Err((reason, message))) => course.wait(reason, &message),
            ready => {
                turn = turn.or(course.is_queued().then(|| course.job.name_any()));
                if let Some(Ok((view, order))) = ready {
                    course.begin();
                    let (run, (node, address)) = (
                        run_id(course.job, &course.status),
                        coordinator(course, &view, &memo.runs),
                    );
                    let new = || Run {
                        admin: view.admin.clone(),
                        ordered_at: began,
                        answered_at: began,
                    };
                    memo.runs
                        .entry((run.clone(), address))
                        .or_insert_with(new)
                        .ordered_at = began;
                    course.status.coordinator = Some(node);
                    orders.push((course, view, (run, address), order));
                }
            }
        }
    }

    let lead = async |(course, view, key, order): (
        &mut Course<'_>,
        Arc<GroupView>,
        (String, SocketAddr),
        WarmUpOrder,
    )| {
        let outcome = view.admin.lead(key.1, &key.0, &order).await;
        let node = course.status.coordinator.clone().unwrap_or_default();
        outcome
            .map(|progress| course.advance(progress))
            .inspect_err(|error| {
                course.stall(&format!("waiting for the agent on {node}: {error:#}"))
            })
            .ok()?;
        Some(key)
    };
    let end = async |(key, run): (&(String, SocketAddr), &Run)| {
        (run.admin.end(key.1, &key.0).await.is_ok() || run.ordered_at.elapsed() > LEASE)
            .then(|| key.clone())
    };
    let unwanted: Vec<_> = memo
        .runs
        .iter()
        .filter(|(_, run)| run.ordered_at != began)
        .map(end)
        .collect();
    let (answered, ended) = join(
        join_all(orders.into_iter().map(lead).collect::<Vec<_>>()),
        join_all(unwanted),
    )
    .await;
    answered.into_iter().flatten().for_each(|key| {
        _ = memo
            .runs
            .entry(key)
            .and_modify(|run| run.answered_at = began)
    });
    ended
        .iter()
        .flatten()
        .for_each(|key| _ = memo.runs.remove(key));

    for (course, before) in courses {
        let (job, is_expired, status) = (course.job, course.is_expired(), course.into_status());
        if before.as_ref() != Some(&status) {
            if write_status(context, &job.metadata, &status).await {
                if before.is_none_or(|before| {
                    before.phase != status.phase || before.observed_generation < 0
                }) {
                    tracing::info!(namespace, name = job.name_any(), phase = ?status.phase, detail = status.message, "a job's phase changed");
                    let saying = Saying::new(&format!("{:?}", status.phase), &status.message);
                    events::record(
                        &context.client,
                        job.object_ref(&()),
                        status.phase == Phase::Failed,
                        saying,
                    )
                    .await;
                }
                memo.statuses.insert(job.uid().unwrap_or_default(), status);
            }
        } else if is_expired {
            let only_it = DeleteParams {
                preconditions: Some(Preconditions {
                    uid: job.uid(),
                    resource_version: job.resource_version(),
                }),
                ..Default::default()
            };
            if let Err(error) = Api::<WarmUpJob>::namespaced(context.client.clone(), namespace)
                .delete(&job.name_any(), &only_it)
                .await
            {
                tracing::debug!(%error, "cannot delete a finished job yet");
            }
        }
    }
}

/// The run that an earlier operator ordered, which may have to be ended.
fn inherited(
    context: &Context,
    namespace: &str,
    job: &WarmUpJob,
    now: Instant,
) -> Option<((String, SocketAddr), Run)> {
    let (status, view) = (
        job.status.as_ref()?,
        context.groups.view(namespace, &job.spec.cache)?.1?,
    );
    let (_, address) = view
        .agents
        .iter()
        .find(|(node, _)| status.coordinator.as_ref() == Some(node))?;
    let earlier = now.checked_sub(Duration::from_millis(1))?;
    Some((
        (run_id(job, status), *address),
        Run {
            admin: view.admin.clone(),
            ordered_at: earlier,
            answered_at: earlier,
        },
    ))
}

/// The group and the order for it, or what the job has to wait for. `None` if the operator has yet to look at a group.
fn prepare(
    context: &Context,
    namespace: &str,
    course: &Course,
) -> Option<Result<(Arc<GroupView>, WarmUpOrder), Wait>> {
    let (spec, is_running) = (&course.job.spec, course.status.phase == Phase::Running);
    let mut views = Vec::new();
    for name in [&spec.cache].into_iter().chain(
        spec.sources
            .iter()
            .filter_map(|source| source.from_cache.as_ref()),
    ) {
        let Some((generation, view)) = context.groups.view(namespace, name) else {
            return Some(Err((
                "CacheMissing",
                format!("the DataCache {name:?} does not exist"),
            )));
        };
        let is_settled = |view: &GroupView| {
            view.generation == generation
                && view
                    .unsettled_since
                    .is_none_or(|since| since.elapsed() > SETTLE_LIMIT)
        };
        match view {
            Some(view) if !view.agents.is_empty() && (is_running || is_settled(&view)) => {
                views.push((name, view))
            }
            None if is_running => return None,
            _ => {
                return Some(Err((
                    "CacheNotReady",
                    format!("waiting for the DataCache {name:?} to be ready"),
                )));
            }
        }
    }
    let (_, own) = views.remove(0);
    let groups = views
        .into_iter()
        .map(|(name, view)| (name.clone(), view.group.clone()))
        .collect();
    let order = WarmUpOrder {
        spec: spec.clone(),
        revision: own.revision,
        peers_digest: Some(own.peers_digest.clone()),
        is_resumed: course.status.figures.total_bytes > 0,
        groups,
    };
    Some(Ok((own, order)))
}

/// The agent that has the run while it answers, or else the next one.
fn coordinator(
    course: &Course,
    view: &GroupView,
    runs: &HashMap<(String, SocketAddr), Run>,
) -> (String, SocketAddr) {
    let at = match view
        .agents
        .iter()
        .position(|(node, _)| course.status.coordinator.as_ref() == Some(node))
    {
        Some(at) => {
            at + usize::from(
                runs.get(&(run_id(course.job, &course.status), view.agents[at].1))
                    .is_some_and(|run| run.ordered_at - run.answered_at > FAILOVER_AFTER),
            )
        }
        None => course.status.sequence as usize,
    };
    view.agents[at % view.agents.len()].clone()
}
