//! The keys and certificates in a manifest's Secrets.
//!
//! Invariant: no error and no `Debug` output holds a Secret's value.

use std::{collections::BTreeMap, fmt};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::Value;

use super::{Manifest, catalog_secrets, origin_secrets::is_login_entry};
use crate::spec::{Client, DataCache};

/// The key under which the rendered Secret, and the manifest in it, hold the admin token.
pub const TOKEN_KEY: &str = "admin-token";
/// The entry of a Secret that holds an access key's id.
pub const ACCESS_KEY_ID: &str = "AWS_ACCESS_KEY_ID";
/// The entry of a Secret that holds the secret half of an access key.
pub const SECRET_ACCESS_KEY: &str = "AWS_SECRET_ACCESS_KEY";
const SESSION_TOKEN: &str = "AWS_SESSION_TOKEN";
/// These are the entries of a Secret of the type `kubernetes.io/basic-auth`.
const USERNAME: &str = "username";
const PASSWORD: &str = "password";

/// The decoded entries of one Secret.
pub type SecretData = BTreeMap<String, Vec<u8>>;

/// Certificates or a private key, as text.
pub type Pem<'a> = &'a [u8];

/// Why a Secret that the DataCache names cannot be used.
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

/// A user's name and password.
#[derive(Clone, PartialEq, Eq)]
pub struct Login {
    pub username: String,
    pub password: String,
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").finish_non_exhaustive()
    }
}

impl SecretError {
    pub(super) fn entry(secret: &str, key: &str, fault: &'static str) -> Self {
        Self::Entry {
            secret: secret.to_owned(),
            key: key.to_owned(),
            fault,
        }
    }
}

impl Manifest {
    /// The keys for the origin, or `None` where the SDK's chain supplies them.
    pub fn origin_keys(&self) -> Option<Result<Keys, SecretError>> {
        let secret = self.cache.spec.origin.credentials_secret.as_deref()?;
        Some(self.keys(secret, "spec.origin.credentialsSecret"))
    }

    /// The login for the origin's proxy, or `None` if it needs none.
    pub fn proxy_login(&self) -> Option<Result<Login, SecretError>> {
        let secret = self.cache.spec.origin.proxy_secret.as_deref()?;
        Some(self.login(secret, "spec.origin.proxySecret"))
    }

    /// Each client that is not anonymous, with its keys. Of two that share an access key id the
    /// second has none, as a request could be either's.
    pub fn client_keys(&self) -> Vec<(&Client, Result<Keys, SecretError>)> {
        let mut owners = BTreeMap::new();
        let mut all = Vec::new();
        for (index, client) in self.cache.spec.clients.iter().enumerate() {
            if client.anonymous {
                continue;
            }
            let secret = self.cache.client_secret(client);
            let mut keys = self.keys(&secret, &format!("spec.clients[{index}]"));
            if let Ok(Keys { access_key_id, .. }) = &keys {
                let owner = *owners.entry(access_key_id.clone()).or_insert(&client.name);
                if *owner != client.name {
                    keys = Err(SecretError::SharedKey {
                        first: owner.clone(),
                        second: client.name.clone(),
                    });
                }
            }
            all.push((client, keys));
        }
        all
    }

    /// Every fault in the Secrets, except the absence of one that the operator is to make.
    pub fn secret_errors(&self) -> Vec<SecretError> {
        let mut errors = Vec::new();
        for (field, kind) in self.cache.all_origins() {
            errors.extend(self.origin_secrets(&field, kind).errors().cloned());
        }
        for catalog in &self.cache.spec.catalogs {
            if let Some(iceberg) = &catalog.iceberg {
                errors.extend(self.catalog_secrets(&catalog.name, iceberg).err());
            }
        }
        if let Some(Err(error)) = self.pod_identity() {
            errors.push(error);
        }
        for (client, keys) in self.client_keys() {
            match keys {
                Ok(_) => {}
                Err(SecretError::Missing { .. }) if client.secret.is_none() => {}
                Err(error) => errors.push(error),
            }
        }
        for pem in [self.tls_certificate(), self.tls_key()] {
            if let Some(Err(error)) = pem {
                errors.push(error);
            }
        }
        errors.dedup();
        errors
    }

