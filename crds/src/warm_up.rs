//! The WarmUpJob resource. Doc comments here become the descriptions in the CRD, so they speak to
//! users.

#![expect(
    clippy::duplicated_attributes,
    reason = "several columns have the same type"
)]

use chrono::DateTime;
use croner::parser::{CronParser, Seconds, Year};
use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{location::Location, period::Period, rules::Invalid, size::Size};

const ONE_KIND: &str = "must have exactly one of location, table and fromCache";
const OF_A_TABLE: &str = "may have partitions and columns only with table";
const NOT_BOTH: &str = "may have a schedule or follow, and not both";
const URL: &str = "must be s3://BUCKET/PREFIX/ or s3://BUCKET/KEY";

/// Loads data into a DataCache before it is read.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "datacache.dev",
    version = "v1alpha1",
    kind = "WarmUpJob",
    namespaced,
    status = "WarmUpJobStatus",
    shortname = "warm",
    derive = "PartialEq",
    doc = "Loads data into a DataCache before it is read.",
    printcolumn(name = "Cache", type_ = "string", json_path = ".spec.cache"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Progress", type_ = "string", json_path = ".status.progress"),
    printcolumn(name = "Rate", type_ = "string", json_path = ".status.rate"),
    printcolumn(name = "Left", type_ = "string", json_path = ".status.timeLeft"),
    printcolumn(
        name = "Age",
        type_ = "date",
        json_path = ".metadata.creationTimestamp"
    ),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.message")
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!(has(self.schedule) && self.follow)", "message": NOT_BOTH,
}]))]
pub struct WarmUpJobSpec {
    /// The DataCache to warm, in this namespace.
    #[schemars(length(min = 1, max = 63))]
    pub cache: String,
    /// What to load, in this order.
    #[schemars(length(min = 1, max = 64))]
    pub sources: Vec<WarmUpSource>,
    #[serde(default)]
    pub placement: Placement,
    /// A cron line of five fields, in UTC. A run that is due while the last is still going is
    /// skipped. Omit it to run once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 200))]
    pub schedule: Option<String>,
    /// When true, the job goes on warming what is newly written, until it is cancelled or deleted.
    #[serde(default)]
    pub follow: bool,
    /// Keeps the data in the TTL queue for this long after it is warmed. Omit it for none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Period>,
    /// The most that each node loads in a second. Omit it for no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bandwidth_limit: Option<Size>,
    /// When true, a job that is larger than the cache loads what fits instead of failing.
    #[serde(default)]
    pub force: bool,
    /// When true, the job loads nothing, and reports its size, what is already cached and whether
    /// it fits.
    #[serde(default)]
    pub dry_run: bool,
    /// When true, the job stops. What it has loaded stays.
    #[serde(default)]
    pub cancel: bool,
    /// The job is deleted this long after it has ended for good.
    #[serde(default = "a_week")]
    #[schemars(with = "i32", range(min = 0))]
    pub ttl_seconds_after_finished: u32,
}

fn a_week() -> u32 {
    604_800
}

/// One thing to load.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "[has(self.location), has(self.table), has(self.fromCache)]\
                 .exists_one(given, given)",
        "message": ONE_KIND,
    },
    {
        "rule": "has(self.table) || !has(self.partitions) && !has(self.columns)",
        "message": OF_A_TABLE,
    },
]))]
pub struct WarmUpSource {
    /// One object, or everything in a directory.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1300), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^s3[an]?://[A-Za-z0-9]')", "message": URL,
    }]))]
    pub location: Option<String>,
    /// The name of one of the DataCache's tables, or CATALOG.NAMESPACE.TABLE, where TABLE may be *.
    /// Of a table with snapshots, only the current one is loaded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub table: Option<String>,
    /// Patterns such as dt=2026-12-* or region=eu/year=2026. Omit it for all partitions.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub partitions: Vec<String>,
    /// Of Parquet and ORC files, load only these columns and the footer. Omit it for all columns.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub columns: Vec<String>,
    /// Another DataCache in this namespace. What is hot there is loaded, as far as it fits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from_cache: Option<String>,
}

/// Spread puts each block on the node that owns it. EveryNode puts all of them on each node, as
/// Spread also does where the DataCache has sharing turned off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Placement {
    #[default]
    Spread,
    EveryNode,
}

/// Where the job's current or last run stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    #[default]
    Pending,
    Running,
    Succeeded,
    Failed,
    Cancelled,
}

