//! Which version of each object is current, and since when that is known.
//!
//! Invariant: an answer is believed only if it was asked for after the last known change to its
//! object, and no write to that object is in flight. Its age counts from when it was asked for. So
//! a lookup that began before a write never outlives it.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};
use twox_hash::XxHash64;

use super::Object;
use crate::s3::Target;

const SHARDS: usize = 64;
/// This holds about 30,000 objects. One that is dropped costs a HEAD when it is next read, and its
/// blocks stay.
const MAX_BYTES: usize = 40 << 20;

/// The map from an object's name to its current version.
pub struct Versions {
    seed: u64,
    created_at: Instant,
    shards: Box<[Mutex<Shard>]>,
    /// The last key of recent pages of listings, by the hash of the token that continues them.
    pub(super) page_ends: Mutex<HashMap<u64, String>>,
}

#[repr(align(128))]
struct Shard {
    entries: BTreeMap<Box<str>, Entry>,
    /// This stands in for `changed_at` of the entries that were dropped.
    floor: Instant,
    bytes: usize,
}

pub(super) struct Entry {
    pub object: Option<Arc<Object>>,
    /// This is `None` once the object is known or suspected to have changed.
    pub validated_at: Option<Instant>,
    changed_at: Instant,
    used_at: Instant,
    writers: u32,
    /// For each [`Asked`], this is cancelled when the lookup that others may wait for has ended.
    lookups: [Option<CancellationToken>; 2],
    write_through: Option<CancellationToken>,
}

/// What is known of an object at one moment.
#[derive(Default)]
pub struct Known {
    pub object: Option<Arc<Object>>,
    pub validated_at: Option<Instant>,
    /// This is set from a write until the next lookup, and is cancelled once the written bytes are
    /// cached.
    pub write_through: Option<CancellationToken>,
}

impl Known {
    /// Returns the object, if the origin vouched for it at most `age` before `time`.
    pub fn within(&self, age: Duration, time: Instant) -> Option<&Arc<Object>> {
        let is_recent = time.saturating_duration_since(self.validated_at?) <= age;
        self.object.as_ref().filter(|_| is_recent)
    }
}

/// Whom a lookup asks. A peer waits only for lookups that ask the origin, so that two agents never
/// wait for each other.
#[derive(Clone, Copy)]
pub enum Asked {
    Origin,
    Owner,
}

/// Whether a reader asks about an object, or waits for another that does.
pub enum LookupTurn {
    /// This reader asks. Others wait until the guard is dropped.
    Lead(DropGuard),
    /// Someone is asking already, and the token is cancelled when they have finished.
    Follow(CancellationToken),
}

/// What became of an answer from the origin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Learnt {
    Recorded,
    /// A write or a later answer may have overtaken it.
    Outdated,
}

/// While this lives, reads of the objects that are being written go to the origin.
pub struct WriteGuard {
    versions: Arc<Versions>,
    names: Vec<String>,
}

impl Entry {
    fn new(changed_at: Instant) -> Self {
        Self {
            object: None,
            validated_at: None,
            changed_at,
            used_at: Instant::now(),
            writers: 0,
            lookups: Default::default(),
            write_through: None,
        }
    }

    /// Takes back the trust in what is known, and in every answer that was asked for before `at`.
    pub fn expire(&mut self, at: Instant) {
        self.validated_at = None;
        self.lookups = Default::default();
        self.changed_at = self.changed_at.max(at);
    }

    /// Whether the answer to a request that was sent at this time is to be believed.
    pub fn accepts(&self, sent_at: Instant) -> bool {
        self.writers == 0 && sent_at > self.changed_at && self.validated_at <= Some(sent_at)
    }

    fn weight(&self, name: &str) -> usize {
        256 + name.len() + self.object.as_ref().map_or(0, |object| object.weight())
    }
}

impl Shard {
    /// Changes an entry, which is made if there is none, and keeps the shard's size right.
    fn edit<T>(&mut self, name: &str, edit: impl FnOnce(&mut Entry) -> T) -> T {
        if self.bytes > MAX_BYTES / SHARDS {
            self.drop_least_used();
        }
        let entry = self.entries.entry(name.into()).or_insert_with(|| {
            let entry = Entry::new(self.floor);
            self.bytes += entry.weight(name);
            entry
        });
        self.bytes -= entry.weight(name);
        let result = edit(entry);
        self.bytes += entry.weight(name);
        result
    }

