//! What a WarmUpJob's status says about whether it is at work.

use datacache_crds::{Phase, WarmUpJob, WarmUpJobStatus};

/// Returns whether a run in this phase is over. A job with a schedule may still have another.
pub fn has_ended(phase: Phase) -> bool {
    !matches!(phase, Phase::Pending | Phase::Running)
}

/// Returns whether the job has work to do, and no other job is in its way.
pub fn is_busy(job: &WarmUpJob, status: &WarmUpJobStatus) -> bool {
    let reason = status
        .conditions
        .first()
        .map_or("", |condition| &condition.reason);
    let is_idle = ["Scheduled", "Queued", "Following"].contains(&reason);
    !job.spec.cancel && !has_ended(status.phase) && !is_idle
}
