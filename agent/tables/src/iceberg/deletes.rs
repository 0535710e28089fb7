//! Reads Iceberg's three kinds of deletes, and says which data files each applies to.

use std::{collections::HashMap, ops::Range, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use delta_kernel::arrow::{
    array::{AsArray, RecordBatch},
    datatypes::Int64Type,
};
use futures::{StreamExt, TryStreamExt, stream};
use iceberg::spec::{DataContentType, DataFileFormat, ManifestEntry, PartitionSpec, Struct};
use parquet::arrow::{
    PARQUET_FIELD_ID_META_KEY,
    arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder},
};
use roaring::RoaringTreemap;

use crate::{
    lake::{File, Lake, read_and_parse, read_metadata},
    snapshot::{DataFile, DeletedValues},
};

const FILES_AT_ONCE: usize = 4;
/// Equality deletes stay in memory. These limits are for a whole table.
const MAX_VALUE_BYTES: usize = 32 << 20;
const MAX_PAIRS_OF_FILES: usize = 2_000_000;
const VECTOR_MAGIC: [u8; 4] = [0xd1, 0xd3, 0x39, 0x64];

/// Where and when a file was added.
pub struct Scope {
    /// This is the spec's id with the values. There is none in an unpartitioned table.
    partition: Option<(i32, Struct)>,
    sequence_number: i64,
}

impl Scope {
    /// An entry without a sequence number has its manifest's.
    pub fn of(spec: &PartitionSpec, entry: &ManifestEntry, inherited: i64) -> Self {
        let partition = || (spec.spec_id(), entry.data_file().partition().clone());
        Self {
            partition: (!spec.is_unpartitioned()).then(partition),
            sequence_number: entry.sequence_number().unwrap_or(inherited),
        }
    }

    /// Whether equality deletes of this scope apply to a data file.
    fn covers(&self, data: &Self) -> bool {
        data.sequence_number < self.sequence_number
            && (self.partition.is_none() || self.partition == data.partition)
    }
}

enum Kind {
    Positions,
    Vector { of: String, place: Range<u64> },
    Values { ids: Vec<i32> },
}

/// A manifest's entry of deletes.
pub struct DeleteFile {
    file: File,
    incarnation: String,
    scope: Scope,
    kind: Kind,
}

enum Loaded {
    /// These are by the URL of the data file.
    Positions(HashMap<String, RoaringTreemap>),
    Values(DeletedValues),
}

impl DeleteFile {
    pub fn new(
        file: File,
        incarnation: String,
        scope: Scope,
        entry: &ManifestEntry,
    ) -> Result<Self> {
        let described = entry.data_file();
        let vector = || {
            let start = u64::try_from(described.content_offset()?).ok()?;
            let length = u64::try_from(described.content_size_in_bytes()?).ok()?;
            let of = described.referenced_data_file()?;
            Some(Kind::Vector {
                of,
                place: start..start + length,
            })
        };
        let kind = match (entry.file_format(), entry.content_type()) {
            (DataFileFormat::Puffin, _) => vector(),
            (DataFileFormat::Parquet, DataContentType::PositionDeletes) => Some(Kind::Positions),
            (DataFileFormat::Parquet, _) => {
                let ids = described.equality_ids().filter(|ids| !ids.is_empty());
                ids.map(|ids| Kind::Values { ids })
            }
            (other, _) => bail!("{file} has deletes as {other}, and only Parquet is supported"),
        };
        let kind =
            kind.with_context(|| format!("the manifest's entry for {file} is incomplete"))?;
        Ok(Self {
            file,
            incarnation,
            scope,
            kind,
        })
    }

    async fn load(self, lake: Arc<dyn Lake>) -> Result<(Scope, Loaded)> {
        let Self {
            file,
            incarnation,
            scope,
            kind,
        } = self;
        let loaded = match kind {
            Kind::Positions => Loaded::Positions(read_and_parse(&lake, &file, positions).await?),
            Kind::Vector { of, place } => {
                let blob = read_metadata(&*lake, &file, place).await?;
                let rows = blob.as_deref().and_then(vector);
                let rows = rows.with_context(|| format!("{file} is damaged or missing"))?;
                Loaded::Positions([(of, rows)].into())
            }
            Kind::Values { ids } => {
                let wanted = ids.clone();
                let batches =
                    read_and_parse(&lake, &file, move |bytes| values(bytes, &wanted)).await?;
                Loaded::Values(DeletedValues {
                    file,
                    incarnation,
                    ids,
                    batches,
                })
            }
        };
        Ok((scope, loaded))
    }
}

