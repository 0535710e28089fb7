//! Merges the agents' reports into the figures of a whole group.

use std::collections::HashMap;

use datacache_crds::{
    Hotspot, PrefetchUsage, QueryCacheUsage, Reads, Report, Sizing, TableReport, Usage, percent,
};

use crate::status::printable;

const MAX_HOTSPOTS: usize = 20;
const MAX_NAME_BYTES: usize = 200;
const QUEUES: [&str; 4] = ["ttl", "normal", "index", "disposable"];

pub fn total(reports: &[&Report]) -> Usage {
    let sum = |of: fn(&Report) -> u64| {
        reports
            .iter()
            .map(|report| of(report))
            .fold(0, u64::saturating_add)
    };
    let mut usage = Usage {
        capacity_bytes: sum(|report| report.usage.capacity_bytes),
        used_bytes: sum(|report| report.usage.used_bytes),
        page_cache_bytes: sum(|report| report.usage.page_cache_bytes),
        hit_percent: percent(
            sum(|report| report.hit_bytes),
            sum(|report| report.served_bytes),
        ),
        origin_bytes: sum(|report| report.usage.origin_bytes),
        estimated_hit_percent: reports
            .iter()
            .map(|report| report.sizing)
            .fold(Sizing::default(), Sizing::plus)
            .estimate(),
        query_cache: query_cache(reports),
        prefetch: PrefetchUsage::of(
            sum(|report| report.usage.prefetch.unwrap_or_default().fetched_bytes),
            sum(|report| report.usage.prefetch.unwrap_or_default().used_bytes),
        ),
        ..Usage::default()
    };
    let queues = reports
        .iter()
        .flat_map(|report| &report.usage.queues)
        .filter(|(name, _)| QUEUES.contains(&name.as_str()));
    queues.for_each(|(name, &queue)| usage.add_queue(name, queue));
    usage
}

fn query_cache(reports: &[&Report]) -> Option<QueryCacheUsage> {
    let all: Vec<_> = reports
        .iter()
        .filter_map(|report| report.usage.query_cache)
        .collect();
    let sum = |of: fn(&QueryCacheUsage) -> u64| all.iter().map(of).fold(0, u64::saturating_add);
    let (lookups, hits) = (
        sum(|it| it.lookups),
        sum(|it| (it.lookups as f64 * it.hit_percent / 100.0).round() as u64),
    );
    let (capacity_bytes, used_bytes) = (sum(|it| it.capacity_bytes), sum(|it| it.used_bytes));
    (!all.is_empty()).then_some(QueryCacheUsage {
        capacity_bytes,
        used_bytes,
        lookups,
        hit_percent: percent(hits, lookups),
    })
}

/// Each agent reports only its hottest, so a table that is lukewarm on some nodes is undercounted.
pub fn hotspots(reports: &[&Report]) -> Vec<Hotspot> {
    type Parts<'a> = HashMap<&'a str, Reads>;
    let mut tables = HashMap::<&str, (Reads, [Parts; 2])>::new();
    for table in reports.iter().flat_map(|report| &report.hotspots) {
        let (all, parts) = tables.entry(&table.hotspot.table).or_default();
        *all = all.plus(table.reads());
        for (sums, more) in parts.iter_mut().zip([&table.partitions, &table.clients]) {
            more.iter().for_each(|(name, &reads)| {
                _ = sums
                    .entry(name)
                    .and_modify(|sum| *sum = sum.plus(reads))
                    .or_insert(reads)
            });
        }
    }
    let describe = |(name, reads)| {
        let [partitions, clients] = tables[name].1.clone();
        let (hotspot, cut) = (
            TableReport::new(name, reads, partitions, clients).hotspot,
            |name: &String| printable(name, MAX_NAME_BYTES),
        );
        let top_clients = hotspot
            .top_clients
            .iter()
            .map(|name| printable(name, 63))
            .collect();
        Hotspot {
            table: cut(&hotspot.table),
            top_partition: cut(&hotspot.top_partition),
            top_clients,
            ..hotspot
        }
    };
    Reads::top(
        tables.iter().map(|(&name, &(reads, _))| (name, reads)),
        MAX_HOTSPOTS,
    )
    .into_iter()
    .map(describe)
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_partitions_and_clients_are_ranked_by_their_sums() {
        let reads = |reads_per_day| Reads {
            reads_per_day,
            last_access_unix_seconds: reads_per_day,
            ..Reads::default()
        };
        let table = |name, parts: &[(&'static str, u64)]| {
            let parts = parts.iter().map(|&(name, count)| (name, reads(count)));
            TableReport::new(
                name,
                reads(parts.clone().map(|(_, reads)| reads.reads_per_day).sum()),
                parts.clone(),
                parts,
            )
        };
        let first = Report {
            hotspots: vec![
                table("one", &[("x", 15)]),
                table("both", &[("a", 6), ("b", 5)]),
            ],
            ..Report::default()
        };
        let second = Report {
            hotspots: vec![table("both", &[("c", 6), ("b", 4)])],
            ..Report::default()
        };
        let merged = hotspots(&[&first, &second]);
        assert_eq!(
            (
                &*merged[0].table,
                merged[0].reads_per_day,
                &*merged[0].top_partition,
                &*merged[1].table
            ),
            ("both", 21, "b", "one")
        );
        assert_eq!(
            (
                merged[0].top_clients.join(""),
                merged[0].last_access_time.as_ref().unwrap().0.as_second()
            ),
            ("bac".into(), 11)
        );
    }
}
