//! Has other members take blocks from this one: when it leaves the group, and when an object was written through it.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use datacache_crds::{Member, admin, render_peers};
use datacache_store::{Label, NameHash, Revision};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{
    batch::{Item, Manner, Order, Packed, Tally, Version},
    crew, hot_set,
};
use crate::{
    Agent,
    config::Settings,
    read::unix_seconds,
    sharing::{Group, Peer, ownership::Stripe},
};

/// A pod that is told to stop has 60 seconds in all.
const LEAVING_LIMIT: Duration = Duration::from_secs(40);
const WRITTEN_LIMIT: Duration = Duration::from_secs(600);
/// Small enough that the hottest are done first.
const ITEMS_AT_ONCE: usize = 256;

fn order(
    settings: &Settings,
    me: &Member,
    group: &Group,
    items: &[Item],
    is_wanted: bool,
) -> Order {
    let donor = admin::Group {
        peers: render_peers(std::slice::from_ref(me)),
        key: String::new(),
        certificate: None,
    };
    let manner = Manner {
        loads: true,
        members: group
            .peers
            .iter()
            .map(|peer| peer.member.name.clone())
            .collect(),
        block_bytes: settings.block_bytes,
        is_wanted,
        donors: vec![donor],
        is_donor_only: true,
        ..Manner::default()
    };
    Order {
        manner,
        items: Packed::of(items),
        skip: Default::default(),
    }
}

/// What the peer holds of its part afterwards, and all of that part.
async fn offer(agent: &Arc<Agent>, peer: &Arc<Peer>, order: &Order) -> (u64, u64) {
    let tally = Mutex::new(Tally::default());
    if !peer.is_avoided()
        && let Err(error) = crew::assign(agent, Some(peer), order, &tally).await
    {
        tracing::debug!(peer = peer.member.name, %error, "a peer did not take blocks over");
    }
    let tally = tally.into_inner();
    (
        tally.cached_bytes + tally.loaded_bytes,
        if tally.is_done { tally.bytes } else { u64::MAX },
    )
}

/// `me` is this node as the group knew it.
pub async fn leave(agent: Arc<Agent>, me: Member) {
    let mut taken_bytes = 0;
    let hand_over = async {
        let hot = hot_set::own(&agent, false).await;
        for batch in hot
            .chunk_by(|a, b| a.rank.0 == b.rank.0)
            .flat_map(|tier| tier.chunks(ITEMS_AT_ONCE))
        {
            let (settings, group) = (
                agent.settings.load_full(),
                Arc::clone(&agent.sharing.group()),
            );
            if group.own_entry().is_some() {
                return;
            }
            let items: Vec<_> = batch
                .iter()
                .map(|hot| Item {
                    donor: Some((0, 0)),
                    ..hot.item.clone()
                })
                .collect();
            let order = order(&settings, &me, &group, &items, batch[0].rank.0);
            taken_bytes += join_all(group.peers.iter().map(|peer| offer(&agent, peer, &order)))
                .await
                .iter()
                .map(|(taken, _)| taken)
                .sum::<u64>();
        }
    };
    let is_whole = timeout(LEAVING_LIMIT, hand_over).await.is_ok();
    tracing::info!(
        bytes = taken_bytes,
        is_whole,
        "left the group, and handed over the hottest blocks"
    );
}

/// What the owners take becomes a copy here, so that a written object takes its size once in the group.
pub async fn pass_to_owners(agent: &Arc<Agent>, settings: &Settings, label: &Label) {
    let Some(group) = agent.group(settings).map(|group| Arc::clone(&group)) else {
        return;
    };
    let (Some(me), Ok(_place)) = (group.own_entry(), agent.warm_ups.passings.try_acquire()) else {
        return;
    };
    let version = Version::Exact {
        version: label.version.clone(),
        written_unix_seconds: unix_seconds(SystemTime::now()),
    };
    let item = Item {
        name: label.name.clone(),
        size: label.size,
        version,
        ranges: std::iter::once(0..label.size).collect(),
        donor: Some((0, 0)),
    };
    let (order, id) = (
        order(settings, &me.member, &group, &[item], false),
        settings.id_of(label),
    );
    let blocks = 0..label.size.div_ceil(settings.block_bytes.into()) as u32;
    let owner = |block: u32| {
        group
            .owner(Stripe::new(
                NameHash::of(&label.name),
                block / settings.stripe_blocks(),
            ))
            .map(|peer| peer.seat)
    };
    let owners: Vec<_> = blocks.clone().map(owner).collect();
    let pass = async |peer: &Arc<Peer>| {
        let (taken, all) = offer(agent, peer, &order).await;
        if taken == all {
            let theirs = blocks
                .clone()
                .filter(|&block| owners[block as usize] == Some(peer.seat));
            agent
                .cache
                .revise(
                    theirs.map(|block| id.block(block)).collect(),
                    Revision::Copy,
                )
                .await;
        }
    };
    let others: Vec<_> = group
        .peers
        .iter()
        .filter(|peer| peer.seat != group.me && owners.contains(&Some(peer.seat)))
        .collect();
    drop(
        timeout(
            WRITTEN_LIMIT,
            join_all(others.into_iter().map(pass).collect::<Vec<_>>()),
        )
        .await,
    );
}