    /// Drops a quarter of the entries at a time, so that the sort is paid for rarely.
    fn drop_least_used(&mut self) {
        let mut times: Vec<_> = self.entries.values().map(|entry| entry.used_at).collect();
        let (_, &mut cutoff, _) = times.select_nth_unstable(self.entries.len() / 4);
        let dropped = self
            .entries
            .extract_if(.., |_, entry| entry.used_at <= cutoff && entry.writers == 0);
        for (name, entry) in dropped {
            let validated_at = entry.validated_at.unwrap_or(self.floor);
            self.floor = self.floor.max(entry.changed_at).max(validated_at);
            self.bytes -= entry.weight(&name);
        }
    }
}

impl Default for Versions {
    fn default() -> Self {
        let new_shard = |_| {
            Mutex::new(Shard {
                entries: BTreeMap::new(),
                floor: Instant::now(),
                bytes: 0,
            })
        };
        Self {
            seed: fastrand::u64(..),
            created_at: Instant::now(),
            shards: (0..SHARDS).map(new_shard).collect(),
            page_ends: Mutex::default(),
        }
    }
}

impl Versions {
    pub fn get(&self, name: &str, now: Instant) -> Known {
        let mut shard = self.shard(name).lock();
        let Some(entry) = shard.entries.get_mut(name) else {
            return Known::default();
        };
        entry.used_at = now;
        Known {
            object: entry.object.clone(),
            validated_at: entry.validated_at,
            write_through: entry.write_through.clone(),
        }
    }

    /// Lets one caller at a time ask about an object.
    pub fn take_turn(&self, name: &str, asked: Asked) -> LookupTurn {
        self.edit(name, |entry| match &mut entry.lookups[asked as usize] {
            Some(lookup) if !lookup.is_cancelled() => LookupTurn::Follow(lookup.clone()),
            free => {
                let lookup = free.insert(CancellationToken::new());
                LookupTurn::Lead(lookup.clone().drop_guard())
            }
        })
    }

    /// Returns the time after which the origin must have been asked about an object for its answer
    /// to be believed. There is none during a write.
    pub fn believes_after(&self, name: &str) -> Option<Instant> {
        let shard = self.shard(name).lock();
        let Some(entry) = shard.entries.get(name) else {
            return Some(shard.floor);
        };
        let validated_at = entry.validated_at.unwrap_or(entry.changed_at);
        (entry.writers == 0).then(|| entry.changed_at.max(validated_at))
    }

    /// Records the answer to a request that was sent at `sent_at`: the object, or that there is
    /// none to cache.
    pub fn learn(&self, name: &str, object: Option<Arc<Object>>, sent_at: Instant) -> Learnt {
        self.edit(name, |entry| {
            if entry.accepts(sent_at) {
                entry.validated_at = Some(sent_at);
                entry.object = object;
                entry.write_through.take_if(|token| token.is_cancelled());
                return Learnt::Recorded;
            }
            let id = |object: &Option<Arc<Object>>| object.as_ref().map(|object| object.id);
            if entry.validated_at.is_some()
                && sent_at > entry.changed_at
                && id(&entry.object) != id(&object)
            {
                // Two lookups overlapped and disagree, and either may be the newer.
                entry.expire(Instant::now());
            }
            Learnt::Outdated
        })
    }

    /// Stops trusting `object`, because the origin would not send its bytes.
    pub fn doubt(&self, object: &Object) {
        self.expire_if(&object.label.name, |known| known.id == object.id);
    }

    /// Does what `doubt` does, and has the next lookup find out whether the origin still refuses.
    pub fn note_withheld(&self, object: &Object) {
        let name = &object.label.name;
        if let Some(entry) = self.shard(name).lock().entries.get_mut(&**name)
            && let Some(known) = entry.object.as_ref().filter(|known| known.id == object.id)
        {
            known.mark_withheld();
            entry.expire(Instant::now());
        }
    }

    /// Whether a write to an object is in flight, or may have ended after `time`.
    pub fn may_have_changed_since(&self, name: &str, time: Instant) -> bool {
        let shard = self.shard(name).lock();
        match shard.entries.get(name) {
            Some(entry) => entry.writers > 0 || entry.changed_at >= time,
            None => shard.floor >= time,
        }
    }

