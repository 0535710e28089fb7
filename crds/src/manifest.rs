//! The agent's configuration: one DataCache and the Secrets that it names, as YAML documents.
//!
//! Invariant: no error and no `Debug` output holds a Secret's value.

use std::{collections::BTreeMap, fmt};

use base64::{Engine, prelude::BASE64_STANDARD};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::Resource;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json};

use crate::{Client, DataCache, DataCacheSpec, Invalid, NodeOverride, yaml, yaml::YamlError};

pub const ACCESS_KEY_ID: &str = "AWS_ACCESS_KEY_ID";
pub const SECRET_ACCESS_KEY: &str = "AWS_SECRET_ACCESS_KEY";
const SESSION_TOKEN: &str = "AWS_SESSION_TOKEN";

/// Marks a manifest that the operator rendered. A higher number is a newer manifest.
pub const REVISION_ANNOTATION: &str = "datacache.dev/revision";

/// In a manifest that the operator rendered: a JSON object from node names to indexes into `nodeOverrides`. Agents may not
/// read their nodes' labels.
pub const OVERRIDES_ANNOTATION: &str = "datacache.dev/node-overrides";

/// The decoded entries of one Secret.
pub type SecretData = BTreeMap<String, Vec<u8>>;

/// Certificates or a private key, as text.
pub type Pem<'a> = &'a [u8];

#[derive(Clone, PartialEq)]
pub struct Manifest {
    pub cache: DataCache,
    pub secrets: BTreeMap<String, SecretData>,
}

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

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SecretError {
    #[error("Secret {secret:?} does not exist; {field} needs it")]
    Missing { secret: String, field: String },
    #[error("Secret {secret:?}: {key} {fault}")]
    Entry {
        secret: String,
        key: String,
        fault: &'static str,
    },
    #[error("clients {first:?} and {second:?} have the same {ACCESS_KEY_ID}; give each its own")]
    SharedKey { first: String, second: String },
}

