//! Lists a page of a tree as S3 would list its files, and reads little more than that page.
//!
//! HDFS orders a directory's names as signed bytes, so `é` comes before `a`, and the directory `a`
//! before `a.txt`. S3 orders whole keys as unsigned bytes, so `a.txt`, `a/b` and `é` is its order.
//!
//! Invariant: every key that the walk has not yet seen lies at or above the bound of some scan. A
//! page is complete once all those bounds lie beyond it.

use std::{cmp::Ordering, collections::BTreeMap};

use futures::{StreamExt, stream::FuturesUnordered};

use crate::{Batch, Error, Version};

/// This many directories are read at once at first. That doubles while they do not fill the page.
const FIRST_WIDTH: usize = 2;
const MAX_WIDTH: usize = 32;
/// Each directory gives a key at least, so few more scans than a page has keys are worth keeping.
const SPARE_SCANS: usize = 64;

/// The directories of a tree.
pub trait Tree: Sync {
    /// `directory` is a key that ends in a slash, or empty for the top.
    fn list(
        &self,
        directory: &str,
        after: &[u8],
    ) -> impl Future<Output = Result<Option<Batch>, Error>> + Send;
}

/// What S3's listings ask. An empty text means none.
#[derive(Clone, Copy, Debug)]
pub struct Query<'a> {
    pub prefix: &'a str,
    pub delimiter: &'a str,
    pub after: &'a str,
    pub limit: usize,
}

/// What a name on a page stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item {
    File(Version),
    /// Its name ends in a slash, as that of a directory's marker in S3 does.
    EmptyDirectory,
    /// It stands for all the keys that begin with it.
    Prefix,
}

/// The first items after the query's start. It may have fewer than the limit, and more to follow.
#[derive(Debug, PartialEq, Eq)]
pub struct Page {
    pub items: Vec<(String, Item)>,
    pub is_truncated: bool,
}

/// The part of a directory that is still to be read. Scans are ordered by their bounds.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Scan {
    bound: String,
    directory: String,
    cursor: Vec<u8>,
    may_be_empty: bool,
}

impl Scan {
    fn new(directory: String, cursor: Vec<u8>, may_be_empty: bool) -> Self {
        // After a byte that is not ASCII, any ASCII one may still come in its place.
        let plain = cursor.iter().take_while(|byte| byte.is_ascii());
        let mut bound = directory.clone();
        bound.extend(plain.map(|&byte| char::from(byte)));
        Self {
            bound,
            directory,
            cursor,
            may_be_empty,
        }
    }
}

struct Walk<'a> {
    query: Query<'a>,
    found: BTreeMap<String, Item>,
    scans: Vec<Scan>,
    /// Nothing is known from this key on, because scans there were given up.
    horizon: Option<String>,
}

pub async fn page(tree: &impl Tree, query: Query<'_>) -> Result<Page, Error> {
    let name_start = query.prefix.rfind('/').map_or(0, |slash| slash + 1);
    let (top, name) = query.prefix.split_at(name_start);
    let mut walk = Walk {
        query,
        found: BTreeMap::new(),
        scans: vec![Scan::new(
            top.into(),
            just_before(name.as_bytes()),
            name.is_empty(),
        )],
        horizon: None,
    };
    let mut width = FIRST_WIDTH;
    while !walk.scans.is_empty() {
        let due = walk.scans.drain(..width.min(walk.scans.len()));
        let read = async |scan: Scan| (tree.list(&scan.directory, &scan.cursor).await, scan);
        let mut answers: FuturesUnordered<_> = due.map(read).collect();
        while let Some((batch, scan)) = answers.next().await {
            if let Some(batch) = batch? {
                walk.take_in(scan, batch);
                walk.trim();
            }
        }
        width = (width * 2).min(MAX_WIDTH).min(query.limit + 1);
    }
    Ok(Page {
        is_truncated: walk.found.len() > query.limit || walk.horizon.is_some(),
        items: walk.found.into_iter().take(query.limit).collect(),
    })
}

