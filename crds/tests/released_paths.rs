//! What `datacache-common` holds is still importable from this crate, under its released names.

use std::{env, path::Path};

use datacache_crds::{follow, pinned_tls, telemetry};

#[test]
fn the_shared_helpers_keep_their_paths() {
    let example = Path::new(&env::var("CARGO_MANIFEST_DIR").unwrap()).join("../e2e/example.yaml");
    let (content, manifest) = follow::load(&example).unwrap();
    assert_eq!(content, follow::read(&example).unwrap());
    assert!(!manifest.cache.spec.clients.is_empty());

    assert!(pinned_tls::trusting_nobody().is_ok());
    assert!(pinned_tls::client_config(b"no certificate").is_err());
    assert!(telemetry::OPEN_METRICS.starts_with("application/openmetrics-text"));
}
