//! What is hot on one agent, and in a whole group.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use datacache_store::{BlockKey, Hot, Label, NameHash, ObjectId};
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{MutexGuard, mpsc},
    task::spawn_blocking,
    time::timeout,
};

use super::{
    PEER_TIMEOUT, Transfers,
    batch::{Item, Version},
};
use crate::{
    cache::Cache,
    clock::{unix_micros, unix_seconds},
    peers::{Group, MemberId, Peer, Stripe, wire::HOT_SET_PATH},
    settings::Settings,
};

/// This limits the hot set of one agent.
const MAX_BLOCKS: usize = 1 << 18;
/// This limits the hot set of a whole group, in runs of adjacent blocks.
const MAX_ITEMS: usize = 200_000;
/// A batch is small enough that the hottest blocks are done first.
const ITEMS_IN_A_BATCH: usize = 256;
const AGENTS_AT_ONCE: usize = 16;
/// An agent may have a label to read from disk for each block.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(300);

/// A run of blocks, and how hot it is.
#[derive(Serialize, Deserialize)]
pub struct HotItem {
    /// Greater is hotter. The first part is whether it was read again or asked for by a warm-up,
    /// and the second is when it was last used.
    pub rank: (bool, u64),
    pub item: Item,
}

impl HotItem {
    pub fn is_wanted(&self) -> bool {
        self.rank.0
    }
}

/// Asks an agent for its hottest items.
#[derive(Serialize, Deserialize)]
pub struct HotSetRequest {
    /// The identity of the origin that the asker caches.
    pub origin: String,
    pub max_items: usize,
    /// Asks only for the blocks that this member owns. An older agent answers with all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
}

/// Which of its blocks an agent puts in a hot set.
#[derive(Clone, Copy)]
pub enum Selection {
    All,
    /// All but its copies of other nodes' blocks.
    NoCopies,
    OwnedBy(MemberId),
}

impl Selection {
    fn has(self, hot: &Hot, settings: &Settings, group: &Group) -> bool {
        match self {
            Self::All => true,
            Self::NoCopies => !hot.is_copy,
            Self::OwnedBy(member) => {
                let owner = group.owner(stripe_of(hot.key, settings));
                owner.is_some_and(|owner| owner.id == member)
            }
        }
    }
}

fn stripe_of(key: BlockKey, settings: &Settings) -> Stripe {
    Stripe::new(key.object.name, key.block / settings.stripe_blocks())
}

/// Cuts a hot set into batches, each of which is all wanted or not at all.
pub fn batches(hot: &[HotItem]) -> Vec<&[HotItem]> {
    let tiers = hot.chunk_by(|one, next| one.is_wanted() == next.is_wanted());
    tiers
        .flat_map(|tier| tier.chunks(ITEMS_IN_A_BATCH))
        .collect()
}

impl Transfers {
    /// Waits until no other agent is being given the hot set, which takes much memory.
    pub async fn await_ranking_turn(&self) -> MutexGuard<'_, ()> {
        self.ranking.lock().await
    }

    /// Returns this agent's hot set, hottest first. Adjacent blocks of one stripe are one item.
    pub async fn own_hot_set(&self, selection: Selection) -> Vec<HotItem> {
        let mut blocks = self.hot_blocks(selection).await;
        let cache = self.path.cache.clone();
        let settings = self.settings.load_full();
        let group = Arc::clone(&self.path.peers.group());
        let naming = spawn_blocking(move || {
            let mut labels = HashMap::new();
            for (hot, label) in only_in_memory(&cache, &settings, &group) {
                if selection.has(&hot, &settings, &group) {
                    labels.insert(hot.key.object, Label::clone(&label));
                    blocks.push(hot);
                }
            }
            name_blocks(&cache, &settings, blocks, labels)
        });
        naming.await.unwrap_or_default()
    }

    /// Returns the hottest blocks on this agent's disks.
    pub(super) async fn hot_blocks(&self, selection: Selection) -> Vec<Hot> {
        let group = Arc::clone(&self.path.peers.group());
        let settings = self.settings.load_full();
        let is_selected = |hot: &Hot| selection.has(hot, &settings, &group);
        let (sender, mut answers) = mpsc::unbounded_channel();
        self.path.cache.blocks.hottest(MAX_BLOCKS, move |hot| {
            let _ = sender.send(hot);
        });
        let mut blocks = Vec::new();
        while let Some(of_disk) = answers.recv().await {
            blocks.extend(of_disk.into_iter().filter(is_selected));
            blocks.sort_unstable_by_key(|hot| Reverse(hot.rank));
            blocks.truncate(MAX_BLOCKS);
        }
        blocks
    }
}

