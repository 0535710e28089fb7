//! A file's parsed footer: where it has a table's columns, and what it says of their values.

use std::sync::OnceLock;

use datacache_tables::TableColumn;
use datafusion::{
    arrow::{
        array::{Array, ArrayRef, UInt64Array},
        datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit},
    },
    parquet::{
        arrow::{
            arrow_reader::{
                ArrowReaderMetadata, ArrowReaderOptions, statistics::StatisticsConverter,
            },
            parquet_to_arrow_schema,
        },
        basic::{SortOrder, Type},
        errors::Result,
        file::metadata::{ParquetMetaData, RowGroupMetaData},
    },
    scalar::ScalarValue,
};

use crate::{bounds::Bounds, calendar::Calendar, types};

/// An estimate of the memory that one column takes in a footer, beside its bounds.
const COLUMN_OVERHEAD_BYTES: usize = 200;
const FAULTY_WITH_DECIMALS: [&str; 3] = [
    "parquet-cpp version",
    "parquet-mr version 1.8.",
    "parquet-mr version 1.9.",
];

/// A Parquet file's metadata, with its statistics decoded on first use.
pub struct Footer {
    pub metadata: ArrowReaderMetadata,
    pub calendar: Calendar,
    /// The bounds by column, and then by row group. A column without sound statistics has `None`.
    bounds: Vec<OnceLock<Option<Vec<Bounds>>>>,
}

/// The little of a footer that stays with the table, so that the footer need not.
pub struct Outline {
    pub schema: SchemaRef,
    /// The number of rows in each row group.
    pub rows: Vec<u64>,
}

impl Footer {
    /// Types the columns as Parquet does, and not as the program that wrote the file did. `share`
    /// may give back an equal schema that is in memory already.
    pub fn new(parquet: ParquetMetaData, share: impl FnOnce(Schema) -> SchemaRef) -> Result<Self> {
        let layout = parquet.file_metadata().schema_descr();
        let schema = parquet_to_arrow_schema(layout, None)?;
        let mut leaves = layout.columns().iter().map(|leaf| leaf.physical_type());
        let mut fields = Vec::new();
        for field in schema.fields() {
            let field = widen_int96(field, &mut leaves);
            let data_type = types::canonical(field.data_type());
            fields.push(field.with_data_type(data_type));
        }
        let bounds = fields.iter().map(|_| OnceLock::new()).collect();
        let options = ArrowReaderOptions::new().with_schema(share(Schema::new(fields)));
        Ok(Self {
            calendar: Calendar::of(parquet.file_metadata()),
            metadata: ArrowReaderMetadata::try_new(parquet.into(), options)?,
            bounds,
        })
    }

    /// Estimates the footer's memory, with room for the bounds of every column.
    pub fn memory_bytes(&self) -> usize {
        let parquet = self.metadata.metadata();
        let column_bytes = COLUMN_OVERHEAD_BYTES + parquet.num_row_groups() * size_of::<Bounds>();
        parquet.memory_size() + self.bounds.len() * column_bytes
    }

    pub fn outline(&self) -> Outline {
        let groups = self.row_groups().iter();
        Outline {
            schema: self.metadata.schema().clone(),
            rows: groups.map(|group| group.num_rows().max(0) as u64).collect(),
        }
    }

    pub fn row_groups(&self) -> &[RowGroupMetaData] {
        self.metadata.metadata().row_groups()
    }

    /// Returns the type of the column at this position in the file.
    pub fn data_type(&self, position: usize) -> &DataType {
        self.metadata.schema().field(position).data_type()
    }

    /// Finds a column's position in the file. One that was added after the file was written has
    /// none, and is NULL.
    pub fn find(&self, column: &TableColumn) -> Option<usize> {
        let fields = self.metadata.schema().fields();
        if column.id.is_some() && fields.iter().any(|field| types::field_id(field).is_some()) {
            return fields
                .iter()
                .position(|field| types::field_id(field) == column.id);
        }
        let by_name = |is_same: fn(&str, &str) -> bool| {
            fields
                .iter()
                .position(|field| column.stored.iter().any(|name| is_same(name, field.name())))
        };
        by_name(|a, b| a == b).or_else(|| by_name(str::eq_ignore_ascii_case))
    }

    /// Returns the bounds of the column at `position` in one row group, in the file's own type.
    pub fn group_bounds(&self, position: usize, group: usize) -> Option<&Bounds> {
        let by_group = self.bounds[position].get_or_init(|| {
            let converter = self.converter(position)?;
            let groups = self.row_groups();
            let mins = converter.row_group_mins(groups).ok()?;
            let maxes = converter.row_group_maxes(groups).ok()?;
            let nulls = converter.row_group_null_counts(groups).ok()?;
            let rows = converter.row_group_row_counts(groups).ok()??;
            self.sound_bounds(&mins, &maxes, &nulls, &rows)
        });
        by_group.as_ref()?.get(group)
    }

