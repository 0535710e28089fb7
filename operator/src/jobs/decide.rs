//! Decides a WarmUpJob's status. It takes facts and touches nothing.

use datacache_crds::{
    LastRun, Phase, WarmUpJob, WarmUpJobSpec, WarmUpJobStatus, admin::WarmUpProgress, percent,
    readable_bytes,
};
use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::{SignedDuration, Timestamp},
};
use sha2::{Digest, Sha256};

use crate::{
    job_phase::has_ended,
    notice::{MAX_MESSAGE_BYTES, printable},
};

const MAX_REASON_BYTES: usize = 64;

/// A job, and the status that it is to have.
pub struct JobState<'a> {
    pub job: &'a WarmUpJob,
    pub status: WarmUpJobStatus,
    now: Timestamp,
}

/// Returns the name by which a run's coordinator knows it.
pub fn run_id(job: &WarmUpJob, status: &WarmUpJobStatus) -> String {
    let start = status
        .start_time
        .as_ref()
        .map_or(0, |time| time.0.as_second());
    format!(
        "{}-{}-{start}",
        job.metadata.uid.as_deref().unwrap_or_default(),
        status.spec_digest
    )
}

/// Returns a hash of what a job does, which leaves out the fields that only end or delete it.
fn digest(spec: &WarmUpJobSpec) -> String {
    let what_it_does = WarmUpJobSpec {
        cancel: false,
        ttl_seconds_after_finished: 0,
        ..spec.clone()
    };
    hex::encode(&Sha256::digest(what_it_does.without_defaults().to_string())[..8])
}

impl<'a> JobState<'a> {
    /// Carries a status forward by what the spec and the clock say.
    pub fn new(job: &'a WarmUpJob, previous: Option<WarmUpJobStatus>, now: Timestamp) -> Self {
        let mut status = match previous {
            Some(status) if status.observed_generation >= 0 => status,
            _ => {
                let version = job.metadata.resource_version.as_deref().unwrap_or_default();
                WarmUpJobStatus {
                    sequence: version.parse().unwrap_or(0),
                    ..Default::default()
                }
            }
        };
        status.observed_generation = job.metadata.generation.unwrap_or(0);
        let mut state = Self { job, status, now };

        let digest = digest(&job.spec);
        let is_no_longer_cancelled = state.status.phase == Phase::Cancelled && !job.spec.cancel;
        if state.status.spec_digest != digest || is_no_longer_cancelled {
            state.start_over(digest);
        }
        if job.spec.cancel && !state.is_over() {
            state.status.next_run_time = None;
            let message = "cancelled; what it had loaded stays";
            state.end(Phase::Cancelled, "Cancelled", message);
        } else if state.is_due() && has_ended(state.status.phase) {
            state.reset();
        }
        state
    }

    /// Treats the job as a new one, whose spec has this digest.
    fn start_over(&mut self, digest: String) {
        let spec = &self.job.spec;
        self.status.spec_digest = digest;
        self.status.next_run_time = spec.next_run(self.now).map(Time);
        self.reset();
        if let Err(invalid) = spec.validate() {
            self.status.next_run_time = None;
            self.end(Phase::Failed, "InvalidSpec", &invalid.to_string());
        } else if spec.schedule.is_some() {
            self.wait("Scheduled", "waiting for the first run of its schedule");
        }
    }

    /// Returns whether the job should be running now.
    pub fn is_due(&self) -> bool {
        self.status
            .next_run_time
            .as_ref()
            .map_or(!has_ended(self.status.phase), |next| next.0 <= self.now)
    }

    /// Returns whether the job has been over for so long that it is to be deleted.
    pub fn is_expired(&self) -> bool {
        let kept_for = SignedDuration::from_secs(self.job.spec.ttl_seconds_after_finished.into());
        self.is_over()
            && self
                .status
                .completion_time
                .as_ref()
                .is_some_and(|time| self.now.duration_since(time.0) >= kept_for)
    }

    /// Returns whether the job takes turns with the others of its group. One that follows does not.
    pub fn is_queued(&self) -> bool {
        !self.job.spec.follow
    }

