//! `GET /api/explain`: whether this node holds an object, and why. It does not ask the origin, and counts as no use.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use axum::{
    Json,
    extract::{Query, State},
};
use datacache_crds::{
    Populate,
    admin::{CachedRange, Explanation, Rule},
};
use datacache_store::{Holding, Label, NameHash, Queue};
use http::StatusCode;
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use serde::Deserialize;
use tokio::{sync::mpsc, time::timeout};

use super::{Refusal, parse_url};
use crate::{
    Agent,
    admission::{Terms, layout},
    sharing::ownership::Stripe,
};

const MAX_RANGES: usize = 1000;
/// Of 64 GiB.
const MAX_STRIPES: u64 = 1 << 14;
const DISK_LIMIT: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
pub struct Parameters {
    url: String,
}

pub async fn explain(
    State(agent): State<Arc<Agent>>,
    Query(Parameters { url }): Query<Parameters>,
) -> Result<Json<Explanation>, Refusal> {
    let (target, settings) = (parse_url("url", &url)?, agent.settings.load_full());
    if target.key().is_empty() {
        return Err((
            StatusCode::BAD_REQUEST,
            format!("url: {url:?} names no object\n"),
        ));
    }
    let (name, block_bytes) = (
        NameHash::of(target.current_name()),
        u64::from(settings.block_bytes),
    );
    let late = |_| {
        (
            StatusCode::GATEWAY_TIMEOUT,
            format!("a disk did not answer within {} s\n", DISK_LIMIT.as_secs()),
        )
    };
    let (holdings, pages) = (
        timeout(DISK_LIMIT, holdings(&agent, name))
            .await
            .map_err(late)?,
        agent.cache.pages.pages_of(name),
    );

    // The version is the one that the origin last named, or after a restart or a write the one that is cached.
    let id_of = |label: &Label| settings.id_of(label);
    let known = agent
        .cache
        .objects
        .get(target.current_name(), Instant::now());
    let known = known
        .object
        .filter(|object| known.validated_at.is_some() && object.suits(&settings));
    let held = holdings
        .iter()
        .map(|held| (&held.label, held.id))
        .chain(pages.iter().map(|(label, key, _)| (&**label, key.object)));
    let mut usable = held
        .filter(|&(label, id)| id_of(label) == id)
        .map(|(label, _)| label);
    let label = known
        .as_ref()
        .map(|object| &*object.label)
        .or_else(|| usable.next());
    let (id, size) = (label.map(id_of), label.map_or(0, |label| label.size));

    let current = || holdings.iter().filter(|held| Some(held.id) == id);
    let on_disk = current()
        .flat_map(|held| &held.blocks)
        .map(|&(block, queue)| {
            let start = u64::from(block) * block_bytes;
            CachedRange {
                start,
                end: size.min(start + block_bytes),
                tier: "disk".into(),
                queue: Some(queue.name().into()),
            }
        });
    let in_memory = pages
        .iter()
        .filter(|(_, key, _)| Some(key.object) == id)
        .map(|(_, key, range)| {
            let [start, end] = [range.start, range.end]
                .map(|offset| u64::from(key.block) * block_bytes + u64::from(offset));
            CachedRange {
                start,
                end,
                tier: "memory".into(),
                queue: None,
            }
        });
    let mut ranges = merged(on_disk.chain(in_memory).collect());
    let untiered = ranges.iter().map(|range| CachedRange {
        start: range.start,
        end: range.end,
        ..Default::default()
    });
    let cached_bytes = merged(untiered.collect())
        .iter()
        .map(|range| range.end - range.start)
        .sum();
    ranges.truncate(MAX_RANGES);

    let (table, terms) = (
        settings.cache.table_of(target.bucket(), target.key()),
        Terms::of_object(&settings, &target),
    );
    let blocks_in = |queue| {
        current()
            .flat_map(|held| &held.blocks)
            .filter(|(_, its)| *its == queue)
            .count()
    };
    let fullest = Queue::ALL
        .into_iter()
        .rev()
        .max_by_key(|&queue| blocks_in(queue))
        .filter(|&queue| blocks_in(queue) > 0);
    let written = known
        .as_ref()
        .and_then(|object| object.modified)
        .unwrap_or_else(SystemTime::now);
    let due = match terms.populate {
        Populate::Never => None,
        _ if !agent.cache.blocks.is_usable() => None,
        Populate::Disposable => Some(Queue::Disposable),
        _ if terms.ttl_holds(written) => Some(Queue::Ttl),
        _ => Some(if layout::is_metadata(target.key()) {
            Queue::Index
        } else {
            Queue::Normal
        }),
    };
    let (group, mut owners) = (agent.group(&settings), BTreeMap::new());
    let owner_of = |stripe| {
        Some(
            group
                .as_ref()?
                .owner(Stripe::new(name, stripe))?
                .member
                .name
                .clone(),
        )
    };
    let stripe_bytes = u64::from(settings.stripe_blocks()) * block_bytes;
    for stripe in 0..size.div_ceil(stripe_bytes).min(MAX_STRIPES) {
        let Some(owner) = owner_of(stripe as u32) else {
            break;
        };
        *owners.entry(owner).or_default() += stripe_bytes.min(size - stripe * stripe_bytes);
    }
    let owner = owner_of(0).unwrap_or(agent.environment.node.clone());
    let of_table = table
        .map(|table| format!("table {:?}", table.name))
        .unwrap_or_default();
    let reason = match fullest {
        Some(Queue::Ttl) => "a TTL keeps it, whatever else is read".into(),
        Some(Queue::Index) => "it is a footer, an index or a table's metadata".into(),
        Some(Queue::Disposable) => {
            "it is a copy of another node's, or a scan or something disposable brought it; it goes first".into()
        }
        Some(Queue::Normal) if terms.ttl.is_some() => {
            format!("it was read or written here, and the ttl of {of_table} has passed")
        }
        Some(Queue::Normal) => {
            "it was read or written here, and stays for as long as the eviction policy keeps it".into()
        }
        None if cached_bytes > 0 => "it was read or written here lately, and is in memory only".into(),
        None if !settings.caching => "caching is turned off in the spec".into(),
        None if terms.populate == Populate::Never => format!("{of_table} has populate: Never"),
        None if owner != agent.environment.node => {
            format!("{owner} owns its start, and this node reads that from there")
        }
        None if agent.cache.capacity() == 0 => "this node has no room: see the disks in /api/report".into(),
        None if !holdings.is_empty() || !pages.is_empty() => {
            "what is here is of another version, origin or block size".into()
        }
        None => "no request that may fill has read or written it on this node, or it has been evicted since".into(),
    };
    let ttl_until = current()
        .filter_map(|held| held.ttl_until_unix_seconds)
        .min();
    Ok(Json(Explanation {
        url: target.to_string(),
        node: agent.environment.node.clone(),
        owner,
        owners,
        cached: cached_bytes > 0,
        reason,
        rule: Rule {
            table: table.map(|table| table.name.clone()),
            populate: terms.populate,
            ttl: table
                .and_then(|table| table.ttl.as_ref())
                .map(ToString::to_string),
            immutable: terms.is_immutable,
        },
        queue: fullest.or(due).map(|queue| queue.name().into()),
        ttl_until: ttl_until
            .and_then(|seconds| Timestamp::from_second(seconds.into()).ok())
            .map(Time),
        version: label.map(|label| label.version.clone()),
        size: label.map(|label| label.size),
        cached_bytes,
        ranges,
    }))
}

async fn holdings(agent: &Agent, name: NameHash) -> Vec<Holding> {
    let ((done, mut answers), mut all) = (mpsc::unbounded_channel(), Vec::new());
    agent
        .cache
        .blocks
        .inspect(name, move |held| _ = done.send(held));
    while let Some(held) = answers.recv().await {
        all.extend(held);
    }
    all
}

/// Sorts by tier and start, and joins neighbours of one tier and queue.
fn merged(mut ranges: Vec<CachedRange>) -> Vec<CachedRange> {
    ranges.sort_by(|a, b| (&a.tier, a.start).cmp(&(&b.tier, b.start)));
    ranges.dedup_by(|next, kept| {
        let joins =
            (&next.tier, &next.queue) == (&kept.tier, &kept.queue) && next.start <= kept.end;
        kept.end = if joins {
            kept.end.max(next.end)
        } else {
            kept.end
        };
        joins
    });
    ranges
}
