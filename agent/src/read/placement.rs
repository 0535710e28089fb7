//! Where the blocks of one read belong: on which node, in which tier and in which queue.

use std::{sync::Arc, time::SystemTime};

use arc_swap::Guard;
use datacache_crds::Populate;
use datacache_store::{Admission, Class};

use super::{fill::Fill, flight::Lane, object::unix_seconds};
use crate::{
    admission::Role,
    sharing::{Group, Peer, ownership::Stripe},
};

/// With a disk to serve it, a longer read does not enter the page cache.
const MAX_PAGED_READ_BYTES: u64 = 16 << 20;

impl Fill {
    /// `None` if this node caches for itself.
    pub fn group(&self) -> Option<Guard<Arc<Group>>> {
        self.agent.group(&self.settings)
    }

    pub fn stripe(&self, block: u32) -> Stripe {
        Stripe::new(self.object.id.name, block / self.settings.stripe_blocks())
    }

    /// The peer that fills `block` for this read, unless this node does. A peer's read is never passed on.
    pub fn owner(&self, block: u32) -> Option<Arc<Peer>> {
        match &self.terms.role {
            Role::Peer => None,
            Role::WarmUp(warming) if warming.is_owner => None,
            _ => self.group()?.acting_owner(self.stripe(block)),
        }
    }

    pub fn lane(&self, block: u32) -> &Lane {
        if self.owner(block).is_some() {
            &self.agent.cache.borrowed
        } else {
            &self.agent.cache.owned
        }
    }

    pub fn populate_at_owner(&self) -> Populate {
        if self.is_disposable() {
            Populate::Disposable
        } else {
            self.terms.populate.max(Populate::Always)
        }
    }

    /// Whether this read's bytes enter the page cache. One long scan must not empty it.
    pub fn is_paged(&self) -> bool {
        let (cache, bytes) = (
            &self.agent.cache,
            self.wanted.end.saturating_sub(self.wanted.start),
        );
        let capacity = cache.pages.capacity();
        match self.terms.role {
            _ if capacity == 0 || self.terms.populate == Populate::Never => false,
            _ if self.is_disposable() => {
                !cache.blocks.is_usable() && cache.pages.used() + bytes <= capacity / 10 * 9
            }
            Role::WarmUp(_) | Role::Prefetch => !cache.blocks.is_usable(),
            // Whole blocks are what a peer asks for in a long read.
            Role::Peer if bytes >= self.settings.block_bytes.into() => !cache.blocks.is_usable(),
            _ => {
                bytes <= MAX_PAGED_READ_BYTES.min(capacity / 4)
                    || bytes <= capacity / 2 && !cache.blocks.is_usable()
            }
        }
    }

    /// Whether a hit counts as a use.
    pub fn refreshes(&self) -> bool {
        self.terms.refreshes()
            && !matches!(self.terms.role, Role::Prefetch)
            && !self.is_disposable()
    }

    /// What a hit makes of a block that is disposable or a copy.
    pub fn class_of_hit(&self, block: u32) -> Class {
        let is_anothers = |group: Guard<Arc<Group>>| {
            group
                .owner(self.stripe(block))
                .is_some_and(|owner| owner.seat != group.me)
        };
        if !matches!(self.terms.role, Role::Peer) && self.group().is_some_and(is_anothers) {
            Class::Copy
        } else {
            self.class_of(block)
        }
    }

    pub fn admission(&self, block: u32) -> Admission {
        // A scan reads footers like any query, and the next query will too.
        let class = match self.class_of(block) {
            Class::Index if self.terms.refreshes() => Class::Index,
            _ if self.is_disposable() => Class::Disposable,
            class => class,
        };
        let (offset, written_unix_seconds) = (
            self.object.within(block, &self.wanted).start,
            unix_seconds(self.written()),
        );
        let plain = Admission {
            class,
            written_unix_seconds,
            offset,
            quota: self.terms.quota,
            ..Admission::default()
        };
        match &self.terms.role {
            Role::WarmUp(warming) => Admission {
                is_wanted: warming.is_wanted,
                pinned_until_unix_seconds: warming.pinned_until_unix_seconds,
                ..plain
            },
            _ => plain,
        }
    }

    fn class_of(&self, block: u32) -> Class {
        // Where the agent's own runs begin says nothing of what is in them.
        let offset = if matches!(self.terms.role, Role::WarmUp(_) | Role::Prefetch) {
            0
        } else {
            self.wanted.start
        };
        if self.object.is_index(block, offset) {
            Class::Index
        } else {
            Class::Normal
        }
    }

    fn is_disposable(&self) -> bool {
        match self.terms.populate {
            Populate::Auto => {
                self.agent
                    .scans
                    .is_scanning(self.terms.query, &self.object.label.name)
                    && !self.terms.ttl_holds(self.written())
            }
            populate => populate == Populate::Disposable,
        }
    }

    fn written(&self) -> SystemTime {
        self.object.modified.unwrap_or_else(SystemTime::now)
    }
}