impl Walk<'_> {
    fn take_in(&mut self, scan: Scan, batch: Batch) {
        let directory = scan.directory;
        let is_empty = scan.may_be_empty && batch.entries.is_empty();
        let name_start = self.query.prefix.strip_prefix(&directory).unwrap_or("");
        for entry in batch.entries {
            if !entry.name.starts_with(name_start) {
                continue;
            }
            if entry.is_directory {
                self.add_directory(format!("{directory}{}/", entry.name));
            } else {
                self.add(directory.clone() + &entry.name, Item::File(entry.version));
            }
        }
        let Some(last) = batch.more_after else {
            if is_empty && !directory.is_empty() {
                self.add(directory, Item::EmptyDirectory);
            }
            return;
        };
        let name_start = name_start.as_bytes();
        if last.starts_with(name_start) || in_hdfs_order(&last, name_start).is_lt() {
            let after = self.query.after.strip_prefix(&directory).unwrap_or("");
            let cursor = skip_towards(last, after.as_bytes());
            self.scans.push(Scan::new(directory, cursor, is_empty));
        }
    }

    fn add(&mut self, key: String, item: Item) {
        if key.as_str() <= self.query.after {
            return;
        }
        match self.query.common_prefix(&key) {
            Some(prefix) if prefix == self.query.after => None,
            Some(prefix) => self.found.insert(prefix.into(), Item::Prefix),
            None => self.found.insert(key, item),
        };
    }

    fn add_directory(&mut self, key: String) {
        let after = self.query.after;
        let holds_start = after.starts_with(&key);
        match self.query.common_prefix(&key) {
            Some(prefix) if prefix == after => {}
            Some(_) if !holds_start => self.add(key, Item::Prefix),
            _ if holds_start || key.as_str() > after => {
                self.scans.push(Scan::new(key, Vec::new(), true));
            }
            _ => {}
        }
    }

    /// Drops the items and the scans that lie beyond the page, and sorts the scans.
    fn trim(&mut self) {
        let query = self.query;
        self.scans.sort_unstable();
        if let Some(first_dropped) = self.scans.get(query.limit + SPARE_SCANS) {
            let bound = first_dropped.bound.clone();
            self.horizon = self.horizon.take().into_iter().chain([bound]).min();
            self.scans.truncate(query.limit + SPARE_SCANS);
        }
        if let Some(horizon) = &self.horizon {
            self.found.split_off(horizon);
        }
        // One item beyond the limit shows that the page is not the last.
        while self.found.len() > query.limit + 1 {
            self.found.pop_last();
        }
        let end = self.found.keys().nth(query.limit).or(self.horizon.as_ref());
        self.scans.retain(|scan| {
            let prefix = query.common_prefix(&scan.directory);
            end.is_none_or(|end| scan.bound < *end)
                && prefix.is_none_or(|prefix| !self.found.contains_key(prefix))
        });
    }
}

impl Query<'_> {
    /// Returns the start of `key` up to the first delimiter after the prefix, if it has one.
    fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        if self.delimiter.is_empty() {
            return None;
        }
        let at = key.get(self.prefix.len()..)?.find(self.delimiter)?;
        Some(&key[..self.prefix.len() + at + self.delimiter.len()])
    }
}

fn in_hdfs_order(one: &[u8], other: &[u8]) -> Ordering {
    let signed = |&byte: &u8| byte.cast_signed();
    one.iter().map(signed).cmp(other.iter().map(signed))
}

/// Returns a cursor shortly before the first name that begins with `start`.
fn just_before(start: &[u8]) -> Vec<u8> {
    match start.split_last() {
        None => Vec::new(),
        Some((0x80, front)) => front.to_vec(),
        Some((last, front)) => [front, &[last.wrapping_sub(1), 0x7f, 0x7f]].concat(),
    }
}

/// Moves the cursor `last` past names whose keys all come before `after`. It gets one byte nearer
/// at a time, since names that S3 puts after `after` may begin at each of its bytes.
fn skip_towards(last: Vec<u8>, after: &[u8]) -> Vec<u8> {
    let differing = last.iter().zip(after).position(|(one, other)| one != other);
    let Some(at) = differing else {
        return last;
    };
    if last[at] > after[at] || last[at].is_ascii() != after[at].is_ascii() {
        return last;
    }
    let skipped = just_before(&after[..=at]);
    std::cmp::max_by(last, skipped, |one, other| in_hdfs_order(one, other))
}

#[cfg(test)]
mod tests {
    use std::{
        collections::BTreeSet,
        sync::atomic::{AtomicUsize, Ordering::Relaxed},
    };

    use futures::FutureExt;

    use super::*;
    use crate::Status;

    /// A tree in memory. Its keys are files, and empty directories with their slash.
    struct Model {
        directories: BTreeMap<String, Vec<Status>>,
        batch_size: usize,
        calls: AtomicUsize,
    }

