//! `doctor`: checks what most often keeps a cache from working, and says what to do about each.

mod agent_checks;
mod cluster_checks;
mod condition_checks;
mod findings;

use anyhow::ensure;
use condition_checks::WriteProbe;
use datacache_crds::DataCache;
use findings::Findings;

use crate::{
    cluster::Cluster,
    output::{Format, show},
};

pub async fn run(
    cluster: &Cluster,
    cache: &DataCache,
    probe: WriteProbe,
    format: Option<Format>,
) -> anyhow::Result<()> {
    let mut found = Findings::default();
    cluster_checks::run(cluster, cache, &mut found).await;
    agent_checks::run(cluster, cache, probe, &mut found).await;
    show(format, &found, || found.render())?;
    ensure!(!found.has_failure(), "{} needs attention", cache.name());
    Ok(())
}
