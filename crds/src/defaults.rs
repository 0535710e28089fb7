//! Specs without the fields that are at their defaults.
//!
//! A release may add a field, and the API server then puts its default in every stored object. Left
//! out, it means nothing to an older agent, which refuses fields that it does not know, and changes
//! no digest.

use std::sync::LazyLock;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::{
    spec::{DataCache, DataCacheSpec},
    warm_up::{WarmUpJob, WarmUpJobSpec},
};

fn spec_schema(crd: CustomResourceDefinition) -> Value {
    json!(crd)["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"].take()
}

/// Removes the fields that have their schema's default, at every depth.
fn strip(mut value: Value, schema: &Value) -> Value {
    match &mut value {
        Value::Object(fields) => {
            let properties = &schema["properties"];
            fields.retain(|name, field| properties[name].get("default") != Some(field));
            for (name, field) in fields {
                *field = strip(field.take(), &properties[name]);
            }
        }
        Value::Array(items) => {
            for item in items {
                *item = strip(item.take(), &schema["items"]);
            }
        }
        _ => {}
    }
    value
}

impl DataCacheSpec {
    /// Returns the spec as JSON, with only the fields that differ from their defaults.
    pub fn without_defaults(&self) -> Value {
        static SCHEMA: LazyLock<Value> = LazyLock::new(|| spec_schema(DataCache::crd()));
        strip(json!(self), &SCHEMA)
    }
}

impl WarmUpJobSpec {
    /// Returns the spec as JSON, with only the fields that differ from their defaults.
    pub fn without_defaults(&self) -> Value {
        static SCHEMA: LazyLock<Value> = LazyLock::new(|| spec_schema(WarmUpJob::crd()));
        strip(json!(self), &SCHEMA)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_user_chose_is_left() {
        let chosen = json!({
            "clients": [{"name": "a"}, {"name": "b", "populate": "Never"}],
            "blockCache": {
                "disks": [{"path": "/a"}],
                "autoScale": {"highPercent": 90},
                "queues": {"ttl": 40, "normal": 50},
            },
            "tables": [{"name": "t", "location": "s3://b/t/"}],
        });
        assert_eq!(
            serde_json::from_value::<DataCacheSpec>(chosen.clone())
                .unwrap()
                .without_defaults(),
            chosen
        );
        let chosen = json!({"cache": "c", "sources": [{"table": "t"}], "follow": true});
        assert_eq!(
            serde_json::from_value::<WarmUpJobSpec>(chosen.clone())
                .unwrap()
                .without_defaults(),
            chosen
        );
    }
}
