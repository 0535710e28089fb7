//! Counts or loads this node's part of a batch.
//!
//! Invariant: a block is counted as cached or loaded only when a lookup has just found it.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, ensure};
use datacache_crds::{Populate, admin::Group, parse_peers};
use datacache_store::{Label, NameHash, ObjectId, Queue, Revision};
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use tokio::{sync::OnceCell, task::spawn_blocking, time::timeout};

use super::{
    batch::{Item, Manner, Order, Tally, Version},
    pacer::Pacer,
    room,
};
use crate::{
    Agent,
    admission::{Role, Terms, Warming},
    config::Settings,
    read::{FetchError, Fill, Object, own, plan::unquoted, unix_seconds},
    sharing::{
        Link, Peer,
        ownership::{Seat, Stripe},
    },
    target::Target,
};

const LABELS_AT_ONCE: usize = 16;
const RUNS_AT_ONCE: usize = 64;
const LABEL_LIMIT: Duration = Duration::from_secs(3);

struct Worker<'a> {
    agent: &'a Arc<Agent>,
    settings: Arc<Settings>,
    manner: &'a Manner,
    seats: Vec<Seat>,
    donors: Vec<Vec<Arc<Peer>>>,
    pacer: Pacer,
    tally: &'a Mutex<Tally>,
}

/// An item, and its object once that is known. `None` there means that it has vanished.
struct Task {
    number: usize,
    item: Item,
    object: OnceCell<Option<Arc<Object>>>,
}

/// The agents of a group, or of this agent's own if it has no key.
pub fn peers_of(agent: &Agent, group: &Group) -> anyhow::Result<Vec<Arc<Peer>>> {
    let link = match &*group.key {
        "" => agent
            .sharing
            .group()
            .link
            .clone()
            .context("this agent has no admin token")?,
        key => Arc::new(Link::new(
            key.into(),
            group.certificate.clone().map(String::into_bytes),
        )?),
    };
    Ok(parse_peers(group.peers.as_bytes())?
        .into_iter()
        .map(|member| Peer::new(member, link.clone()))
        .collect())
}

/// `tally` shows the progress, and at the end the result.
pub async fn work(
    agent: &Arc<Agent>,
    Order {
        manner,
        items,
        skip,
    }: &Order,
    tally: &Mutex<Tally>,
) -> anyhow::Result<()> {
    let settings = agent.settings.load_full();
    ensure!(
        settings.block_bytes == manner.block_bytes,
        "its block size has changed"
    );
    let worker = Worker {
        agent,
        settings,
        manner,
        seats: manner.members.iter().map(|name| Seat::of(name)).collect(),
        donors: manner
            .donors
            .iter()
            .map(|group| peers_of(agent, group))
            .collect::<Result<_, _>>()?,
        pacer: Pacer::new(agent, manner.bytes_per_second),
        tally,
    };
    worker.note_room();
    let packed = items.clone();
    let tasks = spawn_blocking(move || packed.items())
        .await??
        .into_iter()
        .enumerate()
        .filter(|(number, _)| !skip.contains(number));
    let surveyed = stream::iter(tasks).map(|(number, item)| {
        worker.survey(Task {
            number,
            item,
            object: OnceCell::new(),
        })
    });
    let runs = surveyed.buffered(LABELS_AT_ONCE).flat_map(stream::iter);
    runs.for_each_concurrent(RUNS_AT_ONCE, |(task, blocks)| worker.load(task, blocks))
        .boxed()
        .await;
    tally.lock().is_done = true;
    Ok(())
}