    /// Returns the key that sorts the queue: a running job first, and then the oldest.
    pub fn queue_order(&self) -> impl Ord + use<> {
        (
            self.status.phase != Phase::Running,
            self.job.metadata.creation_timestamp.clone(),
            self.status.sequence,
        )
    }

    /// Notes the start of a run, unless it has started before.
    pub fn begin(&mut self) {
        self.status.start_time.get_or_insert(Time(self.now));
    }

    /// Takes the job from its coordinator, and makes it Pending.
    pub fn wait(&mut self, reason: &str, message: &str) {
        self.status.coordinator = None;
        self.set(Phase::Pending, reason, message);
    }

    /// Notes that the coordinator has not answered. The phase stays as it is.
    pub fn stall(&mut self, message: &str) {
        self.set(self.status.phase, "AgentUnavailable", message);
    }

    /// Takes in the coordinator's account of the run.
    pub fn advance(&mut self, progress: WarmUpProgress) {
        let WarmUpProgress {
            phase,
            reason,
            message,
            figures,
            bytes_per_second,
        } = progress;
        // A coordinator that has started over knows less than the status does.
        if figures.total_bytes > 0 || self.status.figures.total_bytes == 0 || has_ended(phase) {
            self.status.figures = figures;
        }
        let warmed = self.status.figures.warmed_bytes;
        let total = self.status.figures.total_bytes;
        if total > 0 && !self.job.spec.dry_run {
            self.status.progress = format!(
                "{}% of {}",
                percent(warmed, total).floor(),
                readable_bytes(total)
            );
        }
        if has_ended(phase) {
            self.status.next_run_time = self.job.spec.next_run(self.now).map(Time);
            self.end(phase, &reason, &message);
            return;
        }
        self.set(phase, &reason, &message);
        if let Some(seconds) = total.saturating_sub(warmed).checked_div(bytes_per_second) {
            self.status.rate = format!("{}/s", readable_bytes(bytes_per_second));
            self.status.time_left = match seconds {
                ..120 => format!("{seconds}s"),
                120..7200 => format!("{}m", seconds / 60),
                _ => format!("{}h{}m", seconds / 3600, seconds / 60 % 60),
            };
        }
    }

    /// Returns whether the job has ended, and has no further run to come.
    fn is_over(&self) -> bool {
        has_ended(self.status.phase) && self.status.next_run_time.is_none()
    }

    /// Forgets the last run's figures, to make way for the next.
    fn reset(&mut self) {
        self.status.figures = Default::default();
        self.status.progress.clear();
        self.status.start_time = None;
        self.status.completion_time = None;
        self.wait("Starting", "");
    }

    fn end(&mut self, phase: Phase, reason: &str, message: &str) {
        self.set(phase, reason, message);
        let status = &mut self.status;
        status.completion_time = Some(Time(self.now));
        status.coordinator = None;
        if status.next_run_time.is_some() {
            status.last_run = Some(LastRun {
                phase,
                message: status.message.clone(),
                warmed_bytes: status.figures.warmed_bytes,
                start_time: status.start_time.clone(),
                completion_time: status.completion_time.clone(),
            });
        }
    }

    /// Sets the phase and the message, and the conditions that follow from them.
    fn set(&mut self, phase: Phase, reason: &str, message: &str) {
        let status = &mut self.status;
        status.phase = phase;
        status.message = printable(message, MAX_MESSAGE_BYTES);
        status.rate.clear();
        status.time_left.clear();
        let condition = |(type_, holds): (&str, bool)| {
            let value = if holds { "True" } else { "False" };
            let unchanged = status
                .conditions
                .iter()
                .find(|old| old.type_ == type_ && old.status == value);
            Condition {
                type_: type_.into(),
                status: value.into(),
                reason: printable(reason, MAX_REASON_BYTES),
                message: status.message.clone(),
                observed_generation: None,
                last_transition_time: unchanged
                    .map_or(Time(self.now), |old| old.last_transition_time.clone()),
            }
        };
        // A job that follows or repeats never ends, so only a single run holds up whoever waits for
        // it.
        let is_awaited =
            !has_ended(phase) && !self.job.spec.follow && self.job.spec.schedule.is_none();
        let is_complete = phase == Phase::Succeeded;
        let has_failed = phase == Phase::Failed;
        status.conditions = [
            ("Complete", is_complete),
            ("Failed", has_failed),
            ("Reconciling", is_awaited),
            ("Stalled", has_failed),
        ]
        .map(condition)
        .into();
    }

