//! Notices a query that lists a prefix and then reads all of it.
//!
//! That can only be known at the end, so the sign is the start of it: since its listing, the query
//! has missed a tenth of the cache's size there, and mostly as whole objects. A query that picks
//! columns or rows never shows that sign.

use std::{
    collections::{HashMap, HashSet},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use datacache_store::{Label, NameHash};
use parking_lot::Mutex;

/// A query may miss this much of the cache's size under one listing before it counts as a scan.
const BUDGET_PERCENT: u64 = 10;
/// The budget is this small for a prefix whose last scan was too large for the cache.
const REPEAT_BUDGET_PERCENT: u64 = 1;
/// Such a prefix is remembered for long enough to catch a daily job.
const REPEAT_MEMORY: Duration = Duration::from_hours(25);
/// A scan misses at least this much of the objects that it touches.
const DENSE_PERCENT: u64 = 50;
/// A listing is forgotten when nothing under it has been missed for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_QUERIES: usize = 256;
const MAX_LISTINGS: usize = 16;
/// Objects are read one after another, so only the latest need to be told apart.
const MAX_OBJECTS: usize = 256;

/// What a query has missed under a prefix since it listed it.
struct ListedPrefix {
    prefix: String,
    active_at: Instant,
    missed_bytes: u64,
    /// The sum of the sizes of the objects that it missed in.
    object_bytes: u64,
    objects: HashSet<NameHash>,
    is_scan: bool,
    is_too_large: bool,
}

impl ListedPrefix {
    fn covers(&self, name: &str, now: Instant) -> bool {
        name.starts_with(&self.prefix)
            && now.saturating_duration_since(self.active_at) < IDLE_TIMEOUT
    }
}

/// The recent listings of each query, and which of them have turned into scans.
#[derive(Default)]
pub struct Scans {
    by_query: Mutex<HashMap<u64, Vec<ListedPrefix>>>,
    /// This spares hits the lock while nobody scans.
    has_scans: AtomicBool,
}

impl Scans {
    /// Notes the first page of a listing of `bucket/prefix`. A listing below an earlier one is a
    /// part of the same walk.
    pub fn note_listing(&self, query: u64, prefix: &str, now: Instant) {
        let mut by_query = self.by_query.lock();
        forget_idle(&mut by_query, now);
        if by_query.len() >= MAX_QUERIES && !by_query.contains_key(&query) {
            forget_stalest(&mut by_query);
        }
        let listings = by_query.entry(query).or_default();
        let is_too_large = listings
            .iter()
            .any(|listed| listed.prefix == prefix && listed.is_too_large);
        listings.retain(|listed| !listed.prefix.starts_with(prefix));
        if !listings.iter().any(|listed| listed.covers(prefix, now)) {
            let listed = ListedPrefix {
                prefix: prefix.to_owned(),
                active_at: now,
                missed_bytes: 0,
                object_bytes: 0,
                objects: HashSet::new(),
                is_scan: false,
                is_too_large,
            };
            listings.truncate(MAX_LISTINGS - 1);
            listings.insert(0, listed);
        }
        let has_scans = by_query.values().flatten().any(|listed| listed.is_scan);
        self.has_scans.store(has_scans, Relaxed);
    }

    /// Notes that a query missed `bytes` of an object, in a cache of `capacity` bytes.
    pub fn note_miss(
        &self,
        query: u64,
        name: NameHash,
        label: &Label,
        bytes: u64,
        capacity: u64,
        now: Instant,
    ) {
        self.with_listing(query, &label.name, now, |listed| {
            if listed.objects.len() >= MAX_OBJECTS {
                listed.objects.clear();
            }
            if listed.objects.insert(name) {
                listed.object_bytes += label.size;
            }
            listed.missed_bytes += bytes;
            listed.active_at = now;

            let budget = if listed.is_too_large {
                REPEAT_BUDGET_PERCENT
            } else {
                BUDGET_PERCENT
            };
            let is_over_budget = listed.missed_bytes > capacity / 100 * budget;
            let is_dense = listed.missed_bytes > listed.object_bytes / 100 * DENSE_PERCENT;
            listed.is_scan |= is_over_budget && is_dense;
            listed.is_too_large |= listed.is_scan && listed.missed_bytes > capacity;
            self.has_scans.fetch_or(listed.is_scan, Relaxed);
        });
    }

    pub fn is_scanning(&self, query: u64, name: &str) -> bool {
        self.has_scans.load(Relaxed)
            && self.with_listing(query, name, Instant::now(), |listed| listed.is_scan) == Some(true)
    }

    /// Calls `act` with the query's listing that covers the object `name`, if there is one.
    fn with_listing<T>(
        &self,
        query: u64,
        name: &str,
        now: Instant,
        act: impl FnOnce(&mut ListedPrefix) -> T,
    ) -> Option<T> {
        let mut by_query = self.by_query.lock();
        let listings = by_query.get_mut(&query)?;
        listings
            .iter_mut()
            .find(|listed| listed.covers(name, now))
            .map(act)
    }
}

fn forget_idle(by_query: &mut HashMap<u64, Vec<ListedPrefix>>, now: Instant) {
    by_query.retain(|_, listings| {
        listings.retain_mut(|listed| {
            let idle = now.saturating_duration_since(listed.active_at);
            listed.is_scan &= idle < IDLE_TIMEOUT;
            idle < if listed.is_too_large {
                REPEAT_MEMORY
            } else {
                IDLE_TIMEOUT
            }
        });
        !listings.is_empty()
    });
}

fn forget_stalest(by_query: &mut HashMap<u64, Vec<ListedPrefix>>) {
    let last_active =
        |listings: &[ListedPrefix]| listings.iter().map(|listed| listed.active_at).max();
    if let Some((&query, _)) = by_query
        .iter()
        .min_by_key(|(_, listings)| last_active(listings))
    {
        by_query.remove(&query);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_dense_misses_under_a_querys_own_listing_are_a_scan() {
        let scans = Scans::default();
        let now = Instant::now();
        let read = |query, directory: &str, objects, bytes| {
            for number in 0..objects {
                let label = Label {
                    name: format!("{directory}/{number}"),
                    version: String::new(),
                    size: 100,
                };
                scans.note_miss(query, NameHash::of(&label.name), &label, bytes, 10_000, now);
            }
            scans.is_scanning(query, &format!("{directory}/x"))
        };
        for query in 1..=3 {
            scans.note_listing(query, "lake/t/", now);
        }
        scans.note_listing(1, "lake/t/dt=1/", now);
        assert!(!read(1, "lake/t/dt=1", 9, 100) && read(1, "lake/t/dt=2", 2, 100));
        assert!(
            !read(2, "lake/t", 200, 20)
                && !read(3, "lake/u", 200, 100)
                && !read(4, "lake/t", 200, 100)
        );
        scans.note_listing(1, "lake/t/", now);
        assert!(!scans.is_scanning(1, "lake/t/x"));
    }
}
