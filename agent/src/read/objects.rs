//! Which version of each object is current, and since when that is known.
//!
//! Invariant: an answer is believed only if it was asked for after the last known change to its object, and no write to
//! that object is in flight. Its age counts from when it was asked for. So a lookup that began before a write never
//! outlives it.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{BuildHasher, RandomState},
    ops::Bound,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderMap, StatusCode, header};
use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::object::Object;
use crate::target::Target;

const SHARDS: usize = 64;
/// About 30,000 objects. One that is dropped costs a HEAD when it is next read; its blocks stay.
const MAX_BYTES: usize = 40 << 20;

pub struct Objects {
    hasher: RandomState,
    shards: Box<[Mutex<Shard>]>,
    /// The last key of recent pages of listings, by the token that continues them.
    pub(super) page_ends: Mutex<HashMap<u64, String>>,
}

#[repr(align(128))]
struct Shard {
    entries: BTreeMap<Box<str>, Entry>,
    /// Stands in for `changed_at` of the entries that were dropped.
    floor: Instant,
    bytes: usize,
}

pub(super) struct Entry {
    pub object: Option<Arc<Object>>,
    /// `None` once the object is known or suspected to have changed.
    pub validated_at: Option<Instant>,
    changed_at: Instant,
    used_at: Instant,
    writers: u32,
    /// Cancelled when the lookup that others may wait for has ended.
    lookup: Option<CancellationToken>,
    write_through: Option<CancellationToken>,
}

/// What is known of an object.
#[derive(Default)]
pub struct Knowledge {
    pub object: Option<Arc<Object>>,
    pub validated_at: Option<Instant>,
    /// Set from a write until the next lookup, and cancelled once the written bytes are cached.
    pub write_through: Option<CancellationToken>,
}

impl Knowledge {
    /// The object, if the origin vouched for it at most `age` before `time`.
    pub fn within(&self, age: Duration, time: Instant) -> Option<&Arc<Object>> {
        let is_recent = time.saturating_duration_since(self.validated_at?) <= age;
        self.object.as_ref().filter(|_| is_recent)
    }
}

pub enum Turn {
    /// Ask the origin. Others wait until this is dropped.
    Lead(DropGuard),
    /// Someone is asking already.
    Follow(CancellationToken),
}

/// While this lives, reads of the objects go to the origin.
pub struct Writing {
    objects: Arc<Objects>,
    names: Vec<String>,
}

impl Entry {
    /// Takes back the trust in what is known, and in every answer that was asked for before `at`.
    pub fn expire(&mut self, at: Instant) {
        (self.validated_at, self.lookup) = (None, None);
        self.changed_at = self.changed_at.max(at);
    }

    pub fn accepts(&self, sent_at: Instant) -> bool {
        self.writers == 0 && sent_at > self.changed_at && self.validated_at <= Some(sent_at)
    }

    fn weight(&self, name: &str) -> usize {
        256 + name.len() + self.object.as_ref().map_or(0, |object| object.weight())
    }
}

impl Shard {
    fn edit<T>(&mut self, name: &str, edit: impl FnOnce(&mut Entry) -> T) -> T {
        if self.bytes > MAX_BYTES / SHARDS {
            self.drop_least_used();
        }
        let entry = self.entries.entry(name.into()).or_insert_with(|| {
            let (changed_at, used_at) = (self.floor, Instant::now());
            let entry = Entry {
                object: None,
                validated_at: None,
                changed_at,
                used_at,
                writers: 0,
                lookup: None,
                write_through: None,
            };
            self.bytes += entry.weight(name);
            entry
        });
        self.bytes -= entry.weight(name);
        let result = edit(entry);
        self.bytes += entry.weight(name);
        result
    }

    /// Drops a quarter at a time, so that the sort is paid for rarely.
    fn drop_least_used(&mut self) {
        let mut times: Vec<_> = self.entries.values().map(|entry| entry.used_at).collect();
        let (_, &mut cutoff, _) = times.select_nth_unstable(self.entries.len() / 4);
        self.entries.retain(|name, entry| {
            let keep = entry.used_at > cutoff || entry.writers > 0;
            if !keep {
                self.floor = self
                    .floor
                    .max(entry.changed_at)
                    .max(entry.validated_at.unwrap_or(self.floor));
                self.bytes -= entry.weight(name);
            }
            keep
        });
    }
}

impl Default for Objects {
    fn default() -> Self {
        let shard = |_| {
            Mutex::new(Shard {
                entries: BTreeMap::new(),
                floor: Instant::now(),
                bytes: 0,
            })
        };
        Self {
            hasher: RandomState::new(),
            shards: (0..SHARDS).map(shard).collect(),
            page_ends: Mutex::default(),
        }
    }
}

