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
    output::{Format, plain, show},
};

const POLL: Duration = Duration::from_millis(500);
/// How long the API server may fail to answer, and the operator to take up the job.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);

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
        let source = |name: &String| match name.contains("://") {
            true => WarmUpSource {
                location: Some(name.clone()),
                ..Default::default()
            },
            false => WarmUpSource {
                table: Some(name.clone()),
                partitions: self.partitions.clone(),
                columns: self.columns.clone(),
                ..Default::default()
            },
        };
        let hot = self.from_cache.clone().map(|name| WarmUpSource {
            from_cache: Some(name),
            ..Default::default()
        });
        let sources: Vec<_> = self.sources.iter().map(source).chain(hot).collect();
        let is_narrowed = !self.partitions.is_empty() || !self.columns.is_empty();
        ensure!(
            !is_narrowed || sources.iter().any(|it| it.table.is_some()),
            "--partition and --columns need a table"
        );
        let spec: WarmUpJobSpec = serde_json::from_value(json!({
            "cache": cache.name(), "sources": sources, "placement": if self.every_node { "EveryNode" } else { "Spread" },
            "ttl": self.ttl, "bandwidthLimit": self.bandwidth_limit, "schedule": self.schedule,
            "follow": self.follow, "force": self.force, "dryRun": self.dry_run,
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
        let metadata = json!({"name": self.name, "generateName": format!("{}-", cache.name())});
        let job = json!({"apiVersion": WarmUpJob::api_version(&()), "kind": "WarmUpJob", "metadata": metadata, "spec": self.spec(cache)?});
        let mut job = api
            .create(&Default::default(), &serde_json::from_value(job)?)
            .await?;
        let name = job.name_any();
        if self.no_wait || self.schedule.is_some() {
            return show(format, &job, || format!("warmupjob/{name} created\n"));
        }
        eprintln!(
            "warmupjob/{name} created. It goes on if you stop watching, until you delete it."
        );
        let style = ProgressStyle::with_template("[{bar:30}] {wide_msg}")?.progress_chars("=> ");
        let (bar, mut heard_at, mut said) = (
            ProgressBar::new(1).with_style(style),
            Instant::now(),
            String::new(),
        );
        loop {
            let status: WarmUpJobStatus =
                serde_json::from_value(job.data["status"].clone()).unwrap_or_default();
            let is_following = status.conditions.iter().any(|it| it.reason == "Following");
            if is_following || !matches!(status.phase, Phase::Pending | Phase::Running) {
                bar.finish_and_clear();
                let has_failed = matches!(status.phase, Phase::Failed | Phase::Cancelled);
                show(format, &job, || {
                    if has_failed {
                        String::new()
                    } else {
                        format!("{}\n", plain(&status.message))
                    }
                })?;
                ensure!(!has_failed, "{:?}: {}", status.phase, status.message);
                return Ok(());
            }
            let left =
                Some(format!("{} left", status.time_left)).filter(|_| !status.time_left.is_empty());
            let parts = [
                status.message.clone(),
                status.progress,
                status.rate,
                left.unwrap_or_default(),
            ];
            bar.set_length(status.figures.total_bytes.max(1));
            bar.set_position(status.figures.warmed_bytes);
            bar.set_message(plain(
                &parts
                    .into_iter()
                    .filter(|it| !it.is_empty())
                    .collect::<Vec<_>>()
                    .join(", "),
            ));
            if bar.is_hidden() && said != bar.message() {
                said = bar.message();
                eprintln!("{said}");
            }
            tokio::time::sleep(POLL).await;
            match api.get_opt(&name).await {
                Ok(found) => job = found.context("the job was deleted")?,
                Err(error) if heard_at.elapsed() > SILENCE_LIMIT => return Err(error.into()),
                Err(_) => continue,
            }
            if job.data["status"]["observedGeneration"].as_i64() > Some(0) {
                heard_at = Instant::now();
            } else if heard_at.elapsed() > SILENCE_LIMIT {
                bail!("no operator has taken up the job; kubectl datacache doctor says why");
            }
        }
    }
}
