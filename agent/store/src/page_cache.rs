//! The memory tier: ranges of blocks, of any size, evicted in order of last use.
//!
//! Invariants: a page counts against the capacity until its last reader lets go of it, evicted or
//! not. No page of a block contains another, so the last page that starts at or before an offset is
//! the one that reaches furthest.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{
    key::{BlockKey, Label, NameHash, ObjectId},
    lru::Lru,
};

const SHARDS: usize = 64;
/// What a page costs beyond its bytes: its entries in the map and the list, its reference count and
/// a usual label.
const PAGE_OVERHEAD: u64 = 512;
/// So many of a page's first hits are all reported, as they decide whether the disk tier keeps its
/// block.
const EARLY_HITS: u8 = 3;
/// Later hits are reported once in each period of two to this power nanoseconds, about a second.
const HEARTBEAT_SHIFT: u32 = 30;
/// The value of `oldest_nanos` in a shard without pages.
const NO_PAGES: u64 = u64::MAX;

/// Ranges of blocks in memory, within one capacity, in shards that each have a lock.
pub struct PageCache {
    shards: Box<[Shard]>,
    capacity: AtomicU64,
    used: Arc<AtomicU64>,
    epoch: Instant,
}

/// The bytes that a lookup has found.
#[derive(Debug)]
pub struct PageHit {
    pub bytes: Bytes,
    /// This is true at first, and then about once a second: often enough to tell the disk tier that
    /// its block is wanted.
    pub heartbeat: bool,
}

#[repr(align(128))]
struct Shard {
    pages: Mutex<Pages>,
    /// When this shard's oldest page was used, so that eviction can pick a shard without locking
    /// them all.
    oldest_nanos: AtomicU64,
}

#[derive(Default)]
struct Pages {
    by_start: BTreeMap<(BlockKey, u32), u32>,
    order: Lru<Page>,
}

struct Page {
    key: BlockKey,
    start: u32,
    bytes: Bytes,
    label: Arc<Label>,
    used_nanos: u64,
    hits: u8,
}

impl Page {
    fn slice(&self, range: Range<u32>) -> Bytes {
        let start = range.start - self.start;
        let end = range.end.min(self.end()) - self.start;
        self.bytes.slice(start as usize..end as usize)
    }

    fn end(&self) -> u32 {
        self.start + self.bytes.len() as u32
    }
}

/// A page's bytes. They count in `used` until the last reference to them is dropped.
struct Charged {
    data: Vec<u8>,
    used: Arc<AtomicU64>,
}

/// Estimates what the allocator takes for a page. It rounds sizes up, to one of four in each
/// doubling.
fn cost(data: &Vec<u8>) -> u64 {
    let bytes = data.capacity() as u64;
    bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(1)) + PAGE_OVERHEAD
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Drop for Charged {
    fn drop(&mut self) {
        self.used.fetch_sub(cost(&self.data), Relaxed);
    }
}

impl Pages {
    /// Finds the page that holds the byte at `offset`, with its id in `order`.
    fn covering(&self, key: BlockKey, offset: u32) -> Option<(u32, &Page)> {
        let (_, &id) = self.by_start.range(..=(key, offset)).next_back()?;
        let page = self.order.get(id)?;
        (page.key == key && page.end() > offset).then_some((id, page))
    }

    fn all(&self) -> impl Iterator<Item = &Page> {
        self.by_start.values().filter_map(|&id| self.order.get(id))
    }

    fn remove(&mut self, key: BlockKey, start: u32) -> Option<Page> {
        let id = self.by_start.remove(&(key, start))?;
        self.order.remove(id)
    }

    /// Adds a page unless another contains it, and drops the pages that it contains.
    fn insert(&mut self, page: Page) {
        let Page { key, start, .. } = page;
        let end = page.end();
        if let Some((_, other)) = self.covering(key, start)
            && other.end() >= end
        {
            return;
        }
        while let Some((&(_, inner_start), &id)) =
            self.by_start.range((key, start)..(key, end)).next()
            && self.order.get(id).is_some_and(|inner| inner.end() <= end)
        {
            self.remove(key, inner_start);
        }
        let id = self.order.push(page);
        self.by_start.insert((key, start), id);
    }

    /// Takes out the pages of the objects whose path starts with `prefix`.
    fn remove_under(&mut self, prefix: &str) -> Vec<Page> {
        let starts: Vec<_> = self
            .all()
            .filter(|page| page.label.path().starts_with(prefix))
            .map(|page| (page.key, page.start))
            .collect();
        let mut removed = Vec::new();
        for (key, start) in starts {
            removed.extend(self.remove(key, start));
        }
        removed
    }
}

impl Shard {
    /// Changes the pages under the shard's lock, and then publishes the age of the oldest.
    fn edit<T>(&self, edit: impl FnOnce(&mut Pages) -> T) -> T {
        let mut pages = self.pages.lock();
        let result = edit(&mut pages);
        let oldest = pages.order.oldest();
        let oldest_nanos = oldest.map_or(NO_PAGES, |page| page.used_nanos);
        self.oldest_nanos.store(oldest_nanos, Relaxed);
        result
    }
}

