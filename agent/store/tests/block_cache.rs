//! The disk tier on real directories: restarts, damage, failing disks and races.
//!
//! Every read goes through `Cache::hit`, which panics on a wrong byte. So a wait may repeat reads
//! until they hit, and still cannot hide one that was wrong.

mod common;

use std::{
    env, fs, io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use common::{content, key, label};
use datacache_store::{
    Admission, BlockCache, BlockKey, Class, DiskConfig, Event, FaultHook, Operation, Policy,
    ReadError, Rules,
};
use tempfile::tempdir;

const TIMEOUT: Duration = Duration::from_secs(30);
const BLOCK_BYTES: usize = 100_000;

struct Cache {
    blocks: BlockCache,
    damaged: Arc<AtomicU64>,
}

fn lru() -> Rules {
    Rules {
        policy: Policy::Lru,
        ..Rules::default()
    }
}

impl Cache {
    fn with(configs: Vec<DiskConfig>) -> Self {
        let damaged = Arc::new(AtomicU64::new(0));
        let counter = damaged.clone();
        let blocks = BlockCache::new(move |event| {
            if event == Event::Damaged {
                counter.fetch_add(1, SeqCst);
            }
        });
        blocks.configure(configs, lru());
        assert!(blocks.settle(TIMEOUT));
        Self { blocks, damaged }
    }

    fn open(directory: &Path) -> Self {
        Self::with(vec![DiskConfig::new(directory, 64 << 20)])
    }

    fn put(&self, key: BlockKey, bytes: usize) -> bool {
        let (sender, receiver) = mpsc::channel();
        let done = Box::new(move |stored| sender.send(stored).unwrap());
        self.blocks.store(
            key,
            label(0, 0).into(),
            content(key, bytes).into(),
            Admission::default(),
            done,
        );
        receiver.recv().unwrap_or(false)
    }

    /// Says whether the range is a hit. A hit with wrong bytes fails the test at once.
    fn hit(&self, key: BlockKey, start: usize, end: usize) -> bool {
        let Some(located) = self.blocks.locate(key) else {
            return false;
        };
        let range = start as u32..end as u32;
        let span = match located.read_now(range.clone()) {
            Err(ReadError::WouldBlock) => located.read(range),
            result => result,
        };
        let Ok(span) = span else { return false };
        located.touch(start as u32, Class::Normal);
        let span_start = span.start as usize;
        let bytes = &span.data[start - span_start..end - span_start];
        assert!(
            *bytes == content(key, end)[start..],
            "wrong bytes in {start}..{end} of {key:?}"
        );
        true
    }

    fn hits(&self, blocks: u32) -> usize {
        (0..blocks)
            .filter(|&block| self.hit(key(1, 1, block), 0, BLOCK_BYTES))
            .count()
    }

    fn fill(&self, blocks: u32) {
        for block in 0..blocks {
            assert!(self.put(key(1, 1, block), BLOCK_BYTES));
        }
    }

    fn error(&self) -> Option<String> {
        self.blocks.stats().remove(0).error
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.blocks.close(TIMEOUT);
    }
}

fn bytes_on_disk(directory: &Path) -> u64 {
    fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().metadata().unwrap().blocks() * 512)
        .sum()
}

fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn blocks_survive_a_restart_unless_cleared() {
    let directory = tempdir().unwrap();
    Cache::open(directory.path()).fill(20);
    assert_eq!(Cache::open(directory.path()).hits(20), 20);

    fs::write(directory.path().join("notes"), "not ours").unwrap();
    let cleared = Cache::with(vec![DiskConfig {
        clear: true,
        ..DiskConfig::new(directory.path(), 64 << 20)
    }]);
    assert_eq!(cleared.hits(20), 0);
    assert_eq!(cleared.damaged.load(SeqCst), 0);
    assert!(bytes_on_disk(directory.path()) < 20_000);
    assert!(directory.path().join("notes").exists());
}