    /// Returns the bounds of each page of one column chunk, if the page index covers all of its
    /// rows.
    pub fn page_bounds(&self, position: usize, group: usize) -> Option<Vec<Bounds>> {
        let converter = self.converter(position)?;
        let parquet = self.metadata.metadata();
        let values = parquet.column_index()?;
        let offsets = parquet.offset_index()?;
        let groups = [&group];
        let mins = converter.data_page_mins(values, offsets, groups).ok()?;
        let maxes = converter.data_page_maxes(values, offsets, groups).ok()?;
        let rows = converter
            .data_page_row_counts(offsets, parquet.row_groups(), groups)
            .ok()??;
        let nulls = converter
            .data_page_null_counts(values, offsets, groups)
            .ok()?;
        let pages = self.sound_bounds(&mins, &maxes, &nulls, &rows)?;
        let indexed_rows: u64 = pages.iter().map(|page| page.rows).sum();
        (indexed_rows == parquet.row_group(group).num_rows() as u64).then_some(pages)
    }

    /// Returns `None` if any minimum is above its maximum, since the writer then compared wrongly.
    fn sound_bounds(
        &self,
        mins: &ArrayRef,
        maxes: &ArrayRef,
        nulls: &UInt64Array,
        rows: &UInt64Array,
    ) -> Option<Vec<Bounds>> {
        let all = zip_bounds(
            &self.calendar.convert(mins)?,
            &self.calendar.convert(maxes)?,
            nulls,
            rows,
        );
        let mut pairs = all.iter().filter_map(|bounds| bounds.min_max.as_ref());
        pairs.all(|(min, max)| min <= max).then_some(all)
    }

    /// Returns a decoder for a column's statistics, unless they cannot be trusted.
    fn converter(&self, position: usize) -> Option<StatisticsConverter<'_>> {
        let schema = self.metadata.schema();
        let layout = self.metadata.parquet_schema();
        let converter =
            StatisticsConverter::try_new(schema.field(position).name(), schema, layout).ok()?;
        let leaf = converter
            .parquet_column_index()
            .filter(|&leaf| layout.get_column_root_idx(leaf) == position)?;
        // Old writers compared all types as signed numbers, and bytes too.
        let column = layout.column(leaf);
        let is_signed = column.sort_order() == SortOrder::SIGNED
            && matches!(column.physical_type(), Type::INT32 | Type::INT64);
        let has_old_statistics = || {
            self.row_groups()
                .iter()
                .filter_map(|group| group.column(leaf).statistics())
                .any(|statistics| {
                    statistics.is_min_max_deprecated() && statistics.min_bytes_opt().is_some()
                })
        };
        // Some compared the bytes of a decimal wrongly in the newer statistics too.
        let writer = self
            .metadata
            .metadata()
            .file_metadata()
            .created_by()
            .unwrap_or_default();
        let is_faulty = schema.field(position).data_type().is_decimal()
            && FAULTY_WITH_DECIMALS
                .iter()
                .any(|name| writer.starts_with(name));
        if !is_signed && (is_faulty || has_old_statistics()) {
            return None;
        }
        Some(converter.with_missing_null_counts_as_zero(false))
    }
}

/// Gives microseconds to each INT96 in a field, as in nanoseconds the year 9999 would overflow.
/// `leaves` has the physical types from the field's first leaf on.
fn widen_int96(field: &Field, leaves: &mut dyn Iterator<Item = Type>) -> Field {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|it| widen_int96(it, leaves)).collect())
        }
        DataType::List(item) => DataType::List(widen_int96(item, leaves).into()),
        DataType::Map(entries, sorted) => {
            DataType::Map(widen_int96(entries, leaves).into(), *sorted)
        }
        _ if leaves.next() == Some(Type::INT96) => DataType::Timestamp(TimeUnit::Microsecond, None),
        other => other.clone(),
    };
    field.clone().with_data_type(data_type)
}

/// Turns four parallel arrays of statistics into one `Bounds` for each position.
fn zip_bounds(
    mins: &ArrayRef,
    maxes: &ArrayRef,
    nulls: &UInt64Array,
    rows: &UInt64Array,
) -> Vec<Bounds> {
    let value_at = |array: &ArrayRef, index| {
        ScalarValue::try_from_array(array, index)
            .ok()
            .filter(|value| !value.is_null())
    };
    nulls
        .iter()
        .zip(rows.values())
        .enumerate()
        .take(mins.len().min(maxes.len()))
        .map(|(index, (nulls, &rows))| Bounds {
            min_max: value_at(mins, index).zip(value_at(maxes, index)),
            nulls,
            rows,
        })
        .collect()
}
