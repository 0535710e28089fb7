//! Which rows of a file have been deleted.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    sync::Arc,
};

use datacache_tables::{DeletedValues, TableColumn};
use datafusion::arrow::{
    array::{ArrayRef, BooleanArray},
    error::ArrowError,
    row::{RowConverter, SortField},
};
use roaring::RoaringTreemap;

use crate::{
    digest::{Digest, digest},
    failure::Failure,
    nested,
};

/// An estimate of the memory that a row takes in a set, beside its bytes.
const ROW_OVERHEAD_BYTES: usize = 40;

/// The rows of one file of equality deletes.
struct ValueSet {
    identity: Digest,
    /// The positions in the table of the columns that are compared.
    columns: Vec<usize>,
    converter: RowConverter,
    rows: HashSet<Box<[u8]>>,
}

/// The deletes of one data file.
#[derive(Default)]
pub struct Deletes {
    positions: RoaringTreemap,
    by_value: Vec<Arc<ValueSet>>,
}

/// The sets that a table's files share, by the address of what each is made from.
#[derive(Default)]
pub struct ValueSets(HashMap<usize, Arc<ValueSet>>);

impl ValueSet {
    fn new(values: &DeletedValues, table: &[TableColumn]) -> Result<Self, Failure> {
        let unusable = |why: &dyn ToString| {
            Failure::unprocessable(format_args!(
                "the deletes in {}: {}",
                values.file,
                why.to_string()
            ))
        };
        let position = |&id| table.iter().position(|column| column.id == Some(id));
        let columns: Option<Vec<_>> = values.ids.iter().map(position).collect();
        let columns =
            columns.ok_or_else(|| unusable(&"they compare a column that has been dropped"))?;
        let types = || columns.iter().map(|&index| &table[index].data_type);
        let converter = RowConverter::new(types().cloned().map(SortField::new).collect());
        let converter = converter.map_err(|error| unusable(&error))?;
        let mut rows = HashSet::new();
        for batch in &values.batches {
            let arrays = batch
                .columns()
                .iter()
                .zip(types())
                .map(|(array, to)| nested::conform(array, to));
            let arrays: Result<Vec<_>, _> = arrays.collect();
            let converted = arrays.and_then(|arrays| converter.convert_columns(&arrays));
            rows.extend(
                converted
                    .map_err(|error| unusable(&error))?
                    .iter()
                    .map(|row| row.data().into()),
            );
        }
        let identity = digest((&values.file, &values.incarnation, &values.ids));
        Ok(Self {
            identity,
            columns,
            converter,
            rows,
        })
    }
}

impl ValueSets {
    /// Prepares a file's deletes for a table with these columns.
    pub fn prepare(
        &mut self,
        listed: &datacache_tables::Deletes,
        columns: &[TableColumn],
    ) -> Result<Deletes, Failure> {
        let mut by_value = Vec::new();
        for values in &listed.by_value {
            by_value.push(match self.0.entry(Arc::as_ptr(values).addr()) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(new) => new.insert(ValueSet::new(values, columns)?.into()).clone(),
            });
        }
        by_value.sort_unstable_by_key(|set| set.identity);
        let positions = listed.positions.clone();
        Ok(Deletes {
            positions,
            by_value,
        })
    }

    pub fn memory_bytes(&self) -> usize {
        let rows = self.0.values().flat_map(|set| &set.rows);
        rows.map(|row| row.len() + ROW_OVERHEAD_BYTES).sum()
    }
}

impl Deletes {
    pub fn is_empty(&self) -> bool {
        self.positions.is_empty() && self.by_value.is_empty()
    }

    /// This differs whenever other rows may be deleted.
    pub fn identity(&self) -> Digest {
        let mut positions = Vec::new();
        self.positions
            .serialize_into(&mut positions)
            .expect("a vector takes any write");
        let sets: Vec<_> = self.by_value.iter().map(|set| set.identity).collect();
        digest((positions, sets))
    }

    /// This leaves out the sets that files share.
    pub fn memory_bytes(&self) -> usize {
        self.positions.serialized_size() + size_of_val(&self.by_value[..])
    }

    /// The positions in the table of the columns that [`Self::live`] asks for.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.by_value
            .iter()
            .flat_map(|set| set.columns.iter().copied())
    }

    /// Says which of `count` rows are not deleted. `first` is the first one's position in the file.
    pub fn live(
        &self,
        first: u64,
        count: usize,
        column: impl Fn(usize) -> ArrayRef,
    ) -> Result<BooleanArray, ArrowError> {
        let mut live: Vec<_> = (first..)
            .take(count)
            .map(|row| !self.positions.contains(row))
            .collect();
        for sets in self.by_value.chunk_by(|a, b| a.columns == b.columns) {
            let arrays: Vec<_> = sets[0].columns.iter().map(|&index| column(index)).collect();
            for (is_live, row) in live
                .iter_mut()
                .zip(&sets[0].converter.convert_columns(&arrays)?)
            {
                *is_live &= !sets.iter().any(|set| set.rows.contains(row.data()));
            }
        }
        Ok(live.into())
    }
}
