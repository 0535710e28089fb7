//! Verifies the token of a pod's ServiceAccount, offline, with the cluster's keys.
//!
//! Invariant: nothing that a token says is believed or quoted before its signature has been
//! verified, and the key decides the algorithm.

use anyhow::Context;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use datacache_crds::identity::{AUDIENCE, PodIdentity, TOKEN_KEYS_KEY};
use ring::signature::{
    ECDSA_P256_SHA256_FIXED, ECDSA_P384_SHA384_FIXED, RSA_PKCS1_2048_8192_SHA256,
    RsaPublicKeyComponents, UnparsedPublicKey,
};
use serde::Deserialize;
use serde_json::Value;

/// The API server's clock may be this far ahead of the node's.
const MAX_SKEW_SECONDS: u64 = 300;

/// Why a token is of no use.
#[derive(Debug, PartialEq, Eq)]
pub enum TokenError {
    Expired,
    Invalid(&'static str),
}

/// A JSON Web Key.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Key {
    kty: String,
    crv: String,
    n: String,
    e: String,
    x: String,
    y: String,
}

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<Key>,
}

#[derive(Deserialize)]
struct Claims {
    iss: String,
    sub: String,
    /// This is one text, or a list of them.
    aud: Value,
    exp: u64,
    #[serde(default)]
    nbf: u64,
}

/// One cluster, as the issuer of tokens.
pub struct Issuer {
    name: String,
    keys: Vec<Key>,
}

fn decode(text: &str) -> Vec<u8> {
    BASE64_URL_SAFE_NO_PAD.decode(text).unwrap_or_default()
}

impl Key {
    fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        let curve = match (&*self.kty, &*self.crv) {
            ("EC", "P-256") => &ECDSA_P256_SHA256_FIXED,
            ("EC", "P-384") => &ECDSA_P384_SHA384_FIXED,
            ("RSA", _) => {
                let [n, e] = [&self.n, &self.e].map(|number| decode(number));
                let key = RsaPublicKeyComponents { n, e };
                return key
                    .verify(&RSA_PKCS1_2048_8192_SHA256, message, signature)
                    .is_ok();
            }
            _ => return false,
        };
        let uncompressed = [vec![4], decode(&self.x), decode(&self.y)].concat();
        UnparsedPublicKey::new(curve, uncompressed)
            .verify(message, signature)
            .is_ok()
    }
}

impl Issuer {
    pub fn new(identity: &PodIdentity) -> anyhow::Result<Self> {
        let set: KeySet = serde_json::from_slice(&identity.token_keys)
            .context(format!("{TOKEN_KEYS_KEY} is not a JSON Web Key Set"))?;
        Ok(Self {
            name: identity.issuer.clone(),
            keys: set.keys,
        })
    }

    /// Returns the token's ServiceAccount, as `NAMESPACE/NAME`.
    pub fn verify(&self, token: &str, now_unix_seconds: u64) -> Result<String, TokenError> {
        use TokenError::Invalid;
        let (signed, signature) = token.trim().rsplit_once('.').unwrap_or_default();
        let signature = decode(signature);
        if !self
            .keys
            .iter()
            .any(|key| key.has_signed(signed.as_bytes(), &signature))
        {
            return Err(Invalid(
                "The token is not signed with a key of this cluster.",
            ));
        }
        let (_, claims) = signed.split_once('.').unwrap_or_default();
        let claims: Claims = serde_json::from_slice(&decode(claims)).map_err(|_| {
            Invalid("The token needs an issuer, a subject, an audience and an expiry.")
        })?;
        let audiences = claims
            .aud
            .as_array()
            .map_or(std::slice::from_ref(&claims.aud), |all| all);
        if claims.iss != self.name {
            return Err(Invalid("The token is from another issuer."));
        }
        if !audiences.iter().any(|audience| audience == AUDIENCE) {
            return Err(Invalid("The token's audience must be datacache.dev."));
        }
        if claims.nbf > now_unix_seconds + MAX_SKEW_SECONDS {
            return Err(Invalid("The token is not valid yet."));
        }
        if claims.exp <= now_unix_seconds {
            return Err(TokenError::Expired);
        }
        let account = claims.sub.strip_prefix("system:serviceaccount:");
        match account.and_then(|account| account.split_once(':')) {
            Some((namespace, name)) if !claims.sub.contains('/') => {
                Ok(format!("{namespace}/{name}"))
            }
            _ => Err(Invalid("The token is not a ServiceAccount's.")),
        }
    }
}
