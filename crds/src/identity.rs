//! Pods that sign in as their ServiceAccounts: what their tokens are verified with, and the
//! temporary keys that they get.
//!
//! Invariant: temporary keys are a keyed hash of what they stand for. So nothing is stored, every
//! agent of the group takes them, and they outlive restarts.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::{
    manifest::{Keys, Manifest, SecretError},
    spec::{Client, DataCache},
};

/// A pod's token must be for this audience.
pub const AUDIENCE: &str = "datacache.dev";
/// In a manifest, these entries of the Secret `NAME.config` hold the cluster's issuer, its keys as a
/// JSON Web Key Set, and the random key that temporary keys are made with.
pub const ISSUER_KEY: &str = "token-issuer";
pub const TOKEN_KEYS_KEY: &str = "token-keys";
pub const SESSION_KEY: &str = "session-key";
const MIN_SESSION_KEY_BYTES: usize = 32;
const TAG_BYTES: usize = 16;

/// What a group needs to know pods by.
#[derive(Clone)]
pub struct PodIdentity {
    pub issuer: String,
    pub token_keys: Vec<u8>,
    pub sessions: SessionKey,
}

/// Makes temporary keys, and tells them from forged ones.
#[derive(Clone)]
pub struct SessionKey(Hmac<Sha256>);

/// Who has a set of temporary keys, and until when.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease {
    pub client: String,
    /// This is `NAMESPACE/NAME`.
    pub service_account: String,
    pub expires_unix_seconds: u64,
}

impl SessionKey {
    pub fn new(key: &[u8]) -> Self {
        Self(Hmac::new_from_slice(key).expect("HMAC takes a key of any length"))
    }

    fn hash(&self, purpose: &str, access_key_id: &str, lease: &str) -> Hmac<Sha256> {
        let text = format!("{purpose}\n{}\n{access_key_id}{lease}", access_key_id.len());
        self.0.clone().chain_update(text)
    }

    /// `access_key_id` is new and random.
    pub fn issue(&self, access_key_id: String, lease: &Lease) -> Keys {
        let Lease {
            client,
            service_account,
            expires_unix_seconds,
        } = lease;
        let lease = format!("{expires_unix_seconds}/{client}/{service_account}");
        let tag = self
            .hash("token", &access_key_id, &lease)
            .finalize()
            .into_bytes();
        let secret = self
            .hash("secret", &access_key_id, &lease)
            .finalize()
            .into_bytes();
        Keys {
            access_key_id,
            secret_access_key: hex::encode(&secret[..20]),
            session_token: Some(format!("{}/{lease}", hex::encode(&tag[..TAG_BYTES]))),
        }
    }

    /// Returns what a token stands for, with its keys, if it was issued for this access key id.
    pub fn open(&self, access_key_id: &str, token: &str) -> Option<(Lease, Keys)> {
        let (tag, lease) = token.split_once('/')?;
        let tag = hex::decode(tag).ok().filter(|tag| tag.len() == TAG_BYTES)?;
        self.hash("token", access_key_id, lease)
            .verify_truncated_left(&tag)
            .ok()?;
        let (expiry, rest) = lease.split_once('/')?;
        let (client, service_account) = rest.split_once('/')?;
        let lease = Lease {
            client: client.into(),
            service_account: service_account.into(),
            expires_unix_seconds: expiry.parse().ok()?,
        };
        let keys = self.issue(access_key_id.into(), &lease);
        Some((lease, keys))
    }
}

impl Lease {
    /// Whether `client` is the one that it is for, and still lists its ServiceAccount.
    pub fn is_for(&self, client: &Client) -> bool {
        client.name == self.client && client.admits(&self.service_account)
    }
}

impl DataCache {
    pub fn admits_pods(&self) -> bool {
        let mut clients = self.spec.clients.iter();
        clients.any(|client| !client.service_accounts.is_empty())
    }

    /// Returns the client that a pod with this ServiceAccount is, unless it asks for another. One
    /// that names it goes before one that names its namespace.
    pub fn client_of_account(&self, account: &str) -> Option<&Client> {
        let admitting = || {
            self.spec
                .clients
                .iter()
                .filter(|client| client.admits(account))
        };
        let names_it = |client: &&Client| client.service_accounts.iter().any(|it| it == account);
        admitting().find(names_it).or_else(|| admitting().next())
    }
}

impl Manifest {
    /// Returns `None` if no client has ServiceAccounts.
    pub fn pod_identity(&self) -> Option<Result<PodIdentity, SecretError>> {
        self.cache.admits_pods().then(|| {
            let secret = self.cache.config_secret();
            let field = "spec.clients[].serviceAccounts";
            let line = |entry| self.required_line(&secret, field, entry);
            let fault = |key: &str, fault| SecretError::Entry {
                secret: secret.clone(),
                key: key.into(),
                fault,
            };
            let session_key = line(SESSION_KEY)?;
            if session_key.len() < MIN_SESSION_KEY_BYTES {
                return Err(fault(
                    SESSION_KEY,
                    "must have at least 32 random characters",
                ));
            }
            let Some(token_keys) = self.secrets[&secret].get(TOKEN_KEYS_KEY) else {
                let why = "is missing; it is the API server's answer at /openid/v1/jwks";
                return Err(fault(TOKEN_KEYS_KEY, why));
            };
            Ok(PodIdentity {
                issuer: line(ISSUER_KEY)?,
                token_keys: token_keys.clone(),
                sessions: SessionKey::new(session_key.as_bytes()),
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_opens_only_unchanged_and_with_its_own_id_and_key() {
        let key = SessionKey::new(b"one");
        let lease = Lease {
            client: "trino".into(),
            service_account: "query/worker".into(),
            expires_unix_seconds: 1000,
        };
        let keys = key.issue("ASIA1".into(), &lease);
        let token = keys.session_token.clone().unwrap();
        assert_eq!(key.open("ASIA1", &token), Some((lease, keys)));
        assert_eq!(key.open("ASIA2", &token), None);
        assert_eq!(SessionKey::new(b"other").open("ASIA1", &token), None);
        for (from, to) in [
            ("/1000/", "/2000/"),
            ("trino", "admin"),
            (&token[2..32], ""),
        ] {
            assert_eq!(key.open("ASIA1", &token.replace(from, to)), None);
        }
    }
}
