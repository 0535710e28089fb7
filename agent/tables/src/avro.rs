//! Reads the fields of Avro records by name, whatever else a writer's version has put beside them.

use anyhow::{Context, Result};
use apache_avro::{Reader, types::Value};

pub const MAGIC: &[u8] = b"Obj\x01";

/// Gives each record of a file to `read`.
pub fn records<T>(file: &[u8], mut read: impl FnMut(&Value) -> Result<T>) -> Result<Vec<T>> {
    Reader::new(file)?.map(|record| read(&record?)).collect()
}

/// Returns what a union holds, or any other value itself.
pub fn plain(value: &Value) -> &Value {
    match value {
        Value::Union(_, inner) => inner,
        value => value,
    }
}

/// Returns a field of a record, or null if it has none.
pub fn field<'a>(record: &'a Value, name: &str) -> &'a Value {
    let Value::Record(fields) = plain(record) else {
        return &Value::Null;
    };
    let found = fields.iter().find(|(known, _)| known == name);
    found.map_or(&Value::Null, |(_, value)| plain(value))
}

pub fn text<'a>(record: &'a Value, name: &str) -> Result<&'a str> {
    match field(record, name) {
        Value::String(text) => Some(text.as_str()),
        _ => None,
    }
    .with_context(|| format!("a record lacks the text {name}"))
}

pub fn number(record: &Value, name: &str) -> Result<i64> {
    match *field(record, name) {
        Value::Int(number) => Some(number.into()),
        Value::Long(number) => Some(number),
        _ => None,
    }
    .with_context(|| format!("a record lacks the number {name}"))
}

/// Returns the texts of an array. Anything else has none.
pub fn texts(array: &Value) -> Vec<String> {
    let Value::Array(items) = plain(array) else {
        return Vec::new();
    };
    let text = |item| match plain(item) {
        Value::String(text) => Some(text.clone()),
        _ => None,
    };
    items.iter().filter_map(text).collect()
}