/// A pair of S3 keys.
#[derive(Clone, PartialEq, Eq)]
pub struct Keys {
    pub access_key_id: String,
    pub secret_access_key: String,
    pub session_token: Option<String>,
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").finish_non_exhaustive()
    }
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
    /// Four times what a Kubernetes Secret can hold.
    pub const MAX_BYTES: usize = 4 << 20;

    /// Reads and validates the DataCache of a file, and collects its Secrets. Documents of other kinds are ignored.
    /// Whether the Secrets are complete is for [`Self::secret_errors`] to say.
    pub fn parse(file: &[u8]) -> Result<Self, ManifestError> {
        if file.len() > Self::MAX_BYTES {
            return Err(ManifestError::TooLarge);
        }
        let text = yaml::decode(file)?;
        let documents = yaml::documents(&text)
            .map(yaml::Document::read::<Value>)
            .collect::<Result<Vec<_>, _>>()?;
        let caches: Vec<usize> = (0..documents.len())
            .filter(|&at| documents[at]["kind"] == "DataCache")
            .collect();
        let [position] = caches[..] else {
            return Err(ManifestError::CacheCount(caches.len()));
        };

        // Read from the text again, and not from the value, so that errors carry line numbers.
        let document: CacheDocument = yaml::documents(&text)
            .nth(position)
            .expect("it was just read")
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

        let wanted = cache.secret_names();
        let mut secrets = BTreeMap::new();
        for secret in documents
            .iter()
            .filter(|document| document["kind"] == "Secret")
        {
            let namespaces = secret["metadata"]["namespace"]
                .as_str()
                .zip(cache.metadata.namespace.as_deref());
            if let Some(name) = secret["metadata"]["name"].as_str()
                && wanted.iter().any(|wanted| wanted == name)
                && namespaces.is_none_or(|(theirs, ours)| theirs == ours)
            {
                secrets.insert(name.to_owned(), decode_secret(name, secret)?);
            }
        }
        Ok(Self { cache, secrets })
    }

    /// The file that [`Self::parse`] reads back as this manifest.
    pub fn to_yaml(&self) -> String {
        let secrets = self.secrets.iter().map(|(name, data)| {
            let data: BTreeMap<_, _> = data.iter().map(|(key, value)| (key, BASE64_STANDARD.encode(value))).collect();
            yaml::to_string(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "data": data}))
        });
        let mut cache = json!(self.cache);
        cache["spec"] = self.cache.spec.without_defaults();
        std::iter::once(yaml::to_string(&cache))
            .chain(secrets)
            .collect::<Vec<_>>()
            .join("---\n")
    }

    /// The operator's revision, or `None` for a manifest that a user wrote.
    pub fn revision(&self) -> Option<u64> {
        self.cache
            .metadata
            .annotations
            .as_ref()?
            .get(REVISION_ANNOTATION)?
            .parse()
            .ok()
    }

    /// The entry of `nodeOverrides` that applies to a node.
    pub fn node_override(&self, node: &str) -> Option<&NodeOverride> {
        let overrides = &self.cache.spec.node_overrides;
        match self
            .cache
            .metadata
            .annotations
            .as_ref()
            .and_then(|all| all.get(OVERRIDES_ANNOTATION))
        {
            Some(json) => overrides.get(
                *serde_json::from_str::<BTreeMap<String, usize>>(json)
                    .ok()?
                    .get(node)?,
            ),
            None => overrides.iter().find(|entry| {
                entry.selects(&[("kubernetes.io/hostname".into(), node.into())].into())
            }),
        }
    }

    /// The keys for the origin, or `None` where the SDK's chain supplies them.
    pub fn origin_keys(&self) -> Option<Result<Keys, SecretError>> {
        let secret = self.cache.spec.origin.credentials_secret.as_deref()?;
        Some(self.keys(secret, "spec.origin.credentialsSecret"))
    }

    /// Each client with its keys. Of two that share an access key id the second has none, as a request could be either's.
    pub fn client_keys(&self) -> Vec<(&Client, Result<Keys, SecretError>)> {
        let mut owners = BTreeMap::new();
        let keys_of = |(index, client): (usize, &Client)| {
            let keys = self.keys(
                &self.cache.client_secret(client),
                &format!("spec.clients[{index}]"),
            )?;
            match owners
                .entry(keys.access_key_id.clone())
                .or_insert_with(|| client.name.clone())
            {
                first if *first == client.name => Ok(keys),
                first => Err(SecretError::SharedKey {
                    first: first.clone(),
                    second: client.name.clone(),
                }),
            }
        };
        let clients = &self.cache.spec.clients;
        clients
            .iter()
            .zip(clients.iter().enumerate().map(keys_of))
            .collect()
    }

    /// Every fault in the Secrets, except the absence of one that the operator is to make.
    pub fn secret_errors(&self) -> Vec<SecretError> {
        let clients = self
            .client_keys()
            .into_iter()
            .filter_map(|(client, keys)| match keys {
                Err(SecretError::Missing { .. }) if client.secret.is_none() => None,
                keys => keys.err(),
            });
        let files = [
            self.origin_authorities(),
            self.tls_certificate(),
            self.tls_key(),
        ];
        let files = files.into_iter().filter_map(|file| file?.err());
        let mut errors: Vec<_> = self
            .origin_keys()
            .and_then(Result::err)
            .into_iter()
            .chain(clients)
            .chain(files)
            .collect();
        errors.dedup();
        errors
    }

    /// The authorities to trust for the origin, or `None` for the system's.
    pub fn origin_authorities(&self) -> Option<Result<Pem<'_>, SecretError>> {
        Some(self.pem(
            self.cache.spec.origin.ca_secret.as_deref()?,
            "spec.origin.caSecret",
            "ca.crt",
        ))
    }

    /// The agents' certificate chain, or `None` for plain HTTP.
    pub fn tls_certificate(&self) -> Option<Result<Pem<'_>, SecretError>> {
        Some(self.pem(
            &self.cache.spec.tls.as_ref()?.secret,
            "spec.tls.secret",
            "tls.crt",
        ))
    }

    pub fn tls_key(&self) -> Option<Result<Pem<'_>, SecretError>> {
        Some(self.pem(
            &self.cache.spec.tls.as_ref()?.secret,
            "spec.tls.secret",
            "tls.key",
        ))
    }

    /// Drops the entries that no agent reads, such as the private key beside an authority's certificate.
    pub fn drop_unused_entries(&mut self) {
        let tls = self.cache.spec.tls.as_ref().map(|tls| &tls.secret);
        for (name, data) in &mut self.secrets {
            data.retain(|key, _| match key.as_str() {
                "tls.crt" | "tls.key" => Some(name) == tls,
                key => [ACCESS_KEY_ID, SECRET_ACCESS_KEY, SESSION_TOKEN, "ca.crt"].contains(&key),
            });
        }
    }

    fn pem(&self, name: &str, field: &str, key: &str) -> Result<Pem<'_>, SecretError> {
        let fault = |fault| SecretError::Entry {
            secret: name.to_owned(),
            key: key.to_owned(),
            fault,
        };
        let bytes = self
            .secret(name, field)?
            .get(key)
            .ok_or_else(|| fault("is missing"))?;
        let is_pem = bytes.windows(11).any(|window| window == b"-----BEGIN ");
        if is_pem {
            Ok(bytes)
        } else {
            Err(fault("must be in PEM format"))
        }
    }

    fn secret(&self, name: &str, field: &str) -> Result<&SecretData, SecretError> {
        self.secrets.get(name).ok_or_else(|| SecretError::Missing {
            secret: name.to_owned(),
            field: field.to_owned(),
        })
    }

    fn keys(&self, name: &str, field: &str) -> Result<Keys, SecretError> {
        let data = self.secret(name, field)?;
        let fault = |key: &str, fault| SecretError::Entry {
            secret: name.to_owned(),
            key: key.to_owned(),
            fault,
        };
        // `echo key | base64` and `--from-file` both leave a newline that is no part of the key.
        let entry = |key: &str| match data.get(key).map(|value| value.trim_ascii()) {
            None | Some([]) => Ok(None),
            Some(value) => match str::from_utf8(value) {
                Ok(text) if !text.contains(char::is_control) => Ok(Some(text.to_owned())),
                _ => Err(fault(key, "must be one line of text")),
            },
        };
        let required = |key| entry(key)?.ok_or_else(|| fault(key, "is missing or empty"));
        let access_key_id = required(ACCESS_KEY_ID)?;
        if !access_key_id
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && byte != b',')
        {
            return Err(fault(
                ACCESS_KEY_ID,
                "must be ASCII, without spaces or commas",
            ));
        }
        Ok(Keys {
            access_key_id,
            secret_access_key: required(SECRET_ACCESS_KEY)?,
            session_token: entry(SESSION_TOKEN)?,
        })
    }
}

