//! Pages of listings, kept for `listingStaleness`.
//!
//! Invariant: a page is kept only if its entry was there before the page was asked for, and a write
//! drops every entry that could show its key. So no page that is served predates a write through
//! this agent.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound::{Included, Unbounded},
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use bytes::Bytes;
use datacache_tables::Listing;
use parking_lot::Mutex;

use super::{Object, listed::has_bytes_of};
use crate::s3::Target;

const MAX_BYTES: usize = 16 << 20;

/// What tells one request for a page from another.
#[derive(Clone)]
pub struct PageKey {
    /// This is `bucket/prefix`.
    pub prefix: String,
    /// This holds the origin's identity and the whole query.
    rest: String,
}

impl PageKey {
    pub fn new(origin: &str, request: &Target) -> Self {
        Self {
            prefix: request.listed_prefix().current_name().into(),
            rest: [origin, &request.encode_without_bucket()].concat(),
        }
    }
}

/// One page, as the origin sent it and as entries.
pub struct CachedPage {
    pub xml: Bytes,
    pub listing: Arc<Listing>,
    pub sent_at: Instant,
    /// This is computed when it is first asked for.
    pub digest: OnceLock<[u8; 32]>,
}

/// A page that may be served.
pub struct PageHit {
    pub page: Arc<CachedPage>,
    /// Whether it falls to this caller to ask the origin again.
    pub needs_refresh: bool,
}

struct Entry {
    page: Option<Arc<CachedPage>>,
    /// Only an answer that was asked for at or after this time may be kept.
    made_at: Instant,
    /// When the origin was last asked.
    asked_at: Instant,
    key_bytes: usize,
}

impl Entry {
    fn weight(&self) -> usize {
        512 + self.key_bytes + self.page.as_ref().map_or(0, |page| 2 * page.xml.len())
    }

    fn accepts(&self, sent_at: Instant) -> bool {
        self.made_at <= sent_at
            && self
                .page
                .as_ref()
                .is_none_or(|known| known.sent_at <= sent_at)
    }
}

#[derive(Default)]
struct State {
    by_prefix: BTreeMap<String, HashMap<String, Entry>>,
    bytes: usize,
}

impl State {
    fn entry(&mut self, key: &PageKey) -> Option<&mut Entry> {
        self.by_prefix.get_mut(&key.prefix)?.get_mut(&key.rest)
    }

    fn drop_at(&mut self, prefix: &str, goes: impl Fn(&Entry) -> bool) {
        let Some(entries) = self.by_prefix.get_mut(prefix) else {
            return;
        };
        for (_, entry) in entries.extract_if(|_, entry| goes(entry)) {
            self.bytes -= entry.weight();
        }
        if entries.is_empty() {
            self.by_prefix.remove(prefix);
        }
    }

    fn drop_anywhere(&mut self, goes: impl Fn(&str, &Entry) -> bool) {
        let prefixes: Vec<_> = self.by_prefix.keys().cloned().collect();
        for prefix in prefixes {
            self.drop_at(&prefix, |entry| goes(&prefix, entry));
        }
    }

    /// Drops the entries that `goes` picks, of every prefix that `name` starts with.
    fn drop_covering(&mut self, mut name: &str, goes: impl Fn(&Entry) -> bool) {
        // The greatest prefix up to the name either covers it, or shows how much of the name a
        // covering prefix can still share.
        while let Some((prefix, _)) = self
            .by_prefix
            .range::<str, _>((Unbounded, Included(name)))
            .next_back()
        {
            let shared = prefix
                .bytes()
                .zip(name.bytes())
                .take_while(|(one, other)| one == other)
                .count();
            let prefix_bytes = prefix.len();
            if shared == prefix_bytes {
                self.drop_at(&name[..shared], &goes);
            }
            name = &name[..name.floor_char_boundary(shared.min(prefix_bytes - 1))];
        }
    }

    /// Drops a quarter of the entries at a time, so that the sort is paid for rarely.
    fn trim(&mut self) {
        while self.bytes > MAX_BYTES {
            let entries = self.by_prefix.values().flat_map(HashMap::values);
            let mut times: Vec<_> = entries.map(|entry| entry.asked_at).collect();
            let quarter = times.len() / 4;
            let (_, &mut cutoff, _) = times.select_nth_unstable(quarter);
            self.drop_anywhere(|_, entry| entry.asked_at <= cutoff);
        }
    }
}

/// The cached pages of listings.
#[derive(Default)]
pub struct Listings(Mutex<State>);

impl Listings {
    /// Returns the page, if it is at most `max_age` old.
    pub fn get(
        &self,
        key: &PageKey,
        max_age: Duration,
        refresh_after: Duration,
    ) -> Option<PageHit> {
        let mut state = self.0.lock();
        let now = Instant::now();
        let entry = state.entry(key)?;
        let page = entry
            .page
            .clone()
            .filter(|page| now - page.sent_at <= max_age)?;
        let needs_refresh = now - entry.asked_at > refresh_after;
        if needs_refresh {
            entry.asked_at = now;
        }
        Some(PageHit {
            page,
            needs_refresh,
        })
    }

