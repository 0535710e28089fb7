//! Turns the API server's Secrets into those of a manifest.

use datacache_crds::SecretData;
use k8s_openapi::api::core::v1::Secret;

/// Returns a Secret's entries.
pub fn secret_data(secret: &Secret) -> SecretData {
    let entries = secret.data.iter().flatten();
    entries
        .map(|(key, value)| (key.clone(), value.0.clone()))
        .collect()
}
