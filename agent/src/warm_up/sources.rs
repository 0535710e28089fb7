//! Turns a job's sources into the objects and ranges that they mean.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    mem,
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use datacache_crds::{Location, WarmUpJobSpec, WarmUpSource, admin::WarmUpOrder};
use datacache_tables::{File, Lake, Layout, Part, Table, Walked, walk_at};

use super::{
    failure::JobFailure,
    lake::CachedLake,
    plan::{Planner, Selection},
    tables,
};
use crate::{
    s3::Target,
    transfer::{
        Transfers,
        batch::{Item, Version},
        hot_set::{self, HotItem},
    },
};

/// What the earlier rounds of a job that follows have dealt with.
#[derive(Clone, Default)]
pub struct Seen {
    hasher: RandomState,
    has_begun: bool,
    /// The key is the source's position in the job, and the name of one of its tables.
    sources: HashMap<(usize, Option<String>), SeenSource>,
}

#[derive(Clone, Default)]
struct SeenSource {
    /// The version of a table that has snapshots.
    version: Option<String>,
    /// The hashes of its files.
    files: Arc<HashSet<u64>>,
}

/// Finds what is not in `seen`, and adds it there. `show_count` hears the number of objects so far.
pub async fn select(
    lake: &CachedLake,
    transfers: &Transfers,
    order: &WarmUpOrder,
    seen: &mut Seen,
    show_count: impl Fn(u64) + Send + Sync,
) -> Result<Selection> {
    let spec = &order.spec;
    let block_bytes = lake.settings.block_bytes;
    let is_first = !mem::replace(&mut seen.has_begun, true);
    let mut hot = Vec::new();
    let mut planning = Planning {
        lake,
        spec,
        seen,
        planner: Planner::new(block_bytes),
        planned: HashSet::new(),
        show_count: &show_count,
    };
    for (position, source) in spec.sources.iter().enumerate() {
        if let Some(name) = &source.from_cache {
            if is_first {
                hot.extend(hot_items(lake, transfers, order, name).await?);
            }
            continue;
        }
        let walked = match source.table.as_deref() {
            Some(name) if tables::is_namespace(name) => {
                planning.add_namespace(position, name).await?
            }
            name => planning.add(position, name).await?,
        };
        if is_first {
            check_matches(source, &walked, spec.follow)?;
        }
    }
    hot.sort_by_key(|hot| Reverse(hot.rank));
    Ok(Selection {
        named: planning.planner.finish(),
        hot: hot.into_iter().map(|hot| hot.item).collect(),
        block_bytes,
    })
}

/// One round's way through the sources.
struct Planning<'a> {
    lake: &'a CachedLake,
    spec: &'a WarmUpJobSpec,
    seen: &'a mut Seen,
    planner: Planner,
    /// Sources may overlap. A file is planned once for each choice of columns, and not at all after
    /// it has been planned whole.
    planned: HashSet<u64>,
    show_count: &'a (dyn Fn(u64) + Send + Sync),
}

impl Planning<'_> {
    /// Plans each table of a namespace, but for those that are not for this cache. A partition or
    /// a column is unknown only if no table has it.
    async fn add_namespace(&mut self, position: usize, pattern: &str) -> Result<Walked> {
        let in_both =
            |one: Option<String>, other| one.filter(|one| Some(one) == Option::as_ref(&other));
        let mut all: Option<Walked> = None;
        for name in tables::expand(&self.lake.settings, pattern).await? {
            let before = self.planner.objects();
            let walked = match self.add(position, Some(&name)).await {
                Ok(walked) => walked,
                Err(error) => match error.downcast_ref::<JobFailure>().map(|it| it.reason) {
                    Some("NotGranted" | "NeverCached" | "UnknownTable")
                        if self.planner.objects() == before =>
                    {
                        continue;
                    }
                    _ => return Err(error.context(format!("in the table {name:?}"))),
                },
            };
            all = Some(match all {
                None => walked,
                Some(all) => Walked {
                    data_files: all.data_files + walked.data_files,
                    unknown_partition: in_both(all.unknown_partition, walked.unknown_partition),
                    unknown_column: in_both(all.unknown_column, walked.unknown_column),
                    version: None,
                },
            });
        }
        Ok(all.unwrap_or_default())
    }

    /// Plans the source at `position`, or the one of its tables that has this name.
    async fn add(&mut self, position: usize, table: Option<&str>) -> Result<Walked> {
        let Self {
            lake,
            spec,
            seen,
            planner,
            planned,
            show_count,
        } = self;
        let source = &spec.sources[position];
        let key = (position, table.map(str::to_owned));
        let known = seen.sources.get(&key).cloned().unwrap_or_default();
        let hasher = &seen.hasher;
        let mut present = HashSet::new();
        let mut has_repeats = false;
        let is_new = |file: &File| {
            let hash = hasher.hash_one(file);
            if spec.follow {
                present.insert(hash);
            }
            let with = |columns: &[String]| hasher.hash_one((&file.bucket, &file.key, columns));
            let is_repeated = spec.sources.len() > 1
                && (planned.contains(&with(&[])) || !planned.insert(with(&source.columns)));
            has_repeats |= is_repeated;
            !known.files.contains(&hash) && !is_repeated
        };
        let take = |part: Part| {
            lake.check_grant(&part.file.bucket, &part.file.key)?;
            planner.push(item_of(part))?;
            show_count(planner.objects());
            Ok(())
        };
        let mut walked =
            walk_source(lake, source, table, known.version.clone(), is_new, take).await?;
        // Without a schema a column shows only in footers, and those of repeated files were not
        // read.
        if has_repeats && walked.version.is_none() {
            walked.unknown_column = None;
        }
        if walked.version.is_none() || walked.version != known.version {
            let version = walked.version.clone();
            let files = present.into();
            seen.sources.insert(key, SeenSource { version, files });
        }
        Ok(walked)
    }
}