    /// Makes the entry for a page. This must go before each request whose answer is to be kept.
    pub fn expect(&self, key: &PageKey) {
        let mut state = self.0.lock();
        let now = Instant::now();
        if let Some(entry) = state.entry(key) {
            entry.asked_at = now;
            return;
        }
        let entry = Entry {
            page: None,
            made_at: now,
            asked_at: now,
            key_bytes: key.prefix.len() + key.rest.len(),
        };
        state.bytes += entry.weight();
        let entries = state.by_prefix.entry(key.prefix.clone()).or_default();
        entries.insert(key.rest.clone(), entry);
        state.trim();
    }

    /// Takes the answer to a request that was sent at `sent_at`, or `None` for an answer that may
    /// not be kept.
    pub fn keep(&self, key: &PageKey, page: Option<CachedPage>, sent_at: Instant) {
        let mut state = self.0.lock();
        let Some(entry) = state.entry(key).filter(|entry| entry.accepts(sent_at)) else {
            return;
        };
        let weight_before = entry.weight();
        entry.page = page.map(Arc::new);
        entry.made_at = sent_at;
        let weight_after = entry.weight();
        state.bytes = state.bytes - weight_before + weight_after;
        state.trim();
    }

    /// Drops every page that could show the object `bucket/key`.
    pub fn drop_covering(&self, name: &str) {
        self.0.lock().drop_covering(name, |_| true);
    }

    /// Drops the pages that show `target` as other than the origin has just shown it.
    pub fn drop_outdated(&self, target: &Target, current: Option<&Object>) {
        let is_outdated = |entry: &Entry| {
            let listed = entry
                .page
                .as_ref()
                .and_then(|page| page.listing.objects.get(target.key()));
            listed.is_some_and(|listed| current.is_none_or(|object| !has_bytes_of(listed, object)))
        };
        self.0.lock().drop_covering(&target.name(), is_outdated);
    }

    /// Drops every page that could show an object under `prefix`.
    pub fn drop_under(&self, prefix: &str) {
        self.0
            .lock()
            .drop_anywhere(|listed, _| listed.starts_with(prefix) || prefix.starts_with(listed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page_key(prefix: &str) -> PageKey {
        PageKey::new(
            "origin",
            &Target::parse("/lake", Some(&format!("prefix={prefix}"))).unwrap(),
        )
    }

    fn answer(listings: &Listings, prefix: &str, bytes: usize, meanwhile: impl FnOnce()) {
        listings.expect(&page_key(prefix));
        let sent_at = Instant::now();
        meanwhile();
        listings.keep(
            &page_key(prefix),
            Some(CachedPage {
                digest: OnceLock::new(),
                xml: vec![0; bytes].into(),
                listing: Arc::default(),
                sent_at,
            }),
            sent_at,
        );
    }

    fn has(listings: &Listings, prefix: &str) -> bool {
        listings
            .get(&page_key(prefix), Duration::MAX, Duration::MAX)
            .is_some()
    }

    #[test]
    fn a_write_drops_exactly_the_pages_whose_prefix_covers_it() {
        let mut random = fastrand::Rng::with_seed(9);
        let mut text = || {
            (0..random.usize(..5))
                .map(|_| random.choice(['a', '/', 'é', 'è']).unwrap())
                .collect::<String>()
        };
        for _ in 0..300 {
            let listings = Listings::default();
            let prefixes = [(); 20].map(|()| text());
            let key = text();
            for prefix in &prefixes {
                answer(&listings, prefix, 1, || ());
            }
            listings.drop_covering(&format!("lake/{key}"));
            assert!(
                prefixes
                    .iter()
                    .all(|prefix| has(&listings, prefix) != key.starts_with(prefix)),
                "{key} {prefixes:?}"
            );
        }
    }

    #[test]
    fn a_page_that_a_write_overtook_is_not_kept() {
        let listings = Listings::default();
        answer(&listings, "t/", 1, || {
            std::thread::sleep(Duration::from_millis(1));
            listings.drop_covering("lake/t/a");
            listings.expect(&page_key("t/"));
        });
        assert!(!has(&listings, "t/"));
    }

    #[test]
    fn the_oldest_pages_make_room() {
        let listings = Listings::default();
        for number in 0..100 {
            answer(&listings, &number.to_string(), 200_000, || ());
        }
        assert!(
            has(&listings, "99") && !has(&listings, "0") && listings.0.lock().bytes <= MAX_BYTES
        );
        listings.drop_under("");
        assert_eq!(listings.0.lock().bytes, 0);
    }
}
