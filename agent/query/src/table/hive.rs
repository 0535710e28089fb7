//! The columns of a table that has no metadata: those of all its files, and then those of its
//! directories.

use std::{collections::HashSet, sync::Arc};

use datacache_tables::{DataFile, File, TableColumn};
use datafusion::{
    arrow::datatypes::{DataType, Schema},
    scalar::ScalarValue,
};

use crate::{failure::Failure, page_cache::Outline, types};

pub fn columns(files: &[DataFile], outlines: &[&Outline]) -> Result<Vec<TableColumn>, Failure> {
    let mut columns = Vec::new();
    let mut last_schema = None;
    for (listed, outline) in files.iter().zip(outlines) {
        // Equal schemas are shared, so a run of files with one schema is merged only once.
        if !last_schema.is_some_and(|last| Arc::ptr_eq(last, &outline.schema)) {
            merge(&mut columns, &listed.file, &outline.schema)?;
        }
        last_schema = Some(&outline.schema);
    }
    for (name, _) in files.iter().flat_map(|file| &file.values) {
        if find(&mut columns, name).is_none() {
            columns.push(column(name, partition_type(files, name)));
        }
    }
    Ok(columns)
}

/// Adds a file's columns, and widens the types of those that are known already.
fn merge(columns: &mut Vec<TableColumn>, file: &File, schema: &Schema) -> Result<(), Failure> {
    let mut names = HashSet::new();
    for field in schema.fields() {
        let name = field.name();
        let stored_type = types::canonical(field.data_type());
        if !names.insert(name.to_ascii_lowercase()) {
            return Err(Failure::unprocessable(format_args!(
                "{file} has two columns named {name:?}, but for case"
            )));
        }
        let Some(known) = find(columns, name) else {
            columns.push(column(name, stored_type));
            continue;
        };
        let Some(wider) = types::wider(&known.data_type, &stored_type) else {
            return Err(Failure::unprocessable(format_args!(
                "the column {name:?} is {stored_type} in {file}, and {} in other files",
                known.data_type
            )));
        };
        known.data_type = wider;
    }
    Ok(())
}

/// Types a partition key as an integer or a date if every value reads back as it was written, and
/// otherwise as text.
fn partition_type(files: &[DataFile], name: &str) -> DataType {
    let texts: Vec<&str> = files
        .iter()
        .flat_map(|file| &file.values)
        .filter(|(key, _)| key.eq_ignore_ascii_case(name))
        .filter_map(|(_, text)| text.as_deref())
        .collect();
    for candidate in [DataType::Int64, DataType::Date32] {
        let reads_back = |text: &&str| {
            let value = ScalarValue::from(*text).cast_to(&candidate);
            value.is_ok_and(|value| value.to_string() == *text)
        };
        if !texts.is_empty() && texts.iter().all(reads_back) {
            return candidate;
        }
    }
    DataType::Utf8View
}

fn find<'a>(columns: &'a mut [TableColumn], name: &str) -> Option<&'a mut TableColumn> {
    columns
        .iter_mut()
        .find(|column| column.name.eq_ignore_ascii_case(name))
}

fn column(name: &str, data_type: DataType) -> TableColumn {
    TableColumn {
        name: name.into(),
        data_type,
        id: None,
        stored: vec![name.into()],
    }
}
