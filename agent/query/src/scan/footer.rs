//! A file's parsed footer: where it has a table's columns, and what it says of their values.

use std::sync::{Arc, OnceLock};

use datacache_tables::TableColumn;
use datafusion::{
    arrow::{
        array::{Array, ArrayRef, UInt64Array},
        datatypes::{DataType, FieldRef, Schema, SchemaRef, TimeUnit},
    },
    parquet::{
        arrow::{
            arrow_reader::{
                ArrowReaderMetadata, ArrowReaderOptions, RowSelection, RowSelector,
                statistics::StatisticsConverter,
            },
            parquet_to_arrow_schema,
        },
        basic::{SortOrder, Type},
        errors::Result,
        file::metadata::ParquetMetaData,
    },
    prelude::Expr,
    scalar::ScalarValue,
};

use super::bounds::{Bounds, Verdict, judge};
use crate::table::{DataFile, Outline, Table, types};

pub struct Footer {
    pub metadata: ArrowReaderMetadata,
    /// By column, and then by row group.
    bounds: Vec<OnceLock<Option<Vec<Bounds>>>>,
}

fn zip_bounds(
    least: &ArrayRef,
    most: &ArrayRef,
    nulls: &UInt64Array,
    rows: &UInt64Array,
) -> Vec<Bounds> {
    let end = |ends: &ArrayRef, at| {
        ScalarValue::try_from_array(ends, at)
            .ok()
            .filter(|it| !it.is_null())
    };
    let of = |(at, (nulls, rows)): (usize, (Option<u64>, &u64))| Bounds {
        ends: end(least, at).zip(end(most, at)),
        nulls,
        rows: *rows,
    };
    nulls
        .iter()
        .zip(rows.values())
        .enumerate()
        .take(least.len().min(most.len()))
        .map(of)
        .collect()
}

/// In the table's type. One that is narrower than the file's might round an end past a value.
fn widened(bounds: &Bounds, to: &DataType) -> Bounds {
    let widen = |end: &ScalarValue| match end.data_type() {
        from if from == *to => Some(end.clone()),
        from => (types::wider(&from, to)? == *to).then(|| end.cast_to(to).ok())?,
    };
    Bounds {
        ends: bounds
            .ends
            .as_ref()
            .and_then(|(least, most)| widen(least).zip(widen(most))),
        ..*bounds
    }
}

impl Footer {
    /// The types are Parquet's own, and not those of the program that wrote it. `share` may give an equal schema back.
    pub fn new(parquet: ParquetMetaData, share: impl FnOnce(Schema) -> SchemaRef) -> Result<Self> {
        let layout = parquet.file_metadata().schema_descr();
        let retype =
            |(field, stored): (&FieldRef, &Arc<datafusion::parquet::schema::types::Type>)| {
                // In nanoseconds, the year 9999 would overflow.
                let is_int96 = stored.is_primitive() && stored.get_physical_type() == Type::INT96;
                let data_type = if is_int96 {
                    DataType::Timestamp(TimeUnit::Microsecond, None)
                } else {
                    types::plain(field.data_type())
                };
                field.as_ref().clone().with_data_type(data_type)
            };
        let fields: Vec<_> = parquet_to_arrow_schema(layout, None)?
            .fields()
            .iter()
            .zip(layout.root_schema().get_fields())
            .map(retype)
            .collect();
        let bounds = fields.iter().map(|_| OnceLock::new()).collect();
        let options = ArrowReaderOptions::new().with_schema(share(Schema::new(fields)));
        Ok(Self {
            metadata: ArrowReaderMetadata::try_new(parquet.into(), options)?,
            bounds,
        })
    }

    /// With room for the bounds of every column.
    pub fn bytes(&self) -> usize {
        let parquet = self.metadata.metadata();
        parquet.memory_size()
            + self.bounds.len() * (200 + parquet.num_row_groups() * size_of::<Bounds>())
    }

    pub fn outline(&self) -> Outline {
        let rows = self
            .metadata
            .metadata()
            .row_groups()
            .iter()
            .map(|group| group.num_rows().max(0) as u64)
            .collect();
        Outline {
            schema: self.metadata.schema().clone(),
            rows,
        }
    }

