//! Remembers the pages that queries have listed, and so which files they are likely to read next.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_tables::Listing;
use parking_lot::Mutex;

use super::ledger::Odds;
use crate::s3::Target;

const MAX_PAGES: usize = 32;
/// A page says nothing of what is read this long after it.
const MAX_AGE: Duration = Duration::from_secs(300);
/// This many files after the one that is being read are opened.
const FILES_AHEAD: usize = 3;

/// What is fetched of a file before it is read.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Stage {
    /// Its version, and the part that a reader begins with.
    Open,
    /// The columns that the query has been reading.
    Columns,
    /// All of it, since the query reads most of each file.
    Whole,
}

/// A file that a listing has named.
pub struct ListedFile {
    pub target: Target,
    pub size: u64,
    pub odds: Odds,
}

struct Page {
    query: u64,
    request: Target,
    listing: Arc<Listing>,
    /// Its keys in order. They are sorted at the first cold read, so a warm cache never pays for it.
    keys: Vec<String>,
    listed_at: Instant,
    /// The first file of it that the query has read cold.
    first_read: Option<String>,
    /// The odds that the query goes through the files. There are none while it has picked one.
    odds: Option<Odds>,
    /// Whether it has read in two directories. Until then it may be after one partition.
    spans_directories: bool,
    started: HashSet<(Stage, String)>,
}

/// The latest pages of all queries, newest first.
#[derive(Default)]
pub struct ListedPages(Mutex<VecDeque<Page>>);

/// Whether two keys are of the same kind of file. A table's directory also holds markers, checksums
/// and logs.
fn is_like(key: &str, other: &str) -> bool {
    fn kind(key: &str) -> (bool, Option<&str>) {
        let file = key.rsplit('/').next().unwrap_or_default();
        let suffix = file.rsplit_once('.').map(|(_, suffix)| suffix);
        (file.starts_with(['_', '.']), suffix)
    }
    kind(key) == kind(other)
}

fn directory_of(key: &str) -> &str {
    key.rsplit_once('/').map_or("", |(directory, _)| directory)
}

impl ListedPages {
    pub fn note(&self, query: u64, request: &Target, listing: &Arc<Listing>) {
        if listing.objects.len() < 2 {
            return;
        }
        let mut pages = self.0.lock();
        pages.retain(|page| page.query != query || page.request != *request);
        pages.truncate(MAX_PAGES - 1);
        pages.push_front(Page {
            query,
            request: request.clone(),
            keys: Vec::new(),
            listing: listing.clone(),
            listed_at: Instant::now(),
            first_read: None,
            odds: None,
            spans_directories: false,
            started: HashSet::new(),
        });
    }

    /// Notes a cold read of `file`, and returns the files after it that are due for `stage`. Each
    /// is returned once.
    pub fn after(&self, query: u64, file: &Target, stage: Stage) -> Vec<ListedFile> {
        let key = file.key();
        let mut pages = self.0.lock();
        let Some(page) = pages.iter_mut().find(|page| {
            page.query == query
                && page.request.bucket() == file.bucket()
                && page.listed_at.elapsed() < MAX_AGE
                && page.listing.objects.contains_key(key)
        }) else {
            return Vec::new();
        };
        let objects = &page.listing.objects;
        if page.keys.is_empty() {
            page.keys.extend(objects.keys().cloned());
            page.keys.sort_unstable();
        }
        let keys = &page.keys;
        let first_listed = || keys.iter().find(|listed| is_like(key, listed));
        match &page.first_read {
            None if first_listed().is_some_and(|first| first == key) => {
                page.odds = Some(Odds::Good)
            }
            Some(first) if first != key => page.odds = page.odds.or(Some(Odds::Fair)),
            _ => {}
        }
        let first_read = page.first_read.get_or_insert_with(|| key.to_owned());
        page.spans_directories |= directory_of(first_read) != directory_of(key);
        let Some(odds) = page.odds else {
            return Vec::new();
        };
        let count = match stage {
            Stage::Open => FILES_AHEAD,
            Stage::Columns | Stage::Whole => 1,
        };
        keys[keys.partition_point(|listed| **listed <= *key)..]
            .iter()
            .filter(|next| is_like(key, next) && objects[*next].size > 0)
            .take(count)
            .filter(|next| page.spans_directories || directory_of(next) == directory_of(key))
            .filter(|next| page.started.insert((stage, next.to_string())))
            .map(|next| ListedFile {
                target: Target::new(file.bucket(), next),
                size: objects[next].size,
                odds,
            })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use datacache_tables::Listed;

    use super::*;

    fn listed(keys: &str) -> ListedPages {
        let entry = |key: &str| {
            let listed = Listed {
                etag: String::new(),
                size: 1,
                modified: None,
            };
            (key.to_owned(), listed)
        };
        let listing = Listing {
            objects: keys.split(' ').map(entry).collect(),
            ..Listing::default()
        };
        let pages = ListedPages::default();
        pages.note(1, &Target::new("lake", ""), &Arc::new(listing));
        pages
    }

    fn after(pages: &ListedPages, query: u64, key: &str) -> String {
        let files = pages.after(query, &Target::new("lake", key), Stage::Open);
        files.iter().map(|file| file.target.key()).collect()
    }

    #[test]
    fn a_query_that_begins_at_the_first_file_gets_the_next_ones_of_its_kind_once() {
        let pages = listed("_a.p a.p b.crc b.p c.p d.p e.p");
        assert_eq!(after(&pages, 2, "a.p"), "");
        assert_eq!(after(&pages, 1, "a.p"), "b.pc.pd.p");
        assert_eq!(after(&pages, 1, "b.p"), "e.p");
    }

    #[test]
    fn a_query_gets_files_of_other_partitions_once_it_has_read_in_two() {
        let pages = listed("1/a 1/b 2/a 3/a");
        assert_eq!(after(&pages, 1, "1/a"), "1/b");
        assert_eq!(after(&pages, 1, "2/a"), "3/a");
    }

    #[test]
    fn a_query_that_picks_one_file_gets_nothing_until_it_reads_another() {
        let pages = listed("a b c d");
        assert_eq!([after(&pages, 1, "b"), after(&pages, 1, "b")], ["", ""]);
        assert_eq!(after(&pages, 1, "c"), "d");
    }
}
