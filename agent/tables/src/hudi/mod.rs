//! The live files of a Hudi table: of each file group, the latest committed base file and the logs
//! that came after it.

mod timeline;

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use timeline::Timeline;

use crate::{
    columns::{Column, Columns},
    finder::{Finder, Found},
    hive::directory_of,
    lake::{File, existing, list_all, read_and_parse},
};

const NEWEST_VERSION: u32 = 9;
/// From this table version on, the timeline has a directory of its own.
const NEW_LAYOUT_VERSION: u32 = 8;
const MAX_FILES_IN_A_PARTITION: usize = 500_000;
const META_COLUMNS: [&str; 5] = [
    "_hoodie_commit_time",
    "_hoodie_commit_seqno",
    "_hoodie_record_key",
    "_hoodie_partition_path",
    "_hoodie_file_name",
];

/// What a file's name says of it.
#[derive(Debug, PartialEq)]
enum Name<'a> {
    /// The name is `GROUP_TOKEN_INSTANT.parquet`.
    Base { group: &'a str, instant: &'a str },
    /// The name is `.GROUP_INSTANT.log.NUMBER_TOKEN`.
    Log { group: &'a str, instant: &'a str },
}

impl<'a> Name<'a> {
    fn of(name: &'a str) -> Option<Self> {
        let is_instant =
            |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        if let Some(hidden) = name.strip_prefix('.') {
            let (start, end) = hidden.split_once(".log.")?;
            let (group, instant) = start.rsplit_once('_')?;
            // A further dot is that of a change feed or a checksum.
            return (is_instant(instant) && !end.contains('.'))
                .then_some(Self::Log { group, instant });
        }
        let (stem, _) = name.split_once('.')?;
        let (start, instant) = stem.rsplit_once('_')?;
        let (group, _) = start.rsplit_once('_')?;
        is_instant(instant).then_some(Self::Base { group, instant })
    }
}

fn name_of(file: &File) -> Option<Name<'_>> {
    Name::of(file.key.rsplit('/').next().unwrap_or_default())
}

/// Returns the live ones of a partition's files. `is_replaced` is asked of each group.
fn live<'a>(
    files: &'a [File],
    timeline: &Timeline,
    is_replaced: impl Fn(&str) -> bool,
) -> Vec<&'a File> {
    let mut bases = BTreeMap::<&str, (&str, &File)>::new();
    for file in files {
        if let Some(Name::Base { group, instant }) = name_of(file)
            && timeline.completion(instant).is_some()
            && !is_replaced(group)
            && bases
                .get(group)
                .is_none_or(|&(latest, _)| latest <= instant)
        {
            bases.insert(group, (instant, file));
        }
    }
    let is_live_log = |file: &&File| {
        let Some(Name::Log { group, instant }) = name_of(file) else {
            return false;
        };
        let planned = timeline.is_compaction(instant).then_some(instant);
        let base = bases.get(group).map_or("", |&(instant, _)| instant);
        !is_replaced(group)
            && timeline
                .completion(instant)
                .or(planned)
                .is_some_and(|done| done >= base)
    };
    bases
        .values()
        .map(|&(_, file)| file)
        .chain(files.iter().filter(is_live_log))
        .collect()
}

fn parse_properties(bytes: &[u8]) -> HashMap<String, String> {
    let text = String::from_utf8_lossy(bytes);
    let pairs = text.lines().filter_map(|line| line.split_once('='));
    pairs
        .map(|(name, value)| (name.trim().into(), value.trim().into()))
        .collect()
}

