//! Replays traces through the store's policies, at caches of 10% and 30% of their distinct keys, or
//! of `PERCENTS`.
//!
//! A trace has one key a line, which is any text. A file that ends in `.xz` is read through `xz`.

use std::{collections::HashMap, env, error::Error, fs, path::Path, process::Command};

use datacache_store::{Access, Estimator, Policy, Replay};

/// Returns a trace's keys as numbers, and how many are distinct.
fn read_trace(path: &Path) -> Result<(Vec<u64>, usize), Box<dyn Error>> {
    let bytes = if path.extension().is_some_and(|extension| extension == "xz") {
        let output = Command::new("xz").arg("-dc").arg("--").arg(path).output()?;
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into());
        }
        output.stdout
    } else {
        fs::read(path)?
    };
    let mut numbers = HashMap::new();
    let keys = bytes
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::trim_ascii)
        .filter(|key| !key.is_empty());
    let mut trace = Vec::new();
    for key in keys {
        let next = numbers.len() as u64;
        trace.push(*numbers.entry(key).or_insert(next));
    }
    if trace.is_empty() {
        Err("it holds no keys".into())
    } else {
        Ok((trace, numbers.len()))
    }
}

fn accesses(trace: &[u64]) -> impl Iterator<Item = Access> {
    trace
        .iter()
        .enumerate()
        .map(|(number, &key)| Access::traced(number, key))
}

fn miss_ratio(trace: &[u64], policy: Policy, blocks: u64) -> f64 {
    let mut cache = Replay::new(policy, blocks);
    let misses = accesses(trace).filter(|&access| !cache.is_hit(access));
    misses.count() as f64 / trace.len() as f64
}

/// Measures the largest error, in percentage points, of the estimates for half, once, twice and
/// four times `blocks`.
fn worst_estimate(trace: &[u64], blocks: u64) -> f64 {
    let estimator = Estimator::default();
    estimator.follow(Policy::Adaptive, blocks, 1);
    for access in accesses(trace) {
        estimator.note(access.key, 1, || access);
    }
    let (read, missed) = estimator.bytes();
    let mut worst = 0.0f64;
    for (halves, missed) in [1, 2, 4, 8].into_iter().zip(missed) {
        let estimated = missed as f64 / read as f64;
        let real = miss_ratio(trace, Policy::Adaptive, blocks * halves / 2);
        worst = worst.max((estimated - real).abs());
    }
    worst * 100.0
}

fn main() -> Result<(), Box<dyn Error>> {
    let paths: Vec<_> = env::args_os().skip(1).collect();
    if paths.is_empty() {
        return Err("name one or more trace files".into());
    }
    let percents = env::var("PERCENTS").unwrap_or("10 30".into());
    let percents: Vec<usize> = percents
        .split_whitespace()
        .map(str::parse)
        .collect::<Result<_, _>>()?;
    println!("| Trace | Blocks | LRU | SLRU | Adaptive | Worst estimate, points |");
    println!("|---|---|---|---|---|---|");
    let mut logarithms = [0.0; 3];
    for path in paths.iter().map(Path::new) {
        let (trace, distinct) =
            read_trace(path).map_err(|error| format!("{}: {error}", path.display()))?;
        for blocks in percents
            .iter()
            .map(|percent| (distinct * percent / 100) as u64)
        {
            let ratios = [Policy::Lru, Policy::Slru, Policy::Adaptive]
                .map(|policy| miss_ratio(&trace, policy, blocks));
            let name = path.file_prefix().unwrap_or_default().display();
            let [lru, slru, adaptive] = ratios;
            println!(
                "| {name} | {blocks} | {lru:.4} | {slru:.4} | {adaptive:.4} | {:.1} |",
                worst_estimate(&trace, blocks)
            );
            for (sum, ratio) in logarithms.iter_mut().zip(ratios) {
                *sum += (ratio / lru).ln();
            }
        }
    }
    let [lru, slru, adaptive] =
        logarithms.map(|sum| (sum / (paths.len() * percents.len()) as f64).exp());
    println!(
        "| Misses relative to LRU, geometric mean | | {lru:.3} | {slru:.3} | {adaptive:.3} | |"
    );
    Ok(())
}
