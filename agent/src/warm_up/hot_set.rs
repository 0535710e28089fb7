//! What is hot on one agent, and in a whole group.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, SystemTime},
};

use axum::{extract::State, response::Response};
use datacache_store::{BlockKey, Hot, Label, NameHash};
use futures::{FutureExt, StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::{sync::mpsc, task::spawn_blocking, time::timeout};

use super::batch::{Item, Version};
use crate::{
    Agent,
    read::unix_seconds,
    sharing::{
        HOT, Peer, PeerError,
        serve::{Signed, respond},
    },
};

/// Of one agent, and as runs of adjacent blocks of a whole group.
const MAX_BLOCKS: usize = 1 << 18;
const MAX_ITEMS: usize = 200_000;
const ITEMS_IN_A_FRAME: usize = 2000;
const AGENTS_AT_ONCE: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);
/// An agent may have a label to read from disk for each block.
const ANSWER_LIMIT: Duration = Duration::from_secs(300);

#[derive(Serialize, Deserialize)]
pub struct HotItem {
    /// Greater is hotter. The first part is whether it was read again, or asked for.
    pub rank: (bool, u64),
    pub item: Item,
}

#[derive(Serialize, Deserialize)]
pub struct Ask {
    origin: String,
    max_items: usize,
}

/// This agent's, hottest first. Adjacent blocks of one stripe are one item.
pub async fn own(agent: &Arc<Agent>, with_copies: bool) -> Vec<HotItem> {
    let ((done, mut answers), mut blocks) = (mpsc::unbounded_channel(), Vec::new());
    agent
        .cache
        .blocks
        .hottest(MAX_BLOCKS, move |hot| _ = done.send(hot));
    while let Some(hot) = answers.recv().await {
        blocks.extend(hot.into_iter().filter(|hot| with_copies || !hot.is_copy));
        blocks.sort_unstable_by_key(|hot| std::cmp::Reverse(hot.rank));
        blocks.truncate(MAX_BLOCKS);
    }
    let agent = agent.clone();
    spawn_blocking(move || describe(&agent, blocks))
        .await
        .unwrap_or_default()
}

fn describe(agent: &Agent, mut blocks: Vec<Hot>) -> Vec<HotItem> {
    let (settings, cache, mut labels) = (agent.settings.load_full(), &agent.cache, HashMap::new());
    if !cache.blocks.is_usable() {
        let now = SystemTime::now();
        for (label, key, idle) in cache.pages.blocks().into_iter().take(MAX_BLOCKS) {
            let used = (now - idle)
                .duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default()
                .as_micros() as u64;
            blocks.push(Hot {
                key,
                rank: (true, used),
                written_unix_seconds: unix_seconds(now),
                is_copy: false,
            });
            labels.insert(key.object, (*label).clone());
        }
    }
    blocks.sort_unstable_by_key(|hot| hot.key);
    let (block_bytes, mut items) = (u64::from(settings.block_bytes), Vec::new());
    for of_object in blocks.chunk_by(|a, b| a.key.object == b.key.object) {
        let id = of_object[0].key.object;
        let label = labels.remove(&id).or_else(|| {
            of_object
                .iter()
                .find_map(|hot| cache.blocks.locate(hot.key))?
                .label()
        });
        // Blocks of an earlier origin or block size are of no use.
        let Some(Label {
            name,
            version,
            size,
        }) = label.filter(|label| settings.id_of(label) == id)
        else {
            continue;
        };
        let follows = |a: BlockKey, b: BlockKey| {
            b.block <= a.block + 1 && b.block < settings.stripe_end(a.block)
        };
        items.extend(
            of_object
                .chunk_by(|a, b| follows(a.key, b.key) && a.rank.0 == b.rank.0)
                .map(|run| {
                    let [first, last] = [run[0], run[run.len() - 1]]
                        .map(|hot| u64::from(hot.key.block) * block_bytes);
                    let version = Version::Exact {
                        version: version.clone(),
                        written_unix_seconds: run[0].written_unix_seconds,
                    };
                    let ranges = std::iter::once(first..size.min(last + block_bytes)).collect();
                    let rank = run.iter().map(|hot| hot.rank).max().unwrap_or_default();
                    HotItem {
                        rank,
                        item: Item {
                            name: name.clone(),
                            size,
                            version,
                            ranges,
                            donor: None,
                        },
                    }
                }),
        );
    }
    items.sort_unstable_by_key(|hot| std::cmp::Reverse(hot.rank));
    items
}

pub async fn serve_hot_set(
    State(agent): State<Arc<Agent>>,
    Signed(ask, seal): Signed<Ask>,
) -> Response {
    respond(seal, async move |mut sink| {
        anyhow::ensure!(
            ask.origin == agent.settings.load().origin.identity(),
            "it caches another origin"
        );
        let _turn = agent.warm_ups.ranking.lock().await;
        let mut items = own(&agent, true).await;
        items.truncate(ask.max_items);
        for frame in items.chunks(ITEMS_IN_A_FRAME) {
            sink.json(&frame).await?;
        }
        Ok(())
    })
}

/// Another group's, hottest first, in blocks of `block_bytes`, each block once. It is an error if no agent answers.
pub async fn of_group(
    origin: &str,
    block_bytes: u64,
    number: usize,
    peers: &[Arc<Peer>],
) -> anyhow::Result<Vec<HotItem>> {
    let json = bytes::Bytes::from(serde_json::to_vec(&Ask {
        origin: origin.into(),
        max_items: MAX_ITEMS / peers.len().max(1),
    })?);
    let ask = |member: usize| {
        let (peer, json) = (peers[member].clone(), json.clone());
        let gather = async move {
            let (mut answer, mut items) =
                (peer.post(HOT, json, PATIENCE).await?, Vec::<HotItem>::new());
            while let Some(more) = answer
                .next_json::<Vec<HotItem>>()
                .await?
                .filter(|_| items.len() < MAX_ITEMS)
            {
                items.extend(more.into_iter().map(|hot| HotItem {
                    item: Item {
                        donor: Some((number, member)),
                        ..hot.item
                    },
                    ..hot
                }));
            }
            Ok::<_, PeerError>(items)
        };
        timeout(ANSWER_LIMIT, gather).map(|outcome| anyhow::Ok(outcome??))
    };
    let answers: Vec<_> = stream::iter(0..peers.len())
        .map(ask)
        .buffer_unordered(AGENTS_AT_ONCE)
        .collect()
        .await;
    let (answered, failed): (Vec<_>, Vec<_>) = answers.into_iter().partition(Result::is_ok);
    if let Some(failure) = failed.into_iter().next().filter(|_| answered.is_empty()) {
        return failure;
    }
    let (mut items, mut seen): (Vec<_>, _) = (
        answered.into_iter().flatten().flatten().collect(),
        HashSet::new(),
    );
    items.sort_unstable_by_key(|hot| std::cmp::Reverse(hot.rank));
    items.retain_mut(|HotItem { item, .. }| {
        item.align(block_bytes);
        let (name, starts) = (
            NameHash::of(&item.name),
            item.ranges
                .iter()
                .flat_map(|range| range.clone().step_by(block_bytes as usize)),
        );
        item.ranges = starts
            .filter(|&start| seen.insert((name, start)))
            .map(|start| start..start + 1)
            .collect();
        item.align(block_bytes);
        !item.ranges.is_empty()
    });
    Ok(items)
}
