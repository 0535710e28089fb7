//! Counts what is read, by table.
//!
//! A read only adds to a tally of its directory and client. Working out the table is left to `fold`.

mod counts;
mod file;
pub mod naming;

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use counts::Counts;
use datacache_crds::{DataCache, TableReport};
use parking_lot::Mutex;
use tokio::{task::spawn_blocking, time::timeout};

use crate::{Agent, read::unix_seconds, target::Target};

const SHARDS: usize = 16;
/// In one shard. The read that reaches this folds.
const MAX_TALLIES: usize = 256;
const FILE_LIMIT: Duration = Duration::from_secs(2);

struct Tally {
    /// Some object in the directory.
    target: Target,
    client: String,
    reads: u64,
    bytes: u64,
}

#[derive(Default)]
pub struct Hotspots {
    hasher: RandomState,
    tallies: [Mutex<HashMap<u64, Tally>>; SHARDS],
    counts: Mutex<Counts>,
    is_unsaved: AtomicBool,
    /// Held by the thread that writes the file, so that a hung disk takes one thread and no more.
    saving: Arc<tokio::sync::Mutex<()>>,
}

fn now() -> u64 {
    unix_seconds(SystemTime::now()).into()
}

impl Hotspots {
    pub fn note(&self, cache: &DataCache, target: &Target, client: &str, bytes: u64) {
        let hash = self.hasher.hash_one((
            target
                .current_name()
                .rsplit_once('/')
                .map(|(directory, _)| directory),
            client,
        ));
        let mut tallies = self.tallies[hash as usize % SHARDS].lock();
        let tally = tallies.entry(hash).or_insert_with(|| Tally {
            target: target.object(),
            client: client.into(),
            reads: 0,
            bytes: 0,
        });
        (tally.reads, tally.bytes) = (tally.reads + 1, tally.bytes.saturating_add(bytes));
        if tallies.len() >= MAX_TALLIES {
            drop(tallies);
            self.fold(cache);
        }
    }

    pub fn fold(&self, cache: &DataCache) {
        let tallies: Vec<_> = self
            .tallies
            .iter()
            .flat_map(|shard| std::mem::take(&mut *shard.lock()).into_values())
            .collect();
        if !tallies.is_empty() {
            let (mut counts, now) = (self.counts.lock(), now());
            for Tally {
                target,
                client,
                reads,
                bytes,
            } in tallies
            {
                counts.add(
                    naming::locate(cache, target.bucket(), target.key()),
                    &client,
                    now,
                    reads,
                    bytes,
                );
            }
            counts.trim(now);
            self.is_unsaved.store(true, Relaxed);
        }
    }

    pub fn report(&self, cache: &DataCache) -> Vec<TableReport> {
        self.fold(cache);
        self.counts.lock().report(now())
    }
}

impl Agent {
    pub(crate) async fn load_hotspots(&self) {
        let directories = self.usable_directories();
        if let Ok(Ok(Some(mut counts))) =
            timeout(FILE_LIMIT, spawn_blocking(move || file::load(&directories))).await
        {
            counts.trim(now());
            *self.hotspots.counts.lock() = counts;
        }
    }

    pub(crate) async fn save_hotspots(&self) {
        let hotspots = &self.hotspots;
        hotspots.fold(&self.settings.load().cache);
        let save = async {
            let saving = hotspots.saving.clone().lock_owned().await;
            if hotspots.is_unsaved.swap(false, Relaxed) {
                let (directories, counts) =
                    (self.usable_directories(), hotspots.counts.lock().clone());
                drop(spawn_blocking(move || (file::save(&directories, counts), saving)).await);
            }
        };
        drop(timeout(FILE_LIMIT, save).await);
    }

    fn usable_directories(&self) -> Vec<PathBuf> {
        self.cache
            .blocks
            .stats()
            .into_iter()
            .filter(|disk| disk.error.is_none())
            .map(|disk| disk.directory)
            .collect()
    }
}
