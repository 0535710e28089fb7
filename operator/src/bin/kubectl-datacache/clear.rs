//! `clear`: empties the agents' caches, after asking.

use std::{io, time::Duration};

use anyhow::ensure;
use clap::Args;
use datacache_crds::{DataCache, Location, admin::Clearing, readable_bytes};
use datacache_operator::observe;
use http::Method;

use crate::{
    agents::{Agents, encode, heard},
    cluster::Cluster,
    output::{Format, plain, show, table},
};

/// Above an agent's own.
const CLEAR_LIMIT: Duration = Duration::from_secs(620);

#[derive(Args)]
pub struct Clear {
    /// Only the keys that start so. Without it, everything.
    #[arg(value_name = "s3://BUCKET/PREFIX")]
    prefix: Option<String>,
    /// Only on this node, and any others that are named so.
    #[arg(long = "node", value_name = "NAME")]
    nodes: Vec<String>,
    /// Do not ask.
    #[arg(short, long)]
    yes: bool,
}

impl Clear {
    pub async fn run(
        self,
        cluster: &Cluster,
        cache: &DataCache,
        format: Option<Format>,
    ) -> anyhow::Result<()> {
        let prefix = self.prefix.as_deref().unwrap_or("s3://");
        ensure!(
            prefix == "s3://" || Location::split(prefix).is_some(),
            "{prefix:?} is not valid: must be s3://BUCKET/PREFIX"
        );
        let mut agents = Agents::of(cluster, cache).await?;
        for node in &self.nodes {
            ensure!(
                agents
                    .pods
                    .iter()
                    .any(|pod| observe::seat(pod).node == *node),
                "{} has no agent on {node:?}",
                cache.name()
            );
        }
        agents
            .pods
            .retain(|pod| self.nodes.is_empty() || self.nodes.contains(&observe::seat(pod).node));
        if !self.yes {
            let what = if prefix == "s3://" {
                "everything".into()
            } else {
                format!("what starts with {}", plain(prefix))
            };
            let (namespace, count) = (cache.namespace_or_default(), agents.pods.len());
            eprint!(
                "Clear {what} from {namespace}/{}, on {count} node(s)? [y/N] ",
                cache.name()
            );
            let answer = io::stdin()
                .lines()
                .next()
                .transpose()?
                .unwrap_or_default()
                .trim()
                .to_lowercase();
            ensure!(
                ["y", "yes"].contains(&&*answer),
                "nothing was cleared; answer y, or pass --yes"
            );
        }
        agents.limit = CLEAR_LIMIT;
        let path = format!(
            "/api/file_cache?op=clear&sync=true&prefix={}",
            encode(prefix)
        );
        let cleared = heard::<Clearing>(agents.ask(Method::POST, &path).await)?;
        let line = |(node, it): (&String, &Clearing)| {
            [
                node.clone(),
                it.blocks.to_string(),
                readable_bytes(it.disk_bytes),
                readable_bytes(it.memory_bytes),
            ]
        };
        show(format, &cleared, || {
            table(
                ["NODE", "BLOCKS", "DISK", "MEMORY"],
                cleared.iter().map(line),
            )
        })?;
        ensure!(
            cleared.len() == agents.pods.len(),
            "not every node was cleared"
        );
        Ok(())
    }
}
