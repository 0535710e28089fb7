//! Decides a DataCache's four conditions from the troubles of its agents.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

use super::Observed;
use crate::{guarded::names_unknown_field, notice::Notice};

/// Returns Ready, Reconciling, Stalled and Degraded, in that order. `troubles` has an entry for
/// each of `observed.agents`.
pub fn conditions(
    observed: &Observed,
    troubles: &[Option<Notice>],
    previous: &[Condition],
    now: &Time,
) -> Vec<Condition> {
    let causes = Causes { observed, troubles };
    let stalled = causes.stalled();
    let reconciling = if stalled.is_none() {
        causes.reconciling()
    } else {
        None
    };
    let degraded = causes.degraded();
    let unready = stalled
        .clone()
        .or(reconciling.clone())
        .or_else(|| causes.unusable());

    let condition = |type_, holds, cause| condition(type_, holds, cause, observed, previous, now);
    let all_is_well = Notice::new("AgentsReady", "every agent is serving");
    vec![
        condition("Ready", unready.is_none(), unready.or(Some(all_is_well))),
        condition("Reconciling", reconciling.is_some(), reconciling),
        condition("Stalled", stalled.is_some(), stalled),
        condition("Degraded", degraded.is_some(), degraded),
    ]
}

/// Makes a condition, which keeps the time of its last change.
pub fn condition(
    type_: &str,
    holds: bool,
    cause: Option<Notice>,
    observed: &Observed,
    previous: &[Condition],
    now: &Time,
) -> Condition {
    let status = if holds { "True" } else { "False" };
    let unchanged = previous
        .iter()
        .find(|old| old.type_ == type_ && old.status == status);
    let since = unchanged.map_or(now, |old| &old.last_transition_time);
    let Notice { reason, message } = cause.unwrap_or(Notice::new("AsExpected", ""));
    Condition {
        type_: type_.into(),
        status: status.into(),
        reason,
        message,
        observed_generation: Some(observed.generation),
        last_transition_time: since.clone(),
    }
}

/// Finds the cause of each condition, or `None` where the condition does not hold.
struct Causes<'a> {
    observed: &'a Observed,
    troubles: &'a [Option<Notice>],
}

impl Causes<'_> {
    fn stalled(&self) -> Option<Notice> {
        if let Some(stall) = &self.observed.stall {
            return Some(stall.clone());
        }
        let blocking = ["HostPathNotAllowed", "VolumeUnavailable", "UserRefused"];
        if let Some(refusal) = self.first_trouble(&blocking) {
            return Some(refusal);
        }
        let refusal = self.first_trouble(&["ConfigurationRefused"])?;
        // An agent of an earlier release refuses a new field, and is about to be replaced.
        let is_upgrading =
            self.observed.updated_pods() != Some(self.observed.agent_counts().desired);
        if is_upgrading && names_unknown_field(&refusal.message) {
            return None;
        }
        Some(refusal)
    }

    fn reconciling(&self) -> Option<Notice> {
        if let Some(delay) = &self.observed.delay {
            return Some(delay.clone());
        }
        if self.observed.is_rolled_out() {
            return self.first_trouble(&["AgentNotReady", "Reconfiguring"]);
        }
        let counts = self.observed.agent_counts();
        let updated = self.observed.updated_pods().unwrap_or(0);
        let mut message = format!(
            "of {} agents, {updated} are up to date and {} are ready",
            counts.desired, counts.ready
        );
        let waiting = self.first_trouble(&["AgentNotReady", "DiskPressure"]);
        if let Some(waiting) = waiting.or_else(|| self.first_trouble(&["NodeLost"])) {
            message += &format!("; {}", waiting.message);
        }
        Some(Notice::new("RollingOut", message))
    }

    fn degraded(&self) -> Option<Notice> {
        let lesser = [
            "NodeLost",
            "DiskPressure",
            "DiskFailed",
            "NoCapacity",
            "AgentUnreachable",
            "PeerUnreachable",
            "CatalogUnavailable",
            "TableNotUsable",
        ];
        self.first_trouble(&["OriginUnavailable"])
            .or_else(|| self.first_trouble(&lesser))
    }

    /// Says why no node can serve a miss. While some node can, the cache is only degraded.
    fn unusable(&self) -> Option<Notice> {
        let cut_off = ["OriginUnavailable", "AgentUnreachable", "NodeLost"];
        let is_cut_off = |trouble: &Option<Notice>| {
            trouble
                .as_ref()
                .is_some_and(|trouble| cut_off.contains(&trouble.reason.as_str()))
        };
        let has_some_origin = self.observed.reports().any(|report| {
            let has_default = !report.default_origin_unused && report.origin_error.is_none();
            has_default || report.origins.iter().any(|own| own.error.is_none())
        });
        if !self.troubles.is_empty() && self.troubles.iter().all(is_cut_off) && !has_some_origin {
            return self.first_trouble(&cut_off);
        }
        if self.observed.agent_counts().desired == 0 && self.observed.reports().next().is_none() {
            let message = "no node matches spec.agent's nodeSelector, affinity and tolerations";
            return Some(Notice::new("NoNodes", message));
        }
        None
    }

    /// Returns the first trouble that has one of these reasons, with its node in the message.
    fn first_trouble(&self, reasons: &[&str]) -> Option<Notice> {
        for ((node, _), trouble) in self.observed.agents.iter().zip(self.troubles) {
            if let Some(Notice { reason, message }) = trouble
                && reasons.contains(&reason.as_str())
            {
                return Some(Notice::new(reason, format!("on {node}: {message}")));
            }
        }
        None
    }
}
