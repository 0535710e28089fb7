//! The agent's configuration: one DataCache and the Secrets that it names, as YAML documents.
//!
//! Invariant: no error and no `Debug` output holds a Secret's value.

mod catalog_secrets;
mod mistakes;
mod origin_secrets;
mod secrets;

use std::{collections::BTreeMap, fmt};

use base64::{Engine, prelude::BASE64_STANDARD};
pub use catalog_secrets::{CatalogLogin, CatalogSecrets};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::{Resource, ResourceExt};
pub use origin_secrets::{Credential, OriginSecrets};
pub use secrets::{
    ACCESS_KEY_ID, Keys, Login, Pem, SECRET_ACCESS_KEY, SecretData, SecretError, TOKEN_KEY,
};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json};

use crate::{
    rules::Invalid,
    spec::{DataCache, DataCacheSpec, NodeOverride},
    yaml::{self, YamlError},
};

/// Marks a manifest that the operator rendered. A higher number is a newer manifest.
pub const REVISION_ANNOTATION: &str = "datacache.dev/revision";

/// In a manifest that the operator rendered: a JSON object from node names to indexes into
/// `nodeOverrides`. Agents may not read their nodes' labels.
pub const OVERRIDES_ANNOTATION: &str = "datacache.dev/node-overrides";

/// A valid DataCache, and those of the Secrets that it names which the file holds.
#[derive(Clone, PartialEq)]
pub struct Manifest {
    pub cache: DataCache,
    pub secrets: BTreeMap<String, SecretData>,
}

/// Why a file is no manifest.
#[derive(Debug, thiserror::Error)]
pub enum ManifestError {
    #[error("the file is larger than the limit of {} MiB", Manifest::MAX_BYTES >> 20)]
    TooLarge,
    #[error(transparent)]
    Yaml(#[from] YamlError),
    #[error("the file must hold exactly one document of kind DataCache, and has {0}")]
    CacheCount(usize),
    #[error("apiVersion: {0:?} is not valid: must be datacache.dev/v1alpha1")]
    ApiVersion(String),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error(transparent)]
    Secret(#[from] SecretError),
}

impl fmt::Debug for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manifest")
            .field("cache", &self.cache)
            .field("secrets", &self.secrets.keys())
            .finish()
    }
}

/// A DataCache as a file holds it. Unlike `DataCache`, it refuses unknown keys at the top level.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct CacheDocument {
    api_version: String,
    #[serde(rename = "kind")]
    _kind: IgnoredAny,
    metadata: ObjectMeta,
    spec: DataCacheSpec,
    #[serde(rename = "status")]
    _status: Option<IgnoredAny>,
}

impl Manifest {
    /// The largest file that is read, which is four times what a Kubernetes Secret can hold.
    pub const MAX_BYTES: usize = 4 << 20;

    /// Reads and validates the DataCache of a file, and collects its Secrets. Documents of other
    /// kinds are ignored. Whether the Secrets are complete is for [`Self::secret_errors`] to say.
    pub fn parse(file: &[u8]) -> Result<Self, ManifestError> {
        if file.len() > Self::MAX_BYTES {
            return Err(ManifestError::TooLarge);
        }
        let text = yaml::decode(file)?;
        Self::read(&text).map_err(|error| {
            let outcome = |text: &str| Self::read(text).err().map(|error| error.to_string());
            let mut mistake = mistakes::find(&text, outcome);
            if mistake.is_none() && matches!(error, ManifestError::CacheCount(0)) {
                mistake = mistakes::find_hidden_cache(&text);
            }
            mistake.map_or(error, |mistake| YamlError::from(mistake).into())
        })
    }

    /// Like [`Self::parse`], but also refuses a user's file whose Secrets are unusable because of a
    /// mistake in how they are written, such as `kind: secret`. The error names the line, which
    /// [`Self::secret_errors`] cannot.
    pub fn parse_strictly(file: &[u8]) -> Result<Self, ManifestError> {
        let manifest = Self::parse(file)?;
        if manifest.revision().is_some() || manifest.secret_errors().is_empty() {
            return Ok(manifest);
        }
        let outcome = |text: &str| match Self::read(text) {
            Ok(manifest) => manifest.secret_errors().first().map(ToString::to_string),
            Err(error) => Some(error.to_string()),
        };
        match mistakes::find(&yaml::decode(file)?, outcome) {
            Some(mistake) => Err(YamlError::from(mistake).into()),
            None => Ok(manifest),
        }
    }

    fn read(text: &str) -> Result<Self, ManifestError> {
        let documents = yaml::documents(text)
            .map(yaml::Document::read::<Value>)
            .collect::<Result<Vec<_>, _>>()
            .map_err(YamlError::without_value)?;
        let caches: Vec<usize> = (0..documents.len())
            .filter(|&index| documents[index]["kind"] == "DataCache")
            .collect();
        let [position] = caches[..] else {
            return Err(ManifestError::CacheCount(caches.len()));
        };

        // Read from the text again, and not from the value, so that errors carry line numbers.
        let document: CacheDocument = yaml::documents(text)
            .nth(position)
            .expect("the same text had this document a moment ago")
            .read()?;
        if document.api_version != DataCache::api_version(&()) {
            return Err(ManifestError::ApiVersion(document.api_version));
        }
        let cache = DataCache {
            metadata: document.metadata,
            spec: document.spec,
            status: None,
        };
        cache.validate()?;

        let secrets = secrets::collect(&cache, &documents)?;
        Ok(Self { cache, secrets })
    }

    /// The file that [`Self::parse`] reads back as this manifest.
    pub fn to_yaml(&self) -> String {
        let mut cache = json!(self.cache);
        cache["spec"] = self.cache.spec.without_defaults();
        let mut documents = vec![yaml::to_string(&cache)];
        for (name, data) in &self.secrets {
            let data: BTreeMap<_, _> = data
                .iter()
                .map(|(key, value)| (key, BASE64_STANDARD.encode(value)))
                .collect();
            documents.push(yaml::to_string(&json!({
                "apiVersion": "v1",
                "kind": "Secret",
                "metadata": {"name": name},
                "data": data,
            })));
        }
        documents.join("---\n")
    }

    /// Returns the operator's revision, or `None` for a manifest that a user wrote.
    pub fn revision(&self) -> Option<u64> {
        self.cache
            .annotations()
            .get(REVISION_ANNOTATION)?
            .parse()
            .ok()
    }

    /// Returns the entry of `nodeOverrides` that applies to a node.
    pub fn node_override(&self, node: &str) -> Option<&NodeOverride> {
        let overrides = &self.cache.spec.node_overrides;
        if let Some(json) = self.cache.annotations().get(OVERRIDES_ANNOTATION) {
            let index_by_node: BTreeMap<String, usize> = serde_json::from_str(json).ok()?;
            return overrides.get(*index_by_node.get(node)?);
        }
        let labels = BTreeMap::from([("kubernetes.io/hostname".into(), node.into())]);
        overrides.iter().find(|entry| entry.selects(&labels))
    }
}
