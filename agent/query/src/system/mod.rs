//! `pg_catalog` and `information_schema`, which show one caller the tables that it may read.

mod definitions;
mod rows;

use std::sync::Arc;

use datafusion::{
    arrow::{
        datatypes::{DataType, Field, Fields, Schema},
        json::ReaderBuilder,
    },
    catalog::{MemTable, TableProvider},
    common::TableReference,
    error::Result,
};
use definitions::{Contents, EMPTY, TABLES};
use serde_json::Value;

use crate::digest::digest;

/// Every table of the spec is in this schema of this database.
pub const SCHEMA: &str = "public";
pub const DATABASE: &str = "datacache";
/// PostgreSQL gives users' objects the ids from here on.
const FIRST_USER_OID: u32 = 16384;

/// A table of the spec, as the system tables show it.
pub struct Listed {
    pub name: String,
    pub columns: Fields,
}

/// Finds the table of the spec that a query means by `name`.
pub fn user_table<'a>(
    specs: &'a [datacache_crds::Table],
    name: &TableReference,
) -> Option<&'a datacache_crds::Table> {
    let exact = specs.iter().find(|spec| spec.name == name.table());
    let in_any_case = || {
        specs
            .iter()
            .find(|spec| spec.name.eq_ignore_ascii_case(name.table()))
    };
    exact
        .or_else(in_any_case)
        .filter(|_| name.schema().is_none_or(|schema| schema == SCHEMA))
}

/// Returns a table's `oid`, which is the same on every node, and whatever other tables there are.
pub fn oid(name: &str) -> u32 {
    let [a, b, c, d, ..] = digest(name);
    FIRST_USER_OID + (u32::from_be_bytes([a, b, c, d]) >> 2)
}

/// One of the system tables.
#[derive(Clone, Copy)]
pub struct SystemTable {
    /// See [`definitions`] for the form.
    columns: &'static str,
    contents: Contents,
}

impl SystemTable {
    pub fn named(name: &TableReference) -> Option<Self> {
        let wanted = match name.schema() {
            None | Some("pg_catalog") => name.table().into(),
            Some(schema) => format!("{schema}.{}", name.table()),
        };
        if let Some(&(_, columns, contents)) = TABLES.iter().find(|(name, ..)| *name == wanted) {
            return Some(Self { columns, contents });
        }
        EMPTY
            .split_whitespace()
            .any(|name| name == wanted)
            .then_some(Self {
                columns: "oid=0",
                contents: Contents::Nothing,
            })
    }

    pub fn is_always_empty(self) -> bool {
        matches!(self.contents, Contents::Nothing)
    }

    pub fn shows_columns(self) -> bool {
        matches!(self.contents, Contents::OfColumns(_))
    }

    pub fn fill(self, tables: &[Listed]) -> Result<Arc<dyn TableProvider>> {
        let mut rows = match self.contents {
            Contents::Nothing => Vec::new(),
            Contents::Fixed(rows) => rows(),
            Contents::OfTables(row) => tables.iter().map(row).collect(),
            Contents::OfColumns(row) => {
                let of_table = |table| rows::columns(table).map(row);
                tables.iter().flat_map(of_table).collect()
            }
        };
        let mut fields = Vec::new();
        for column in self.columns.split_whitespace() {
            let (name, data_type, default) = read_column(column);
            fields.push(Field::new(name, data_type, true));
            for row in rows.iter_mut().filter_map(Value::as_object_mut) {
                row.entry(name).or_insert_with(|| default.clone());
            }
        }
        let schema = Arc::new(Schema::new(fields));
        let mut decoder = ReaderBuilder::new(schema.clone()).build_decoder()?;
        decoder.serialize(&rows)?;
        let batches = decoder.flush()?.into_iter().collect();
        Ok(Arc::new(MemTable::try_new(schema, vec![batches])?))
    }
}

/// Returns a column's name, its type, and its value in the rows that give none.
fn read_column(column: &str) -> (&str, DataType, Value) {
    let Some((name, default)) = column.split_once('=') else {
        return (column, DataType::Utf8, Value::Null);
    };
    let (data_type, value) = match default {
        "#" => (DataType::Int64, Value::Null),
        "[]" => (DataType::new_list(DataType::Utf8, true), Value::Null),
        "[#]" => (DataType::new_list(DataType::Int64, true), Value::Null),
        "true" | "false" => (DataType::Boolean, (default == "true").into()),
        _ => match default.parse::<i64>() {
            Ok(number) => (DataType::Int64, number.into()),
            Err(_) => (DataType::Utf8, default.into()),
        },
    };
    (name, data_type, value)
}
