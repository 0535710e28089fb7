//! The rows of the system tables. One row serves all tables that describe the same thing, and each
//! of them takes its own columns from it.

use datafusion::arrow::datatypes::Field;
use postgres_types::Kind;
use serde_json::{Value, json};

use super::{Listed, SCHEMA, oid};
use crate::pg_types;

/// One column of a listed table.
pub struct Column<'a> {
    table: &'a str,
    /// The first column is 1.
    number: usize,
    field: &'a Field,
}

pub fn columns(table: &Listed) -> impl Iterator<Item = Column<'_>> {
    table.columns.iter().zip(1..).map(|(field, number)| Column {
        table: &table.name,
        number,
        field,
    })
}

/// Returns a row that has only defaults.
pub fn one() -> Vec<Value> {
    vec![json!({})]
}

pub fn limits() -> Vec<Value> {
    let row = |(name, setting)| json!({"name": name, "setting": setting});
    [("max_identifier_length", "63"), ("max_index_keys", "32")]
        .map(row)
        .into()
}

pub fn schemas() -> Vec<Value> {
    let row = |(oid, name)| json!({"oid": oid, "nspname": name, "schema_name": name});
    [
        (11, "pg_catalog"),
        (2200, SCHEMA),
        (13000, "information_schema"),
    ]
    .map(row)
    .into()
}

pub fn types() -> Vec<Value> {
    let mut rows = Vec::new();
    for known in &pg_types::KNOWN {
        let (element, array) = (&known.element, &known.array);
        rows.push(json!({
            "oid": element.oid(),
            "typname": element.name(),
            "typlen": known.length,
            "typcategory": known.category,
            "typarray": array.oid(),
            "typinput": format!("{}in", element.name()),
        }));
        rows.push(json!({
            "oid": array.oid(),
            "typname": array.name(),
            "typelem": element.oid(),
            "typinput": "array_in",
        }));
    }
    rows
}

pub fn table(table: &Listed) -> Value {
    json!({
        "oid": oid(&table.name),
        "relname": table.name,
        "tablename": table.name,
        "table_name": table.name,
        "table_type": "BASE TABLE",
    })
}

pub fn column(column: Column) -> Value {
    let data_type = column.field.data_type();
    let pg_type = pg_types::of(data_type);
    let (precision, scale) = pg_types::precision_and_scale(data_type).unzip();
    let sql_name = match pg_type.kind() {
        Kind::Array(_) => "ARRAY".into(),
        _ => pg_types::format(pg_type.oid(), -1),
    };
    json!({
        "attrelid": oid(column.table),
        "attname": column.field.name(),
        "atttypid": pg_type.oid(),
        "attlen": pg_types::length(&pg_type),
        "attnum": column.number,
        "atttypmod": pg_types::modifier(data_type),
        "table_name": column.table,
        "column_name": column.field.name(),
        "ordinal_position": column.number,
        "data_type": sql_name,
        "numeric_precision": precision,
        "numeric_precision_radix": precision.map(|_| 10),
        "numeric_scale": scale,
        "udt_name": pg_type.name(),
    })
}
