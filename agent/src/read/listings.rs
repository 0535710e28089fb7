//! Pages of listings, kept for `listingStaleness`.
//!
//! Invariant: a page is kept only if its entry was there before the page was asked for, and a write drops every entry
//! that could show its key. So no page that is served predates a write through this agent.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound::{Included, Unbounded},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use datacache_tables::Listing;
use parking_lot::Mutex;

use super::{Object, listed::has_bytes_of};
use crate::target::Target;

const MAX_BYTES: usize = 16 << 20;

/// What tells one request for a page from another.
#[derive(Clone)]
pub struct Question {
    /// `bucket/prefix`.
    pub prefix: String,
    /// The origin and the whole query.
    rest: String,
}

impl Question {
    pub fn new(origin: &str, request: &Target) -> Self {
        let under = Target::new(
            request.bucket(),
            request.parameter("prefix").unwrap_or_default(),
        );
        Self {
            prefix: under.current_name().into(),
            rest: [origin, &request.encode(false)].concat(),
        }
    }
}

pub struct Page {
    pub xml: Bytes,
    pub listing: Listing,
    pub sent_at: Instant,
}

struct Entry {
    page: Option<Arc<Page>>,
    made_at: Instant,
    /// When the origin was last asked.
    asked_at: Instant,
    /// Of its question.
    name_bytes: usize,
}

impl Entry {
    fn weight(&self) -> usize {
        512 + self.name_bytes + self.page.as_ref().map_or(0, |page| 2 * page.xml.len())
    }
}

#[derive(Default)]
struct State {
    by_prefix: BTreeMap<String, HashMap<String, Entry>>,
    bytes: usize,
}

impl State {
    fn entry(&mut self, question: &Question) -> Option<&mut Entry> {
        self.by_prefix
            .get_mut(&question.prefix)?
            .get_mut(&question.rest)
    }

    fn drop_at(&mut self, prefix: &str, goes: impl Fn(&Entry) -> bool) {
        let Some(entries) = self.by_prefix.get_mut(prefix) else {
            return;
        };
        self.bytes -= entries
            .extract_if(|_, entry| goes(entry))
            .map(|(_, entry)| entry.weight())
            .sum::<usize>();
        if entries.is_empty() {
            self.by_prefix.remove(prefix);
        }
    }

    fn drop_anywhere(&mut self, goes: impl Fn(&str, &Entry) -> bool) {
        for prefix in Vec::from_iter(self.by_prefix.keys().cloned()) {
            self.drop_at(&prefix, |entry| goes(&prefix, entry));
        }
    }

    /// The prefixes here that `name` starts with.
    fn covering(&self, mut name: &str) -> Vec<String> {
        let mut found = Vec::new();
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
            found.extend((shared == prefix.len()).then(|| prefix.clone()));
            name = &name[..name.floor_char_boundary(shared.min(prefix.len() - 1))];
        }
        found
    }

    /// Drops a quarter at a time, so that the sort is paid for rarely.
    fn trim(&mut self) {
        while self.bytes > MAX_BYTES {
            let mut times: Vec<_> = self
                .by_prefix
                .values()
                .flat_map(HashMap::values)
                .map(|entry| entry.asked_at)
                .collect();
            let quarter = times.len() / 4;
            let cutoff = *times.select_nth_unstable(quarter).1;
            self.drop_anywhere(|_, entry| entry.asked_at <= cutoff);
        }
    }
}

#[derive(Default)]
pub struct Listings(Mutex<State>);

impl Listings {
    /// The page if it is at most `age` old, and whether it falls to this caller to ask the origin again.
    pub fn get(
        &self,
        question: &Question,
        age: Duration,
        refresh_after: Duration,
    ) -> Option<(Arc<Page>, bool)> {
        let (mut state, now) = (self.0.lock(), Instant::now());
        let entry = state.entry(question)?;
        let page = entry
            .page
            .clone()
            .filter(|page| now - page.sent_at <= age)?;
        let is_due = now - entry.asked_at > refresh_after;
        if is_due {
            entry.asked_at = now;
        }
        Some((page, is_due))
    }

    /// Goes before each request whose answer is to be kept.
    pub fn expect(&self, question: &Question) {
        let (mut state, now) = (self.0.lock(), Instant::now());
        if let Some(entry) = state.entry(question) {
            entry.asked_at = now;
            return;
        }
        let name_bytes = question.prefix.len() + question.rest.len();
        let entry = Entry {
            page: None,
            made_at: now,
            asked_at: now,
            name_bytes,
        };
        state.bytes += entry.weight();
        state
            .by_prefix
            .entry(question.prefix.clone())
            .or_default()
            .insert(question.rest.clone(), entry);
        state.trim();
    }

    /// Takes the answer to a request that was sent at `sent_at`, or `None` for one that may not be kept.
    pub fn keep(&self, question: &Question, page: Option<Page>, sent_at: Instant) {
        let mut state = self.0.lock();
        let is_newer = |entry: &&mut Entry| {
            entry.made_at <= sent_at
                && entry
                    .page
                    .as_ref()
                    .is_none_or(|known| known.sent_at <= sent_at)
        };
        let Some(entry) = state.entry(question).filter(is_newer) else {
            return;
        };
        let before = entry.weight();
        (entry.page, entry.made_at) = (page.map(Arc::new), sent_at);
        let after = entry.weight();
        state.bytes = state.bytes - before + after;
        state.trim();
    }

    /// Drops every page that could show the object `bucket/key`.
    pub fn drop_covering(&self, name: &str) {
        let mut state = self.0.lock();
        state
            .covering(name)
            .iter()
            .for_each(|prefix| state.drop_at(prefix, |_| true));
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
        let mut state = self.0.lock();
        state
            .covering(&target.name())
            .iter()
            .for_each(|prefix| state.drop_at(prefix, is_outdated));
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

    fn question(prefix: &str) -> Question {
        Question::new(
            "origin",
            &Target::parse("/lake", Some(&format!("prefix={prefix}"))).unwrap(),
        )
    }

    fn answer(listings: &Listings, prefix: &str, bytes: usize, meanwhile: impl FnOnce()) {
        listings.expect(&question(prefix));
        let sent_at = Instant::now();
        meanwhile();
        listings.keep(
            &question(prefix),
            Some(Page {
                xml: vec![0; bytes].into(),
                listing: Listing::default(),
                sent_at,
            }),
            sent_at,
        );
    }

    fn has(listings: &Listings, prefix: &str) -> bool {
        listings
            .get(&question(prefix), Duration::MAX, Duration::MAX)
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
            let (listings, prefixes, key) =
                (Listings::default(), [(); 20].map(|()| text()), text());
            prefixes
                .iter()
                .for_each(|prefix| answer(&listings, prefix, 1, || ()));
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
            listings.expect(&question("t/"));
        });
        assert!(!has(&listings, "t/"));
    }

    #[test]
    fn the_oldest_pages_make_room() {
        let listings = Listings::default();
        (0..100).for_each(|number| answer(&listings, &number.to_string(), 200_000, || ()));
        assert!(
            has(&listings, "99") && !has(&listings, "0") && listings.0.lock().bytes <= MAX_BYTES
        );
        listings.drop_under("");
        assert_eq!(listings.0.lock().bytes, 0);
    }
}
