//! What the agents log in to each origin with, and trust it by.
//!
//! Invariant: no error holds a Secret's value, and nothing here can be printed.

use super::{Keys, Login, Manifest, SecretError};
use crate::spec::OriginKind;

const AZURE_KEY: &str = "AZURE_STORAGE_ACCOUNT_KEY";
const AZURE_SAS: &str = "AZURE_STORAGE_SAS_TOKEN";
const GOOGLE_KEY: &str = "key.json";
const KEYTAB: &str = "keytab";
const KRB5_CONF: &str = "krb5.conf";
const PRINCIPAL: &str = "principal";

/// What an origin knows the agents by.
#[derive(Clone, PartialEq, Eq)]
pub enum Credential {
    S3(Keys),
    AzureKey(String),
    AzureSas(String),
    /// The JSON of a service account's key.
    Google(String),
    Kerberos {
        keytab: Vec<u8>,
        principal: Option<String>,
        krb5_conf: Option<String>,
    },
}

/// The Secrets of one origin. What its spec does not name is `None`.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct OriginSecrets {
    pub credential: Option<Result<Credential, SecretError>>,
    pub authorities: Option<Result<Vec<u8>, SecretError>>,
    pub proxy_login: Option<Result<Login, SecretError>>,
}

impl OriginSecrets {
    pub fn errors(&self) -> impl Iterator<Item = &SecretError> {
        fn fault<T>(entry: &Option<Result<T, SecretError>>) -> Option<&SecretError> {
            entry.as_ref()?.as_ref().err()
        }
        let faults = [
            fault(&self.credential),
            fault(&self.authorities),
            fault(&self.proxy_login),
        ];
        faults.into_iter().flatten()
    }
}

/// Whether an origin of this kind may read this entry of the Secret that it logs in with.
pub(super) fn is_login_entry(kind: OriginKind<'_>, entry: &str) -> bool {
    match kind {
        OriginKind::S3(_) => false,
        OriginKind::Hdfs(_) => entry.ends_with(KEYTAB) || [KRB5_CONF, PRINCIPAL].contains(&entry),
        OriginKind::Azure(_) => [AZURE_KEY, AZURE_SAS].contains(&entry),
        OriginKind::Gcs(_) => is_google_key(entry),
    }
}

fn is_google_key(entry: &str) -> bool {
    entry.ends_with(".json") || entry == "GOOGLE_SERVICE_ACCOUNT_KEY"
}

impl Manifest {
    /// `field` is where the origin's settings stand in the spec.
    pub fn origin_secrets(&self, field: &str, kind: OriginKind<'_>) -> OriginSecrets {
        let access = kind.web_access();
        let authorities = |name| self.pem(name, &format!("{field}.caSecret"), "ca.crt");
        let proxy_login = |name| self.login(name, &format!("{field}.proxySecret"));
        let credential = |name| self.credential(name, field, kind);
        OriginSecrets {
            credential: kind.login_secret().map(credential),
            authorities: access.ca_secret.map(|name| Ok(authorities(name)?.to_vec())),
            proxy_login: access.proxy_secret.map(proxy_login),
        }
    }

    fn credential(
        &self,
        name: &str,
        origin: &str,
        kind: OriginKind<'_>,
    ) -> Result<Credential, SecretError> {
        let field = format!("{origin}.credentialsSecret");
        match kind {
            OriginKind::S3(_) => self.keys(name, &field).map(Credential::S3),
            OriginKind::Hdfs(_) => self.kerberos(name, &format!("{origin}.kerberosSecret")),
            OriginKind::Azure(_) => {
                if let Some(key) = self.line(name, &field, AZURE_KEY)? {
                    return Ok(Credential::AzureKey(key));
                }
                let fault = "is missing or empty, and so is AZURE_STORAGE_SAS_TOKEN";
                let sas = self.line(name, &field, AZURE_SAS)?;
                sas.map(Credential::AzureSas)
                    .ok_or_else(|| SecretError::entry(name, AZURE_KEY, fault))
            }
            OriginKind::Gcs(_) => {
                let json = self.file(name, &field, GOOGLE_KEY, is_google_key)?;
                match serde_json::from_slice::<serde_json::Value>(json) {
                    Ok(key) if key["private_key"].is_string() => {
                        Ok(Credential::Google(key.to_string()))
                    }
                    _ => {
                        let fault = "must be the JSON of a service account's key";
                        Err(SecretError::entry(name, GOOGLE_KEY, fault))
                    }
                }
            }
        }
    }

    fn kerberos(&self, name: &str, field: &str) -> Result<Credential, SecretError> {
        let keytab = self.file(name, field, KEYTAB, |entry| entry.ends_with(KEYTAB))?;
        if !keytab.starts_with(&[5, 2]) {
            let fault = "is not a keytab; give it with --from-file, or in data as base64";
            return Err(SecretError::entry(name, KEYTAB, fault));
        }
        let krb5_conf = self.secret(name, field)?.get(KRB5_CONF);
        Ok(Credential::Kerberos {
            keytab: keytab.to_vec(),
            principal: self.line(name, field, PRINCIPAL)?,
            krb5_conf: krb5_conf.map(|text| String::from_utf8_lossy(text).into_owned()),
        })
    }

    /// Returns the entry `usual`, or else the only one that `fits`, since `--from-file` names an
    /// entry after its file.
    fn file(
        &self,
        name: &str,
        field: &str,
        usual: &str,
        fits: fn(&str) -> bool,
    ) -> Result<&[u8], SecretError> {
        let secret = self.secret(name, field)?;
        let fitting: Vec<_> = secret.iter().filter(|(entry, _)| fits(entry)).collect();
        match (secret.get(usual), &fitting[..]) {
            (Some(bytes), _) | (None, &[(_, bytes)]) => Ok(bytes),
            _ => Err(SecretError::entry(name, usual, "is missing")),
        }
    }
}