fn item_of(Part { file, ranges }: Part) -> Item {
    let name = Target::new(&file.bucket, &file.key).current_name().into();
    let version = file.etag.map_or(Version::Any, Version::ETag);
    let mut item = Item::new(name, file.size, version, 0..file.size);
    if let Some(ranges) = ranges {
        item.ranges = ranges;
    }
    item
}

/// Gives `take` each file of a source that `is_new` accepts.
async fn walk_source(
    lake: &CachedLake,
    source: &WarmUpSource,
    table: Option<&str>,
    known_version: Option<String>,
    mut is_new: impl FnMut(&File) -> bool + Send,
    mut take: impl FnMut(Part) -> Result<()> + Send,
) -> Result<Walked> {
    let location = source.location.as_deref().and_then(Location::split);
    let named = match table {
        Some(name) => Some(tables::load(&lake.settings, name).await?),
        None => None,
    };
    let (layout, bucket, prefix) = match (&named, location) {
        (Some(table), _) => {
            let location = &table.location;
            (
                table.format.into(),
                location.bucket(),
                location.prefix().to_owned(),
            )
        }
        (None, Some((bucket, key))) if key.is_empty() || key.ends_with('/') => {
            (Layout::Prefix, bucket, key.to_owned())
        }
        // A location without a slash at its end is an object if there is one, and else a directory.
        (None, Some((bucket, key))) => {
            if lake.is_granted(bucket, key)
                && let Some(file) = lake.stat(bucket, key).await?
            {
                lake.check_populate(bucket, key)?;
                if is_new(&file) {
                    take(Part { file, ranges: None })?;
                }
                return Ok(Walked {
                    data_files: 1,
                    ..Walked::default()
                });
            }
            (Layout::Prefix, bucket, format!("{key}/"))
        }
        (None, None) => bail!("a source names nothing"),
    };
    lake.check_grant(bucket, &prefix)?;
    lake.check_populate(bucket, &prefix)?;
    let table = Table {
        layout,
        bucket: bucket.into(),
        prefix,
        partitions: source.partitions.clone(),
        columns: source.columns.clone(),
    };
    // A prefix may hold a table that is never to be cached.
    let is_due = |file: &File| {
        lake.check_populate(&file.bucket, &file.key).is_ok() && lake.can_cache(file) && is_new(file)
    };
    let pin = named.map(|table| table.pin).unwrap_or_default();
    walk_at(
        Arc::new(lake.clone()),
        &table,
        pin,
        known_version,
        is_due,
        take,
    )
    .await
}

/// Refuses a source that names what is not there. A job that follows may start before the files and
/// partitions that it is for.
fn check_matches(source: &WarmUpSource, walked: &Walked, follows: bool) -> Result<(), JobFailure> {
    let name = match &source.table {
        Some(table) => format!("the table {table:?}"),
        None => source.location.clone().unwrap_or_default(),
    };
    if let Some(pattern) = &walked.unknown_partition
        && !follows
    {
        let message = format!("{name} has no partition {pattern:?}");
        return Err(JobFailure::new("UnknownPartition", message));
    }
    let has_schema = walked.version.is_some() || walked.data_files > 0;
    if let Some(column) = &walked.unknown_column
        && has_schema
    {
        let message = format!("{name} has no column {column:?}");
        return Err(JobFailure::new("UnknownColumn", message));
    }
    if walked.data_files == 0 && !follows {
        let message = format!("{name} holds no data");
        return Err(JobFailure::new("NothingMatched", message));
    }
    Ok(())
}

/// Returns what the DataCache `name` finds hot, and a client of this one may read.
async fn hot_items(
    lake: &CachedLake,
    transfers: &Transfers,
    order: &WarmUpOrder,
    name: &str,
) -> Result<Vec<HotItem>> {
    let position = order
        .groups
        .keys()
        .position(|known| known == name)
        .with_context(|| format!("the order does not say how to reach the DataCache {name:?}"))?;
    let peers = transfers.peers_of(&order.groups[name])?;
    let mut items = hot_set::of_group(&lake.settings, position, &peers, None)
        .await
        .with_context(|| format!("no agent of the DataCache {name:?} says what is hot"))?;
    let is_allowed = |target: Target| {
        lake.is_granted(target.bucket(), target.key())
            && lake.check_populate(target.bucket(), target.key()).is_ok()
    };
    items.retain(|hot| Target::named(&hot.item.name).is_some_and(is_allowed));
    if items.is_empty() {
        let message =
            format!("the DataCache {name:?} holds nothing that a client of this one may read");
        bail!(JobFailure::new("NothingMatched", message));
    }
    Ok(items)
}
