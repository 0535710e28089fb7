//! `status`: the resource's own status, and the agents' live figures for a user who may ask them.

use std::collections::BTreeMap;

use datacache_crds::{
    DataCache, DataCacheStatus, NodeStatus, Report, Usage, percent, readable_bytes as bytes,
};
use datacache_operator::{
    admin::{QUERY_STAT_PATH, with_query_stat},
    usage,
};
use http::Method;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use serde_json::json;

use crate::{
    agents::{Agents, warn_of_fallback},
    cluster::Cluster,
    output::{Format, Summary, show, table},
};

/// The agents' reports, by node.
type Reports = BTreeMap<String, Report>;

pub async fn run(
    cluster: &Cluster,
    name: Option<String>,
    all_namespaces: bool,
    format: Option<Format>,
) -> anyhow::Result<()> {
    let caches = if name.is_some() {
        vec![cluster.cache(name).await?]
    } else {
        cluster.caches(all_namespaces).await?
    };
    let mut reports = Reports::new();
    if !all_namespaces && let [cache] = &caches[..] {
        match live_reports(cluster, cache).await {
            Ok(live) => reports = live,
            Err(error) => warn_of_fallback(&error),
        }
    }
    let mut entries = Vec::new();
    for cache in &caches {
        entries.push(json!({
            "namespace": cache.metadata.namespace,
            "name": cache.name(),
            "status": cache.status,
            "reports": reports,
        }));
    }
    show(format, &entries, || match &caches[..] {
        [] if all_namespaces => "No DataCache in any namespace.\n".into(),
        [] => format!("No DataCache in the namespace {}.\n", cluster.namespace()),
        [cache] if !all_namespaces => detail(cache, &reports),
        _ => overview(&caches),
    })
}

async fn live_reports(cluster: &Cluster, cache: &DataCache) -> anyhow::Result<Reports> {
    let agents = Agents::of(cluster, cache).await?;
    let reports = agents.reports().await?;
    let mut stats = BTreeMap::new();
    if cache.spec.query_cache.enabled {
        stats = agents.ask(Method::GET, QUERY_STAT_PATH).await;
    }
    let mut merged = Reports::new();
    for (node, report) in reports {
        let stat = stats.remove(&node).and_then(Result::ok);
        merged.insert(node, with_query_stat(report, stat));
    }
    Ok(merged)
}

fn fullness(used: u64, capacity: u64) -> String {
    format!(
        "{} of {} ({:.0}%)",
        bytes(used),
        bytes(capacity),
        percent(used, capacity)
    )
}

/// Returns a line for each of several caches.
fn overview(caches: &[DataCache]) -> String {
    let mut rows = Vec::new();
    for cache in caches {
        let DataCacheStatus { agents, usage, .. } = cache.status.clone().unwrap_or_default();
        let ready = match cache.condition("Ready") {
            Some(ready) if ready.status == "True" => "Yes",
            Some(ready) => &ready.reason,
            None => "Unknown",
        };
        rows.push([
            cache.namespace_or_default().into(),
            cache.name().into(),
            ready.into(),
            format!("{}/{}", agents.ready, agents.desired),
            format!("{:.1}%", usage.hit_percent),
            fullness(usage.used_bytes, usage.capacity_bytes),
            bytes(usage.page_cache_bytes),
        ]);
    }
    let head = [
        "NAMESPACE",
        "NAME",
        "READY",
        "AGENTS",
        "HITS",
        "DISK",
        "MEMORY",
    ];
    table(head, rows)
}

/// Returns all there is to say of one cache. Live figures win over those of the status.
fn detail(cache: &DataCache, reports: &Reports) -> String {
    let mut status = cache.status.clone().unwrap_or_default();
    if !reports.is_empty() {
        status.usage = usage::total(&reports.values().collect::<Vec<_>>());
    }
    let mut sections = vec![
        summary(cache, &status),
        node_table(&status, reports),
        disk_table(reports),
        queue_table(&status.usage),
    ];
    // A table that has only its head is left out.
    sections.retain(|section| section.lines().count() > 1);
    sections.join("\n")
}

