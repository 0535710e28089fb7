//! Parses a manifest, and finds its partition's fields by id.
//!
//! Writers give a field such as `event-type` another name in Avro. The library goes by name, and
//! would read null. So it is shown a header in which the partition spec has Avro's names.

use std::collections::HashMap;

use anyhow::{Context, Result, bail};
use apache_avro::{Schema, from_avro_datum, to_avro_datum, types::Value};
use iceberg::spec::{Manifest, ManifestMetadata};
use serde_json::Value as Json;

use crate::avro::MAGIC;

const SPEC: &str = "partition-spec";

fn items(list: &Json) -> impl Iterator<Item = &Json> {
    list.as_array().into_iter().flatten()
}

fn field_type<'a>(record: &'a Json, name: &str) -> Option<&'a Json> {
    Some(&items(&record["fields"]).find(|field| field["name"] == name)?["type"])
}

/// Returns the partition spec with Avro's names, if those differ.
fn renamed_spec(header: &HashMap<String, Vec<u8>>) -> Option<Json> {
    let json = |name| serde_json::from_slice::<Json>(header.get(name)?).ok();
    let schema = json("avro.schema")?;
    let stored = &field_type(field_type(&schema, "data_file")?, "partition")?["fields"];
    let spec = json(SPEC)?;
    let mut renamed = spec.clone();
    for field in renamed.as_array_mut()? {
        let id = field["field-id"].as_i64()?;
        let name = items(stored).find(|it| it["field-id"] == id)?["name"].clone();
        field.as_object_mut()?.insert("name".into(), name);
    }
    (renamed != spec).then_some(renamed)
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
    let Some(spec) = renamed_spec(&header) else {
        return Ok(Manifest::parse_avro(bytes)?);
    };
    entries.insert(SPEC.into(), Value::Bytes(spec.to_string().into()));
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
