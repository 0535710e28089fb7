//! `hotspots`: the groups from their statuses, and a group's tables and partitions from its agents.

use std::collections::HashMap;

use anyhow::{Context, ensure};
use datacache_crds::{DataCache, Hotspot, Reads, Report, TableReport, readable_bytes};
use datacache_operator::usage;
use http::Method;
use serde_json::{Value, json};

use crate::{
    agents::{Agents, heard},
    cluster::{Cluster, describe},
    output::{Format, ago, plain, show, table},
};

fn reads(hotspot: &Hotspot) -> Reads {
    TableReport {
        hotspot: hotspot.clone(),
        ..Default::default()
    }
    .reads()
}

/// Each row has a name, its reads, and the hottest part of it.
fn list(
    format: Option<Format>,
    kind: &str,
    part: &str,
    mut rows: Vec<(String, Reads, String)>,
) -> anyhow::Result<()> {
    rows.sort_by(|a, b| (b.1, &a.0).cmp(&(a.1, &b.0)));
    let entry = |(name, reads, top): &(String, Reads, String)| {
        let mut entry = json!(reads);
        (entry[kind.to_lowercase()], entry["top"]) =
            (json!(name), json!(Some(top).filter(|top| !top.is_empty())));
        entry
    };
    show(
        format,
        &rows.iter().map(entry).collect::<Vec<Value>>(),
        || {
            let line = |(name, it, top): &(String, Reads, String)| {
                let (day, week) = (
                    readable_bytes(it.bytes_per_day),
                    readable_bytes(it.bytes_read),
                );
                let last = ago(it.last_access_unix_seconds as i64);
                [
                    name.clone(),
                    it.reads_per_day.to_string(),
                    day,
                    it.reads_per_week.to_string(),
                    week,
                    last,
                    top.clone(),
                ]
            };
            table(
                [
                    kind,
                    "READS/DAY",
                    "BYTES/DAY",
                    "READS/WEEK",
                    "BYTES/WEEK",
                    "LAST READ",
                    part,
                ],
                rows.iter().map(line),
            )
        },
    )
}

pub async fn groups(cluster: &Cluster, all: bool, format: Option<Format>) -> anyhow::Result<()> {
    let row = |cache: DataCache| {
        let name = if all {
            format!("{}/{}", cache.namespace_or_default(), cache.name())
        } else {
            cache.name().into()
        };
        let hot = cache.status.unwrap_or_default().hotspots;
        (
            name,
            hot.iter().map(reads).fold(Reads::default(), Reads::plus),
            hot.first().map(|it| it.table.clone()).unwrap_or_default(),
        )
    };
    list(
        format,
        "GROUP",
        "TOP TABLE",
        cluster.caches(all).await?.into_iter().map(row).collect(),
    )
}

pub async fn of_group(
    cluster: &Cluster,
    name: String,
    table: Option<String>,
    format: Option<Format>,
) -> anyhow::Result<()> {
    let cache = cluster.cache(Some(name)).await?;
    let reports = async {
        heard::<Report>(
            Agents::of(cluster, &cache)
                .await?
                .ask(Method::GET, "/api/report")
                .await,
        )
    }
    .await;
    let Some(table) = table else {
        let hot = reports
            .map(|reports| usage::hotspots(&reports.values().collect::<Vec<_>>()))
            .unwrap_or_else(|error| {
                eprintln!(
                    "warning: showing only what the status has: {}",
                    plain(&describe(&error))
                );
                cache.status.unwrap_or_default().hotspots
            });
        let rows = hot
            .iter()
            .map(|it| (it.table.clone(), reads(it), it.top_partition.clone()));
        return list(format, "TABLE", "TOP PARTITION", rows.collect());
    };
    let reports = reports.context("only the agents know the partitions")?;
    let found: Vec<_> = reports
        .values()
        .flat_map(|report| &report.hotspots)
        .filter(|it| it.hotspot.table == table)
        .collect();
    ensure!(
        !found.is_empty(),
        "{table:?} is not among the hottest tables of {}",
        cache.name()
    );
    let mut partitions = HashMap::<_, Reads>::new();
    for (name, &more) in found.iter().flat_map(|it| &it.partitions) {
        partitions
            .entry(name.clone())
            .and_modify(|sum| *sum = sum.plus(more))
            .or_insert(more);
    }
    list(
        format,
        "PARTITION",
        "",
        partitions
            .into_iter()
            .map(|(name, reads)| (name, reads, String::new()))
            .collect(),
    )
}
