//! The columns of a table that has no metadata: those of all its files, and then those of its directories.

use std::{collections::HashSet, sync::Arc};

use datacache_tables::{DataFile, TableColumn};
use datafusion::{arrow::datatypes::DataType, scalar::ScalarValue};

use super::{Outline, types};
use crate::failure::Failure;

pub fn columns(files: &[DataFile], outlines: &[&Outline]) -> Result<Vec<TableColumn>, Failure> {
    let column = |name: &String, data_type| TableColumn {
        name: name.clone(),
        data_type,
        id: None,
        stored: vec![name.clone()],
    };
    let (mut columns, mut last) = (Vec::<TableColumn>::new(), None);
    for (listed, outline) in files.iter().zip(outlines) {
        if last
            .replace(&outline.schema)
            .is_some_and(|last| Arc::ptr_eq(last, &outline.schema))
        {
            continue;
        }
        let mut names = HashSet::new();
        for field in outline.schema.fields() {
            let (name, own) = (field.name(), types::plain(field.data_type()));
            if !names.insert(name.to_ascii_lowercase()) {
                return Err(Failure::unfit(format_args!(
                    "{} has two columns named {name:?}, but for case",
                    listed.file
                )));
            }
            match columns
                .iter_mut()
                .find(|column| column.name.eq_ignore_ascii_case(name))
            {
                None => columns.push(column(name, own)),
                Some(known) => {
                    let clash = || {
                        Failure::unfit(format_args!(
                            "the column {name:?} is {own} in {}, and {} in other files",
                            listed.file, known.data_type
                        ))
                    };
                    known.data_type = types::wider(&known.data_type, &own).ok_or_else(clash)?;
                }
            }
        }
    }
    let values = || files.iter().flat_map(|file| &file.values);
    for (name, _) in values() {
        if !columns
            .iter()
            .any(|column| column.name.eq_ignore_ascii_case(name))
        {
            let texts = || {
                values()
                    .filter(|(key, _)| key.eq_ignore_ascii_case(name))
                    .filter_map(|(_, text)| text.as_ref())
            };
            let fits = |it: &DataType| {
                texts().all(|text| {
                    ScalarValue::from(&**text)
                        .cast_to(it)
                        .is_ok_and(|value| value.to_string() == *text)
                })
            };
            columns.push(column(
                name,
                [DataType::Int64, DataType::Date32]
                    .into_iter()
                    .find(fits)
                    .filter(|_| texts().next().is_some())
                    .unwrap_or(DataType::Utf8View),
            ));
        }
    }
    Ok(columns)
}
