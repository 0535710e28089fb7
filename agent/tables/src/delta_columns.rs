//! How a Delta table's columns are found in its files.

use std::{collections::HashMap, sync::Arc};

use anyhow::Result;
use delta_kernel::{
    Snapshot,
    arrow::datatypes::{DataType, Field},
    engine::arrow_conversion::TryIntoArrow,
    table_features::ColumnMappingMode,
};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

use crate::snapshot::{STORED_NAME, TableColumn};

pub fn columns_of(snapshot: &Snapshot) -> Result<Vec<TableColumn>> {
    let mode = snapshot.table_properties().column_mapping_mode;
    let mut columns = Vec::new();
    for field in snapshot.schema().fields() {
        let field = mapped(
            &field.try_into_arrow()?,
            mode.unwrap_or(ColumnMappingMode::None),
        );
        let entry = |name| field.metadata().get(name);
        columns.push(TableColumn {
            name: field.name().clone(),
            data_type: field.data_type().clone(),
            id: entry(PARQUET_FIELD_ID_META_KEY).and_then(|id| id.parse().ok()),
            stored: vec![entry(STORED_NAME).unwrap_or(field.name()).clone()],
        });
    }
    Ok(columns)
}

/// Leaves a field, and those in it, only the metadata that finds them in this mode. A table whose
/// mapping was turned off may still have the rest.
fn mapped(field: &Field, mode: ColumnMappingMode) -> Field {
    let inner = |field: &Arc<Field>| Arc::new(mapped(field, mode));
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        DataType::List(item) => DataType::List(inner(item)),
        DataType::Map(entry, is_sorted) => DataType::Map(inner(entry), *is_sorted),
        other => other.clone(),
    };
    let name = (STORED_NAME, "delta.columnMapping.physicalName");
    let used = match mode {
        ColumnMappingMode::None => &[][..],
        ColumnMappingMode::Name => &[name],
        ColumnMappingMode::Id => &[name, (PARQUET_FIELD_ID_META_KEY, "delta.columnMapping.id")],
    };
    let entry =
        |&(ours, theirs): &(&str, &str)| Some((ours.into(), field.metadata().get(theirs)?.clone()));
    let metadata: HashMap<_, _> = used.iter().filter_map(entry).collect();
    Field::new(field.name(), data_type, field.is_nullable()).with_metadata(metadata)
}
