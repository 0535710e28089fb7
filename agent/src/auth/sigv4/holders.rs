//! Finds who holds an access key: a client with keys of its own, or a pod with temporary ones.
//!
//! Invariant: what is remembered of temporary keys goes with the settings. So a ServiceAccount that
//! has left the spec is refused from the next request on.

use std::{collections::HashMap, iter, sync::Arc, time::SystemTime};

use arc_swap::ArcSwap;
use datacache_crds::{
    Client, DataCacheSpec,
    identity::{Lease, SessionKey},
};
use parking_lot::RwLock;

use crate::{
    auth::SigningKey,
    clock::unix_seconds,
    s3::{Code, S3Error},
};

const MAX_CACHED_KEYS: usize = 16;
const MAX_REMEMBERED_LEASES: usize = 4096;

/// The secret half of an access key.
pub struct Secret {
    pub text: String,
    /// The keys that have been derived, newest first. Only a valid signature adds one.
    pub signing_keys: ArcSwap<Vec<Arc<SigningKey>>>,
}

impl Secret {
    pub fn new(text: String) -> Self {
        Self {
            text,
            signing_keys: ArcSwap::default(),
        }
    }

    pub fn remember(&self, key: Arc<SigningKey>) {
        let known = self.signing_keys.load();
        let keys = iter::once(key).chain(known.iter().cloned());
        self.signing_keys
            .store(Arc::new(keys.take(MAX_CACHED_KEYS).collect()));
    }
}

/// Keys that a pod has got from `AssumeRoleWithWebIdentity`.
pub struct TemporaryKeys {
    pub lease: Lease,
    pub(super) access_key_id: String,
    pub(super) token: String,
    pub(super) secret: Secret,
    client: usize,
}

/// The clients that pods can be.
pub struct Pods {
    sessions: SessionKey,
    clients: Vec<Client>,
    known: RwLock<HashMap<String, Arc<TemporaryKeys>>>,
}

impl Pods {
    pub fn new(sessions: SessionKey, spec: &DataCacheSpec) -> Self {
        Self {
            sessions,
            clients: spec.clients.clone(),
            known: RwLock::default(),
        }
    }

    /// Only the request's signature shows that its sender has these keys.
    pub fn find(
        &self,
        access_key_id: &str,
        token: &str,
        now: SystemTime,
    ) -> Result<(&Client, Arc<TemporaryKeys>), S3Error> {
        let known = self.known.read().get(access_key_id).cloned();
        let keys = match known.filter(|known| known.token == token) {
            Some(keys) => keys,
            None => self.open(access_key_id, token)?,
        };
        if u64::from(unix_seconds(now)) >= keys.lease.expires_unix_seconds {
            return Err(Code::ExpiredToken.because("The temporary keys have expired."));
        }
        Ok((&self.clients[keys.client], keys))
    }

    fn open(&self, access_key_id: &str, token: &str) -> Result<Arc<TemporaryKeys>, S3Error> {
        let Some((lease, keys)) = self.sessions.open(access_key_id, token) else {
            let message = "The token is not one that this DataCache gave with this access key id.";
            return Err(Code::InvalidToken.because(message));
        };
        let Some(client) = self.clients.iter().position(|client| lease.is_for(client)) else {
            let Lease {
                client,
                service_account,
                ..
            } = lease;
            let message = format!("Client {client} no longer lists {service_account}.");
            return Err(Code::AccessDenied.because(message));
        };
        let keys = Arc::new(TemporaryKeys {
            lease,
            access_key_id: keys.access_key_id,
            token: token.into(),
            secret: Secret::new(keys.secret_access_key),
            client,
        });
        let mut known = self.known.write();
        if known.len() >= MAX_REMEMBERED_LEASES {
            known.clear();
        }
        known.insert(access_key_id.into(), keys.clone());
        Ok(keys)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn keys_that_are_remembered_still_expire() {
        let spec = r#"{"clients": [{"name": "c", "serviceAccounts": ["ns/*"]}]}"#;
        let sessions = SessionKey::new(b"key");
        let lease = Lease {
            client: "c".into(),
            service_account: "ns/a".into(),
            expires_unix_seconds: 900,
        };
        let token = sessions.issue("id".into(), &lease).session_token.unwrap();
        let pods = Pods::new(sessions, &serde_json::from_str(spec).unwrap());
        let at = |seconds| {
            let now = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
            pods.find("id", &token, now)
                .map(drop)
                .map_err(|error| error.code)
        };
        assert_eq!(
            [at(0), at(899), at(900)],
            [Ok(()), Ok(()), Err(Code::ExpiredToken)]
        );
    }
}
