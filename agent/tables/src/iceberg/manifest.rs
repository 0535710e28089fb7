//! Parses a manifest, and finds its partition's fields by id.
//!
//! Writers give a field such as `event-type` another name in Avro. The library goes by name, and
//! would read null. So it is shown a header in which the partition spec has Avro's names.
//! It also misreads a UUID in a partition, which the header then calls 16 bytes.

use std::collections::HashMap;

use anyhow::{Context, Result, bail};
use apache_avro::{Schema, from_avro_datum, to_avro_datum, types::Value};
use iceberg::spec::{Manifest, ManifestMetadata};
use serde_json::Value as Json;

use crate::avro::MAGIC;

const SPEC: &str = "partition-spec";
const AVRO_SCHEMA: &str = "avro.schema";
const TABLE_SCHEMA: &str = "schema";

fn json_of(header: &HashMap<String, Vec<u8>>, name: &str) -> Option<Json> {
    serde_json::from_slice(header.get(name)?).ok()
}

fn items(list: &Json) -> impl Iterator<Item = &Json> {
    list.as_array().into_iter().flatten()
}

fn field_type<'a>(record: &'a Json, name: &str) -> Option<&'a Json> {
    Some(&items(&record["fields"]).find(|field| field["name"] == name)?["type"])
}

/// Returns the partition spec with Avro's names, if those differ.
fn renamed_spec(header: &HashMap<String, Vec<u8>>) -> Option<Json> {
    let schema = json_of(header, AVRO_SCHEMA)?;
    let stored = &field_type(field_type(&schema, "data_file")?, "partition")?["fields"];
    let spec = json_of(header, SPEC)?;
    let mut renamed = spec.clone();
    for field in renamed.as_array_mut()? {
        let id = field["field-id"].as_i64()?;
        let name = items(stored).find(|it| it["field-id"] == id)?["name"].clone();
        field.as_object_mut()?.insert("name".into(), name);
    }
    (renamed != spec).then_some(renamed)
}

/// Returns both schemas with bytes in the place of UUIDs, if the partition has any.
fn without_uuids(header: &HashMap<String, Vec<u8>>) -> Option<Vec<(&'static str, Json)>> {
    let mut avro = json_of(header, AVRO_SCHEMA)?;
    replace_uuids(&mut avro, "logicalType", "none").then_some(())?;
    let mut table = json_of(header, TABLE_SCHEMA)?;
    replace_uuids(&mut table, "type", "fixed[16]");
    Some(vec![(AVRO_SCHEMA, avro), (TABLE_SCHEMA, table)])
}

/// Changes each `key` that says `uuid`, and says whether there was one.
fn replace_uuids(json: &mut Json, key: &str, with: &str) -> bool {
    let is_uuid = json.get(key).is_some_and(|value| value == "uuid");
    if is_uuid {
        json[key] = with.into();
    }
    let inner: Vec<_> = match json {
        Json::Array(items) => items.iter_mut().collect(),
        Json::Object(fields) => fields.values_mut().collect(),
        _ => Vec::new(),
    };
    inner
        .into_iter()
        .fold(is_uuid, |found, it| replace_uuids(it, key, with) | found)
}

pub fn parse(bytes: &[u8]) -> Result<Manifest> {
    let header_schema = Schema::map(Schema::Bytes);
    let mut rest = bytes.strip_prefix(MAGIC).context("it is not Avro")?;
    let Value::Map(mut entries) = from_avro_datum(&header_schema, &mut rest, None)? else {
        bail!("it has no header");
    };
    let as_bytes = |(name, value): (&String, &Value)| match value {
        Value::Bytes(bytes) => Some((name.clone(), bytes.clone())),
        _ => None,
    };
    let header = entries.iter().filter_map(as_bytes).collect();
    let mut changes = without_uuids(&header).unwrap_or_default();
    changes.extend(renamed_spec(&header).map(|spec| (SPEC, spec)));
    if changes.is_empty() {
        return Ok(Manifest::parse_avro(bytes)?);
    }
    for (name, json) in changes {
        entries.insert(name.into(), Value::Bytes(json.to_string().into()));
    }
    let shown = [
        MAGIC,
        &to_avro_datum(&header_schema, Value::Map(entries))?,
        rest,
    ]
    .concat();
    let (entries, _) = Manifest::parse_avro(&shown)?.into_parts();
    let entries = entries
        .into_iter()
        .map(std::sync::Arc::unwrap_or_clone)
        .collect();
    Ok(Manifest::new(ManifestMetadata::parse(&header)?, entries))
}
