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

use crate::status::printable;

const MAX_MESSAGE_BYTES: usize = 1024;

/// A job, and the status that it is to have.
pub struct Course<'a> {
    pub job: &'a WarmUpJob,
    pub status: WarmUpJobStatus,
    now: Timestamp,
}

/// Names a run to its coordinator.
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

fn has_ended(phase: Phase) -> bool {
    !matches!(phase, Phase::Pending | Phase::Running)
}

/// Whether the job has work to do, and no other job is in its way.
pub fn is_busy(job: &WarmUpJob, status: &WarmUpJobStatus) -> bool {
    let reason = status
        .conditions
        .first()
        .map_or("", |condition| &condition.reason);
    !job.spec.cancel
        && !has_ended(status.phase)
        && !["Scheduled", "Queued", "Following"].contains(&reason)
}

fn digest(spec: &WarmUpJobSpec) -> String {
    let what_it_does = WarmUpJobSpec {
        cancel: false,
        ttl_seconds_after_finished: 0,
        ..spec.clone()
    };
    hex::encode(&Sha256::digest(what_it_does.without_defaults().to_string())[..8])
}

impl<'a> Course<'a> {
    /// Takes in what the spec and the clock say.
    pub fn new(job: &'a WarmUpJob, previous: Option<WarmUpJobStatus>, now: Timestamp) -> Self {
        let (spec, sequence) = (
            &job.spec,
            job.metadata
                .resource_version
                .as_ref()
                .and_then(|version| version.parse().ok()),
        );
        let new = || WarmUpJobStatus {
            sequence: sequence.unwrap_or(0),
            ..Default::default()
        };
        let status = previous
            .filter(|status| status.observed_generation >= 0)
            .unwrap_or_else(new);
        let (mut course, digest) = (Self { job, status, now }, digest(spec));
        course.status.observed_generation = job.metadata.generation.unwrap_or(0);
        if course.status.spec_digest != digest
            || course.status.phase == Phase::Cancelled && !spec.cancel
        {
            (course.status.spec_digest, course.status.next_run_time) =
                (digest, spec.next_run(now).map(Time));
            course.reset();
            if let Err(invalid) = spec.validate() {
                course.status.next_run_time = None;
                course.end(Phase::Failed, "InvalidSpec", &invalid.to_string());
            } else if spec.schedule.is_some() {
                course.wait("Scheduled", "waiting for the first run of its schedule");
            }
        }
        if spec.cancel && !course.is_over() {
            course.status.next_run_time = None;
            course.end(
                Phase::Cancelled,
                "Cancelled",
                "cancelled; what it had loaded stays",
            );
        } else if course.is_due() && has_ended(course.status.phase) {
            course.reset();
        }
        course
    }

    /// Whether it should be running now.
    pub fn is_due(&self) -> bool {
        self.status
            .next_run_time
            .as_ref()
            .map_or(!has_ended(self.status.phase), |next| next.0 <= self.now)
    }

    pub fn is_expired(&self) -> bool {
        let kept_for = SignedDuration::from_secs(self.job.spec.ttl_seconds_after_finished.into());
        self.is_over()
            && self
                .status
                .completion_time
                .as_ref()
                .is_some_and(|time| self.now.duration_since(time.0) >= kept_for)
    }

    /// Whether it takes its turn with the other jobs of its group.
    pub fn is_queued(&self) -> bool {
        !self.job.spec.follow
    }

    /// Of the jobs that are due, the least has the turn.
    pub fn place(&self) -> impl Ord + use<> {
        (
            self.status.phase != Phase::Running,
            self.job.metadata.creation_timestamp.clone(),
            self.status.sequence,
        )
    }

    pub fn begin(&mut self) {
        self.status.start_time.get_or_insert(Time(self.now));
    }

    pub fn wait(&mut self, reason: &str, message: &str) {
        self.status.coordinator = None;
        self.set(Phase::Pending, reason, message);
    }

    /// The run goes on, but its coordinator has said nothing of it.
    pub fn stall(&mut self, message: &str) {
        self.set(self.status.phase, "AgentUnavailable", message);
    }

