//! `status`: the resource's own status, and the agents' live figures for a user who may ask them.

use std::collections::BTreeMap;

use datacache_crds::{DataCache, DataCacheStatus, Report, Usage, percent, readable_bytes as bytes};
use datacache_operator::{
    admin::{STAT_PATH, with_stat},
    usage,
};
use http::Method;
use serde_json::json;

use crate::{
    agents::{Agents, heard},
    cluster::{Cluster, describe},
    output::{Format, plain, show, table},
};

pub async fn run(
    cluster: &Cluster,
    name: Option<String>,
    all: bool,
    format: Option<Format>,
) -> anyhow::Result<()> {
    let caches = if name.is_some() {
        vec![cluster.cache(name).await?]
    } else {
        cluster.caches(all).await?
    };
    let mut reports = BTreeMap::new();
    if let ([cache], false) = (&caches[..], all) {
        match live(cluster, cache).await {
            Ok(live) => reports = live,
            Err(error) => eprintln!(
                "warning: showing only what the status has: {}",
                plain(&describe(&error))
            ),
        }
    }
    let entry = |cache: &DataCache| json!({"namespace": cache.metadata.namespace, "name": cache.name(), "status": cache.status, "reports": reports});
    show(
        format,
        &caches.iter().map(entry).collect::<Vec<_>>(),
        || match &caches[..] {
            [] if all => "No DataCache in any namespace.\n".into(),
            [] => format!("No DataCache in the namespace {}.\n", cluster.namespace()),
            [cache] if !all => detail(cache, &reports),
            _ => table(
                [
                    "NAMESPACE",
                    "NAME",
                    "READY",
                    "AGENTS",
                    "HITS",
                    "DISK",
                    "MEMORY",
                ],
                caches.iter().map(line),
            ),
        },
    )
}

async fn live(cluster: &Cluster, cache: &DataCache) -> anyhow::Result<BTreeMap<String, Report>> {
    let agents = Agents::of(cluster, cache).await?;
    let reports = heard(agents.ask(Method::GET, "/api/report").await)?;
    let mut stats = if cache.spec.query_cache.enabled {
        agents.ask(Method::GET, STAT_PATH).await
    } else {
        BTreeMap::new()
    };
    Ok(reports
        .into_iter()
        .map(|(node, report)| {
            (
                node.clone(),
                with_stat(report, stats.remove(&node).and_then(Result::ok)),
            )
        })
        .collect())
}

fn fullness(used: u64, capacity: u64) -> String {
    format!(
        "{} of {} ({:.0}%)",
        bytes(used),
        bytes(capacity),
        percent(used, capacity)
    )
}

fn line(cache: &DataCache) -> [String; 7] {
    let DataCacheStatus { agents, usage, .. } = cache.status.clone().unwrap_or_default();
    let ready = cache.condition("Ready").map(|ready| {
        if ready.status == "True" {
            "Yes"
        } else {
            &ready.reason
        }
    });
    [
        cache.namespace_or_default().into(),
        cache.name().into(),
        ready.unwrap_or("Unknown").into(),
        format!("{}/{}", agents.ready, agents.desired),
        format!("{:.1}%", usage.hit_percent),
        fullness(usage.used_bytes, usage.capacity_bytes),
        bytes(usage.page_cache_bytes),
    ]
}

fn detail(cache: &DataCache, reports: &BTreeMap<String, Report>) -> String {
    let status = cache.status.clone().unwrap_or_default();
    let usage = if reports.is_empty() {
        status.usage
    } else {
        usage::total(&reports.values().collect::<Vec<_>>())
    };
    let ready = cache.condition("Ready").map_or(
        "Unknown: the operator has yet to see this spec".into(),
        |ready| {
            format!(
                "{}: {}",
                if ready.status == "True" { "Yes" } else { "No" },
                ready.message
            )
        },
    );
    let sizing = usage.estimated_hit_percent.map(|it| {
        format!(
            "{:.0}% at half the size, {:.0}% now, {:.0}% at twice, {:.0}% at four times",
            it.half, it.current, it.twice, it.four_times
        )
    });
    let facts = [
        (
            "Name:",
            Some(format!("{}/{}", cache.namespace_or_default(), cache.name())),
        ),
        ("Ready:", Some(ready)),
        (
            "Degraded:",
            cache
                .condition("Degraded")
                .filter(|it| it.status == "True")
                .map(|it| it.message.clone()),
        ),
        ("Endpoint:", status.endpoint),
        (
            "Agents:",
            Some(format!(
                "{} of {} ready",
                status.agents.ready, status.agents.desired
            )),
        ),
        (
            "Hit ratio:",
            Some(format!(
                "{:.1}% of bytes, with {} from the origin",
                usage.hit_percent,
                bytes(usage.origin_bytes)
            )),
        ),
        ("Estimate:", sizing),
        (
            "Prefetched:",
            usage.prefetch.map(|it| {
                format!(
                    "{}, of which {:.1}% was read",
                    bytes(it.fetched_bytes),
                    it.used_percent
                )
            }),
        ),
        (
            "Disk:",
            Some(fullness(usage.used_bytes, usage.capacity_bytes)),
        ),
        ("Memory:", Some(bytes(usage.page_cache_bytes))),
        (
            "Query cache:",
            usage.query_cache.map(|it| {
                format!(
                    "{}, with {:.1}% of {} files found",
                    fullness(it.used_bytes, it.capacity_bytes),
                    it.hit_percent,
                    it.lookups
                )
            }),
        ),
    ];

    let mut nodes: BTreeMap<_, (Usage, _)> = status
        .nodes
        .into_iter()
        .map(|it| (it.name, (it.usage, it.message)))
        .collect();
    reports
        .iter()
        .for_each(|(node, report)| nodes.entry(node.clone()).or_default().0 = report.usage.clone());
    let nodes = nodes.into_iter().map(|(node, (it, message))| {
        let (hits, disk) = (
            format!("{:.1}%", it.hit_percent),
            fullness(it.used_bytes, it.capacity_bytes),
        );
        [
            node,
            hits,
            disk,
            bytes(it.page_cache_bytes),
            bytes(it.origin_bytes),
            message.unwrap_or("ok".into()),
        ]
    });
    let disks = reports
        .iter()
        .flat_map(|(node, report)| report.disks.iter().map(move |disk| (node, disk)));
    let disks = disks.map(|(node, it)| {
        let system = fullness(
            it.file_system_bytes.saturating_sub(it.available_bytes),
            it.file_system_bytes,
        );
        [
            node.clone(),
            it.path.clone(),
            fullness(it.used_bytes, it.capacity_bytes),
            system,
            it.error.clone().unwrap_or("ok".into()),
        ]
    });
    let queues = usage.queues.iter().map(|(name, it)| {
        [
            name.clone(),
            bytes(it.used_bytes),
            format!("{:.0}%", percent(it.used_bytes, usage.capacity_bytes)),
            it.blocks.to_string(),
        ]
    });
    let tables = [
        table(
            [""; 2],
            facts
                .into_iter()
                .filter_map(|(name, value)| Some([name.into(), value?])),
        ),
        table(
            ["NODE", "HITS", "DISK", "MEMORY", "FROM ORIGIN", "STATE"],
            nodes,
        ),
        table(["NODE", "DISK", "CACHE", "FILE SYSTEM", "STATE"], disks),
        table(["QUEUE", "USED", "OF CAPACITY", "BLOCKS"], queues),
    ];
    tables
        .into_iter()
        .filter(|table| table.lines().count() > 1)
        .collect::<Vec<_>>()
        .join("\n")
}
