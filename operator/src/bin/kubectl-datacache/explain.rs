//! `explain`: what every agent knows of one object.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use datacache_crds::{DataCache, Location, admin::Explanation, readable_bytes};
use http::Method;

use crate::{
    agents::{Agents, encode, successful},
    cluster::Cluster,
    output::{Format, Summary, show, table},
};

pub async fn run(
    cluster: &Cluster,
    cache: &DataCache,
    url: &str,
    format: Option<Format>,
) -> anyhow::Result<()> {
    ensure!(
        Location::split(url).is_some_and(|(_, key)| !key.is_empty()),
        "{url:?} is not valid: must be s3://BUCKET/KEY"
    );
    let agents = Agents::of(cluster, cache).await?;
    let path = format!("/api/explain?url={}", encode(url));
    let nodes = successful::<Explanation>(agents.ask(Method::GET, &path).await)?;
    // The node that knows most about the object speaks for all.
    let best = nodes
        .values()
        .max_by_key(|answer| (answer.size.is_some(), answer.cached_bytes))
        .context("no agent answered")?;
    show(format, &nodes, || {
        format!("{}\n{}", summary(url, best), node_table(&nodes, best))
    })
}

fn summary(url: &str, object: &Explanation) -> String {
    let rule = &object.rule;
    let kept_until = object.ttl_until.as_ref().map(|time| time.0.to_string());
    let revalidated = if rule.immutable {
        "never"
    } else {
        "after maxStaleness"
    };
    let mut summary = Summary::default();
    summary.add("Object", url);
    summary.add_optional("Size", object.size.map(readable_bytes));
    summary.add_optional("Version", object.version.as_ref());
    summary.add_optional("Table", rule.table.as_ref());
    summary.add("Populate", format!("{:?}", rule.populate));
    summary.add_optional("TTL", rule.ttl.as_ref());
    summary.add_optional("Kept until", kept_until);
    summary.add("Revalidated", revalidated);
    summary.render()
}

fn node_table(nodes: &BTreeMap<String, Explanation>, best: &Explanation) -> String {
    let mut rows = Vec::new();
    for (node, answer) in nodes {
        let owned = best.owners.get(node).copied();
        rows.push([
            node.clone(),
            readable_bytes(answer.cached_bytes),
            owned.map_or("-".into(), readable_bytes),
            answer.queue.clone().unwrap_or("-".into()),
            answer.reason.clone(),
        ]);
    }
    table(["NODE", "CACHED", "OWNS", "QUEUE", "WHY"], rows)
}
