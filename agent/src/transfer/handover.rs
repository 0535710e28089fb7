//! Has other members take blocks from this one: when it leaves the group, and when an object was
//! written through it.

use std::{
    slice,
    sync::Arc,
    time::{Duration, SystemTime},
};

use datacache_crds::{Member, admin, render_peers};
use datacache_store::{Label, Revision};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{
    Transfers,
    batch::{BatchOptions, BatchProgress, BatchRequest, Item, Packed, Version},
    hot_set::Copies,
};
use crate::{
    clock::unix_seconds,
    peers::{Group, Peer, Stripe},
    settings::Settings,
};

/// A pod that is told to stop has 60 seconds in all.
const LEAVING_TIMEOUT: Duration = Duration::from_secs(40);
const PASSING_TIMEOUT: Duration = Duration::from_secs(600);
/// A batch is small enough that the hottest blocks are done first.
const ITEMS_AT_ONCE: usize = 256;

/// Returns a request that has each member of `group` take its part of `items` from `me`.
fn take_from(
    me: &Member,
    group: &Group,
    settings: &Settings,
    mut items: Vec<Item>,
) -> BatchRequest {
    for item in &mut items {
        item.donor = Some((0, 0));
    }
    let donor = admin::Group {
        peers: render_peers(slice::from_ref(me)),
        key: String::new(),
        certificate: None,
    };
    let options = BatchOptions {
        loads: true,
        members: group.member_names(),
        block_bytes: settings.block_bytes,
        donors: vec![donor],
        is_donor_only: true,
        ..BatchOptions::default()
    };
    BatchRequest {
        options,
        items: Packed::of(&items),
        skip: Default::default(),
    }
}

impl Transfers {
    /// Starts to hand the hottest blocks to their new owners. `me` is this node as the group knew
    /// it.
    pub fn start_leaving(self: &Arc<Self>, me: Member) {
        let transfers = self.clone();
        self.handovers.spawn(async move {
            let mut taken_bytes = 0;
            let handover = transfers.hand_over(&me, &mut taken_bytes);
            let is_whole = timeout(LEAVING_TIMEOUT, handover).await.is_ok();
            tracing::info!(
                bytes = taken_bytes,
                is_whole,
                "left the group, and handed over the hottest blocks"
            );
        });
    }

    async fn hand_over(&self, me: &Member, taken_bytes: &mut u64) {
        let hot = self.own_hot_set(Copies::Exclude).await;
        let tiers = hot.chunk_by(|one, next| one.is_wanted() == next.is_wanted());
        let batches: Vec<_> = tiers.flat_map(|tier| tier.chunks(ITEMS_AT_ONCE)).collect();
        for batch in batches {
            let group = Arc::clone(&self.path.peers.group());
            let has_rejoined = group.own_entry().is_some();
            if has_rejoined {
                return;
            }
            let items = batch.iter().map(|hot| hot.item.clone()).collect();
            let mut request = take_from(me, &group, &self.settings.load(), items);
            request.options.is_wanted = batch[0].is_wanted();
            let offers: Vec<_> = group
                .peers
                .iter()
                .map(|peer| self.offer(peer, &request))
                .collect();
            for progress in join_all(offers).await {
                *taken_bytes += progress.held_bytes();
            }
        }
    }

    /// Has the owners take their parts of an object that was written here. What they take becomes a
    /// copy on this node, so that the object takes its size once in the group.
    pub async fn pass_to_owners(&self, settings: &Settings, label: &Label) {
        let Some(group) = self.path.sharing_group(settings).as_deref().cloned() else {
            return;
        };
        let Some(me) = group.own_entry() else { return };
        let Ok(_permit) = self.passings.try_acquire() else {
            return;
        };
        let version = Version::Exact {
            version: label.version.clone(),
            written_unix_seconds: unix_seconds(SystemTime::now()),
        };
        let item = Item::new(label.name.clone(), label.size, version, 0..label.size);
        let request = &take_from(&me.member, &group, settings, vec![item]);

        let id = settings.id_of(label);
        let blocks = 0..label.size.div_ceil(settings.block_bytes.into()) as u32;
        let owner_of = |block: u32| {
            let stripe = Stripe::new(id.name, block / settings.stripe_blocks());
            group.owner(stripe).map(|peer| peer.id)
        };
        let owners: Vec<_> = blocks.clone().map(owner_of).collect();
        let mut passings = Vec::new();
        for peer in group.peers.iter().filter(|peer| peer.id != group.me) {
            let theirs = blocks
                .clone()
                .filter(|&block| owners[block as usize] == Some(peer.id));
            let keys: Arc<[_]> = theirs.map(|block| id.block(block)).collect();
            if keys.is_empty() {
                continue;
            }
            passings.push(async move {
                let progress = self.offer(peer, request).await;
                if progress.is_done && progress.held_bytes() == progress.bytes {
                    self.path.cache.revise(keys, Revision::Copy).await;
                }
            });
        }
        let _ = timeout(PASSING_TIMEOUT, join_all(passings)).await;
    }

    /// Asks a peer to take its part, and returns how far it came.
    async fn offer(&self, peer: &Peer, request: &BatchRequest) -> BatchProgress {
        let progress = Mutex::default();
        if !peer.is_avoided()
            && let Err(error) = self.assign(Some(peer), request, &progress).await
        {
            tracing::debug!(peer = peer.member.name, %error, "a peer did not take blocks over");
        }
        progress.into_inner()
    }
}
