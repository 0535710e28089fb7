//! Keeps each cache's ledger in a ConfigMap in the operator's own namespace.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{ConfigMap, ObjectReference};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ListParams, Patch, PatchParams},
};
use serde_json::{Value, json};

use super::ledger::Ledger;
use crate::{plan::MANAGER, scope::Scope};

const NAMESPACE_LABEL: &str = "datacache.dev/files-of-namespace";
const NAME_LABEL: &str = "datacache.dev/files-of";
const LEDGER_KEY: &str = "directories.json";

/// Says whose files these are. It has no uid, because a DataCache that is made again has the
/// directories of the one before.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CacheKey {
    pub namespace: String,
    pub name: String,
}

impl CacheKey {
    /// Returns the labels of the cache's ConfigMap, and of the pods that sweep for it.
    pub(super) fn labels(&self) -> Value {
        json!({
            "app.kubernetes.io/managed-by": MANAGER,
            NAMESPACE_LABEL: self.namespace,
            NAME_LABEL: self.name,
        })
    }

    pub(super) fn selector(&self) -> String {
        let Self { namespace, name } = self;
        format!("{NAMESPACE_LABEL}={namespace},{NAME_LABEL}={name}")
    }

    /// Returns a reference to the cache's ConfigMap, for events to be about.
    pub(super) fn record_ref(&self, client: &Client) -> ObjectReference {
        let mut map = ConfigMap::default();
        map.metadata.name = Some(self.record_name());
        map.metadata.namespace = Some(client.default_namespace().into());
        map.object_ref(&())
    }

    fn record_name(&self) -> String {
        format!("files.{}.{}", self.namespace, self.name)
    }
}

/// A ledger, and the copy of it that the cluster has.
#[derive(Default)]
pub struct Record {
    pub ledger: Ledger,
    stored: Ledger,
}

impl Record {
    /// Reads the records of all the caches in a scope.
    pub async fn load_all(scope: &Scope) -> kube::Result<BTreeMap<CacheKey, Self>> {
        let selector = match &scope.namespace {
            Some(namespace) => format!("{NAMESPACE_LABEL}={namespace}"),
            None => NAMESPACE_LABEL.into(),
        };
        let api = Api::<ConfigMap>::default_namespaced(scope.client.clone());
        let maps = api.list(&ListParams::default().labels(&selector)).await?;
        Ok(maps.iter().filter_map(Self::parse).collect())
    }

    fn parse(map: &ConfigMap) -> Option<(CacheKey, Self)> {
        let key = CacheKey {
            namespace: map.labels().get(NAMESPACE_LABEL)?.clone(),
            name: map.labels().get(NAME_LABEL)?.clone(),
        };
        match serde_json::from_str::<Ledger>(map.data.as_ref()?.get(LEDGER_KEY)?) {
            Ok(ledger) => {
                let stored = ledger.clone();
                Some((key, Self { ledger, stored }))
            }
            Err(error) => {
                let name = map.name_any();
                tracing::warn!(name, %error, "passed over an unreadable ConfigMap");
                None
            }
        }
    }

    /// Returns whether nothing is recorded, here or in the cluster.
    pub fn is_empty(&self) -> bool {
        self.ledger.is_empty() && self.stored.is_empty()
    }

    /// Writes the ledger if it has changed. An empty ledger has no ConfigMap.
    pub async fn save(&mut self, client: &Client, key: &CacheKey) -> anyhow::Result<()> {
        if self.ledger == self.stored {
            return Ok(());
        }
        let api = Api::<ConfigMap>::default_namespaced(client.clone());
        let name = key.record_name();
        if self.ledger.is_empty() {
            match api.delete(&name, &Default::default()).await {
                Ok(_) => {}
                Err(kube::Error::Api(refusal)) if refusal.code == 404 => {}
                Err(error) => return Err(error.into()),
            }
        } else {
            let patch = Patch::Apply(json!({
                "apiVersion": "v1",
                "kind": "ConfigMap",
                "metadata": {"name": name, "labels": key.labels()},
                "data": {LEDGER_KEY: serde_json::to_string(&self.ledger)?},
            }));
            let parameters = PatchParams::apply(MANAGER).force();
            api.patch_metadata(&name, &parameters, &patch).await?;
        }
        self.stored = self.ledger.clone();
        Ok(())
    }
}