fn summary(cache: &DataCache, status: &DataCacheStatus) -> String {
    let DataCacheStatus { agents, usage, .. } = status;
    let mut summary = Summary::default();
    let namespace = cache.namespace_or_default();
    summary.add("Name", format!("{namespace}/{}", cache.name()));
    let ready = match cache.condition("Ready") {
        Some(ready) if ready.status == "True" => format!("Yes: {}", ready.message),
        Some(ready) => format!("No: {}", ready.message),
        None => "Unknown: the operator has yet to see this spec".into(),
    };
    summary.add("Ready", ready);
    if let Some(degraded) = cache.condition("Degraded")
        && degraded.status == "True"
    {
        summary.add("Degraded", &degraded.message);
    }
    summary.add_optional("Endpoint", status.endpoint.as_ref());
    summary.add_optional("Routing", status.routing.as_ref());
    summary.add(
        "Agents",
        format!("{} of {} ready", agents.ready, agents.desired),
    );
    for origin in &status.origins {
        let state = availability(&origin.conditions);
        summary.add(
            "Origin",
            format!("{} ({}): {state}", origin.bucket, origin.kind),
        );
    }
    for catalog in &status.catalogs {
        let state = availability(&catalog.conditions);
        summary.add("Catalog", format!("{}: {state}", catalog.name));
    }
    summary.add(
        "Hit ratio",
        format!(
            "{:.1}% of bytes, with {} from the origin",
            usage.hit_percent,
            bytes(usage.origin_bytes)
        ),
    );
    if let Some(hits) = usage.estimated_hit_percent {
        let text = format!(
            "{:.0}% at half the size, {:.0}% now, {:.0}% at twice, {:.0}% at four times",
            hits.half, hits.current, hits.twice, hits.four_times
        );
        summary.add("Estimate", text);
    }
    if let Some(prefetch) = usage.prefetch {
        let text = format!(
            "{}, of which {:.1}% was read",
            bytes(prefetch.fetched_bytes),
            prefetch.used_percent
        );
        summary.add("Prefetched", text);
    }
    summary.add("Disk", fullness(usage.used_bytes, usage.capacity_bytes));
    summary.add("Memory", bytes(usage.page_cache_bytes));
    if let Some(queries) = usage.query_cache {
        let text = format!(
            "{}, with {:.1}% of {} files found",
            fullness(queries.used_bytes, queries.capacity_bytes),
            queries.hit_percent,
            queries.lookups
        );
        summary.add("Query cache", text);
    }
    summary.render()
}

fn node_table(status: &DataCacheStatus, reports: &Reports) -> String {
    let mut nodes = BTreeMap::new();
    for node in &status.nodes {
        nodes.insert(&node.name, node.clone());
    }
    for (name, report) in reports {
        nodes.entry(name).or_default().usage = report.usage.clone();
    }
    let mut rows = Vec::new();
    for (name, NodeStatus { usage, message, .. }) in nodes {
        rows.push([
            name.clone(),
            format!("{:.1}%", usage.hit_percent),
            fullness(usage.used_bytes, usage.capacity_bytes),
            bytes(usage.page_cache_bytes),
            bytes(usage.origin_bytes),
            message.unwrap_or("ok".into()),
        ]);
    }
    let head = ["NODE", "HITS", "DISK", "MEMORY", "FROM ORIGIN", "STATE"];
    table(head, rows)
}

fn disk_table(reports: &Reports) -> String {
    let mut rows = Vec::new();
    for (node, report) in reports {
        for disk in &report.disks {
            let used_by_all = disk.file_system_bytes.saturating_sub(disk.available_bytes);
            rows.push([
                node.clone(),
                disk.path.clone(),
                fullness(disk.used_bytes, disk.capacity_bytes),
                fullness(used_by_all, disk.file_system_bytes),
                disk.error.clone().unwrap_or("ok".into()),
            ]);
        }
    }
    table(["NODE", "DISK", "CACHE", "FILE SYSTEM", "STATE"], rows)
}

fn queue_table(usage: &Usage) -> String {
    let rows = usage.queues.iter().map(|(name, queue)| {
        [
            name.clone(),
            bytes(queue.used_bytes),
            format!("{:.0}%", percent(queue.used_bytes, usage.capacity_bytes)),
            queue.blocks.to_string(),
        ]
    });
    table(["QUEUE", "USED", "OF CAPACITY", "BLOCKS"], rows)
}

/// Returns the message of the first condition that does not hold, or else "available".
fn availability(conditions: &[Condition]) -> &str {
    let trouble = conditions.iter().find(|it| it.status != "True");
    trouble.map_or("available", |trouble| &trouble.message)
}