#[test]
fn the_block_used_longest_ago_goes_first_and_shrinking_gives_space_back() {
    let directory = tempdir().unwrap();
    let cache = Cache::open(directory.path());
    cache.fill(40);
    assert!(cache.hit(key(1, 1, 0), 0, 1));
    cache
        .blocks
        .configure(vec![DiskConfig::new(directory.path(), 1 << 20)], lru());
    assert!(cache.blocks.settle(TIMEOUT));
    assert!(bytes_on_disk(directory.path()) <= 1 << 20);
    let kept: Vec<_> = (0..40)
        .filter(|&block| cache.hit(key(1, 1, block), 0, BLOCK_BYTES))
        .collect();
    assert_eq!(kept, [0, 31, 32, 33, 34, 35, 36, 37, 38, 39]);
}

#[test]
fn small_blocks_share_pages_and_files() {
    let directory = tempdir().unwrap();
    let cache = Cache::open(directory.path());
    for object in 0..2000 {
        assert!(cache.put(key(object, 1, 0), 900));
    }
    assert!(bytes_on_disk(directory.path()) < 2000 * 1200);
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 5);
}

#[test]
fn disks_fill_in_proportion_and_a_new_disk_loses_nothing() {
    let small = tempdir().unwrap();
    let large = tempdir().unwrap();
    let cache = Cache::with(vec![DiskConfig::new(small.path(), 16 << 20)]);
    cache.fill(10);
    cache.blocks.configure(
        vec![
            DiskConfig::new(small.path(), 16 << 20),
            DiskConfig::new(large.path(), 48 << 20),
        ],
        lru(),
    );
    assert!(cache.blocks.settle(TIMEOUT));
    for block in 0..1000 {
        assert!(cache.put(key(2, 1, block), 100));
    }
    assert_eq!(cache.hits(10), 10);
    assert!((650..850).contains(&cache.blocks.stats()[1].blocks));
}

#[test]
fn forgetting_keeps_only_the_named_version() {
    let directory = tempdir().unwrap();
    let cache = Cache::open(directory.path());
    let keys = [
        key(1, 1, 0),
        key(1, 1, 1),
        key(1, 2, 0),
        key(1, 3, 0),
        key(2, 1, 0),
    ];
    for key in keys {
        assert!(cache.put(key, 10));
    }
    cache
        .blocks
        .forget(keys[2].object.name, Some(keys[2].object));
    assert!(cache.blocks.settle(TIMEOUT));
    assert_eq!(
        keys.map(|key| cache.hit(key, 0, 10)),
        [false, false, true, false, true]
    );
}

fn flip_a_bit(path: &Path) {
    let file = fs::File::options()
        .read(true)
        .write(true)
        .open(path)
        .unwrap();
    let offset = file.metadata().unwrap().len() / 2;
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 4], offset).unwrap();
}

fn truncate(path: &Path) {
    let file = fs::File::options().write(true).open(path).unwrap();
    file.set_len(10).unwrap();
}

fn remove(path: &Path) {
    fs::remove_file(path).unwrap();
}

#[test]
fn damage_to_any_file_is_a_counted_miss_and_heals() {
    let damages: [fn(&Path); 3] = [flip_a_bit, truncate, remove];
    let cases = [
        ("segment-00000", true),
        ("segment-00000", false),
        ("catalog", false),
        ("format", false),
    ];
    for (damage, (name, while_running)) in damages
        .iter()
        .flat_map(|damage| cases.map(|case| (damage, case)))
    {
        let directory = tempdir().unwrap();
        let mut cache = Cache::open(directory.path());
        cache.fill(5);
        if !while_running {
            cache.blocks.close(TIMEOUT);
        }
        damage(&directory.path().join(name));
        if !while_running {
            cache = Cache::open(directory.path());
        }
        eventually(&format!("damage to {name} is counted"), || {
            // Damage to a record is found only by reading it.
            cache.hits(5);
            cache.damaged.load(SeqCst) > 0
        });
        eventually("all blocks are back", || {
            (0..5).all(|block| cache.put(key(1, 1, block), BLOCK_BYTES)) && cache.hits(5) == 5
        });
        assert!(bytes_on_disk(directory.path()) < 6 * BLOCK_BYTES as u64);
    }
}

