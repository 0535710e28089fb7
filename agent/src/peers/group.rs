//! The members of a group at one moment, and whom to ask for a stripe.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::{Member, peers_digest};

use super::{MemberId, Peer, PeerClient, Stripe};

const MAX_DEPARTED: usize = 64;

/// The members at one moment.
#[derive(Clone)]
pub struct Group {
    pub me: MemberId,
    /// There is none without an admin token.
    pub client: Option<Arc<PeerClient>>,
    /// The members in the order of the peers file, with this node if it is one.
    pub peers: Vec<Arc<Peer>>,
    pub digest: String,
    /// The ids of `peers`, in the same order.
    ids: Vec<MemberId>,
    departed: Vec<Departed>,
    changed_at: Instant,
}

/// A former member, which may still hold blocks.
#[derive(Clone)]
struct Departed {
    peer: Arc<Peer>,
    left_at: Instant,
}

impl Group {
    pub(super) fn alone(me: MemberId, client: Option<Arc<PeerClient>>) -> Self {
        Self {
            me,
            client,
            peers: Vec::new(),
            digest: peers_digest(&[]),
            ids: Vec::new(),
            departed: Vec::new(),
            changed_at: Instant::now(),
        }
    }

    /// Returns the group that follows this one. A peer that has not changed keeps its state.
    pub(super) fn with(&self, members: Vec<Member>, client: Arc<PeerClient>) -> Self {
        let now = Instant::now();
        let digest = peers_digest(&members);
        let keep_or_make = |member: Member| {
            let known = self
                .peers
                .iter()
                .find(|peer| peer.member == member && Arc::ptr_eq(&peer.client, &client));
            known
                .cloned()
                .unwrap_or_else(|| Peer::new(member, client.clone()))
        };
        let peers: Vec<_> = members.into_iter().map(keep_or_make).collect();
        let ids: Vec<_> = peers.iter().map(|peer| peer.id).collect();
        let departed = self
            .peers
            .iter()
            .map(|peer| Departed {
                peer: peer.clone(),
                left_at: now,
            })
            .chain(self.departed.iter().cloned())
            .filter(|Departed { peer, .. }| !ids.contains(&peer.id) && peer.id != self.me)
            .take(MAX_DEPARTED)
            .collect();
        let changed_at = if ids == self.ids {
            self.changed_at
        } else {
            now
        };
        Self {
            me: self.me,
            client: Some(client),
            peers,
            digest,
            ids,
            departed,
            changed_at,
        }
    }

    /// Returns this group without those that left more than `window` ago, if there are any.
    pub(super) fn without_departed(&self, window: Duration) -> Option<Self> {
        let is_recent = |departed: &Departed| departed.left_at.elapsed() <= window;
        if self.departed.iter().all(is_recent) {
            return None;
        }
        let mut group = self.clone();
        group.departed.retain(is_recent);
        Some(group)
    }

    pub fn members(&self) -> Vec<Member> {
        self.peers.iter().map(|peer| peer.member.clone()).collect()
    }

    pub fn member_names(&self) -> Vec<String> {
        self.peers
            .iter()
            .map(|peer| peer.member.name.clone())
            .collect()
    }

    pub fn avoided(&self) -> impl Iterator<Item = &Arc<Peer>> {
        self.peers.iter().filter(|peer| peer.is_avoided())
    }

    /// Whether there is anyone to share with, counting those that have just left.
    pub fn has_others(&self) -> bool {
        self.ids.iter().any(|&id| id != self.me) || !self.departed.is_empty()
    }

    /// Returns this node as the others know it, if it is a member.
    pub fn own_entry(&self) -> Option<&Arc<Peer>> {
        self.peers.iter().find(|peer| peer.id == self.me)
    }

    /// Returns the member that owns a stripe, whether it is up or not.
    pub fn owner(&self, stripe: Stripe) -> Option<&Arc<Peer>> {
        self.peers.get(stripe.owner(&self.ids)?)
    }

    /// Returns the peer to read a stripe from: the owner, or the next in line while the owner is
    /// avoided. It is `None` if that is this node.
    pub fn acting_owner(&self, stripe: Stripe) -> Option<Arc<Peer>> {
        let available = self.peers.iter().filter(|peer| !peer.is_avoided());
        let best = available.max_by_key(|peer| stripe.score(peer.id))?;
        (best.id != self.me).then(|| best.clone())
    }

    /// Whether the members have changed within `window`. This agent's own start counts as a change.
    pub fn is_changing(&self, window: Duration) -> bool {
        self.changed_at.elapsed() < window
    }

    /// Returns the peers that this node asks for a stripe of its own before it asks the origin.
    pub fn previous_owners(&self, stripe: Stripe, window: Duration) -> Vec<Arc<Peer>> {
        if !self.is_changing(window) {
            return Vec::new();
        }
        let departed_owner = self
            .departed
            .iter()
            .filter(|departed| departed.left_at.elapsed() < window)
            .map(|departed| &departed.peer)
            .filter(|peer| stripe.score(peer.id) > stripe.score(self.me))
            .max_by_key(|peer| stripe.score(peer.id));
        let present = stripe
            .previous_owners(&self.ids, self.me)
            .into_iter()
            .map(|at| &self.peers[at]);
        departed_owner
            .into_iter()
            .chain(present)
            .filter(|peer| !peer.is_avoided())
            .cloned()
            .collect()
    }
}