    /// The authorities to trust for the origin, or `None` for the system's.
    pub fn origin_authorities(&self) -> Option<Result<Pem<'_>, SecretError>> {
        let secret = self.cache.spec.origin.ca_secret.as_deref()?;
        Some(self.pem(secret, "spec.origin.caSecret", "ca.crt"))
    }

    /// The agents' certificate chain, or `None` for plain HTTP.
    pub fn tls_certificate(&self) -> Option<Result<Pem<'_>, SecretError>> {
        let secret = &self.cache.spec.tls.as_ref()?.secret;
        Some(self.pem(secret, "spec.tls.secret", "tls.crt"))
    }

    /// The private key of the agents' certificate, or `None` for plain HTTP.
    pub fn tls_key(&self) -> Option<Result<Pem<'_>, SecretError>> {
        let secret = &self.cache.spec.tls.as_ref()?.secret;
        Some(self.pem(secret, "spec.tls.secret", "tls.key"))
    }

    /// The admin token, which the operator puts in its manifests so that it can change while the
    /// agents run.
    pub fn admin_token(&self) -> Option<String> {
        self.line(&self.cache.config_secret(), "", TOKEN_KEY).ok()?
    }

    /// Drops the entries that no agent reads, such as the private key beside an authority's
    /// certificate.
    pub fn drop_unused_entries(&mut self) {
        let tls = self.cache.spec.tls.as_ref().map(|tls| &tls.secret);
        let origins = self.cache.all_origins();
        for (name, data) in &mut self.secrets {
            let is_for_origin = |key: &str| {
                origins.iter().any(|&(_, kind)| {
                    let is_proxys = kind.web_access().proxy_secret == Some(name);
                    is_proxys && [USERNAME, PASSWORD].contains(&key)
                        || kind.login_secret() == Some(name) && is_login_entry(kind, key)
                })
            };
            let catalogs = self.cache.spec.catalogs.iter();
            let mut catalogs = catalogs.filter_map(|catalog| catalog.iceberg.as_ref());
            let is_a_catalogs = catalogs.any(|it| it.credentials_secret.as_ref() == Some(name));
            data.retain(|key, _| match key.as_str() {
                "tls.crt" | "tls.key" => Some(name) == tls,
                ACCESS_KEY_ID | SECRET_ACCESS_KEY | SESSION_TOKEN | "ca.crt" => true,
                key => {
                    is_for_origin(key) || is_a_catalogs && catalog_secrets::ENTRIES.contains(&key)
                }
            });
        }
    }

    pub(super) fn pem(&self, name: &str, field: &str, key: &str) -> Result<Pem<'_>, SecretError> {
        let fault = |fault| SecretError::entry(name, key, fault);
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

    pub(super) fn secret(&self, name: &str, field: &str) -> Result<&SecretData, SecretError> {
        self.secrets.get(name).ok_or_else(|| SecretError::Missing {
            secret: name.to_owned(),
            field: field.to_owned(),
        })
    }

    /// Returns an entry that is a line of text, or `None` if it is missing or empty.
    pub(super) fn line(
        &self,
        name: &str,
        field: &str,
        key: &str,
    ) -> Result<Option<String>, SecretError> {
        // `echo key | base64` and `--from-file` both leave a newline that is no part of the key.
        let value = self.secret(name, field)?.get(key);
        match value.map(|value| value.trim_ascii()) {
            None | Some([]) => Ok(None),
            Some(value) => match str::from_utf8(value) {
                Ok(text) if !text.contains(char::is_control) => Ok(Some(text.to_owned())),
                _ => Err(SecretError::entry(name, key, "must be one line of text")),
            },
        }
    }

    pub(crate) fn required_line(
        &self,
        name: &str,
        field: &str,
        key: &str,
    ) -> Result<String, SecretError> {
        self.line(name, field, key)?
            .ok_or_else(|| SecretError::entry(name, key, "is missing or empty"))
    }

    pub(super) fn keys(&self, name: &str, field: &str) -> Result<Keys, SecretError> {
        let access_key_id = self.required_line(name, field, ACCESS_KEY_ID)?;
        if !access_key_id
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && byte != b',')
        {
            let fault = "must be ASCII, without spaces or commas";
            return Err(SecretError::entry(name, ACCESS_KEY_ID, fault));
        }
        Ok(Keys {
            access_key_id,
            secret_access_key: self.required_line(name, field, SECRET_ACCESS_KEY)?,
            session_token: self.line(name, field, SESSION_TOKEN)?,
        })
    }

    pub(super) fn login(&self, name: &str, field: &str) -> Result<Login, SecretError> {
        let username = self.required_line(name, field, USERNAME)?;
        if username.contains(':') {
            return Err(SecretError::entry(name, USERNAME, "must not hold a colon"));
        }
        Ok(Login {
            username,
            password: self.required_line(name, field, PASSWORD)?,
        })
    }
}

impl DataCache {
    /// Every Secret that the agents need.
    pub fn secret_names(&self) -> Vec<String> {
        let mut names = Vec::new();
        for (_, kind) in self.all_origins() {
            let access = kind.web_access();
            let named = [kind.login_secret(), access.ca_secret, access.proxy_secret];
            names.extend(named.into_iter().flatten().map(str::to_owned));
        }
        for iceberg in self
            .spec
            .catalogs
            .iter()
            .filter_map(|catalog| catalog.iceberg.as_ref())
        {
            names.extend(
                iceberg
                    .credentials_secret
                    .iter()
                    .chain(&iceberg.ca_secret)
                    .cloned(),
            );
        }
        names.extend(self.spec.tls.as_ref().map(|tls| tls.secret.clone()));
        for client in &self.spec.clients {
            if !client.anonymous {
                names.push(self.client_secret(client));
            }
        }
        names
    }
}

/// Decodes the Secrets among `documents` that the cache names and that are in its namespace.
pub(super) fn collect(
    cache: &DataCache,
    documents: &[Value],
) -> Result<BTreeMap<String, SecretData>, SecretError> {
    let mut wanted = cache.secret_names();
    wanted.push(cache.config_secret());
    let mut secrets = BTreeMap::new();
    for document in documents {
        let metadata = &document["metadata"];
        let is_elsewhere = match (metadata["namespace"].as_str(), &cache.metadata.namespace) {
            (Some(theirs), Some(ours)) => theirs != ours,
            _ => false,
        };
        if document["kind"] == "Secret"
            && !is_elsewhere
            && let Some(name) = metadata["name"].as_str()
            && wanted.iter().any(|wanted| wanted == name)
        {
            secrets.insert(name.to_owned(), decode_secret(name, document)?);
        }
    }
    Ok(secrets)
}

/// Merges `data` and `stringData` as the API server does: `stringData` wins.
fn decode_secret(name: &str, secret: &Value) -> Result<SecretData, SecretError> {
    let mut decoded = SecretData::new();
    for (section, is_base64) in [("data", true), ("stringData", false)] {
        for (key, value) in secret[section].as_object().into_iter().flatten() {
            let key_path = format!("{section}.{}", key.escape_debug());
            let fault = |fault| SecretError::entry(name, &key_path, fault);
            let text = value
                .as_str()
                .ok_or_else(|| fault("must be a string; put it in quotes"))?;
            let bytes = if is_base64 {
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
