//! Reads by table, and within each by partition and by client. Its JSON is the format of the file that keeps it.

use std::collections::BTreeMap;

use datacache_crds::{Reads, TableReport};
use serde::{Deserialize, Serialize};

/// Past a limit, the coldest quarter goes. A table's own figures do not depend on its partitions'.
const MAX_TABLES: usize = 1024;
const MAX_PARTS: usize = 8192;
const REPORTED_TABLES: usize = 20;
const HOUR: u64 = 3600;
/// A week is counted in quarters of days.
const QUARTER: u64 = 6 * HOUR;

/// Each entry is the number of a period since 1970, its reads and its bytes. A period without reads has none.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Window {
    hours: Vec<[u64; 3]>,
    quarters: Vec<[u64; 3]>,
    last: u64,
}

impl Window {
    fn add(&mut self, now: u64, reads: u64, bytes: u64) {
        for (entries, period, kept) in [
            (&mut self.hours, now / HOUR, 24),
            (&mut self.quarters, now / QUARTER, 28),
        ] {
            entries.retain(|entry| period.checked_sub(entry[0]).is_some_and(|age| age < kept));
            match entries.last_mut() {
                Some([last, all_reads, all_bytes]) if *last == period => {
                    (*all_reads, *all_bytes) = (
                        all_reads.saturating_add(reads),
                        all_bytes.saturating_add(bytes),
                    );
                }
                _ => entries.push([period, reads, bytes]),
            }
        }
        self.last = now;
    }

    fn reads(&self, now: u64) -> Reads {
        let sum = |entries: &[[u64; 3]], period: u64, kept| {
            let recent = entries
                .iter()
                .filter(|entry| period.saturating_sub(entry[0]) < kept);
            recent.fold((0u64, 0u64), |(reads, bytes), entry| {
                (
                    reads.saturating_add(entry[1]),
                    bytes.saturating_add(entry[2]),
                )
            })
        };
        let ((reads_per_day, bytes_per_day), (reads_per_week, bytes_read)) = (
            sum(&self.hours, now / HOUR, 24),
            sum(&self.quarters, now / QUARTER, 28),
        );
        Reads {
            reads_per_day,
            reads_per_week,
            bytes_per_day,
            bytes_read,
            last_access_unix_seconds: self.last,
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Table {
    all: Window,
    partitions: BTreeMap<String, Window>,
    clients: BTreeMap<String, Window>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Counts {
    tables: BTreeMap<String, Table>,
}

/// The greatest value that is in the coldest quarter.
fn cutoff(all: impl Iterator<Item = Reads>) -> Reads {
    let mut all: Vec<_> = all.collect();
    let quarter = all.len() / 4;
    *all.select_nth_unstable(quarter).1
}

fn with_reads(windows: &BTreeMap<String, Window>, now: u64) -> impl Iterator<Item = (&str, Reads)> {
    windows
        .iter()
        .map(move |(name, window)| (&**name, window.reads(now)))
        .filter(|(_, reads)| reads.reads_per_week > 0)
}

impl Counts {
    /// `trim` must follow a number of these.
    pub fn add(
        &mut self,
        (table, partition): (String, String),
        client: &str,
        now: u64,
        reads: u64,
        bytes: u64,
    ) {
        let table = self.tables.entry(table).or_default();
        let partition =
            (!partition.is_empty()).then(|| table.partitions.entry(partition).or_default());
        for window in [
            &mut table.all,
            table.clients.entry(client.to_owned()).or_default(),
        ]
        .into_iter()
        .chain(partition)
        {
            window.add(now, reads, bytes);
        }
    }

    pub fn trim(&mut self, now: u64) {
        while self.tables.len() > MAX_TABLES {
            let cutoff = cutoff(self.tables.values().map(|table| table.all.reads(now)));
            self.tables.retain(|_, table| table.all.reads(now) > cutoff);
        }
        while self.parts().count() > MAX_PARTS {
            let cutoff = cutoff(self.parts().map(|window| window.reads(now)));
            for windows in self
                .tables
                .values_mut()
                .flat_map(|table| [&mut table.partitions, &mut table.clients])
            {
                windows.retain(|_, window| window.reads(now) > cutoff);
            }
        }
    }

    pub fn report(&self, now: u64) -> Vec<TableReport> {
        let tables = self
            .tables
            .iter()
            .map(|(name, table)| (&**name, table.all.reads(now)));
        let describe = |(name, reads)| {
            let table: &Table = &self.tables[name];
            TableReport::new(
                name,
                reads,
                with_reads(&table.partitions, now),
                with_reads(&table.clients, now),
            )
        };
        Reads::top(
            tables.filter(|(_, reads)| reads.reads_per_week > 0),
            REPORTED_TABLES,
        )
        .into_iter()
        .map(describe)
        .collect()
    }

    fn parts(&self) -> impl Iterator<Item = &Window> {
        self.tables
            .values()
            .flat_map(|table| table.partitions.values().chain(table.clients.values()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1_800_000_000;

    #[test]
    fn reads_leave_the_day_and_then_the_week() {
        let mut counts = Counts::default();
        counts.add(("t".into(), "dt=1".into()), "etl", START, 5, 500);
        counts.add(("t".into(), "dt=2".into()), "bi", START + 30 * HOUR, 2, 20);
        let at = |hours| {
            let hotspot = counts.report(START + hours * HOUR).pop()?.hotspot;
            Some((
                hotspot.reads_per_day,
                hotspot.reads_per_week,
                hotspot.bytes_read,
                hotspot.top_partition,
                hotspot.top_clients.join(" "),
            ))
        };
        assert_eq!(at(31), Some((2, 7, 520, "dt=2".into(), "bi etl".into())));
        assert_eq!(at(60), Some((0, 7, 520, "dt=1".into(), "etl bi".into())));
        assert_eq!(
            (at(180), at(210)),
            (Some((0, 2, 20, "dt=2".into(), "bi".into())), None)
        );
    }

    #[test]
    fn a_hot_table_keeps_its_figures_among_any_number_of_cold_keys() {
        let mut counts = Counts::default();
        for number in 0..40_000 {
            counts.add(
                (format!("cold-{number}"), String::new()),
                "scan",
                START,
                1,
                1,
            );
            counts.add(
                (
                    "hot".into(),
                    format!("id={}", if number % 4 == 0 { 0 } else { number }),
                ),
                "bi",
                START,
                1,
                1,
            );
            if number % 1000 == 0 {
                counts.trim(START);
                assert!(counts.tables.len() <= MAX_TABLES && counts.parts().count() <= MAX_PARTS);
            }
        }
        let hot = counts.report(START).remove(0);
        assert_eq!(
            (
                hot.hotspot.reads_per_day,
                hot.partitions["id=0"].reads_per_day
            ),
            (40_000, 10_000)
        );
    }
}
