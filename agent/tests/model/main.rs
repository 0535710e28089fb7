//! Concurrent reads, writes through and behind the agent, listings, clearings, resizes, restarts,
//! and disk and origin faults, all checked against a model that knows every version.
//!
//! A read may fail only if the origin failed for its key meanwhile, or if the version that it was
//! sending has been replaced. Nothing that happens to a disk excuses a failure.
//!
//! A seed fixes what each actor does, and how their steps interleave is up to the scheduler.
//! `SEEDS=100` runs more than the usual three.

mod node;
mod origin;

use std::{
    collections::BTreeMap,
    env, fs, io,
    net::SocketAddr,
    os::unix::fs::FileExt,
    panic::AssertUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use axum::serve::ListenerExt;
use datacache_store::{FaultHook, Operation};
use fastrand::Rng;
use futures::FutureExt;
use http_body_util::BodyExt;
use node::{MAX_STALENESS, Node};
use origin::{KEYS, MAX_SIZE, Origin, content, version_in};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::{net::TcpListener, sync::RwLock, task::JoinSet};

const ACTORS: u64 = 8;
const STEPS: usize = 400;

struct World {
    origin: Arc<Origin>,
    origin_address: SocketAddr,
    node: RwLock<Node>,
    disk: TempDir,
    faults: FaultHook,
    /// For each key, the newest version that a write or a listing through the agent has shown.
    promised: [AtomicUsize; KEYS],
    /// For each key, the newest version that a write through the agent has made.
    written: [AtomicUsize; KEYS],
    outcomes: Mutex<BTreeMap<String, usize>>,
}

impl World {
    async fn start(random: &mut Rng, faults: FaultHook) -> Self {
        let origin = Origin::new(random.u64(..));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin_address = listener.local_addr().unwrap();
        let disk = tempfile::tempdir().unwrap();
        let listener = listener.tap_io(|socket| socket.set_nodelay(true).unwrap());
        tokio::spawn(axum::serve(listener, origin.router()).into_future());
        let node = Node::start(
            &node::manifest(origin_address, disk.path(), random),
            faults.clone(),
        )
        .await
        .into();
        Self {
            origin,
            origin_address,
            node,
            disk,
            faults,
            promised: Default::default(),
            written: Default::default(),
            outcomes: Mutex::default(),
        }
    }

    /// Starts a world with no page cache, and with room on the disks for everything.
    async fn start_on_disks(random: &mut Rng, faults: FaultHook) -> Self {
        let world = Self::start(random, faults).await;
        let mut manifest = node::manifest(world.origin_address, world.disk.path(), random);
        let spec = &mut manifest.cache.spec;
        spec.page_cache.enabled = false;
        spec.block_cache.enabled = true;
        for disk in &mut spec.block_cache.disks {
            disk.size = "64Mi".parse().unwrap();
        }
        world.node.read().await.agent.reload(&manifest).unwrap();
        world
    }

    async fn step(&self, random: &mut Rng) {
        let key = random.usize(..KEYS);
        match random.u32(..1000) {
            ..40 => self.write(key, random.u8(..6) > 0).await,
            40..55 => {
                self.origin.write(key, random.u8(..6) > 0);
            }
            55..75 => self.list().await,
            75..85 => self.damage_a_disk(random),
            85..90 => {
                let manifest = node::manifest(self.origin_address, self.disk.path(), random);
                // Reloads come from one task in the real agent.
                self.node.write().await.agent.reload(&manifest).unwrap();
            }
            90..93 => {
                let mut node = self.node.write().await;
                node.stop().await;
                *node = Node::start(
                    &node::manifest(self.origin_address, self.disk.path(), random),
                    self.faults.clone(),
                )
                .await;
            }
            93..98 => {
                let prefix = if random.bool() {
                    format!("&prefix=s3://lake/{key}")
                } else {
                    String::new()
                };
                self.node
                    .read()
                    .await
                    .ask_admin(&format!(
                        "/api/file_cache?op=clear&sync={}{prefix}",
                        random.bool()
                    ))
                    .await;
            }
            _ => {
                let outcome = self.read(key, random).await;
                *self.outcomes.lock().entry(outcome).or_default() += 1;
            }
        }
    }

    async fn write(&self, key: usize, exists: bool) {
        let node = self.node.read().await;
        let answer = node
            .send(
                if exists { "PUT" } else { "DELETE" },
                &format!("/lake/{key}"),
                None,
            )
            .await;
        if let Some(answer) = answer.filter(|answer| answer.status().is_success()) {
            self.promised[key].fetch_max(version_in(answer.headers()), SeqCst);
            self.written[key].fetch_max(version_in(answer.headers()), SeqCst);
        }
    }

    async fn list(&self) {
        let node = self.node.read().await;
        let due = self.written.each_ref().map(|version| version.load(SeqCst));
        let Some(answer) = node
            .send("GET", "/lake", None)
            .await
            .filter(|it| it.status() == 200)
        else {
            return;
        };
        let xml = String::from_utf8(answer.collect().await.unwrap().to_bytes().into()).unwrap();
        let shown = xml
            .split_once("<Versions>")
            .unwrap()
            .1
            .split_once('<')
            .unwrap()
            .0
            .split(',');
        for (key, version) in shown.map(|version| version.parse().unwrap()).enumerate() {
            assert!(
                version >= due[key],
                "key {key}: version {version} was listed after {} was written",
                due[key]
            );
            self.promised[key].fetch_max(version, SeqCst);
        }
    }

    fn damage_a_disk(&self, random: &mut Rng) {
        let disk = random.choice(["a", "b"]).unwrap();
        let file = random.choice(["segment-00000", "catalog"]).unwrap();
        if let Ok(file) = fs::File::options().write(true).open(
            self.disk
                .path()
                .join(disk)
                .join("default_model/node")
                .join(file),
        ) {
            let offset = random.u64(..=file.metadata().unwrap().len());
            if random.u8(..8) == 0 {
                file.set_len(offset)
            } else {
                file.write_all_at(b"damage", offset)
            }
            .unwrap();
        }
    }

    /// Reads a range, checks the answer, and names the outcome.
    async fn read(&self, key: usize, random: &mut Rng) -> String {
        let start = if random.bool() {
            0
        } else {
            random.usize(..MAX_SIZE / 2)
        };
        let end = start
            + if random.bool() {
                random.usize(1..5000)
            } else {
                random.usize(1..MAX_SIZE)
            };
        let node = self.node.read().await;
        let aged = self.origin.versions[key]
            .lock()
            .iter()
            .rposition(|version| version.written_at + MAX_STALENESS < Instant::now());
        let oldest_allowed = self.promised[key].load(SeqCst).max(aged.unwrap_or(0));
        let any_allowed = |explains: &dyn Fn(usize, bool) -> bool| {
            self.origin.versions[key]
                .lock()
                .iter()
                .enumerate()
                .skip(oldest_allowed)
                .any(|(number, v)| explains(number, v.exists))
        };

        let faults_before = self.origin.faults(key);
        // `version` is the one that was being sent, or the oldest that it can have been.
        let broken = |version: usize, how: &str| {
            let (current, _) = self.origin.current(key);
            if current > version {
                return "replaced".to_owned();
            }
            assert!(
                self.origin.faults(key) > faults_before,
                "key {key}: {how}, though the origin was well and version {version} is current"
            );
            "origin failed".to_owned()
        };

        let range = format!("bytes={start}-{}", end - 1);
        let Some(answer) = node.send("GET", &format!("/lake/{key}"), Some(range)).await else {
            return broken(oldest_allowed, "the connection broke");
        };
        let (head, mut body) = answer.into_parts();
        match head.status.as_u16() {
            206 => {}
            404 if any_allowed(&|_, exists| !exists) => return "absent".into(),
            416 if any_allowed(&|version, exists| {
                exists && content(key, version).len() <= start
            }) =>
            {
                return "absent".into();
            }
            503 if self.origin.faults(key) > faults_before => return "origin failed".into(),
            status => panic!("key {key}: no version from {oldest_allowed} on explains {status}"),
        }
        let version = version_in(&head.headers);
        assert!(
            version >= oldest_allowed,
            "key {key}: version {version} was served after {oldest_allowed} was due"
        );
        let data = content(key, version);
        let mut expected = &data[start..end.min(data.len())];
        while let Some(frame) = body.frame().await {
            let Ok(frame) = frame else {
                return broken(version, "the body broke off");
            };
            expected = expected
                .strip_prefix(&frame.into_data().unwrap()[..])
                .expect("a wrong byte was served");
            if random.u8(..50) == 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
        assert!(expected.is_empty(), "a short body passed for a whole one");
        head.headers["x-datacache"].to_str().unwrap().to_owned()
    }
}

async fn run(seed: u64) -> BTreeMap<String, usize> {
    let mut random = Rng::with_seed(seed);
    let dice = Mutex::new(random.fork());
    let faults = move |_| {
        if dice.lock().u32(..1500) == 0 {
            Err(io::Error::other("injected"))
        } else {
            Ok(())
        }
    };
    let world = Arc::new(World::start(&mut random, Arc::new(faults)).await);
    let actor = |_| {
        let world = world.clone();
        let mut random = random.fork();
        async move {
            for _ in 0..STEPS {
                world.step(&mut random).await;
            }
        }
    };
    (0..ACTORS)
        .map(actor)
        .collect::<JoinSet<()>>()
        .join_all()
        .await;
    world.node.write().await.stop().await;
    world.outcomes.lock().clone()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn every_answer_is_one_allowed_version_of_the_object() {
    let mut total = BTreeMap::<String, usize>::new();
    for seed in 0..env::var("SEEDS").map_or(3, |seeds| seeds.parse().unwrap()) {
        println!("seed {seed}");
        for (outcome, count) in run(seed).await {
            *total.entry(outcome).or_default() += count;
        }
    }
    println!("{total:?}");
    let reads: usize = total.values().sum();
    assert!(
        ["memory", "disk", "origin"]
            .iter()
            .all(|&source| total[source] > reads / 50),
        "a tier was hardly tested"
    );
}

#[tokio::test]
async fn hits_go_to_the_origin_while_a_disk_is_slow_and_return_to_it_afterwards() {
    let slow = Arc::new(AtomicBool::new(false));
    let mut random = Rng::with_seed(1);
    let switch = slow.clone();
    let delay = move |operation| {
        thread::sleep(Duration::from_millis(
            if operation == Operation::Read && switch.load(SeqCst) {
                300
            } else {
                0
            },
        ));
        Ok(())
    };
    let world = World::start_on_disks(&mut random, Arc::new(delay)).await;
    let diverted = async || {
        let metrics = world.node.read().await.ask_admin("/metrics").await;
        metrics
            .lines()
            .find_map(|line| {
                line.strip_prefix("datacache_diverted_reads_total ")?
                    .parse::<u32>()
                    .ok()
            })
            .unwrap()
    };
    let check = async {
        slow.store(true, SeqCst);
        while diverted().await < 20 {
            world.read(0, &mut random).await;
        }
        slow.store(false, SeqCst);
        let mut hits_in_a_row = 0;
        while hits_in_a_row < 10 {
            hits_in_a_row = if world.read(0, &mut random).await == "origin" {
                0
            } else {
                hits_in_a_row + 1
            };
        }
    };
    tokio::time::timeout(Duration::from_secs(120), check)
        .await
        .unwrap();
}

#[tokio::test]
async fn reads_go_on_while_the_disks_hang_and_use_them_again_afterwards() {
    let hung = Arc::new(AtomicBool::new(false));
    let mut random = Rng::with_seed(1);
    let switch = hung.clone();
    let world = World::start_on_disks(
        &mut random,
        Arc::new(move |_| {
            while switch.load(SeqCst) {
                thread::sleep(Duration::from_millis(10));
            }
            Ok(())
        }),
    )
    .await;

    let until_a_disk_hit = async |random: &mut Rng| while world.read(0, random).await != "disk" {};
    let check = async {
        until_a_disk_hit(&mut random).await;
        hung.store(true, SeqCst);
        for key in (0..KEYS).cycle().take(30) {
            let outcome = world.read(key, &mut random).await;
            assert!(outcome == "origin" || outcome == "absent", "{outcome}");
        }
        hung.store(false, SeqCst);
        until_a_disk_hit(&mut random).await;
    };
    let outcome = AssertUnwindSafe(tokio::time::timeout(Duration::from_secs(120), check))
        .catch_unwind()
        .await;
    // The runtime waits for its blocked threads when it ends.
    hung.store(false, SeqCst);
    outcome.unwrap().unwrap();
}