/// The figures of one run. Bytes are those of whole blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Figures {
    /// The objects to load, in whole or in part.
    #[schemars(with = "i64")]
    pub total_objects: u64,
    /// The bytes to load.
    #[schemars(with = "i64")]
    pub total_bytes: u64,
    /// The part of totalBytes that is in the cache.
    #[schemars(with = "i64")]
    pub warmed_bytes: u64,
    /// The part of totalBytes that was in the cache before.
    #[schemars(with = "i64")]
    pub already_cached_bytes: u64,
    /// What the sources hold beyond totalBytes, and was left out because it does not fit.
    #[schemars(with = "i64")]
    pub skipped_bytes: u64,
    /// Objects that were deleted or replaced while the job ran.
    #[schemars(with = "i64")]
    pub vanished_objects: u64,
    /// The part of totalBytes that was in those.
    #[schemars(with = "i64")]
    pub vanished_bytes: u64,
    /// Batches of about 10 GiB, or 10,000 objects.
    #[schemars(with = "i64")]
    pub total_batches: u64,
    /// Batches that have been loaded.
    #[schemars(with = "i64")]
    pub finished_batches: u64,
    /// How much this job could load.
    #[schemars(with = "i64")]
    pub usable_bytes: u64,
    /// Whether all that the sources hold fits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fits: Option<bool>,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("default" = {"observedGeneration": -1}))]
pub struct WarmUpJobStatus {
    /// The generation of the spec that this status describes.
    #[serde(default = "crate::status::never_observed")]
    pub observed_generation: i64,
    pub phase: Phase,
    /// Complete and Failed, and for kstatus, Reconciling and Stalled.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// What the job is doing or waiting for, or how it ended.
    pub message: String,
    #[serde(flatten)]
    pub figures: Figures,
    /// warmedBytes of totalBytes, for people.
    pub progress: String,
    /// How fast it is loading, for people.
    pub rate: String,
    /// How long that will take, for people.
    pub time_left: String,
    /// When the run began.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,
    /// When it ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completion_time: Option<Time>,
    /// When the schedule is next due.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_run_time: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_run: Option<LastRun>,
    /// The node whose agent leads the run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub coordinator: Option<String>,
    /// Stands for the spec that was run. Any change to that, except to ttlSecondsAfterFinished,
    /// runs the job again.
    pub spec_digest: String,
    /// Orders the jobs that were created in one second.
    #[schemars(with = "i64")]
    pub sequence: u64,
}

/// How the last run of a schedule ended.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct LastRun {
    pub phase: Phase,
    /// Its last message.
    pub message: String,
    /// The bytes that it left in the cache.
    #[schemars(with = "i64")]
    pub warmed_bytes: u64,
    /// When it began.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,
    /// When it ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completion_time: Option<Time>,
}

impl WarmUpJobSpec {
    /// Checks every rule, and returns all the problems at once.
    pub fn validate(&self) -> Result<(), Invalid> {
        let mut found = Invalid::default();
        found.count("spec.sources", self.sources.len(), 1..=64);
        for (index, source) in self.sources.iter().enumerate() {
            let field = format!("spec.sources[{index}]");
            let text = serde_json::to_string(source).unwrap_or_default();
            let kinds = [&source.location, &source.table, &source.from_cache]
                .into_iter()
                .flatten()
                .count();
            found.require(kinds == 1, &field, &text, ONE_KIND);
            found.require(
                source.table.is_some() || source.partitions.is_empty() && source.columns.is_empty(),
                &field,
                &text,
                OF_A_TABLE,
            );
            if let Some(url) = &source.location {
                found.require(
                    Location::split(url).is_some(),
                    format!("{field}.location"),
                    url,
                    URL,
                );
            }
            if let Some(name) = &source.from_cache {
                found.require(
                    *name != self.cache,
                    format!("{field}.fromCache"),
                    name,
                    "must differ from spec.cache",
                );
            }
        }
        if let Some(line) = &self.schedule {
            found.require(!self.follow, "spec", "schedule and follow", NOT_BOTH);
            if let Err(why) = next_run(line, Timestamp::now()) {
                found.add(
                    "spec.schedule",
                    line,
                    &format!("must be a cron line such as \"0 6 * * *\" ({why})"),
                );
            }
        }
        if let Some(limit) = &self.bandwidth_limit {
            let is_a_rate = limit.bytes().is_some_and(|bytes| bytes >= 64 << 10);
            found.require(
                is_a_rate,
                "spec.bandwidthLimit",
                limit,
                "must be at least 64Ki, and not a percentage",
            );
        }
        found.into_result()
    }

    /// When the schedule is first due after `time`.
    pub fn next_run(&self, time: Timestamp) -> Option<Timestamp> {
        next_run(self.schedule.as_ref()?, time).ok()
    }
}

fn next_run(line: &str, time: Timestamp) -> Result<Timestamp, Box<dyn std::error::Error>> {
    let cron = CronParser::builder()
        .seconds(Seconds::Disallowed)
        .year(Year::Disallowed)
        .build()
        .parse(line)?;
    let time = DateTime::from_timestamp(time.as_second(), 0).ok_or("the clock is out of range")?;
    let next = cron.find_next_occurrence(&time, false)?;
    Ok(Timestamp::from_second(next.timestamp())?)
}
