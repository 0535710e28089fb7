//! Turns a job's sources into the objects and ranges that they mean.

use std::{
    collections::{HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use anyhow::{Context, Result};
use datacache_crds::{Location, Populate, WarmUpSource, admin::WarmUpOrder};
use datacache_tables::{File, Lake, Layout, Part, Table, Walked, walk};

use super::{
    Failure,
    batch::{Item, Version},
    hot_set,
    lake::CachedLake,
    plan::{Planner, Wishes},
    worker::peers_of,
};
use crate::target::Target;

/// What earlier rounds of a job that follows have dealt with.
#[derive(Clone, Default)]
pub struct Seen {
    hasher: RandomState,
    /// By source: the table's version, and the hashes of its files.
    sources: HashMap<usize, (Option<String>, Arc<HashSet<u64>>)>,
}

/// Finds what is not in `seen`, and adds it there. `counted` hears the number of objects so far.
pub async fn find(
    lake: &CachedLake,
    order: &WarmUpOrder,
    seen: &mut Seen,
    counted: impl Fn(u64) + Send + Sync,
) -> Result<Wishes> {
    let (block_bytes, is_first, mut hot) = (
        lake.settings.block_bytes,
        seen.sources.is_empty(),
        Vec::new(),
    );
    // Sources may overlap. A file is planned once for each choice of columns, and not at all after it has been whole.
    let (mut planner, mut planned) = (Planner::new(block_bytes), HashSet::new());
    for (number, source) in order.spec.sources.iter().enumerate() {
        let (known_version, known) = seen.sources.entry(number).or_default().clone();
        if let Some(name) = &source.from_cache {
            hot.extend(if is_first {
                hot_items(lake, order, name).await?
            } else {
                Vec::new()
            });
            continue;
        }
        let (hasher, mut present, mut has_repeats) = (&seen.hasher, HashSet::new(), false);
        let is_new = |file: &File| {
            let hash = hasher.hash_one(file);
            present.extend(order.spec.follow.then_some(hash));
            let planned_as =
                |columns: &[String]| hasher.hash_one((&file.bucket, &file.key, columns));
            let is_repeated = order.spec.sources.len() > 1
                && (planned.contains(&planned_as(&[]))
                    || !planned.insert(planned_as(&source.columns)));
            has_repeats |= is_repeated;
            !known.contains(&hash) && !is_repeated
        };
        let take = |Part { file, ranges }| {
            lake.check_grant(&file.bucket, &file.key)?;
            let (name, version) = (
                Target::new(&file.bucket, &file.key).current_name().into(),
                file.etag.map_or(Version::Any, Version::ETag),
            );
            let ranges = ranges.unwrap_or_else(|| std::iter::once(0..file.size).collect());
            planner.push(Item {
                name,
                size: file.size,
                version,
                ranges,
                donor: None,
            })?;
            counted(planner.objects());
            Ok(())
        };
        let mut walked = walk_source(lake, source, known_version.clone(), is_new, take).await?;
        // Without a schema a column shows only in footers, and those of repeated files were not read.
        walked
            .unknown_column
            .take_if(|_| has_repeats && walked.version.is_none());
        if is_first {
            judge(source, &walked, order.spec.follow)?;
        }
        if walked.version.is_none() || walked.version != known_version {
            seen.sources
                .insert(number, (walked.version, present.into()));
        }
    }
    hot.sort_by_key(|hot| std::cmp::Reverse(hot.rank));
    Ok(Wishes {
        named: planner.finish(),
        hot: hot.into_iter().map(|hot| hot.item).collect(),
        block_bytes,
    })
}

async fn walk_source(
    lake: &CachedLake,
    source: &WarmUpSource,
    known_version: Option<String>,
    mut is_new: impl FnMut(&File) -> bool + Send,
    mut take: impl FnMut(Part) -> Result<()> + Send,
) -> Result<Walked> {
    let cache = &lake.settings.cache;
    let (layout, bucket, prefix) = match (
        &source.table,
        source.location.as_deref().and_then(Location::split),
    ) {
        (Some(name), _) => {
            let unknown = || {
                Failure::new(
                    "UnknownTable",
                    format_args!("the DataCache {:?} has no table {name:?}", cache.name()),
                )
            };
            let table = cache
                .spec
                .tables
                .iter()
                .find(|table| table.name == *name)
                .ok_or_else(unknown)?;
            (
                table.format.into(),
                table.location.bucket(),
                table.location.prefix().to_owned(),
            )
        }
        (None, Some((bucket, key))) if key.is_empty() || key.ends_with('/') => {
            (Layout::Prefix, bucket, key.to_owned())
        }
        (None, Some((bucket, key))) => {
            if lake.is_granted(bucket, key)
                && let Some(file) = lake.stat(bucket, key).await?
            {
                check_populate(lake, bucket, key)?;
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
        (None, None) => anyhow::bail!("a source names nothing"),
    };
    lake.check_grant(bucket, &prefix)?;
    check_populate(lake, bucket, &prefix)?;
    let table = Table {
        layout,
        bucket: bucket.into(),
        prefix,
        partitions: source.partitions.clone(),
        columns: source.columns.clone(),
    };
    // A prefix may hold a table that is never to be cached.
    let is_due =
        |file: &File| check_populate(lake, &file.bucket, &file.key).is_ok() && is_new(file);
    walk(Arc::new(lake.clone()), &table, known_version, is_due, take).await
}

fn check_populate(lake: &CachedLake, bucket: &str, key: &str) -> Result<(), Failure> {
    let never = lake
        .settings
        .cache
        .table_of(bucket, key)
        .filter(|table| table.populate == Populate::Never);
    never.map_or(Ok(()), |table| {
        Err(Failure::new(
            "NeverCached",
            format_args!("the table {:?} has populate: Never", table.name),
        ))
    })
}

/// A job that follows may start before the files and partitions that it is for.
fn judge(source: &WarmUpSource, walked: &Walked, follows: bool) -> Result<(), Failure> {
    let name = source.table.as_ref().map_or_else(
        || source.location.clone().unwrap_or_default(),
        |name| format!("the table {name:?}"),
    );
    let has_schema = walked.version.is_some() || walked.data_files > 0;
    match (&walked.unknown_partition, &walked.unknown_column) {
        (Some(pattern), _) if !follows => Err(Failure::new(
            "UnknownPartition",
            format_args!("{name} has no partition {pattern:?}"),
        )),
        (_, Some(column)) if has_schema => Err(Failure::new(
            "UnknownColumn",
            format_args!("{name} has no column {column:?}"),
        )),
        _ if walked.data_files == 0 && !follows => Err(Failure::new(
            "NothingMatched",
            format_args!("{name} holds no data"),
        )),
        _ => Ok(()),
    }
}

async fn hot_items(
    lake: &CachedLake,
    order: &WarmUpOrder,
    name: &str,
) -> Result<Vec<hot_set::HotItem>> {
    let found = order
        .groups
        .iter()
        .enumerate()
        .find(|(_, (known, _))| *known == name);
    let (number, (_, group)) = found
        .with_context(|| format!("the order does not say how to reach the DataCache {name:?}"))?;
    let (peers, settings) = (peers_of(&lake.agent, group)?, &lake.settings);
    let asked = hot_set::of_group(
        settings.origin.identity(),
        settings.block_bytes.into(),
        number,
        &peers,
    )
    .await;
    let mut items =
        asked.with_context(|| format!("no agent of the DataCache {name:?} says what is hot"))?;
    let is_allowed = |target: Target| {
        lake.is_granted(target.bucket(), target.key())
            && check_populate(lake, target.bucket(), target.key()).is_ok()
    };
    items.retain(|hot| Target::named(&hot.item.name).is_some_and(is_allowed));
    let nothing = || {
        Failure::new(
            "NothingMatched",
            format_args!("the DataCache {name:?} holds nothing that a client of this one may read"),
        )
    };
    if items.is_empty() {
        Err(nothing().into())
    } else {
        Ok(items)
    }
}