impl DataCache {
    /// Every Secret that the agents need.
    pub fn secret_names(&self) -> Vec<String> {
        let clients = self
            .spec
            .clients
            .iter()
            .map(|client| self.client_secret(client));
        let (origin, tls) = (
            &self.spec.origin,
            self.spec.tls.as_ref().map(|tls| tls.secret.clone()),
        );
        [
            origin.credentials_secret.clone(),
            origin.ca_secret.clone(),
            tls,
        ]
        .into_iter()
        .flatten()
        .chain(clients)
        .collect()
    }
}

/// Merges `data` and `stringData` as the API server does: `stringData` wins.
fn decode_secret(name: &str, secret: &Value) -> Result<SecretData, SecretError> {
    let mut decoded = SecretData::new();
    for (section, encoded) in [("data", true), ("stringData", false)] {
        for (key, value) in secret[section].as_object().into_iter().flatten() {
            let key_path = format!("{section}.{}", key.escape_debug());
            let fault = |fault| SecretError::Entry {
                secret: name.to_owned(),
                key: key_path.clone(),
                fault,
            };
            let text = value
                .as_str()
                .ok_or_else(|| fault("must be a string; put it in quotes"))?;
            let bytes = if encoded {
                let text: String = text.split_ascii_whitespace().collect();
                BASE64_STANDARD
                    .decode(text)
                    .map_err(|_| fault("is not base64; use stringData for plain text"))?
            } else {
                text.as_bytes().to_vec()
            };
            decoded.insert(key.clone(), bytes);
        }
    }
    Ok(decoded)
}