    /// Stops trusting what is known of an object, if `is_outdated` says so of it.
    pub fn expire_if(&self, name: &str, is_outdated: impl FnOnce(&Object) -> bool) {
        if let Some(entry) = self.shard(name).lock().entries.get_mut(name)
            && entry.validated_at.is_some()
            && entry.object.as_deref().is_some_and(is_outdated)
        {
            entry.expire(Instant::now());
        }
    }

    /// Stops trusting every object whose name starts with `prefix`.
    pub fn expire_under(&self, prefix: &str) {
        let now = Instant::now();
        self.each_under(prefix, |_, entry| entry.expire(now));
    }

    /// Stops trusting every object, and every answer that has been asked for so far.
    pub fn expire_all(&self) {
        for shard in &self.shards {
            let mut shard = shard.lock();
            let now = Instant::now();
            shard.floor = now;
            for entry in shard.entries.values_mut() {
                entry.expire(now);
            }
        }
    }

    /// Notes that an object was written through another agent.
    pub fn note_change(&self, name: &str) {
        let mut shard = self.shard(name).lock();
        let is_new = !shard.entries.contains_key(name);
        shard.edit(name, |entry| {
            entry.expire(Instant::now());
            // Other agents' writes must not push out what is read here.
            if is_new {
                entry.used_at = self.created_at;
            }
        });
    }

    pub fn begin_write(self: &Arc<Self>, targets: &[Target]) -> WriteGuard {
        let mut names = Vec::new();
        for target in targets {
            // Deleting or tagging one version may also change what is current.
            names.push(target.current_name().to_owned());
            names.push(target.name().into_owned());
        }
        names.dedup();
        for name in &names {
            self.edit(name, |entry| {
                if let Some(earlier_write) = &entry.write_through {
                    earlier_write.cancel();
                }
                entry.writers += 1;
                entry.expire(Instant::now());
            });
        }
        WriteGuard {
            versions: self.clone(),
            names,
        }
    }

    /// Tells reads that the object is being cached, until the token is cancelled. The next write
    /// cancels it too.
    pub fn expect_write_through(&self, name: &str) -> CancellationToken {
        self.edit(name, |entry| {
            entry.write_through.insert(CancellationToken::new()).clone()
        })
    }

    /// Whether a write to any object under `prefix` is in flight.
    pub fn is_written_under(&self, prefix: &str) -> bool {
        let mut is_written = false;
        self.each_under(prefix, |_, entry| is_written |= entry.writers > 0);
        is_written
    }

    /// Returns some object that has been read, and whose bytes the origin gives.
    pub fn any_readable(&self) -> Option<Arc<Object>> {
        self.shards.iter().find_map(|shard| {
            let shard = shard.lock();
            let mut objects = shard
                .entries
                .values()
                .filter_map(|entry| entry.object.as_ref());
            objects
                .find(|object| object.size() > 0 && !object.is_withheld())
                .cloned()
        })
    }

    pub(super) fn each_under(&self, prefix: &str, mut visit: impl FnMut(&str, &mut Entry)) {
        for shard in &self.shards {
            let entries = &mut shard.lock().entries;
            let from_prefix =
                entries.range_mut::<str, _>((Bound::Included(prefix), Bound::Unbounded));
            for (name, entry) in from_prefix.take_while(|(name, _)| name.starts_with(prefix)) {
                visit(name, entry);
            }
        }
    }

    pub(super) fn hash(&self, text: &str) -> u64 {
        XxHash64::oneshot(self.seed, text.as_bytes())
    }

    fn edit<T>(&self, name: &str, edit: impl FnOnce(&mut Entry) -> T) -> T {
        self.shard(name).lock().edit(name, edit)
    }

    fn shard(&self, name: &str) -> &Mutex<Shard> {
        &self.shards[self.hash(name) as usize % SHARDS]
    }
}

impl Drop for WriteGuard {
    fn drop(&mut self) {
        for name in &self.names {
            self.versions.edit(name, |entry| {
                entry.writers = entry.writers.strict_sub(1);
                entry.expire(Instant::now());
            });
        }
    }
}