    impl Model {
        fn of(keys: &BTreeSet<String>, batch_size: usize) -> Self {
            let mut names = BTreeMap::<_, BTreeSet<_>>::from([(String::new(), BTreeSet::new())]);
            for key in keys {
                let mut directory = String::new();
                for name in key.split_inclusive('/') {
                    names.entry(directory.clone()).or_default().insert(name);
                    directory += name;
                }
                if key.ends_with('/') {
                    names.entry(directory).or_default();
                }
            }
            let entries = |names: BTreeSet<&str>| {
                let status = |name: &str| Status {
                    name: name.trim_end_matches('/').into(),
                    is_directory: name.ends_with('/'),
                    version: Version::default(),
                };
                let mut all: Vec<_> = names.into_iter().map(status).collect();
                all.sort_by(|one, other| in_hdfs_order(one.name.as_bytes(), other.name.as_bytes()));
                all
            };
            let directories = names.into_iter().map(|(key, names)| (key, entries(names)));
            Self {
                directories: directories.collect(),
                batch_size,
                calls: 0.into(),
            }
        }

        fn page(&self, query: Query<'_>) -> Page {
            page(self, query).now_or_never().unwrap().unwrap()
        }
    }

    impl Tree for Model {
        async fn list(&self, directory: &str, after: &[u8]) -> Result<Option<Batch>, Error> {
            self.calls.fetch_add(1, Relaxed);
            Ok(self.directories.get(directory).map(|all| {
                let start =
                    all.partition_point(|it| in_hdfs_order(it.name.as_bytes(), after).is_le());
                let end = all.len().min(start + self.batch_size);
                Batch {
                    entries: all[start..end].to_vec(),
                    more_after: (end < all.len()).then(|| all[end - 1].name.clone().into()),
                }
            }))
        }
    }

    fn text(random: &mut fastrand::Rng, most: usize) -> String {
        let letters = ['-', '.', '/', '/', '0', 'a', 'b', 'é', 'À', '数'];
        let letter = |random: &mut fastrand::Rng| letters[random.usize(..letters.len())];
        (0..random.usize(..=most)).map(|_| letter(random)).collect()
    }

    /// Returns keys that can stand in one tree.
    fn keys(random: &mut fastrand::Rng) -> BTreeSet<String> {
        let mut keys = BTreeSet::<String>::new();
        for _ in 0..random.usize(..400) {
            let key = text(random, 6);
            let as_directory = |key: &str| format!("{}/", key.trim_end_matches('/'));
            let clashes = |other: &String| {
                let [one, other] = [&key, other].map(|key| as_directory(key));
                one.starts_with(&other) || other.starts_with(&one)
            };
            let is_valid = !format!("/{key}").contains("//") && !key.is_empty();
            if is_valid && !keys.iter().any(clashes) {
                keys.insert(key);
            }
        }
        keys
    }

    #[test]
    fn pages_are_those_that_s3_would_give_for_the_same_keys() {
        for seed in 0..400 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let keys = keys(random);
            let tree = Model::of(&keys, random.usize(1..6));
            for _ in 0..8 {
                let prefix = text(random, 2);
                let mut after = text(random, 4);
                let delimiter = ["", "", "/", "/", "-", "a/"][random.usize(..6)];
                let limit = random.usize(1..30);
                let query = Query {
                    prefix: &prefix,
                    delimiter,
                    after: "",
                    limit,
                };
                let expected: BTreeSet<_> = keys
                    .iter()
                    .filter(|key| key.starts_with(&prefix) && **key > after)
                    .map(|key| query.common_prefix(key).unwrap_or(key).to_owned())
                    .filter(|name| *name != after)
                    .collect();
                let mut listed = Vec::new();
                loop {
                    let page = tree.page(Query {
                        after: &after,
                        ..query
                    });
                    listed.extend(page.items.into_iter().map(|(name, _)| name));
                    if !page.is_truncated {
                        break;
                    }
                    after.clone_from(listed.last().unwrap());
                }
                assert_eq!(listed, Vec::from_iter(expected), "seed {seed}, {query:?}");
            }
        }
    }

    #[test]
    fn a_page_of_a_large_tree_reads_a_small_part_of_it() {
        type KeyOf = fn(usize) -> String;
        let shapes: [(KeyOf, usize); 4] = [
            (|number| format!("part-{number:06}"), 6),
            (|number| format!("d={:03}/f{number:06}", number / 1000), 8),
            (|n| format!("y={}/d={:03}/f{n:06}", n / 10_000, n / 100), 40),
            (|number| format!("d={number:06}/f"), 1100),
        ];
        for (key, most_calls) in shapes {
            let tree = Model::of(&(0..100_000).map(key).collect(), 1000);
            for (after, first) in [(String::new(), 0), (key(87_653), 87_654)] {
                let query = Query {
                    prefix: "",
                    delimiter: "",
                    after: &after,
                    limit: 1000,
                };
                let names = tree.page(query).items.into_iter().map(|(name, _)| name);
                assert!(names.eq((first..first + 1000).map(key)));
                let calls = tree.calls.swap(0, Relaxed);
                assert!(calls <= most_calls, "{calls} calls after {after:?}");
            }
        }
    }
}
