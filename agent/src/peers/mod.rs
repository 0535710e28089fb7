//! The other agents of the group, and this agent's client for them.
//!
//! Each stripe of an object has an owner, which alone fills it from the origin.
//!
//! Invariant: a read takes at most two hops: to the owner, and from there to an earlier owner,
//! which answers only from what it holds. Any trouble with a peer moves the read on, in the end to
//! the origin.

mod client;
mod group;
mod heat;
mod ownership;
mod peer;
mod read;
pub mod wire;

use std::{sync::Arc, time::Duration};

use arc_swap::{ArcSwap, Guard};
pub use client::{PeerClient, PeerError};
use datacache_crds::Member;
pub use group::Group;
use heat::Heat;
pub use ownership::{MemberId, Stripe};
use parking_lot::Mutex;
pub use peer::Peer;
pub use read::{PeerRead, PeerReadRequest};

/// This agent's view of its group, which changes as members come and go.
pub struct Peers {
    /// The name of this node.
    pub node: String,
    pub heat: Heat,
    group: ArcSwap<Group>,
    /// This is held while the group is replaced.
    changing: Mutex<()>,
}

impl Peers {
    pub fn new(node: &str, client: Option<Arc<PeerClient>>) -> Self {
        Self {
            node: node.to_owned(),
            heat: Heat::default(),
            group: ArcSwap::from_pointee(Group::alone(MemberId::of(node), client)),
            changing: Mutex::default(),
        }
    }

    pub fn group(&self) -> Guard<Arc<Group>> {
        self.group.load()
    }

    /// Takes a new list of members, and returns the group as it was.
    pub fn set_members(&self, members: Vec<Member>) -> Arc<Group> {
        self.change(|group| Some(group.with(members, group.client.clone()?)))
    }

    /// Reaches the same members through a new client from now on.
    pub fn set_client(&self, client: Arc<PeerClient>) {
        self.change(|group| Some(group.with(group.members(), client)));
    }

    /// Lets go of the members that left more than `window` ago, which ends their probes.
    pub fn forget_departed(&self, window: Duration) {
        self.change(|group| group.without_departed(window));
    }

    /// Replaces the group with what `next` makes of it, if anything. Returns the group as it was.
    fn change(&self, next: impl FnOnce(&Group) -> Option<Group>) -> Arc<Group> {
        let _changing = self.changing.lock();
        let before = self.group.load_full();
        if let Some(next) = next(&before) {
            self.group.store(Arc::new(next));
        }
        before
    }
}