impl Objects {
    pub fn get(&self, name: &str, now: Instant) -> Knowledge {
        self.shard(name)
            .lock()
            .entries
            .get_mut(name)
            .map_or_else(Knowledge::default, |entry| {
                entry.used_at = now;
                Knowledge {
                    object: entry.object.clone(),
                    validated_at: entry.validated_at,
                    write_through: entry.write_through.clone(),
                }
            })
    }

    /// Lets one caller at a time ask the origin.
    pub fn take_turn(&self, name: &str) -> Turn {
        self.shard(name)
            .lock()
            .edit(name, |entry| match &entry.lookup {
                Some(lookup) if !lookup.is_cancelled() => Turn::Follow(lookup.clone()),
                _ => Turn::Lead(
                    entry
                        .lookup
                        .insert(CancellationToken::new())
                        .clone()
                        .drop_guard(),
                ),
            })
    }

    /// Records the answer to a request that was sent at `sent_at`: the object, or that there is none to cache. False if
    /// it is not believed.
    pub fn learn(&self, name: &str, object: Option<Arc<Object>>, sent_at: Instant) -> bool {
        self.shard(name).lock().edit(name, |entry| {
            let accepted = entry.accepts(sent_at);
            let version = |object: &Option<Arc<Object>>| object.as_ref().map(|object| object.id);
            if accepted {
                (entry.validated_at, entry.object) = (Some(sent_at), object);
                entry.write_through.take_if(|token| token.is_cancelled());
            } else if entry.validated_at.is_some()
                && sent_at > entry.changed_at
                && version(&entry.object) != version(&object)
            {
                // Two lookups overlapped and disagree, and either may be the newer.
                entry.expire(Instant::now());
            }
            accepted
        })
    }

    /// Stops trusting `object`, because the origin would not send its bytes.
    pub fn doubt(&self, object: &Object) {
        self.expire_if(&object.label.name, |known| known.id == object.id);
    }

    /// Takes note of a read that passed through, which may have shown the client a newer state than the agent knows.
    pub fn observe(&self, name: &str, status: StatusCode, headers: &HeaderMap) {
        let etag = headers.get(header::ETAG);
        self.expire_if(name, |known| {
            status == StatusCode::NOT_FOUND || etag.is_some_and(|etag| etag != known.etag)
        });
    }

    pub fn begin_write(self: &Arc<Self>, targets: &[Target]) -> Writing {
        // Deleting or tagging one version may change what is current.
        let mut names: Vec<_> = targets
            .iter()
            .flat_map(|target| [target.current_name().into(), target.name().into_owned()])
            .collect();
        names.dedup();
        names.iter().for_each(|name| self.count_writer(name, 1));
        Writing {
            objects: self.clone(),
            names,
        }
    }

    /// Tells reads that the object is being cached, until the token is cancelled. The next write cancels it too.
    pub fn expect_write_through(&self, name: &str) -> CancellationToken {
        self.shard(name).lock().edit(name, |entry| {
            entry.write_through.insert(CancellationToken::new()).clone()
        })
    }

    /// Stops trusting every object whose name starts with `prefix`.
    pub fn expire_under(&self, prefix: &str) {
        let now = Instant::now();
        self.each_under(prefix, |_, entry| entry.expire(now));
    }

    pub fn is_written_under(&self, prefix: &str) -> bool {
        let mut is_written = false;
        self.each_under(prefix, |_, entry| is_written |= entry.writers > 0);
        is_written
    }

    pub(super) fn each_under(&self, prefix: &str, mut visit: impl FnMut(&str, &mut Entry)) {
        for shard in &self.shards {
            let entries = &mut shard.lock().entries;
            let from_prefix =
                entries.range_mut::<str, _>((Bound::Included(prefix), Bound::Unbounded));
            from_prefix
                .take_while(|(name, _)| name.starts_with(prefix))
                .for_each(|(name, entry)| visit(name, entry));
        }
    }

    fn count_writer(&self, name: &str, change: i32) {
        self.shard(name).lock().edit(name, |entry| {
            entry
                .write_through
                .iter()
                .filter(|_| change > 0)
                .for_each(CancellationToken::cancel);
            entry.writers = entry.writers.strict_add_signed(change);
            entry.expire(Instant::now());
        });
    }

    fn expire_if(&self, name: &str, outdated: impl FnOnce(&Object) -> bool) {
        if let Some(entry) = self.shard(name).lock().entries.get_mut(name)
            && entry.validated_at.is_some()
            && entry.object.as_deref().is_some_and(outdated)
        {
            entry.expire(Instant::now());
        }
    }

    pub(super) fn hash(&self, text: &str) -> u64 {
        self.hasher.hash_one(text)
    }

    fn shard(&self, name: &str) -> &Mutex<Shard> {
        &self.shards[self.hash(name) as usize % SHARDS]
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        self.names
            .iter()
            .for_each(|name| self.objects.count_writer(name, -1));
    }
}
