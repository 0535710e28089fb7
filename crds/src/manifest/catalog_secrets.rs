//! What the agents log in to an Iceberg REST catalog with, and trust it by.

use super::{Login, Manifest, SecretError};
use crate::spec::IcebergCatalog;

const TOKEN: &str = "token";
const CLIENT_ID: &str = "clientId";
const CLIENT_SECRET: &str = "clientSecret";
/// Iceberg's own clients take `ID:SECRET` under this name.
const CREDENTIAL: &str = "credential";
pub(super) const ENTRIES: [&str; 4] = [TOKEN, CLIENT_ID, CLIENT_SECRET, CREDENTIAL];

/// What a catalog knows the agents by.
#[derive(Clone, PartialEq, Eq)]
pub enum CatalogLogin {
    Token(String),
    OAuth2(Login),
}

/// The Secrets of one catalog. What its spec does not name is `None`.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct CatalogSecrets {
    pub login: Option<CatalogLogin>,
    pub authorities: Option<Vec<u8>>,
}

impl Manifest {
    pub fn catalog_secrets(
        &self,
        name: &str,
        spec: &IcebergCatalog,
    ) -> Result<CatalogSecrets, SecretError> {
        let field = |last| format!("spec.catalogs[{name}].iceberg.{last}");
        let login = |secret| self.catalog_login(secret, &field("credentialsSecret"));
        let authorities = |secret| {
            self.pem(secret, &field("caSecret"), "ca.crt")
                .map(Vec::from)
        };
        Ok(CatalogSecrets {
            login: spec.credentials_secret.as_deref().map(login).transpose()?,
            authorities: spec.ca_secret.as_deref().map(authorities).transpose()?,
        })
    }

    fn catalog_login(&self, secret: &str, field: &str) -> Result<CatalogLogin, SecretError> {
        let line = |entry| self.line(secret, field, entry);
        if let Some(token) = line(TOKEN)? {
            return Ok(CatalogLogin::Token(token));
        }
        let joined = line(CREDENTIAL)?.and_then(|joined| {
            let (id, secret) = joined.split_once(':')?;
            Some((id.to_owned(), secret.to_owned()))
        });
        let Some((username, password)) = line(CLIENT_ID)?.zip(line(CLIENT_SECRET)?).or(joined)
        else {
            let fault = "is missing or empty, and so is clientId or clientSecret";
            return Err(SecretError::entry(secret, TOKEN, fault));
        };
        Ok(CatalogLogin::OAuth2(Login { username, password }))
    }
}