/// Turns blocks into items, which takes from the disks the labels that `labels` lacks.
fn name_blocks(
    cache: &Cache,
    settings: &Settings,
    mut blocks: Vec<Hot>,
    mut labels: HashMap<ObjectId, Label>,
) -> Vec<HotItem> {
    blocks.sort_unstable_by_key(|hot| hot.key);
    let is_same_run = |one: &Hot, next: &Hot| {
        next.key.block <= one.key.block + 1
            && next.key.block < settings.stripe_end(one.key.block)
            && one.rank.0 == next.rank.0
    };
    let mut items = Vec::new();
    for of_object in blocks.chunk_by(|one, next| one.key.object == next.key.object) {
        let id = of_object[0].key.object;
        let from_disk = || {
            of_object
                .iter()
                .find_map(|hot| cache.blocks.locate(hot.key))?
                .label()
        };
        let Some(label) = labels.remove(&id).or_else(from_disk) else {
            continue;
        };
        // Blocks of an earlier origin or block size are of no use.
        if settings.id_of(&label) != id {
            continue;
        }
        for run in of_object.chunk_by(is_same_run) {
            items.push(item_of(run, &label, settings.block_bytes.into()));
        }
    }
    items.sort_unstable_by_key(|hot| Reverse(hot.rank));
    items
}

/// Returns the blocks that the page cache holds and no disk does. Beside a disk, only whole blocks
/// count, since a taker asks for no less.
fn only_in_memory(cache: &Cache, settings: &Settings, group: &Group) -> Vec<(Hot, Arc<Label>)> {
    let now = SystemTime::now();
    let has_disk = cache.blocks.is_usable();
    let block_bytes = u64::from(settings.block_bytes);
    let mut blocks = Vec::new();
    for (label, key, idle) in cache.pages.blocks().into_iter().take(MAX_BLOCKS) {
        let rest = label
            .size
            .saturating_sub(u64::from(key.block) * block_bytes);
        let whole = 0..rest.min(block_bytes) as u32;
        if has_disk && (cache.blocks.locate(key).is_some() || !cache.pages.contains(key, whole)) {
            continue;
        }
        let hot = Hot {
            key,
            rank: (true, unix_micros(now - idle)),
            written_unix_seconds: unix_seconds(now),
            is_copy: group.yields(stripe_of(key, settings)),
        };
        blocks.push((hot, label));
    }
    blocks
}

fn item_of(run: &[Hot], label: &Label, block_bytes: u64) -> HotItem {
    let start = u64::from(run[0].key.block) * block_bytes;
    let end = (u64::from(run[run.len() - 1].key.block) + 1) * block_bytes;
    let version = Version::Exact {
        version: label.version.clone(),
        written_unix_seconds: run[0].written_unix_seconds,
    };
    HotItem {
        rank: run.iter().map(|hot| hot.rank).max().unwrap_or_default(),
        item: Item::new(
            label.name.clone(),
            label.size,
            version,
            start..end.min(label.size),
        ),
    }
}

/// Returns a group's hot set, hottest first, with each block once, or only the part that `owner`
/// owns. `position` is that group's among a batch's donors. It is an error if no agent answers.
pub async fn of_group(
    settings: &Settings,
    position: usize,
    peers: &[Arc<Peer>],
    owner: Option<&str>,
) -> anyhow::Result<Vec<HotItem>> {
    // An owner that asks is one of the group, and has little of its own part.
    let donors = peers.len().saturating_sub(owner.is_some().into());
    let request = HotSetRequest {
        origin: settings.origins.default().identity().into(),
        max_items: MAX_ITEMS / donors.max(1),
        owner: owner.map(Into::into),
    };
    let json = Bytes::from(serde_json::to_vec(&request)?);
    let mut answers = stream::iter(0..peers.len())
        .map(|member| {
            timeout(
                ANSWER_TIMEOUT,
                of_peer(peers[member].clone(), json.clone(), (position, member)),
            )
        })
        .buffer_unordered(AGENTS_AT_ONCE);
    let mut items = None::<Vec<HotItem>>;
    let mut first_error = None;
    while let Some(answer) = answers.next().await {
        match answer.map_err(anyhow::Error::from).flatten() {
            Ok(more) => items.get_or_insert_default().extend(more),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    if items.is_none()
        && let Some(error) = first_error
    {
        return Err(error);
    }
    let mut items = items.unwrap_or_default();
    items.sort_unstable_by_key(|hot| Reverse(hot.rank));
    drop_repeated_blocks(&mut items, settings.block_bytes.into());
    Ok(items)
}

async fn of_peer(
    peer: Arc<Peer>,
    json: Bytes,
    donor: (usize, usize),
) -> anyhow::Result<Vec<HotItem>> {
    let mut answer = peer.post(HOT_SET_PATH, json, PEER_TIMEOUT).await?;
    let mut items = Vec::new();
    while let Some(more) = answer.next_json::<Vec<HotItem>>().await?
        && items.len() < MAX_ITEMS
    {
        items.extend(more);
    }
    for hot in &mut items {
        hot.item.donor = Some(donor);
    }
    Ok(items)
}

/// Cuts the items into this node's blocks, and leaves each block only in the first item that has
/// it.
fn drop_repeated_blocks(items: &mut Vec<HotItem>, block_bytes: u64) {
    let mut seen = HashSet::new();
    items.retain_mut(|HotItem { item, .. }| {
        item.align(block_bytes);
        let name = NameHash::of(&item.name);
        item.ranges = item
            .ranges
            .iter()
            .flat_map(|range| range.clone().step_by(block_bytes as usize))
            .filter(|&start| seen.insert((name, start)))
            .map(|start| start..start + 1)
            .collect();
        item.align(block_bytes);
        !item.ranges.is_empty()
    });
}
