//! The CRD files in the repository are the ones that the Rust types generate. `UPDATE=1` rewrites them.

use std::{env, fs, path::Path};

use datacache_crds::{DataCache, WarmUpJob, yaml};
use kube::CustomResourceExt;
use serde_json::{Value, json};

const HEADER: &str = "# Generated from the types in crds/src. To update: UPDATE=1 cargo test -p datacache-crds\n";

fn assert_current(path: &str, expected: &str) {
    let file = Path::new(&env::var("CARGO_MANIFEST_DIR").unwrap()).join("..").join(path);
    if env::var_os("UPDATE").is_some() {
        fs::write(&file, expected).unwrap();
    }
    let current = fs::read_to_string(&file).unwrap_or_default() == expected;
    assert!(current, "{path} is out of date; run UPDATE=1 cargo test -p datacache-crds");
}

/// Drops empty lists, which the API server drops too, and which would show as a difference in every diff.
fn without_empty_lists(value: &mut Value) {
    match value {
        Value::Object(map) => {
            map.retain(|_, child| child.as_array().is_none_or(|list| !list.is_empty()));
            map.values_mut().for_each(without_empty_lists);
        }
        Value::Array(list) => list.iter_mut().for_each(without_empty_lists),
        _ => {}
    }
}

/// Each with its plural name.
fn crds() -> [(String, Value); 2] {
    [DataCache::crd(), WarmUpJob::crd()].map(|crd| {
        let mut json = serde_json::to_value(&crd).unwrap();
        without_empty_lists(&mut json);
        (crd.spec.names.plural, json)
    })
}

#[test]
fn the_plain_crds_match_the_types() {
    for (name, crd) in crds() {
        assert_current(&format!("crds/generated/{name}.yaml"), &format!("{HEADER}{}", yaml::to_string(&crd)));
    }
}

#[test]
fn the_charts_crds_match_the_types_and_outlive_the_release() {
    for (name, mut crd) in crds() {
        crd["metadata"]["annotations"] = json!({"helm.sh/resource-policy": "keep"});
        let text = yaml::to_string(&crd);
        assert!(!text.contains("{{"), "Helm would read this as a template action");
        assert_current(&format!("charts/datacache/templates/crd-{name}.yaml"), &format!("{HEADER}{text}"));
    }
}

#[test]
fn every_field_has_a_description() {
    fn check(path: &str, schema: &Value) {
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            assert!(field["description"].is_string(), "{path}.{name} has no description");
            check(&format!("{path}.{name}"), field.get("items").unwrap_or(field));
        }
    }
    for (_, crd) in crds() {
        let root = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"];
        check("spec", &root["spec"]);
        check("status", &root["status"]);
    }
}