/// Sends the selected files and the metadata that leads to them. Returns the table's version.
pub async fn find(finder: Finder) -> Result<String> {
    let table = &finder.table;
    let own = format!("{}.hoodie/", table.prefix);
    let file = existing(
        &*finder.lake,
        &table.bucket,
        &format!("{own}hoodie.properties"),
    )
    .await?;
    let properties =
        read_and_parse(&finder.lake, &file, |bytes| Ok(parse_properties(bytes))).await?;
    let property = |name: &str| properties.get(name).map(String::as_str);
    let table_version = property("hoodie.table.version").and_then(|version| version.parse().ok());
    let Some(table_version @ ..=NEWEST_VERSION) = table_version else {
        anyhow::bail!("{file} has no hoodie.table.version up to {NEWEST_VERSION}");
    };
    ensure!(
        property("hoodie.bootstrap.base.path").is_none(),
        "{file} has hoodie.bootstrap.base.path, and such a table is not supported"
    );
    let directory = match table_version {
        NEW_LAYOUT_VERSION.. => format!(
            "{own}{}/",
            property("hoodie.timeline.path").unwrap_or("timeline")
        ),
        _ => own.clone(),
    };
    let timeline = Timeline::list(&finder, &directory).await?;
    let version = timeline.version();
    if finder.known_version.as_ref() == Some(&version) {
        return Ok(version);
    }

    // Rows are merged by columns that no query names.
    let mut columns = Columns::by_name(&table.columns);
    let merging = [
        "hoodie.table.precombine.field",
        "hoodie.table.ordering.fields",
        "hoodie.table.recordkey.fields",
    ];
    let merging = merging
        .into_iter()
        .filter_map(property)
        .flat_map(|names| names.split(','));
    columns
        .0
        .extend(merging.chain(META_COLUMNS).map(Column::implied));
    finder.send(Found::Schema(columns)).await?;
    for file in timeline
        .files
        .iter()
        .cloned()
        .chain([file.clone()])
        .filter(|file| file.size > 0)
    {
        finder.send(Found::Metadata(file)).await?;
    }
    let replaced = timeline.replaced(&finder).await?;
    let mut partition = Vec::<File>::new();
    let mut files = list_all(&finder.lake, &table.bucket, &table.prefix, "");
    while let Some(file) = files.try_next().await? {
        if file.key.starts_with(&own) || file.size == 0 || name_of(&file).is_none() {
            continue;
        }
        if partition
            .last()
            .is_some_and(|last| directory_of(&last.key) != directory_of(&file.key))
        {
            send_partition(&finder, &partition, &timeline, &replaced).await?;
            partition.clear();
        }
        ensure!(
            partition.len() < MAX_FILES_IN_A_PARTITION,
            "{file} is in too large a partition"
        );
        partition.push(file);
    }
    send_partition(&finder, &partition, &timeline, &replaced).await?;
    Ok(version)
}

async fn send_partition(
    finder: &Finder,
    files: &[File],
    timeline: &Timeline,
    replaced: &HashSet<(String, String)>,
) -> Result<()> {
    let Some(first) = files.first() else {
        return Ok(());
    };
    let path = directory_of(
        first
            .key
            .strip_prefix(&finder.table.prefix)
            .unwrap_or_default(),
    );
    if finder.partitions.select_path(path) {
        for file in live(files, timeline, |group| {
            replaced.contains(&(path.into(), group.into()))
        }) {
            finder.send(Found::Data(file.clone())).await?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn live_names(instants: &str, names: &str) -> String {
        let file = |name: &str| File::listed("b", name.into(), 1, "e");
        let mut timeline = Timeline::default();
        for name in instants.split(' ') {
            timeline.add(name, file(name));
        }
        let files: Vec<_> = names.split(' ').map(file).collect();
        let live = live(&files, &timeline, |group| group == "gone");
        Vec::from_iter(live.iter().map(|file| &*file.key)).join(" ")
    }

    #[test]
    fn only_what_is_committed_and_not_compacted_away_is_live() {
        let before_version_8 = live_names(
            "20.commit 30.deltacommit 40.compaction.requested 50.commit.requested",
            "a_0_10.parquet a_0_20.parquet a_0_50.parquet .a_10.log.1_0 .a_20.log.1_0 \
             .a_20.log.1_0.cdc .a_40.log.1_0 b_0_05.orc gone_0_20.parquet .gone_20.log.1_0",
        );
        assert_eq!(
            before_version_8,
            "a_0_20.parquet b_0_05.orc .a_20.log.1_0 .a_40.log.1_0"
        );
        // The write of 15 was completed after the compaction of 20 had been planned.
        let from_version_8 = live_names(
            "12_13.deltacommit 15_25.deltacommit 20_30.commit 40.deltacommit.inflight",
            "a_0_20.parquet .a_12.log.1_0 .a_15.log.1_0 .a_40.log.1_0",
        );
        assert_eq!(from_version_8, "a_0_20.parquet .a_15.log.1_0");
    }
}
