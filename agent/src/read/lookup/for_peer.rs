//! Looks a version up as its owner, for another agent. This never asks a third for the version.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use datacache_crds::Populate;
use datacache_store::Quota;

use super::{
    Found, Lookup, Need,
    in_group::Leave,
    messages::{SharedObject, SharedRefusal, Version, VersionAnswer, VersionRequest},
};
use crate::{
    admission::{RequestPolicy, Role},
    cache::Object,
    read::{ReadPath, opening},
    s3::{ByteRange, Target},
    settings::Settings,
};

pub async fn look_up_for_peer(
    path: &Arc<ReadPath>,
    settings: &Arc<Settings>,
    request: VersionRequest,
) -> anyhow::Result<VersionAnswer> {
    let target = Target::named(&request.name).context("the name is not valid")?;
    let first_read = request.first_read.as_ref();
    let quota = first_read.and_then(|read| read.quota);
    let policy = RequestPolicy {
        role: Role::Peer,
        populate: first_read.map_or(Populate::Always, |read| read.populate),
        quota: quota.map(|(query, percent)| Quota { query, percent }),
        ..RequestPolicy::of_object(settings, &target)
    };
    // The asker knows which writes its answer must follow, so this agent's own leases do not matter.
    let lookup = Lookup {
        max_staleness: request.max_age,
        stale_if_error: Duration::ZERO,
        ..Lookup::new(path, settings, &target, &policy, Instant::now())
    };
    let need = Need {
        range: first_read.map(|read| read.range),
        is_conditional: false,
        checksums: request.checksums,
    };
    let leave = Leave {
        to_read: first_read.is_some(),
        to_stat: request.may_stat,
    };
    Ok(match lookup.find_here(need, leave, lookup.known()).await? {
        Some(found) => lookup.answer_with(found, need),
        None => VersionAnswer::Unknown,
    })
}

impl Lookup<'_> {
    fn answer_with(&self, found: Found, need: Need) -> VersionAnswer {
        let (object, age, opened) = match found {
            Found::Known(object) => {
                let age = self.age_of(&object);
                let opened = self.opened_earlier(&object, need);
                (object, Some(age), opened)
            }
            Found::Fetched(object, flights) => {
                let blocks = flights.front().zip(flights.back());
                let opened = blocks.map(|(first, last)| object.bytes_of(&(first.0..last.0 + 1)));
                (object, None, opened)
            }
            Found::Shared { object, opened, .. } => {
                (object, None, opened.map(|opened| opened.bytes.clone()))
            }
            Found::Refused(refusal) => {
                let shared = SharedRefusal::of(*refusal);
                return shared.map_or(VersionAnswer::Unknown, VersionAnswer::Refused);
            }
            Found::Uncacheable => return VersionAnswer::Uncacheable,
        };
        VersionAnswer::Found(Version {
            object: SharedObject::of(&object),
            age,
            headers_age: object.learnt_at.elapsed(),
            opened,
        })
    }

    /// Returns how long before this lookup the origin named `object`, or else the most that it can be.
    fn age_of(&self, object: &Arc<Object>) -> Duration {
        let known = self.known();
        match known.object.zip(known.validated_at) {
            Some((known, time)) if Arc::ptr_eq(&known, object) => {
                self.arrival.saturating_duration_since(time)
            }
            _ => self.max_staleness,
        }
    }

    /// Returns the end of the object, if that is wanted and this node has fetched it for an earlier
    /// reader. Its owner may not have it yet.
    fn opened_earlier(&self, object: &Arc<Object>, need: Need) -> Option<Range<u64>> {
        let suffix @ ByteRange::Suffix { .. } = need.range? else {
            return None;
        };
        let asked = opening::first_range(self.settings, self.target, suffix)?;
        let read = self.range_read(object.clone(), asked.resolve(object.size()));
        if read.range.is_empty() {
            return None;
        }
        let is_here = |block| self.path.is_filling(object.id.block(block)) || read.is_cached(block);
        let is_all_here = object.blocks_of(&read.range).all(is_here);
        is_all_here.then_some(read.range)
    }
}
