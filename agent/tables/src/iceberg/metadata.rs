//! Finds and parses an Iceberg table's metadata files and manifests.

use std::{
    cmp::Ordering,
    io::{BufReader, Read},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use flate2::read::GzDecoder;
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use iceberg::spec::{Manifest, ManifestList, TableMetadata};

use crate::{
    lake::{File, Lake, MAX_METADATA_BYTES, existing, list_all, read_and_parse},
    pin::Pin,
    table::Table,
};

const MANIFESTS_AT_ONCE: usize = 4;
const HINT: &str = "version-hint.text";
const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

/// Which metadata file is a table's current one.
pub struct MetadataFiles {
    /// The file that the catalog or `version-hint.text` names, or else that with the highest number.
    pub newest: File,
    /// The last two files that share a number, if any do.
    pub duplicates: Option<[File; 2]>,
}

impl MetadataFiles {
    pub async fn find(lake: &Arc<dyn Lake>, table: &Table, pin: &Pin) -> Result<Self> {
        match pin {
            Pin::Iceberg { bucket, key } => Ok(Self::only(existing(&**lake, bucket, key).await?)),
            _ => Self::list(lake, table).await,
        }
    }

    fn only(newest: File) -> Self {
        Self {
            newest,
            duplicates: None,
        }
    }

    /// The hint holds a number, or as some writers have it, a file's name or the start of one.
    async fn follow_hint(lake: &Arc<dyn Lake>, hint: &File) -> Result<Self> {
        let text = read_and_parse(lake, hint, |bytes| {
            Ok(str::from_utf8(bytes)?.trim().to_owned())
        })
        .await?;
        let is_number = text.parse::<u64>().is_ok();
        let stem = if is_number {
            format!("v{text}")
        } else {
            text.clone()
        };
        let directory = hint.key.trim_end_matches(HINT);
        for suffix in [
            ".metadata.json",
            ".gz.metadata.json",
            ".metadata.json.gz",
            "",
        ] {
            let name = format!("{stem}{suffix}");
            if commit_number(&name).is_some()
                && !name.contains('/')
                && let Some(file) = lake
                    .stat(&hint.bucket, &format!("{directory}{name}"))
                    .await?
            {
                return Ok(Self::only(file));
            }
        }
        anyhow::bail!("{hint} names the version {text:.100?}, which has no metadata file")
    }

    /// Finds the current metadata without asking a catalog. Each commit writes the next number, as
    /// `00007-UUID.metadata.json` or `v7.metadata.json`.
    async fn list(lake: &Arc<dyn Lake>, table: &Table) -> Result<Self> {
        let bucket = &table.bucket;
        let prefix = format!("{}metadata/", table.prefix);
        let number = |file: &File| commit_number(file.key.strip_prefix(&prefix)?);
        let mut files = list_all(lake, bucket, &prefix, "");
        let mut newest = None;
        let mut duplicates = None;
        while let Some(file) = files.try_next().await? {
            if file.key.strip_prefix(&prefix) == Some(HINT) && file.size > 0 {
                return Self::follow_hint(lake, &file).await;
            }
            match number(&file).cmp(&newest.as_ref().and_then(number)) {
                Ordering::Greater => newest = Some(file),
                Ordering::Equal => duplicates = newest.clone().map(|first| [first, file]),
                Ordering::Less => {}
            }
        }
        let newest = newest.with_context(|| {
            format!("s3://{bucket}/{prefix} holds no metadata of an Iceberg table")
        })?;
        Ok(Self { newest, duplicates })
    }

    /// Fails if only the catalog can know which metadata is current. Two files share a number after
    /// a commit has lost a race, or when another table was dropped from this place.
    pub async fn check_unambiguous(&self, lake: &Arc<dyn Lake>) -> Result<()> {
        let Some([first, second]) = &self.duplicates else {
            return Ok(());
        };
        let uuid = async |file: &File| anyhow::Ok(table_metadata(lake, file).await?.uuid());
        let is_settled = *first != self.newest && uuid(first).await? == uuid(second).await?;
        ensure!(
            is_settled,
            "{first} and {second} have the same number; \
             remove the metadata that the catalog does not know"
        );
        Ok(())
    }
}

fn commit_number(name: &str) -> Option<u64> {
    if !name.ends_with(".metadata.json") && !name.ends_with(".metadata.json.gz") {
        return None;
    }
    let digits = name.trim_start_matches('v').split(['-', '.']).next()?;
    digits.parse().ok()
}

/// The manifests of one snapshot.
pub struct Manifests<'a> {
    /// The file that lists them.
    pub list: File,
    /// Each manifest, with the file that it was read from, and its sequence number.
    pub stream: BoxStream<'a, Result<(Manifest, File, i64)>>,
}

/// Opens the manifests of the current snapshot, or returns `None` if the table is empty.
pub async fn manifests<'a>(
    lake: &'a Arc<dyn Lake>,
    home: &str,
    metadata: &TableMetadata,
) -> Result<Option<Manifests<'a>>> {
    let Some(snapshot) = metadata.current_snapshot() else {
        return Ok(None);
    };
    let named = File::at(&**lake, home, snapshot.manifest_list(), 0)?;
    let list = existing(&**lake, &named.bucket, &named.key).await?;
    let format = metadata.format_version();
    let parse_list = move |bytes: &Bytes| Ok(ManifestList::parse_with_version(bytes, format)?);
    let parsed = read_and_parse(lake, &list, parse_list).await?;
    let files = parsed
        .entries()
        .iter()
        .map(|entry| {
            let size = entry.manifest_length.try_into()?;
            let file = File::at(&**lake, home, &entry.manifest_path, size)?;
            Ok((file, entry.sequence_number))
        })
        .collect::<Result<Vec<_>>>()?;
    let load = move |(file, sequence_number): (File, i64)| async move {
        let parse = |bytes: &Bytes| super::manifest::parse(bytes);
        let manifest = read_and_parse(lake, &file, parse).await?;
        anyhow::Ok((manifest, file, sequence_number))
    };
    let stream = stream::iter(files)
        .map(load)
        .buffered(MANIFESTS_AT_ONCE)
        .boxed();
    Ok(Some(Manifests { list, stream }))
}

/// Reads a `metadata.json`, which may be compressed.
pub async fn table_metadata(lake: &Arc<dyn Lake>, file: &File) -> Result<TableMetadata> {
    read_and_parse(lake, file, |bytes| {
        if !bytes.starts_with(GZIP_MAGIC) {
            return Ok(serde_json::from_slice(bytes)?);
        }
        let json = GzDecoder::new(&bytes[..]).take(MAX_METADATA_BYTES);
        Ok(serde_json::from_reader(BufReader::new(json))?)
    })
    .await
}