impl PageCache {
    pub fn new(capacity: u64) -> Self {
        let shard = |_| Shard {
            pages: Mutex::default(),
            oldest_nanos: AtomicU64::new(NO_PAGES),
        };
        let shards = (0..SHARDS).map(shard).collect();
        Self {
            shards,
            capacity: capacity.into(),
            used: Arc::default(),
            epoch: Instant::now(),
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn resize(&self, capacity: u64) {
        self.capacity.store(capacity, Relaxed);
        while self.used() > capacity && self.evict() {}
    }

    /// Returns the start of `range`, as far as one page holds it. The bytes are shared, not copied.
    pub fn get(&self, key: BlockKey, range: Range<u32>) -> Option<PageHit> {
        let now = self.now();
        self.shard(key).edit(|pages| {
            let (id, _) = pages.covering(key, range.start)?;
            let page = pages.order.touch(id)?;
            page.hits = page.hits.saturating_add(1);
            let is_new_period = page.used_nanos >> HEARTBEAT_SHIFT != now >> HEARTBEAT_SHIFT;
            page.used_nanos = now;
            let heartbeat = is_new_period || page.hits <= EARLY_HITS;
            Some(PageHit {
                bytes: page.slice(range),
                heartbeat,
            })
        })
    }

    /// Looks up like `get`, but does not count as a use.
    pub fn peek(&self, key: BlockKey, range: Range<u32>) -> Option<Bytes> {
        self.shard(key)
            .pages
            .lock()
            .covering(key, range.start)
            .map(|(_, page)| page.slice(range))
    }

    /// Says whether every byte of `range` is here. This does not count as a use.
    pub fn contains(&self, key: BlockKey, mut range: Range<u32>) -> bool {
        let pages = self.shard(key).pages.lock();
        while !range.is_empty() {
            let Some((_, page)) = pages.covering(key, range.start) else {
                return false;
            };
            range.start = page.end();
        }
        true
    }

    /// Keeps `data`, which begins at `start` in its block, if there is room. Either way the data
    /// comes back uncopied.
    pub fn insert(&self, key: BlockKey, label: &Arc<Label>, start: u32, data: Vec<u8>) -> Bytes {
        if data.is_empty() || !self.reserve(cost(&data)) {
            return data.into();
        }
        let bytes = Bytes::from_owner(Charged {
            data,
            used: self.used.clone(),
        });
        let page = Page {
            key,
            start,
            bytes: bytes.clone(),
            label: label.clone(),
            used_nanos: self.now(),
            hits: 0,
        };
        self.shard(key).edit(|pages| pages.insert(page));
        bytes
    }

    /// Drops the pages of the objects whose path starts with `prefix`, and returns their bytes.
    pub fn clear(&self, prefix: &str) -> u64 {
        let mut bytes = 0;
        for shard in &self.shards {
            // The pages are freed out here, after the lock.
            for page in shard.edit(|pages| pages.remove_under(prefix)) {
                bytes += page.bytes.len() as u64;
            }
        }
        bytes
    }

    /// Lists the blocks that have a page here, each with how long ago that was used.
    pub fn blocks(&self) -> Vec<(Arc<Label>, BlockKey, Duration)> {
        let now = self.now();
        let mut blocks = Vec::new();
        for shard in &self.shards {
            let describe = |page: &Page| {
                let age = Duration::from_nanos(now.saturating_sub(page.used_nanos));
                (page.label.clone(), page.key, age)
            };
            // The long list grows outside the lock.
            let of_shard: Vec<_> = shard.pages.lock().all().map(describe).collect();
            blocks.extend(of_shard);
        }
        blocks
    }

    /// Drops the pages of one block.
    pub fn forget(&self, key: BlockKey) {
        self.shard(key).edit(|pages| {
            while let Some((&(_, start), _)) =
                pages.by_start.range((key, 0)..=(key, u32::MAX)).next()
            {
                pages.remove(key, start);
            }
        });
    }

    /// Drops the pages of every version of an object.
    pub fn forget_object(&self, name: NameHash) {
        for (_, key, _) in self.pages_of(name) {
            self.forget(key);
        }
    }

    /// Drops the pages of one version of an object.
    pub fn forget_version(&self, id: ObjectId) {
        for (_, key, _) in self.pages_of(id.name) {
            if key.object == id {
                self.forget(key);
            }
        }
    }

    /// Lists the pages of every version of an object, as a label, a key and a range of that block.
    pub fn pages_of(&self, name: NameHash) -> Vec<(Arc<Label>, BlockKey, Range<u32>)> {
        let lowest_version = ObjectId {
            name,
            version: [0; 16],
        };
        let first = (lowest_version.block(0), 0);
        let mut found = Vec::new();
        for shard in &self.shards {
            let pages = shard.pages.lock();
            let named = pages
                .by_start
                .range(first..)
                .take_while(|((key, _), _)| key.object.name == name);
            for page in named.filter_map(|(_, &id)| pages.order.get(id)) {
                found.push((page.label.clone(), page.key, page.start..page.end()));
            }
        }
        found
    }

    /// Charges `bytes`, evicting pages until they fit. Returns false if they cannot.
    fn reserve(&self, bytes: u64) -> bool {
        let fit = |used: u64| Some(used + bytes).filter(|&total| total <= self.capacity());
        while self.used.fetch_update(Relaxed, Relaxed, fit).is_err() {
            if bytes > self.capacity() || !self.evict() {
                return false;
            }
        }
        true
    }

    /// Drops the page that was used longest ago. Returns false if there is none.
    fn evict(&self) -> bool {
        let ages = self
            .shards
            .iter()
            .map(|shard| (shard.oldest_nanos.load(Relaxed), shard));
        let Some((_, shard)) = ages
            .filter(|&(nanos, _)| nanos != NO_PAGES)
            .min_by_key(|&(nanos, _)| nanos)
        else {
            return false;
        };
        // The page is freed out here, after the lock.
        let _page = shard.edit(|pages| {
            let (key, start) = pages.order.oldest().map(|page| (page.key, page.start))?;
            pages.remove(key, start)
        });
        true
    }

    fn shard(&self, key: BlockKey) -> &Shard {
        &self.shards[key.scatter(0) as usize % SHARDS]
    }

    fn now(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }
}
