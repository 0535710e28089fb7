//! What each recent query has read, and from where.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use datacache_crds::admin::{self, SourceProfile};
use parking_lot::Mutex;

use crate::metrics::{Skip, Source};

/// At least this many of the latest queries are kept, and at most twice as many.
const GENERATION: usize = 4096;

#[derive(Default)]
pub struct Profile {
    /// Stands for the client that used the id first, with the id.
    pub query: u64,
    /// By source: bytes, reads and nanoseconds.
    sources: [[AtomicU64; 3]; Source::ALL.len()],
    written_bytes: AtomicU64,
    skipped: [AtomicU64; Skip::ALL.len()],
}

impl Profile {
    /// `is_first` is whether the request has had nothing from this source before.
    pub fn read(&self, source: Source, bytes: u64, is_first: bool, waited: Duration) {
        for (counter, amount) in self.sources[source.index()].iter().zip([
            bytes,
            is_first.into(),
            waited.as_nanos() as u64,
        ]) {
            counter.fetch_add(amount, Relaxed);
        }
    }

    pub(super) fn wrote(&self, bytes: u64) {
        self.written_bytes.fetch_add(bytes, Relaxed);
    }

    pub(super) fn skipped(&self, why: Skip) {
        self.skipped[why as usize].fetch_add(1, Relaxed);
    }

    pub fn describe(&self, id: String, node: String) -> admin::Profile {
        let source = |source: Source| {
            let [bytes, reads, nanos] = self.sources[source.index()]
                .each_ref()
                .map(|counter| counter.load(Relaxed));
            (
                source.name().to_owned(),
                SourceProfile {
                    bytes,
                    reads,
                    seconds: nanos as f64 / 1e9,
                },
            )
        };
        let skip = |why: Skip| {
            (
                why.name().to_owned(),
                self.skipped[why as usize].load(Relaxed),
            )
        };
        let (sources, fills_skipped) = (Source::ALL.map(source).into(), Skip::ALL.map(skip).into());
        admin::Profile {
            id,
            node,
            sources,
            written_bytes: self.written_bytes.load(Relaxed),
            fills_skipped,
        }
    }
}

/// The newer generation, then the older.
#[derive(Default)]
pub struct Profiles(Mutex<[HashMap<String, Arc<Profile>>; 2]>);

impl Profiles {
    pub fn open(&self, id: &str, query: u64) -> Arc<Profile> {
        let [newer, older] = &mut *self.0.lock();
        if let Some(profile) = newer.get(id) {
            return profile.clone();
        }
        let profile = older.remove(id).unwrap_or_else(|| {
            Profile {
                query,
                ..Profile::default()
            }
            .into()
        });
        if newer.len() >= GENERATION {
            *older = std::mem::take(newer);
        }
        newer.insert(id.to_owned(), profile.clone());
        profile
    }

    pub fn get(&self, id: &str) -> Option<Arc<Profile>> {
        self.0
            .lock()
            .iter()
            .find_map(|generation| generation.get(id))
            .cloned()
    }
}
