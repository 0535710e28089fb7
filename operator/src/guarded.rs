//! Resources as a watch delivers them, which may not deserialise.

use std::collections::HashMap;

use datacache_crds::{DataCache, WarmUpJob};
use kube::{Resource, core::DeserializeGuard, runtime::reflector::Store};

/// A DataCache, or why it cannot be read. One bad object must not stop the watch for the others.
pub type GuardedCache = DeserializeGuard<DataCache>;
/// A WarmUpJob, or why it cannot be read.
pub type GuardedJob = DeserializeGuard<WarmUpJob>;

/// Returns whether an error comes from a program that is older than the CRD. The API server drops
/// the fields that the CRD lacks, so nothing else can meet an unknown field.
pub fn names_unknown_field(error: &str) -> bool {
    error.to_ascii_lowercase().contains("unknown field")
}

/// Drops the entries of DataCaches that are gone from a map by uid.
pub fn forget_deleted<T>(by_uid: &mut HashMap<String, T>, caches: &Store<GuardedCache>) {
    let caches = caches.state();
    if by_uid.len() > caches.len() {
        by_uid.retain(|uid, _| {
            caches
                .iter()
                .any(|cache| cache.meta().uid.as_ref() == Some(uid))
        });
    }
}
