//! `explain` and `profile`: what every agent knows of one object, or of one query.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use datacache_crds::{
    DataCache, Location,
    admin::{Explanation, Profile, SourceProfile},
    percent, readable_bytes,
};
use datacache_operator::admin::Refusal;
use http::{Method, StatusCode};
use serde_json::json;

use crate::{
    agents::{Agents, encode, heard},
    cluster::Cluster,
    output::{Format, show, table},
};

pub async fn explain(
    cluster: &Cluster,
    cache: &DataCache,
    url: &str,
    format: Option<Format>,
) -> anyhow::Result<()> {
    ensure!(
        Location::split(url).is_some_and(|(_, key)| !key.is_empty()),
        "{url:?} is not valid: must be s3://BUCKET/KEY"
    );
    let path = format!("/api/explain?url={}", encode(url));
    let nodes = heard::<Explanation>(
        Agents::of(cluster, cache)
            .await?
            .ask(Method::GET, &path)
            .await,
    )?;
    let best = nodes
        .values()
        .max_by_key(|it| (it.size.is_some(), it.cached_bytes))
        .context("no agent answered")?;
    show(format, &nodes, || {
        let rule = &best.rule;
        let facts = [
            ("Object:", Some(url.into())),
            ("Size:", best.size.map(readable_bytes)),
            ("Version:", best.version.clone()),
            ("Table:", rule.table.clone()),
            ("Populate:", Some(format!("{:?}", rule.populate))),
            ("TTL:", rule.ttl.clone()),
            (
                "Kept until:",
                best.ttl_until.as_ref().map(|time| time.0.to_string()),
            ),
            (
                "Revalidated:",
                Some(
                    if rule.immutable {
                        "never"
                    } else {
                        "after maxStaleness"
                    }
                    .into(),
                ),
            ),
        ];
        let line = |(node, it): (&String, &Explanation)| {
            let owned = best
                .owners
                .get(node)
                .map_or("-".into(), |&bytes| readable_bytes(bytes));
            [
                node.clone(),
                readable_bytes(it.cached_bytes),
                owned,
                it.queue.clone().unwrap_or("-".into()),
                it.reason.clone(),
            ]
        };
        table(
            [""; 2],
            facts
                .into_iter()
                .filter_map(|(name, value)| Some([name.into(), value?])),
        ) + "\n"
            + &table(
                ["NODE", "CACHED", "OWNS", "QUEUE", "WHY"],
                nodes.iter().map(line),
            )
    })
}

pub async fn profile(
    cluster: &Cluster,
    cache: &DataCache,
    id: &str,
    format: Option<Format>,
) -> anyhow::Result<()> {
    let mut answers = Agents::of(cluster, cache)
        .await?
        .ask::<Profile>(Method::GET, &format!("/api/profile/{}", encode(id)))
        .await;
    let is_unknown = |error: &anyhow::Error| {
        error
            .downcast_ref()
            .is_some_and(|it: &Refusal| it.status == StatusCode::NOT_FOUND)
    };
    answers.retain(|_, answer| !answer.as_ref().is_err_and(is_unknown));
    ensure!(
        !answers.is_empty(),
        "no agent has had a recent request with x-datacache-query: {id:?}"
    );
    let (nodes, mut total) = (
        heard(answers)?,
        Profile {
            id: id.into(),
            ..Default::default()
        },
    );
    for profile in nodes.values() {
        for (name, more) in &profile.sources {
            let sum = total.sources.entry(name.clone()).or_default();
            *sum = SourceProfile {
                bytes: sum.bytes + more.bytes,
                reads: sum.reads + more.reads,
                seconds: sum.seconds + more.seconds,
            };
        }
        profile
            .fills_skipped
            .iter()
            .for_each(|(why, count)| *total.fills_skipped.entry(why.clone()).or_default() += count);
        total.written_bytes += profile.written_bytes;
    }
    show(format, &json!({"total": total, "nodes": nodes}), || {
        describe(&total, &nodes)
    })
}

fn describe(total: &Profile, nodes: &BTreeMap<String, Profile>) -> String {
    let all = total.sources.values().map(|it| it.bytes).sum();
    let sources = ["memory", "disk", "peer", "origin"].map(|name| {
        let it = total.sources.get(name).copied().unwrap_or_default();
        [
            name.into(),
            readable_bytes(it.bytes),
            format!("{:.1}%", percent(it.bytes, all)),
            it.reads.to_string(),
            format!("{:.3}s", it.seconds),
        ]
    });
    let skipped = total.fills_skipped.iter().filter(|&(_, &count)| count > 0);
    let facts = [
        ["Nodes:".into(), nodes.len().to_string()],
        ["Brought in:".into(), readable_bytes(total.written_bytes)],
    ];
    let facts = facts.into_iter().chain(
        skipped.map(|(why, count)| ["Not cached:".into(), format!("{count} blocks ({why})")]),
    );
    table(["SOURCE", "BYTES", "SHARE", "READS", "WAITED"], sources) + "\n" + &table([""; 2], facts)
}