fn batches(bytes: &Bytes) -> Result<impl Iterator<Item = Result<RecordBatch>>> {
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let reader = ParquetRecordBatchReaderBuilder::try_new_with_options(bytes.clone(), options)?;
    Ok(reader.build()?.map(|batch| Ok(batch?)))
}

fn positions(bytes: &Bytes) -> Result<HashMap<String, RoaringTreemap>> {
    let mut by_file = HashMap::<String, RoaringTreemap>::new();
    for batch in batches(bytes)? {
        let batch = batch?;
        let paths = batch
            .column_by_name("file_path")
            .and_then(|it| it.as_string_opt::<i32>());
        let rows = batch
            .column_by_name("pos")
            .and_then(|it| it.as_primitive_opt::<Int64Type>());
        let (paths, rows) = paths.zip(rows).context("it lacks file_path or pos")?;
        for (path, row) in paths.iter().zip(rows) {
            let (path, row) = path.zip(row).context("it has a null")?;
            if !by_file.contains_key(path) {
                by_file.insert(path.into(), RoaringTreemap::new());
            }
            by_file
                .get_mut(path)
                .expect("it was just added")
                .insert(row.try_into()?);
        }
    }
    Ok(by_file)
}

/// A vector is its length, a magic number, the bitmap, and a checksum of those two.
fn vector(blob: &[u8]) -> Option<RoaringTreemap> {
    let (checked, checksum) = blob.get(4..)?.split_last_chunk()?;
    let mut crc = flate2::Crc::new();
    crc.update(checked);
    let bitmap = checked
        .strip_prefix(&VECTOR_MAGIC)
        .filter(|_| crc.sum() == u32::from_be_bytes(*checksum))?;
    RoaringTreemap::deserialize_from(bitmap).ok()
}

fn values(bytes: &Bytes, ids: &[i32]) -> Result<Vec<RecordBatch>> {
    let mut kept = Vec::new();
    let mut kept_bytes = 0;
    for batch in batches(bytes)? {
        let batch = batch?;
        let position = |id: &i32| {
            let mut fields = batch.schema_ref().fields().iter();
            let found = fields.position(|it| {
                it.metadata().get(PARQUET_FIELD_ID_META_KEY) == Some(&id.to_string())
            });
            found.with_context(|| format!("it has no top-level column with the id {id}"))
        };
        let batch = batch.project(&ids.iter().map(position).collect::<Result<Vec<_>>>()?)?;
        kept_bytes += batch.get_array_memory_size();
        check_size(kept_bytes)?;
        kept.push(batch);
    }
    Ok(kept)
}

fn check_size(value_bytes: usize) -> Result<()> {
    ensure!(
        value_bytes <= MAX_VALUE_BYTES,
        "the table has over {} MiB of equality deletes; compact it",
        MAX_VALUE_BYTES >> 20
    );
    Ok(())
}

/// Gives each data file its deletes. `scopes` has the URL and the scope of each of `files`.
pub async fn apply(
    lake: &Arc<dyn Lake>,
    delete_files: Vec<DeleteFile>,
    scopes: &[(String, Scope)],
    files: &mut [DataFile],
) -> Result<()> {
    let by_url: HashMap<_, usize> = scopes.iter().map(|(url, _)| url).zip(0..).collect();
    let loads: Vec<_> = delete_files
        .into_iter()
        .map(|it| it.load(lake.clone()))
        .collect();
    let mut loads = stream::iter(loads).buffered(FILES_AT_ONCE);
    let mut value_bytes = 0;
    let mut pairs = 0;
    while let Some((scope, loaded)) = loads.try_next().await? {
        match loaded {
            Loaded::Positions(by_file) => {
                for (url, rows) in by_file {
                    if let Some(&index) = by_url.get(&url)
                        && scopes[index].1.sequence_number <= scope.sequence_number
                    {
                        files[index].deletes.positions |= rows;
                    }
                }
            }
            Loaded::Values(values) => {
                value_bytes += values
                    .batches
                    .iter()
                    .map(RecordBatch::get_array_memory_size)
                    .sum::<usize>();
                check_size(value_bytes)?;
                let values = Arc::new(values);
                for (file, _) in files
                    .iter_mut()
                    .zip(scopes)
                    .filter(|(_, (_, data))| scope.covers(data))
                {
                    file.deletes.by_value.push(values.clone());
                    pairs += 1;
                }
                ensure!(
                    pairs <= MAX_PAIRS_OF_FILES,
                    "the table has too many files of equality deletes; compact it"
                );
            }
        }
    }
    Ok(())
}
