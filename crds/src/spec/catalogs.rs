//! The part of the spec that says where tables are looked up by name.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DataCache, secret_name};
use crate::{Location, rules::allowed};

/// A service that knows where tables are, and which of their snapshots is current.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.iceberg) != has(self.hive)", "message": allowed::ONE_KIND_OF_CATALOG,
}]))]
pub struct Catalog {
    /// Names the catalog in tables and WarmUpJobs.
    #[schemars(length(max = 63), regex(pattern = "^[-_A-Za-z0-9]+$"))]
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub iceberg: Option<IcebergCatalog>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hive: Option<HiveCatalog>,
}

/// An Iceberg REST catalog.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
// The rule stands here, because the API server quotes a string that breaks a rule of its own.
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.uri.matches('^https?://[^?#@ ]+$')",
    "fieldPath": ".uri", "message": allowed::CATALOG_URL,
}]))]
pub struct IcebergCatalog {
    /// The URL that /v1 follows, such as https://catalog/api.
    #[schemars(length(max = 300))]
    pub uri: String,
    /// The warehouse to ask for. Omit it for the catalog's default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub warehouse: Option<String>,
    /// A Secret with clientId and clientSecret for OAuth2, or with a bearer token as token. Omit it
    /// for a catalog that asks for none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub credentials_secret: Option<String>,
    /// Where the client's credentials are exchanged for a token. Omit it for the catalog's own
    /// /v1/oauth/tokens.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300))]
    pub oauth2_server_uri: Option<String>,
    /// The scope to ask for. Unset it is catalog.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300))]
    pub scope: Option<String>,
    /// A Secret whose ca.crt holds the authorities to trust, in place of the system's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub ca_secret: Option<String>,
}

/// A Hive metastore of version 2.3 or later, without Kerberos.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct HiveCatalog {
    /// thrift://HOST:PORT. Several, with commas between them, are tried in turn.
    #[schemars(length(max = 1024), regex(pattern = "^thrift://"))]
    pub uri: String,
}

impl HiveCatalog {
    /// Returns each `HOST:PORT`, or `None` for an entry that lacks the scheme.
    pub fn addresses(&self) -> impl Iterator<Item = Option<&str>> {
        let uris = self.uri.split(',');
        uris.map(|uri| uri.trim().trim_end_matches('/').strip_prefix("thrift://"))
    }
}

impl DataCache {
    /// Returns the bucket and the key of what a catalog names by a URL of S3, or of one of the
    /// stores in `spec.origins`.
    pub fn locate<'a>(&'a self, url: &'a str) -> Option<(&'a str, &'a str)> {
        let mut origins = self.spec.origins.iter();
        let at_own = origins.find_map(|own| Some((own.bucket.as_str(), own.key_of(url)?)));
        at_own.or_else(|| Location::split(url))
    }
}
