//! `clear`: empties the agents' caches, after asking.

use std::{io, time::Duration};

use anyhow::ensure;
use clap::Args;
use datacache_crds::{DataCache, Location, admin::Clearing, readable_bytes};
use datacache_operator::observe;
use http::Method;

use crate::{
    agents::{Agents, encode, successful},
    cluster::Cluster,
    output::{Format, escaped, show, table},
};

/// This is longer than an agent itself waits for a clearing.
const CLEAR_TIMEOUT: Duration = Duration::from_secs(620);

/// The arguments of `clear`.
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
                    .any(|pod| observe::agent_pod(pod).node == *node),
                "{} has no agent on {node:?}",
                cache.name()
            );
        }
        agents.pods.retain(|pod| {
            self.nodes.is_empty() || self.nodes.contains(&observe::agent_pod(pod).node)
        });
        if !self.yes {
            confirm(cache, prefix, agents.pods.len())?;
        }
        agents.timeout = CLEAR_TIMEOUT;
        let path = format!(
            "/api/file_cache?op=clear&sync=true&prefix={}",
            encode(prefix)
        );
        let cleared = successful::<Clearing>(agents.ask(Method::POST, &path).await)?;
        let rows = cleared.iter().map(|(node, clearing)| {
            [
                node.clone(),
                clearing.blocks.to_string(),
                readable_bytes(clearing.disk_bytes),
                readable_bytes(clearing.memory_bytes),
            ]
        });
        show(format, &cleared, || {
            table(["NODE", "BLOCKS", "DISK", "MEMORY"], rows)
        })?;
        ensure!(
            cleared.len() == agents.pods.len(),
            "not every node was cleared"
        );
        Ok(())
    }
}

/// Asks the user, and fails unless the answer is yes.
fn confirm(cache: &DataCache, prefix: &str, nodes: usize) -> anyhow::Result<()> {
    let what = if prefix == "s3://" {
        "everything".into()
    } else {
        format!("what starts with {}", escaped(prefix))
    };
    let namespace = cache.namespace_or_default();
    let name = cache.name();
    eprint!("Clear {what} from {namespace}/{name}, on {nodes} node(s)? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    ensure!(
        matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"),
        "nothing was cleared; answer y, or pass --yes"
    );
    Ok(())
}
