//! Makes a group of agents one cache. Each stripe of an object has an owner, which alone fills it from the origin.
//!
//! Invariant: a read takes at most two hops: to the owner, and from there to an earlier owner, which answers only from
//! what it holds. Any trouble with a peer moves the read on, in the end to the origin.

mod heat;
mod link;
pub mod ownership;
mod peer;
pub mod reads;
pub mod serve;
mod wire;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::{ArcSwap, Guard};
use datacache_crds::{Member, peers_digest};
pub use link::{Link, PeerError};
use ownership::{Seat, Stripe};
use parking_lot::Mutex;
pub use peer::Peer;
use tokio::sync::Semaphore;

pub const PING: &str = "/peer/ping";
pub const READ: &str = "/peer/read";
pub const BATCH: &str = "/peer/batch";
pub const HOT: &str = "/peer/hot";
/// Reads that this agent serves for others at once. Past this they go to the origin themselves.
const MAX_READS: usize = 512;
const MAX_DEPARTED: usize = 64;

pub struct Sharing {
    group: ArcSwap<Group>,
    /// Held while the group is replaced.
    changing: Mutex<()>,
    pub heat: heat::Heat,
    reads: Arc<Semaphore>,
}

/// The members at one moment.
pub struct Group {
    pub me: Seat,
    /// `None` without an admin token.
    pub link: Option<Arc<Link>>,
    /// In the order of the peers file, with this node if it is a member.
    pub peers: Vec<Arc<Peer>>,
    pub digest: String,
    seats: Vec<Seat>,
    departed: Vec<(Arc<Peer>, Instant)>,
    changed_at: Instant,
}

impl Sharing {
    pub fn new(node: &str, link: Option<Arc<Link>>) -> Self {
        let (peers, seats, departed) = Default::default();
        let group = Group {
            me: Seat::of(node),
            link,
            peers,
            digest: peers_digest(&[]),
            seats,
            departed,
            changed_at: Instant::now(),
        };
        Self {
            group: ArcSwap::from_pointee(group),
            changing: Mutex::default(),
            heat: heat::Heat::default(),
            reads: Arc::new(Semaphore::new(MAX_READS)),
        }
    }

    pub fn group(&self) -> Guard<Arc<Group>> {
        self.group.load()
    }

    /// Takes new members or a new link, or both. Returns the group as it was.
    pub fn change(&self, members: Option<Vec<Member>>, link: Option<Arc<Link>>) -> Arc<Group> {
        let (_changing, before, now) =
            (self.changing.lock(), self.group.load_full(), Instant::now());
        let Some(link) = link.or(before.link.clone()) else {
            return before;
        };
        let members = members.unwrap_or_else(|| {
            before
                .peers
                .iter()
                .map(|peer| peer.member.clone())
                .collect()
        });
        let (digest, seats) = (
            peers_digest(&members),
            members
                .iter()
                .map(|member| Seat::of(&member.name))
                .collect::<Vec<_>>(),
        );
        let keep_or_make = |member: Member| {
            let known = before
                .peers
                .iter()
                .find(|peer| peer.member == member && Arc::ptr_eq(&peer.link, &link));
            known
                .cloned()
                .unwrap_or_else(|| Peer::new(member, link.clone()))
        };
        let peers = members.into_iter().map(keep_or_make).collect();
        let gone = before
            .peers
            .iter()
            .map(|peer| (peer.clone(), now))
            .chain(before.departed.iter().cloned());
        let departed = gone
            .filter(|(peer, _)| !seats.contains(&peer.seat) && peer.seat != before.me)
            .take(MAX_DEPARTED)
            .collect();
        let changed_at = if seats == before.seats {
            before.changed_at
        } else {
            now
        };
        self.group.store(Arc::new(Group {
            me: before.me,
            link: Some(link),
            peers,
            digest,
            seats,
            departed,
            changed_at,
        }));
        before
    }

    /// Lets go of members that left more than `window` ago, which ends their probes.
    pub fn forget_departed(&self, window: Duration) {
        let (_changing, group) = (self.changing.lock(), self.group.load_full());
        if group.departed.iter().any(|(_, at)| at.elapsed() > window) {
            let departed = group
                .departed
                .iter()
                .filter(|(_, at)| at.elapsed() <= window)
                .cloned()
                .collect();
            let (link, peers, digest, seats) = (
                group.link.clone(),
                group.peers.clone(),
                group.digest.clone(),
                group.seats.clone(),
            );
            self.group.store(Arc::new(Group {
                link,
                peers,
                digest,
                seats,
                departed,
                ..*group
            }));
        }
    }
}

impl Group {
    pub fn has_others(&self) -> bool {
        self.seats.iter().any(|&seat| seat != self.me) || !self.departed.is_empty()
    }

    pub fn own_entry(&self) -> Option<&Arc<Peer>> {
        self.peers.iter().find(|peer| peer.seat == self.me)
    }

    /// The member that owns a stripe, whether it is up or not.
    pub fn owner(&self, stripe: Stripe) -> Option<&Arc<Peer>> {
        self.peers.get(stripe.owner(&self.seats)?)
    }

    /// The peer to read a stripe from: the owner, or the next in line while that is avoided. `None` if it is this node.
    pub fn acting_owner(&self, stripe: Stripe) -> Option<Arc<Peer>> {
        let best = self
            .peers
            .iter()
            .filter(|peer| !peer.is_avoided())
            .max_by_key(|peer| stripe.claim(peer.seat));
        best.filter(|peer| peer.seat != self.me).cloned()
    }

    /// Whether the members have changed within `window`. This agent's own start counts as a change.
    pub fn is_changing(&self, window: Duration) -> bool {
        self.changed_at.elapsed() < window
    }

    /// Whom this node asks for a stripe of its own before the origin.
    pub fn previous_owners(&self, stripe: Stripe, window: Duration) -> Vec<Arc<Peer>> {
        if !self.is_changing(window) {
            return Vec::new();
        }
        let outranks = |(peer, at): &&(Arc<Peer>, Instant)| {
            at.elapsed() < window && stripe.claim(peer.seat) > stripe.claim(self.me)
        };
        let departed = self
            .departed
            .iter()
            .filter(outranks)
            .map(|(peer, _)| peer)
            .max_by_key(|peer| stripe.claim(peer.seat));
        let present = stripe
            .previous_owners(&self.seats, self.me)
            .into_iter()
            .map(|at| &self.peers[at]);
        departed
            .into_iter()
            .chain(present)
            .filter(|peer| !peer.is_avoided())
            .cloned()
            .collect()
    }
}