#[test]
fn a_failing_or_hung_disk_is_out_of_use_until_it_recovers() {
    for (failing, hang) in [
        (Operation::Write, false),
        (Operation::Read, false),
        (Operation::Write, true),
    ] {
        let directory = tempdir().unwrap();
        let broken = Arc::new(AtomicBool::new(false));
        let switch = broken.clone();
        let faults: FaultHook = Arc::new(move |operation| {
            while hang && operation == failing && switch.load(SeqCst) {
                thread::sleep(Duration::from_millis(10));
            }
            if operation == failing && switch.load(SeqCst) {
                Err(io::ErrorKind::StorageFull.into())
            } else {
                Ok(())
            }
        });
        let cache = Cache::with(vec![DiskConfig {
            faults: Some(faults),
            ..DiskConfig::new(directory.path(), 64 << 20)
        }]);
        cache.fill(3);
        broken.store(true, SeqCst);
        cache.blocks.store(
            key(2, 1, 0),
            label(2, 1).into(),
            vec![0; 10].into(),
            Admission::default(),
            Box::new(drop),
        );
        cache.hits(3);
        eventually("the disk is reported", || cache.error().is_some());
        assert!(!cache.blocks.is_usable());
        assert_eq!(cache.hits(3), 0);
        assert!(!cache.put(key(3, 1, 0), 10));
        broken.store(false, SeqCst);
        eventually("the disk is back", || cache.error().is_none());
        assert_eq!(cache.hits(3), 3);
    }
}

#[test]
fn a_directory_serves_one_agent_at_a_time() {
    let directory = tempdir().unwrap();
    let first = Cache::open(directory.path());
    let second = Cache::open(directory.path());
    first.fill(2);
    assert!(second.error().unwrap().contains("another agent"));
    drop(first);
    eventually("the second takes over", || second.hits(2) == 2);
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    let directory = tempdir().unwrap();
    Cache::open(directory.path()).fill(2);
    let marker = format!(
        "datacache format 2 {:08x}\n",
        crc_fast::crc32_iscsi(b"datacache format 2")
    );
    fs::write(directory.path().join("format"), marker).unwrap();
    let error = Cache::open(directory.path()).error().unwrap();
    assert!(error.contains("disk format 2"));
    assert!(bytes_on_disk(directory.path()) > 2 * BLOCK_BYTES as u64);
}

/// `WRITE_FIXTURE=1` writes the fixture, which is for a new version only.
#[test]
fn the_fixture_of_format_1_opens_whole() {
    let fixture =
        PathBuf::from(env::var("CARGO_MANIFEST_DIR").unwrap()).join("tests/fixtures/format-1");
    let blocks = [
        (key(1, 1, 0), 40_000),
        (key(1, 1, 7), 16_384),
        (key(2, 5, 0), 1),
    ];
    if env::var_os("WRITE_FIXTURE").is_some() {
        let cache = Cache::open(&fixture);
        for (key, bytes) in blocks {
            assert!(cache.put(key, bytes));
        }
    }
    let directory = tempdir().unwrap();
    for name in ["format", "catalog", "segment-00000"] {
        fs::copy(fixture.join(name), directory.path().join(name)).unwrap();
    }
    let cache = Cache::open(directory.path());
    for (key, bytes) in blocks {
        assert!(cache.hit(key, 0, bytes));
    }
    assert_eq!(cache.damaged.load(SeqCst), 0);
}

#[test]
fn readers_racing_with_eviction_get_right_bytes_within_the_size() {
    let directory = tempdir().unwrap();
    let cache = Cache::with(vec![DiskConfig::new(directory.path(), 1 << 20)]);
    let length = |key: BlockKey| 1 + key.scatter(u32::MAX) as usize % 80_000;
    let client = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut hits = 0;
        for _ in 0..1000 {
            let key = key(random.u32(..8), random.u32(..2), random.u32(..4));
            let start = random.usize(..length(key));
            if cache.hit(key, start, random.usize(start + 1..=length(key))) {
                hits += 1;
            } else {
                assert!(cache.put(key, length(key)));
            }
            assert!(cache.blocks.stats()[0].used_bytes <= 1 << 20);
        }
        hits
    };
    let hits: u32 = thread::scope(|scope| {
        [1, 2, 3]
            .map(|seed| scope.spawn(move || client(seed)))
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .sum()
    });
    assert!(hits > 500, "{hits}");
    assert!(bytes_on_disk(directory.path()) <= 1 << 20);
}
