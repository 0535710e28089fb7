//! Fills a real directory with 1 and then 10 million blocks, and measures each in a process that
//! starts on it.
//!
//! Every block is an object of its own, which is the index's worst case. They are tiny, so that the
//! disk is not what is measured, and so that 10 million take 3 GiB.

use std::{
    env, fs,
    ops::Range,
    path::Path,
    process::Command,
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_store::{Admission, BlockCache, BlockKey, Class, DiskConfig, Label, ObjectId, Rules};

const DATA: &[u8] = &[7; 128];
const TIMEOUT: Duration = Duration::from_secs(600);
const SAMPLES: u32 = 300_000;

fn block(number: u32) -> (BlockKey, Arc<Label>) {
    let label = Label {
        name: format!("lake/{number}"),
        version: "v".into(),
        size: DATA.len() as u64,
    };
    let key = ObjectId::new("origin", 1 << 20, &label).block(0);
    (key, label.into())
}

fn open(directory: &Path, blocks: u32) -> BlockCache {
    let cache = BlockCache::new(drop);
    cache.configure(
        vec![DiskConfig::new(directory, u64::MAX)],
        Rules {
            max_blocks: blocks.into(),
            ..Rules::default()
        },
    );
    cache.await_open(TIMEOUT);
    cache
}

fn store(cache: &BlockCache, numbers: Range<u32>) {
    for number in numbers {
        let (key, label) = block(number);
        cache.store(
            key,
            label,
            DATA.into(),
            Admission::default(),
            Box::new(|stored| assert!(stored)),
        );
        // The disk's queue drops commands when it is full, so it is drained now and then.
        if number % 8192 == 0 {
            assert!(cache.settle(TIMEOUT));
        }
    }
    assert!(cache.settle(TIMEOUT));
}

fn peak_resident_bytes() -> f64 {
    let status = fs::read_to_string("/proc/self/status").expect("this benchmark needs Linux");
    let kibibytes = status
        .split("VmHWM:")
        .nth(1)
        .and_then(|rest| rest.split_whitespace().next()?.parse::<f64>().ok());
    kibibytes.expect("the status has VmHWM") * 1024.0
}

/// Runs five rounds, and returns the median time for one sample in microseconds.
fn median_micros(mut round: impl FnMut(u32)) -> f64 {
    let mut times = [0, 1, 2, 3, 4].map(|number| {
        let started = Instant::now();
        round(number);
        started.elapsed()
    });
    times.sort();
    times[2].as_secs_f64() * 1e6 / f64::from(SAMPLES)
}

fn measure(directory: &Path, blocks: u32) {
    let mut random = fastrand::Rng::with_seed(1);
    let keys: Vec<_> = (0..SAMPLES)
        .map(|_| block(random.u32(..blocks)).0)
        .collect();
    let before = peak_resident_bytes();
    let started = Instant::now();
    let cache = open(directory, blocks);
    let ready = started.elapsed().as_secs_f64();
    assert!(cache.settle(TIMEOUT));
    assert_eq!(cache.blocks(), u64::from(blocks));
    let hit = median_micros(|_| {
        for &key in &keys {
            let located = cache.locate(key).expect("nothing has been evicted");
            let span = located.read(0..DATA.len() as u32);
            assert_eq!(span.expect("the block is sound").data, DATA);
            located.touch(0, Class::Normal);
        }
    });
    // The cache is full, so each store evicts one block.
    let eviction = median_micros(|round| {
        let first = blocks + round * SAMPLES;
        store(&cache, first..first + SAMPLES);
    });
    assert_eq!(cache.blocks(), blocks.into());
    let memory = (peak_resident_bytes() - before) / f64::from(blocks);
    println!(
        "| {} million | {memory:.0} bytes | {ready:.1} s | {hit:.2} µs | {eviction:.2} µs |",
        blocks / 1_000_000
    );
}

fn main() {
    if let [directory, blocks] = &env::args().skip(1).collect::<Vec<_>>()[..] {
        return measure(
            Path::new(directory),
            blocks.parse().expect("the parent passes a number"),
        );
    }
    println!("| Blocks | Peak memory a block | Ready after | A hit | An eviction and a store |");
    println!("|---|---|---|---|---|");
    for blocks in [1_000_000, 10_000_000] {
        let directory = tempfile::tempdir().expect("cannot make a directory");
        let cache = open(directory.path(), blocks);
        store(&cache, 0..blocks);
        cache.close(TIMEOUT);
        let status = Command::new(env::current_exe().expect("the program has a path"))
            .arg(directory.path())
            .arg(blocks.to_string())
            .status();
        assert!(status.is_ok_and(|status| status.success()));
    }
}
