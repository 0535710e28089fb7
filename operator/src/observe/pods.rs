//! Tells how an agent stands from its pod, and from its report if the pod is ready.

use std::{net::SocketAddr, sync::Arc};

use datacache_crds::ADMIN_PORT;
use k8s_openapi::api::core::v1::{ContainerStatus, Pod, PodCondition};
use kube::ResourceExt;

use crate::{
    admin::AdminClient, collector::Collector, members::AgentPod, status::AgentState,
    workload::INIT_CONTAINER,
};

/// Sums up a pod. Whether its node is tainted is for [`super::TaintCache`] to add.
pub fn agent_pod(pod: &Pod) -> AgentPod {
    let holds = |type_| condition(pod, type_).is_some_and(|found| found.status == "True");
    let is_stopping = pod.metadata.deletion_timestamp.is_some();
    AgentPod {
        node: node_of(pod).cloned().unwrap_or_else(|| pod.name_any()),
        address: admin_address(pod),
        is_ready: holds("Ready") && !is_stopping,
        is_stopping,
        // Only the control plane takes back Ready and leaves ContainersReady.
        is_lost: holds("ContainersReady") && !holds("Ready"),
        is_tainted: false,
    }
}

fn condition<'a>(pod: &'a Pod, type_: &str) -> Option<&'a PodCondition> {
    let conditions = pod.status.as_ref()?.conditions.as_ref()?;
    conditions.iter().find(|condition| condition.type_ == type_)
}

fn admin_address(pod: &Pod) -> Option<SocketAddr> {
    let ip = pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?;
    Some(SocketAddr::new(ip, ADMIN_PORT))
}

/// Returns a pod's node. Until a DaemonSet's pod is scheduled, only its affinity names the node.
fn node_of(pod: &Pod) -> Option<&String> {
    let spec = pod.spec.as_ref()?;
    if let Some(node) = &spec.node_name {
        return Some(node);
    }
    let affinity = spec.affinity.as_ref()?.node_affinity.as_ref()?;
    let required = affinity
        .required_during_scheduling_ignored_during_execution
        .as_ref()?;
    let terms = required.node_selector_terms.iter();
    let mut fields = terms.flat_map(|term| &term.match_fields).flatten();
    let name = fields.find(|field| field.key == "metadata.name")?;
    name.values.as_ref()?.first()
}

/// Returns each pod's node, and the state of its agent. If there is no way to ask the agents,
/// `admin` says why.
pub async fn agents(
    pods: &[Pod],
    admin: Result<&Arc<AdminClient>, &str>,
    collector: &mut Collector,
) -> Vec<(String, AgentState)> {
    let mut ready = Vec::new();
    for pod in pods {
        if let Some(address) = address_if_ready(pod) {
            ready.push((pod.uid().unwrap_or_default(), address));
        }
    }
    let answers = match admin {
        Ok(admin) => collector.collect(admin, ready).await,
        Err(why) => vec![AgentState::Waiting(format!("it is not asked: {why}")); ready.len()],
    };
    let mut answers = answers.into_iter();
    let mut agents = Vec::new();
    for pod in pods {
        let state = match address_if_ready(pod) {
            Some(_) => answers.next().expect("each ready pod has an answer"),
            None => why_not_ready(pod),
        };
        agents.push((agent_pod(pod).node, state));
    }
    agents
}

fn address_if_ready(pod: &Pod) -> Option<SocketAddr> {
    let pod = agent_pod(pod);
    if pod.is_ready { pod.address } else { None }
}

fn why_not_ready(pod: &Pod) -> AgentState {
    let summary = agent_pod(pod);
    if summary.is_lost {
        return AgentState::Lost;
    }
    if summary.is_stopping {
        return AgentState::Waiting("the pod is stopping".into());
    }
    if let Some(status) = &pod.status {
        let containers = status
            .init_container_statuses
            .iter()
            .chain(&status.container_statuses);
        if let Some(state) = containers.flatten().find_map(container_trouble) {
            return state;
        }
    }
    let unscheduled = condition(pod, "PodScheduled").and_then(|found| found.message.clone());
    AgentState::Waiting(unscheduled.unwrap_or("the pod is starting".into()))
}

/// Says why a container last failed, or else what it is waiting for.
fn container_trouble(container: &ContainerStatus) -> Option<AgentState> {
    let terminated = [&container.state, &container.last_state]
        .into_iter()
        .find_map(|state| state.as_ref()?.terminated.clone());
    if let Some(ended) = terminated
        && ended.exit_code != 0
        && let Some(message) = ended.message.or(ended.reason)
    {
        if ended.exit_code == 1 && container.name == INIT_CONTAINER {
            return Some(AgentState::DiskRefused(message));
        }
        return Some(AgentState::Waiting(message));
    }
    let waiting = container.state.as_ref()?.waiting.as_ref()?;
    waiting.message.clone().map(AgentState::Waiting)
}
