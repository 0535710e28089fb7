//! Notices a query that lists a prefix and then reads all of it.
//!
//! That can only be known at the end, so the sign is the start of it: since its listing, the query has missed a tenth
//! of the cache's size there, and mostly as whole objects. A query that picks columns or rows never shows it.

use std::{
    collections::{HashMap, HashSet},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use datacache_store::{Label, NameHash};
use parking_lot::Mutex;

const BUDGET_PERCENT: u64 = 10;
/// For a prefix whose last scan was too large to be held, which is remembered for a day.
const REPEAT_BUDGET_PERCENT: u64 = 1;
const REPEAT_LIMIT: Duration = Duration::from_hours(25);
const DENSE_PERCENT: u64 = 50;
/// A listing is forgotten when nothing under it has been missed for this long.
const IDLE_LIMIT: Duration = Duration::from_secs(60);
const MAX_QUERIES: usize = 256;
const MAX_LISTINGS: usize = 16;
/// Objects are read one after another, so only the latest need to be told apart.
const MAX_OBJECTS: usize = 256;

struct Listed {
    prefix: String,
    active_at: Instant,
    missed_bytes: u64,
    /// The sizes of the objects that it missed in.
    object_bytes: u64,
    objects: HashSet<NameHash>,
    is_scan: bool,
    is_too_large: bool,
}

impl Listed {
    fn covers(&self, name: &str, now: Instant) -> bool {
        name.starts_with(&self.prefix) && now.saturating_duration_since(self.active_at) < IDLE_LIMIT
    }
}

#[derive(Default)]
pub struct Scans {
    by_query: Mutex<HashMap<u64, Vec<Listed>>>,
    /// Spares hits the lock while nobody scans.
    has_scans: AtomicBool,
}

impl Scans {
    /// Notes the first page of a listing of `bucket/prefix`. One below an earlier listing is a part of the same walk.
    pub fn listed(&self, query: u64, prefix: &str, now: Instant) {
        let mut by_query = self.by_query.lock();
        by_query.retain(|_, listings| {
            listings.retain_mut(|listed| {
                let idle = now.saturating_duration_since(listed.active_at);
                listed.is_scan &= idle < IDLE_LIMIT;
                idle < if listed.is_too_large {
                    REPEAT_LIMIT
                } else {
                    IDLE_LIMIT
                }
            });
            !listings.is_empty()
        });
        if by_query.len() >= MAX_QUERIES && !by_query.contains_key(&query) {
            let stalest = by_query
                .iter()
                .min_by_key(|(_, all)| all.iter().map(|listed| listed.active_at).max());
            stalest
                .map(|(&query, _)| query)
                .inspect(|query| _ = by_query.remove(query));
        }
        let listings = by_query.entry(query).or_default();
        let is_too_large = listings
            .iter()
            .any(|listed| listed.prefix == prefix && listed.is_too_large);
        listings.retain(|listed| !listed.prefix.starts_with(prefix));
        if !listings.iter().any(|listed| listed.covers(prefix, now)) {
            listings.truncate(MAX_LISTINGS - 1);
            let (prefix, objects) = (prefix.to_owned(), HashSet::new());
            listings.insert(
                0,
                Listed {
                    prefix,
                    active_at: now,
                    missed_bytes: 0,
                    object_bytes: 0,
                    objects,
                    is_scan: false,
                    is_too_large,
                },
            );
        }
        self.has_scans.store(
            by_query.values().flatten().any(|listed| listed.is_scan),
            Relaxed,
        );
    }

    pub fn missed(
        &self,
        query: u64,
        name: NameHash,
        label: &Label,
        bytes: u64,
        capacity: u64,
        now: Instant,
    ) {
        self.with(query, &label.name, now, |listed| {
            if listed.objects.len() >= MAX_OBJECTS {
                listed.objects.clear();
            }
            listed.object_bytes += if listed.objects.insert(name) {
                label.size
            } else {
                0
            };
            (listed.missed_bytes, listed.active_at) = (listed.missed_bytes + bytes, now);
            let budget = if listed.is_too_large {
                REPEAT_BUDGET_PERCENT
            } else {
                BUDGET_PERCENT
            };
            listed.is_scan |= listed.missed_bytes > capacity / 100 * budget
                && listed.missed_bytes > listed.object_bytes / 100 * DENSE_PERCENT;
            listed.is_too_large |= listed.is_scan && listed.missed_bytes > capacity;
            self.has_scans.fetch_or(listed.is_scan, Relaxed);
        });
    }

    pub fn is_scanning(&self, query: u64, name: &str) -> bool {
        self.has_scans.load(Relaxed)
            && self.with(query, name, Instant::now(), |listed| listed.is_scan) == Some(true)
    }

    fn with<T>(
        &self,
        query: u64,
        name: &str,
        now: Instant,
        act: impl FnOnce(&mut Listed) -> T,
    ) -> Option<T> {
        self.by_query
            .lock()
            .get_mut(&query)?
            .iter_mut()
            .find(|listed| listed.covers(name, now))
            .map(act)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_dense_misses_under_a_querys_own_listing_are_a_scan() {
        let (scans, now) = (Scans::default(), Instant::now());
        let read = |query, directory: &str, objects, bytes| {
            for number in 0..objects {
                let label = Label {
                    name: format!("{directory}/{number}"),
                    version: String::new(),
                    size: 100,
                };
                scans.missed(query, NameHash::of(&label.name), &label, bytes, 10_000, now);
            }
            scans.is_scanning(query, &format!("{directory}/x"))
        };
        (1..=3).for_each(|query| scans.listed(query, "lake/t/", now));
        scans.listed(1, "lake/t/dt=1/", now);
        assert!(!read(1, "lake/t/dt=1", 9, 100) && read(1, "lake/t/dt=2", 2, 100));
        assert!(
            !read(2, "lake/t", 200, 20)
                && !read(3, "lake/u", 200, 100)
                && !read(4, "lake/t", 200, 100)
        );
        scans.listed(1, "lake/t/", now);
        assert!(!scans.is_scanning(1, "lake/t/x"));
    }
}