    pub fn into_status(mut self) -> WarmUpJobStatus {
        // `kubectl wait` passes over a condition of an older generation.
        for condition in &mut self.status.conditions {
            condition.observed_generation = Some(self.status.observed_generation);
        }
        self.status
    }
}

#[cfg(test)]
mod tests {
    use datacache_crds::Figures;
    use serde_json::{Value, json};

    use super::*;

    fn job(mut spec: Value) -> WarmUpJob {
        spec["cache"] = json!("c");
        spec["sources"] = json!([{"table": "t"}]);
        WarmUpJob::new("j", serde_json::from_value(spec).unwrap())
    }

    fn at(time: &str) -> Timestamp {
        format!("2026-12-{time}:00Z").parse().unwrap()
    }

    fn progress(phase: Phase) -> WarmUpProgress {
        let figures = Figures {
            total_bytes: 10 << 30,
            warmed_bytes: 1 << 30,
            ..Figures::default()
        };
        WarmUpProgress {
            phase,
            reason: "Loading".into(),
            message: String::new(),
            figures,
            bytes_per_second: 50 << 20,
        }
    }

    #[test]
    fn a_schedule_runs_when_due_skips_what_it_overlaps_and_keeps_the_last_run() {
        let job = job(json!({"schedule": "0 * * * *", "ttlSecondsAfterFinished": 0}));
        let waiting = JobState::new(&job, None, at("21T05:30"));
        assert!(!waiting.is_due());
        let mut running = JobState::new(&job, Some(waiting.status), at("21T06:00"));
        assert!(running.is_due());
        running.advance(progress(Phase::Running));
        assert_eq!(
            [
                &running.status.progress,
                &running.status.rate,
                &running.status.time_left
            ],
            ["10% of 10.0 GiB", "50.0 MiB/s", "3m"]
        );
        let mut done = JobState::new(&job, Some(running.status), at("21T07:10"));
        done.advance(progress(Phase::Succeeded));
        assert_eq!(
            (done.is_due(), done.is_expired(), &done.status.next_run_time),
            (false, false, &Some(Time(at("21T08:00"))))
        );
        let again = JobState::new(&job, Some(done.status), at("21T08:00")).status;
        assert_eq!(
            (
                again.phase,
                again.figures.total_bytes,
                again.last_run.unwrap().phase
            ),
            (Phase::Pending, 0, Phase::Succeeded)
        );
    }

    #[test]
    fn a_finished_job_runs_again_only_when_what_it_does_changes_and_expires_in_time() {
        let first = job(json!({}));
        let mut done = JobState::new(&first, None, at("01T00:00"));
        done.advance(progress(Phase::Succeeded));
        for (spec, time, phase, is_expired) in [
            (json!({"cancel": true}), "07T23:59", Phase::Succeeded, false),
            (json!({}), "08T00:00", Phase::Succeeded, true),
            (
                json!({"ttlSecondsAfterFinished": 60}),
                "01T00:01",
                Phase::Succeeded,
                true,
            ),
            (json!({"force": true}), "09T00:00", Phase::Pending, false),
            (
                json!({"force": true, "cancel": true}),
                "09T00:00",
                Phase::Cancelled,
                false,
            ),
            (
                json!({"schedule": "0 25 * * *"}),
                "09T00:00",
                Phase::Failed,
                false,
            ),
        ] {
            let job = job(spec);
            let state = JobState::new(&job, Some(done.status.clone()), at(time));
            assert_eq!(
                (state.status.phase, state.is_expired(), state.is_due()),
                (phase, is_expired, phase == Phase::Pending)
            );
        }
    }
}