    pub fn advance(
        &mut self,
        WarmUpProgress {
            phase,
            reason,
            message,
            figures,
            bytes_per_second,
        }: WarmUpProgress,
    ) {
        // A coordinator that has started over knows less than the status does.
        if figures.total_bytes > 0 || self.status.figures.total_bytes == 0 || has_ended(phase) {
            self.status.figures = figures;
        }
        let (warmed, total) = (
            self.status.figures.warmed_bytes,
            self.status.figures.total_bytes,
        );
        if total > 0 && !self.job.spec.dry_run {
            self.status.progress = format!(
                "{}% of {}",
                percent(warmed, total).floor(),
                readable_bytes(total)
            );
        }
        if has_ended(phase) {
            self.status.next_run_time = self.job.spec.next_run(self.now).map(Time);
            return self.end(phase, &reason, &message);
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

    fn is_over(&self) -> bool {
        has_ended(self.status.phase) && self.status.next_run_time.is_none()
    }

    fn reset(&mut self) {
        let status = &mut self.status;
        (
            status.figures,
            status.progress,
            status.start_time,
            status.completion_time,
        ) = Default::default();
        self.wait("Starting", "");
    }

    fn end(&mut self, phase: Phase, reason: &str, message: &str) {
        self.set(phase, reason, message);
        let status = &mut self.status;
        (status.completion_time, status.coordinator) = (Some(Time(self.now)), None);
        if status.next_run_time.is_some() {
            let (start_time, completion_time) =
                (status.start_time.clone(), status.completion_time.clone());
            let (message, warmed_bytes) = (status.message.clone(), status.figures.warmed_bytes);
            status.last_run = Some(LastRun {
                phase,
                message,
                warmed_bytes,
                start_time,
                completion_time,
            });
        }
    }

    fn set(&mut self, phase: Phase, reason: &str, message: &str) {
        let status = &mut self.status;
        (status.phase, status.message) = (phase, printable(message, MAX_MESSAGE_BYTES));
        (status.rate, status.time_left) = Default::default();
        let condition = |(type_, holds): (&str, bool)| {
            let value = if holds { "True" } else { "False" };
            let unchanged = status
                .conditions
                .iter()
                .find(|old| old.type_ == type_ && old.status == value);
            Condition {
                type_: type_.into(),
                status: value.into(),
                reason: printable(reason, 64),
                message: status.message.clone(),
                observed_generation: None,
                last_transition_time: unchanged
                    .map_or(Time(self.now), |old| old.last_transition_time.clone()),
            }
        };
        // A job that follows or repeats never ends, so only a single run holds up whoever waits for it.
        let is_awaited =
            !has_ended(phase) && !self.job.spec.follow && self.job.spec.schedule.is_none();
        let (is_complete, has_failed) = (phase == Phase::Succeeded, phase == Phase::Failed);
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
        self.status.conditions.iter_mut().for_each(|condition| {
            condition.observed_generation = Some(self.status.observed_generation)
        });
        self.status
    }
}

#[cfg(test)]
mod tests {
    use datacache_crds::Figures;
    use serde_json::{Value, json};

    use super::*;

    fn job(mut spec: Value) -> WarmUpJob {
        (spec["cache"], spec["sources"]) = (json!("c"), json!([{"table": "t"}]));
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
        let waiting = Course::new(&job, None, at("21T05:30"));
        assert!(!waiting.is_due());
        let mut running = Course::new(&job, Some(waiting.status), at("21T06:00"));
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
        let mut done = Course::new(&job, Some(running.status), at("21T07:10"));
        done.advance(progress(Phase::Succeeded));
        assert_eq!(
            (done.is_due(), done.is_expired(), &done.status.next_run_time),
            (false, false, &Some(Time(at("21T08:00"))))
        );
        let again = Course::new(&job, Some(done.status), at("21T08:00")).status;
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
        let mut done = Course::new(&first, None, at("01T00:00"));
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
            let course = Course::new(&job, Some(done.status.clone()), at(time));
            assert_eq!(
                (course.status.phase, course.is_expired(), course.is_due()),
                (phase, is_expired, phase == Phase::Pending)
            );
        }
    }
}
