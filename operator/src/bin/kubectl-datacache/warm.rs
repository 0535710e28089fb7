//! `warm`: creates a WarmUpJob, and follows it to its end.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use clap::Args;
use datacache_crds::{
    DataCache, Period, Phase, Size, WarmUpJob, WarmUpJobSpec, WarmUpJobStatus, WarmUpSource,
};
use indicatif::{ProgressBar, ProgressStyle};
use kube::{
    Api, Resource, ResourceExt,
    api::{ApiResource, DynamicObject},
};
use serde_json::{Value, json};

use crate::{
    cluster::Cluster,
    output::{Format, escaped, show},
};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long the API server may fail to answer, and the operator to take up the job.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

/// The arguments of `warm`.
#[derive(Args)]
pub struct Warm {
    /// Names of the DataCache's tables, and locations such as s3://lake/models/.
    #[arg(value_name = "SOURCE", required_unless_present = "from_cache")]
    sources: Vec<String>,
    /// Of the tables, only partitions that match, such as 'dt=2026-12-*'.
    #[arg(long = "partition", value_name = "PATTERN")]
    partitions: Vec<String>,
    /// Of the tables, only these columns.
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    columns: Vec<String>,
    /// What is hot in this other DataCache.
    #[arg(long, value_name = "NAME")]
    from_cache: Option<String>,
    /// Put everything on every node, instead of each block on its owner.
    #[arg(long)]
    every_node: bool,
    /// Keep the data in the TTL queue for this long.
    #[arg(long, value_name = "DURATION")]
    ttl: Option<Period>,
    /// The most that each node loads in a second, such as 200Mi.
    #[arg(long, value_name = "SIZE")]
    bandwidth_limit: Option<Size>,
    /// Run by this cron line, in UTC, instead of now.
    #[arg(long, value_name = "CRON")]
    schedule: Option<String>,
    /// Go on warming what is newly written.
    #[arg(long, conflicts_with = "schedule")]
    follow: bool,
    /// Load what fits, if all of it does not.
    #[arg(long)]
    force: bool,
    /// Only find the size, what is cached already, and whether it fits.
    #[arg(long)]
    dry_run: bool,
    /// The job's name, instead of a generated one.
    #[arg(long)]
    name: Option<String>,
    /// Return once the job is created.
    #[arg(long)]
    no_wait: bool,
}

impl Warm {
    fn spec(&self, cache: &DataCache) -> anyhow::Result<Value> {
        let mut sources = Vec::new();
        for name in &self.sources {
            let mut source = WarmUpSource::default();
            if name.contains("://") {
                source.location = Some(name.clone());
            } else {
                source.table = Some(name.clone());
                source.partitions = self.partitions.clone();
                source.columns = self.columns.clone();
            }
            sources.push(source);
        }
        if let Some(name) = &self.from_cache {
            sources.push(WarmUpSource {
                from_cache: Some(name.clone()),
                ..Default::default()
            });
        }
        let is_narrowed = !self.partitions.is_empty() || !self.columns.is_empty();
        ensure!(
            !is_narrowed || sources.iter().any(|source| source.table.is_some()),
            "--partition and --columns need a table"
        );
        let spec: WarmUpJobSpec = serde_json::from_value(json!({
            "cache": cache.name(),
            "sources": sources,
            "placement": if self.every_node { "EveryNode" } else { "Spread" },
            "ttl": self.ttl,
            "bandwidthLimit": self.bandwidth_limit,
            "schedule": self.schedule,
            "follow": self.follow,
            "force": self.force,
            "dryRun": self.dry_run,
        }))?;
        spec.validate()?;
        Ok(spec.without_defaults())
    }

    pub async fn run(
        self,
        cluster: &Cluster,
        cache: &DataCache,
        format: Option<Format>,
    ) -> anyhow::Result<()> {
        let api = Api::<DynamicObject>::default_namespaced_with(
            cluster.client.clone(),
            &ApiResource::erase::<WarmUpJob>(&()),
        );
        let job = serde_json::from_value(json!({
            "apiVersion": WarmUpJob::api_version(&()),
            "kind": "WarmUpJob",
            "metadata": {"name": self.name, "generateName": format!("{}-", cache.name())},
            "spec": self.spec(cache)?,
        }))?;
        let job = api.create(&Default::default(), &job).await?;
        let name = job.name_any();
        if self.no_wait || self.schedule.is_some() {
            return show(format, &job, || format!("warmupjob/{name} created\n"));
        }
        eprintln!(
            "warmupjob/{name} created. It goes on if you stop watching, until you delete it."
        );
        let job = watch(&api, job).await?;
        let status = status_of(&job);
        if matches!(status.phase, Phase::Failed | Phase::Cancelled) {
            show(format, &job, String::new)?;
            bail!("{:?}: {}", status.phase, status.message);
        }
        show(format, &job, || format!("{}\n", escaped(&status.message)))
    }
}

fn status_of(job: &DynamicObject) -> WarmUpJobStatus {
    serde_json::from_value(job.data["status"].clone()).unwrap_or_default()
}

/// Shows a job's progress, and returns the job once it has ended or has only new files to wait for.
async fn watch(api: &Api<DynamicObject>, mut job: DynamicObject) -> anyhow::Result<DynamicObject> {
    let style = ProgressStyle::with_template("[{bar:30}] {wide_msg}")?.progress_chars("=> ");
    let bar = ProgressBar::new(1).with_style(style);
    let name = job.name_any();
    let mut heard_at = Instant::now();
    loop {
        let status = status_of(&job);
        let is_following = status
            .conditions
            .iter()
            .any(|condition| condition.reason == "Following");
        if is_following || !matches!(status.phase, Phase::Pending | Phase::Running) {
            bar.finish_and_clear();
            return Ok(job);
        }
        show_progress(&bar, status);
        tokio::time::sleep(POLL_INTERVAL).await;
        match api.get_opt(&name).await {
            Ok(found) => job = found.context("the job was deleted")?,
            Err(error) if heard_at.elapsed() > SILENCE_TIMEOUT => return Err(error.into()),
            Err(_) => continue,
        }
        if job.data["status"]["observedGeneration"].as_i64() > Some(0) {
            heard_at = Instant::now();
        } else if heard_at.elapsed() > SILENCE_TIMEOUT {
            bail!("no operator has taken up the job; kubectl datacache doctor says why");
        }
    }
}

/// Moves the bar. Where there is no terminal to draw it on, each new message is printed as a line.
fn show_progress(bar: &ProgressBar, status: WarmUpJobStatus) {
    let mut parts = vec![status.message, status.progress, status.rate];
    if !status.time_left.is_empty() {
        parts.push(format!("{} left", status.time_left));
    }
    parts.retain(|part| !part.is_empty());
    let message = escaped(&parts.join(", "));
    if bar.is_hidden() && message != bar.message() {
        eprintln!("{message}");
    }
    bar.set_length(status.figures.total_bytes.max(1));
    bar.set_position(status.figures.warmed_bytes);
    bar.set_message(message);
}