    /// The column's position in the file. One that was added after the file was written has none, and is NULL.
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

    fn converter(&self, at: usize) -> Option<StatisticsConverter<'_>> {
        let (schema, layout) = (self.metadata.schema(), self.metadata.parquet_schema());
        let converter =
            StatisticsConverter::try_new(schema.field(at).name(), schema, layout).ok()?;
        let leaf = converter
            .parquet_column_index()
            .filter(|&leaf| layout.get_column_root_idx(leaf) == at)?;
        // Old writers compared all types as signed numbers, and bytes too.
        let is_signed = layout.column(leaf).sort_order() == SortOrder::SIGNED
            && matches!(
                layout.column(leaf).physical_type(),
                Type::INT32 | Type::INT64
            );
        let mut statistics = self
            .metadata
            .metadata()
            .row_groups()
            .iter()
            .filter_map(|group| group.column(leaf).statistics());
        let is_sound = is_signed
            || !statistics.any(|it| it.is_min_max_deprecated() && it.min_bytes_opt().is_some());
        is_sound.then(|| converter.with_missing_null_counts_as_zero(false))
    }

    pub fn bounds(
        &self,
        table: &Table,
        file: &DataFile,
        name: &str,
        group: usize,
    ) -> Option<Bounds> {
        let (column, groups) = (
            table.schema.index_of(name).ok()?,
            self.metadata.metadata().row_groups(),
        );
        let rows = groups[group].num_rows() as u64;
        if let Some(value) = file.constant(column) {
            return Some(Bounds {
                ends: Some((value.clone(), value.clone())),
                nulls: Some(if value.is_null() { rows } else { 0 }),
                rows,
            });
        }
        let Some(at) = self.find(&table.columns[column]) else {
            return Some(Bounds {
                ends: None,
                nulls: Some(rows),
                rows,
            });
        };
        let all = self.bounds[at].get_or_init(|| {
            let it = self.converter(at)?;
            let (least, most) = (
                it.row_group_mins(groups).ok()?,
                it.row_group_maxes(groups).ok()?,
            );
            Some(zip_bounds(
                &least,
                &most,
                &it.row_group_null_counts(groups).ok()?,
                &it.row_group_row_counts(groups).ok()??,
            ))
        });
        Some(widened(
            all.as_ref()?.get(group)?,
            &table.columns[column].data_type,
        ))
    }

    /// The rows of a group that are in pages where a filter on one column may pass, by the page index.
    pub fn pages_for(
        &self,
        table: &Table,
        file: &DataFile,
        filter: &Expr,
        group: usize,
    ) -> Option<RowSelection> {
        let (parquet, named) = (self.metadata.metadata(), filter.column_refs());
        let column = table
            .schema
            .index_of(&named.iter().next().filter(|_| named.len() == 1)?.name)
            .ok()?;
        let it = self.converter(
            self.find(&table.columns[column])
                .filter(|_| file.constant(column).is_none())?,
        )?;
        let (values, places, groups) = (parquet.column_index()?, parquet.offset_index()?, [&group]);
        let (least, most) = (
            it.data_page_mins(values, places, groups).ok()?,
            it.data_page_maxes(values, places, groups).ok()?,
        );
        let rows = it
            .data_page_row_counts(places, parquet.row_groups(), groups)
            .ok()??;
        let pages = zip_bounds(
            &least,
            &most,
            &it.data_page_null_counts(values, places, groups).ok()?,
            &rows,
        );
        let select = |page: &Bounds| match judge(filter, &|_| {
            Some(widened(page, &table.columns[column].data_type))
        }) {
            Verdict::None => RowSelector::skip(page.rows as usize),
            _ => RowSelector::select(page.rows as usize),
        };
        let is_whole = pages.iter().map(|page| page.rows).sum::<u64>()
            == parquet.row_group(group).num_rows() as u64;
        is_whole.then(|| pages.iter().map(select).collect())
    }
}