impl Worker<'_> {
    fn note_room(&self) {
        let (cache, mut tally) = (&self.agent.cache, self.tally.lock());
        let disks: Vec<_> = cache
            .blocks
            .stats()
            .into_iter()
            .filter(|disk| disk.capacity_bytes > 0)
            .collect();
        let held = Queue::ALL.map(|queue| {
            disks
                .iter()
                .map(|disk| disk.queue_bytes[queue as usize])
                .sum()
        });
        tally.ttl_bytes = held[Queue::Ttl as usize];
        tally.room_bytes = match cache.blocks.capacity() {
            0 => room::in_memory(cache.pages.capacity()),
            capacity => room::on_disks(
                &self.settings.cache.spec.block_cache,
                capacity,
                held,
                self.manner.ttl_seconds.is_some(),
            ),
        };
    }

    /// Counts this node's blocks of an item, and returns the runs to load.
    async fn survey(&self, task: Task) -> Vec<(Arc<Task>, Range<u32>)> {
        // Most items need no I/O, and must not keep the runtime from the clients.
        tokio::task::consume_budget().await;
        let (item, name, block_bytes) = (
            &task.item,
            NameHash::of(&task.item.name),
            u64::from(self.settings.block_bytes),
        );
        let (me, stripe_blocks) = (self.agent.sharing.group().me, self.settings.stripe_blocks());
        let is_ours = |block: &u32| {
            Stripe::new(name, block / stripe_blocks)
                .owner(&self.seats)
                .is_none_or(|at| self.seats[at] == me)
        };
        let blocks = item.ranges.iter().flat_map(|range| {
            (range.start / block_bytes) as u32..range.end.div_ceil(block_bytes) as u32
        });
        let ours: Vec<_> = blocks.filter(is_ours).collect();
        let id = if ours.is_empty() {
            None
        } else {
            self.cached_version(item, name).await
        };
        let (cached, missing): (Vec<_>, Vec<_>) = ours
            .iter()
            .partition(|&&block| id.is_some_and(|id| self.holds(item, id, block)));
        {
            let (mut tally, bytes) = (self.tally.lock(), self.bytes_of(item, ours.iter().copied()));
            // A record also has a label, padding, a row and its trailers.
            tally.cost_bytes +=
                bytes + bytes / 2048 + ours.len() as u64 * (item.name.len() as u64 + 300);
            (tally.bytes, tally.cached_bytes) = (
                tally.bytes + bytes,
                tally.cached_bytes + self.bytes_of(item, cached.iter().copied()),
            );
        }
        if !self.manner.loads {
            return Vec::new();
        }
        if let Some(id) = id.filter(|_| self.manner.is_wanted && !cached.is_empty()) {
            let revision = Revision::Wanted {
                pinned_until_unix_seconds: self.pinned_until(),
            };
            self.agent
                .cache
                .revise(
                    cached.iter().map(|&block| id.block(block)).collect(),
                    revision,
                )
                .await;
        }
        let task = Arc::new(task);
        let runs =
            missing.chunk_by(|&before, &block| block == before + 1 && block % stripe_blocks != 0);
        runs.map(|run| (task.clone(), run[0]..run[0] + run.len() as u32))
            .collect()
    }

    /// The version of the item that this node has blocks of, found without the origin.
    async fn cached_version(&self, item: &Item, name: NameHash) -> Option<ObjectId> {
        let (cache, id_of) = (&self.agent.cache, |label: &Label| {
            self.settings.id_of(label)
        });
        let as_named = |version| {
            id_of(&Label {
                name: item.name.clone(),
                version,
                size: item.size,
            })
        };
        let label = match (&item.version, cache.blocks.locate_any(name)) {
            (Version::Exact { version, .. }, _) => return Some(as_named(version.clone())),
            (Version::ETag(etag), Some(any)) if any.key().object == as_named(etag.clone()) => {
                return Some(any.key().object);
            }
            (_, Some(any)) => timeout(LABEL_LIMIT, spawn_blocking(move || any.label()))
                .await
                .ok()?
                .ok()?,
            (_, None) if cache.blocks.is_usable() => None,
            (_, None) => cache
                .pages
                .pages_of(name)
                .into_iter()
                .map(|(label, ..)| (*label).clone())
                .find(|label| matches(item, label)),
        };
        label
            .filter(|label| matches(item, label))
            .map(|label| id_of(&label))
    }

    fn holds(&self, item: &Item, id: ObjectId, block: u32) -> bool {
        let (cache, key) = (&self.agent.cache, id.block(block));
        cache.blocks.locate(key).is_some()
            || !cache.blocks.is_usable()
                && cache
                    .pages
                    .contains(key, 0..self.bytes_of(item, [block]) as u32)
    }

    fn bytes_of(&self, item: &Item, blocks: impl IntoIterator<Item = u32>) -> u64 {
        let block_bytes = u64::from(self.settings.block_bytes);
        blocks
            .into_iter()
            .map(|block| {
                item.size
                    .saturating_sub(u64::from(block) * block_bytes)
                    .min(block_bytes)
            })
            .sum()
    }

    fn pinned_until(&self) -> u32 {
        self.manner.ttl_seconds.map_or(0, |ttl| {
            unix_seconds(SystemTime::now()).saturating_add(ttl.min(u32::MAX.into()) as u32)
        })
    }

    async fn load(&self, task: Arc<Task>, blocks: Range<u32>) {
        let outcome = self.try_load(&task, blocks).await;
        let mut tally = self.tally.lock();
        match outcome {
            Ok(bytes) => {
                tally.loaded_bytes += bytes;
                self.agent.metrics.warmed_bytes.inc_by(bytes);
            }
            Err(FetchError::Changed) => _ = tally.vanished.insert(task.number),
            Err(error) => tally.error = Some(format!("s3://{}: {error}", task.item.name)),
        }
    }

    async fn try_load(
        &self,
        Task {
            number,
            item,
            object,
        }: &Task,
        blocks: Range<u32>,
    ) -> Result<u64, FetchError> {
        if self.tally.lock().vanished.contains(number) {
            return Ok(0);
        }
        let (agent, settings, bytes) = (
            self.agent,
            &self.settings,
            self.bytes_of(item, blocks.clone()),
        );
        let [permit, _held] = self
            .pacer
            .admit(agent, bytes)
            .await
            .ok_or(FetchError::Absent)?;
        let (start, mut body) = (
            u64::from(blocks.start) * u64::from(settings.block_bytes),
            None,
        );
        let wanted = start..start + bytes;
        let find = async || {
            if let Version::Exact {
                version,
                written_unix_seconds,
            } = &item.version
            {
                let label = Label {
                    name: item.name.clone(),
                    version: version.clone(),
                    size: item.size,
                };
                return Ok(Object::of_label(settings, label, *written_unix_seconds).map(Arc::new));
            }
            // One request learns the version and brings the bytes, unless a peer may have them.
            let is_alone = agent.group(settings).is_none_or(|group| {
                !self.seats.is_empty() && !group.is_changing(settings.previous_owner_for())
            });
            let target = Target::named(&item.name).ok_or(FetchError::Changed)?;
            let found = own::open(agent, settings, &target, is_alone.then_some(&wanted)).await?;
            let found = found.filter(|(object, _)| matches(item, &object.label));
            Ok::<_, FetchError>(found.map(|(object, answer)| (body = answer, object).1))
        };
        let object = object
            .get_or_try_init(find)
            .await?
            .clone()
            .ok_or(FetchError::Changed)?;
        let warming = Warming {
            is_owner: !self.seats.is_empty(),
            is_wanted: self.manner.is_wanted,
            pinned_until_unix_seconds: self.pinned_until(),
            donor: item
                .donor
                .and_then(|(group, member)| self.donors.get(group)?.get(member))
                .cloned(),
            is_donor_only: self.manner.is_donor_only,
        };
        let (id, terms) = (
            object.id,
            Terms {
                role: Role::WarmUp(warming.into()),
                populate: Populate::Always,
                ..Terms::default()
            },
        );
        Fill {
            agent: agent.clone(),
            settings: settings.clone(),
            terms,
            object,
            wanted,
        }
        .load(blocks.clone(), permit, body)
        .await?;
        Ok(self.bytes_of(item, blocks.filter(|&block| self.holds(item, id, block))))
    }
}

fn matches(item: &Item, label: &Label) -> bool {
    label.size == item.size
        && match &item.version {
            Version::Any => true,
            Version::ETag(etag) => unquoted(label.etag().as_bytes()) == unquoted(etag.as_bytes()),
            Version::Exact { version, .. } => *version == label.version,
        }
}
