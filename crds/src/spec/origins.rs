//! The part of the spec that names the buckets which live elsewhere than at `origin`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DataCache, Origin, secret_name};
use crate::rules::allowed;

/// One bucket, and the store that holds it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "[has(self.s3), has(self.hdfs), has(self.azure), has(self.gcs)]\
                 .filter(k, k).size() == 1",
        "message": allowed::ONE_KIND_OF_ORIGIN,
    },
]))]
pub struct BucketOrigin {
    /// The name by which clients, grants and tables know the bucket.
    #[schemars(transform = bucket_name)]
    pub bucket: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub s3: Option<Origin>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hdfs: Option<Hdfs>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub azure: Option<Azure>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gcs: Option<Gcs>,
}

pub(super) fn bucket_name(schema: &mut schemars::Schema) {
    let rules = serde_json::json!([{
        "rule": "self.matches('^[A-Za-z0-9][-._A-Za-z0-9]*$')", "message": allowed::BUCKET,
    }]);
    schema.insert("maxLength".into(), 255.into());
    schema.insert("x-kubernetes-validations".into(), rules);
}

/// The rules for URLs stand at their object, because the API server quotes a string that breaks a
/// rule of its own, and a URL may hold a password or a SAS.
fn web_store(schema: &mut schemars::Schema) {
    let rules = serde_json::json!([
        {
            "rule": "!has(self.endpoint) \
                     || self.endpoint.matches('^https?://[^/?#@ ]+(/[-._A-Za-z0-9]+)*/?$')",
            "fieldPath": ".endpoint", "message": allowed::ENDPOINT_WITH_PATH,
        },
        {
            "rule": "!has(self.proxy) || self.proxy.matches('^http://[^/?#@ ]+/?$')",
            "fieldPath": ".proxy", "message": allowed::PROXY,
        },
        {
            "rule": "!has(self.proxySecret) || has(self.proxy)",
            "fieldPath": ".proxySecret", "message": allowed::WITH_PROXY,
        },
        {
            "rule": "!self.anonymous || !has(self.credentialsSecret)",
            "fieldPath": ".anonymous", "message": allowed::WITHOUT_SECRET,
        },
    ]);
    schema.insert("x-kubernetes-validations".into(), rules);
}

/// A directory of HDFS.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Hdfs {
    /// HOST:PORT of the NameNode's RPC service. With high availability, list them all.
    #[schemars(length(min = 1, max = 8), inner(length(max = 259)), extend(
        "x-kubernetes-validations" = [{
            "rule": "self.all(n, n.matches('^[^/?#@ ]+:[0-9]{1,5}$'))",
            "message": format!("each entry {}", allowed::NAME_NODE),
        }],
    ))]
    pub name_nodes: Vec<String>,
    /// The directory that is the bucket.
    #[serde(default = "root")]
    #[schemars(length(max = 1000), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^(/[^/:]+)*/?$') && self != '' && !self.matches('/[.][.]?(/|$)')",
        "message": allowed::HDFS_PATH,
    }]))]
    pub path: String,
    /// The user that the agents act as. Unset it is datacache, or with Kerberos the principal's. A
    /// principal must be allowed to impersonate any other.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 255))]
    pub user: Option<String>,
    /// A Secret with the entries keytab and krb5.conf. An entry principal chooses among the
    /// keytab's, of which the first is the default. Omit it for a cluster without Kerberos.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub kerberos_secret: Option<String>,
    /// Settings as hdfs-site.xml has them, such as dfs.client.use.datanode.hostname.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64))]
    pub config: BTreeMap<String, String>,
}

fn root() -> String {
    "/".into()
}

/// A container of Azure Blob Storage.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = web_store)]
pub struct Azure {
    /// The storage account.
    #[schemars(length(max = 63), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[a-z0-9]+$')", "message": allowed::ACCOUNT,
    }]))]
    pub account: String,
    /// The container. Omit it if it has the bucket's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = bucket_name)]
    pub container: Option<String>,
    /// The account's Blob endpoint. Omit it for https://ACCOUNT.blob.core.windows.net.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300))]
    pub endpoint: Option<String>,
    /// A Secret with AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN. Omit it for workload
    /// identity or the node's managed identity.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub credentials_secret: Option<String>,
    /// When true, the agents look for no credentials, as public containers allow.
    #[serde(default)]
    pub anonymous: bool,
    /// A Secret whose ca.crt holds the authorities to trust, in place of the system's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub ca_secret: Option<String>,
    /// A forward proxy, such as http://proxy.corp:3128. Omit it for none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300))]
    pub proxy: Option<String>,
    /// A Secret with the username and password for the proxy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub proxy_secret: Option<String>,
}

/// A bucket of Google Cloud Storage.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = web_store)]
pub struct Gcs {
    /// Google's name for the bucket. Omit it if that is the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = bucket_name)]
    pub bucket: Option<String>,
    /// Omit it for https://storage.googleapis.com.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300))]
    pub endpoint: Option<String>,
    /// A Secret with a service account's key, as key.json. Omit it for Workload Identity or the
    /// node's service account.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub credentials_secret: Option<String>,
    /// When true, the agents look for no credentials, as public buckets allow.
    pub anonymous: bool,
    /// A Secret whose ca.crt holds the authorities to trust, in place of the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub ca_secret: Option<String>,
    /// A forward proxy, such as http://proxy.corp:3128. Omit it for none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300))]
    pub proxy: Option<String>,
    /// A Secret with the username and password for the proxy.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub proxy_secret: Option<String>,
}

/// The settings of whichever kind an origin is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OriginKind<'a> {
    S3(&'a Origin),
    Hdfs(&'a Hdfs),
    Azure(&'a Azure),
    Gcs(&'a Gcs),
}

/// The fields that all origins which speak HTTP have. For HDFS none is set.
#[derive(Clone, Copy, Default)]
pub struct WebAccess<'a> {
    pub endpoint: Option<&'a str>,
    pub credentials_secret: Option<&'a str>,
    pub ca_secret: Option<&'a str>,
    pub proxy: Option<&'a str>,
    pub proxy_secret: Option<&'a str>,
}

impl<'a> OriginKind<'a> {
    /// Returns the name of its field in an entry of `spec.origins`.
    pub fn name(self) -> &'static str {
        match self {
            Self::S3(_) => "s3",
            Self::Hdfs(_) => "hdfs",
            Self::Azure(_) => "azure",
            Self::Gcs(_) => "gcs",
        }
    }

    pub fn web_access(self) -> WebAccess<'a> {
        macro_rules! of {
            ($spec:expr) => {
                WebAccess {
                    endpoint: $spec.endpoint.as_deref(),
                    credentials_secret: $spec.credentials_secret.as_deref(),
                    ca_secret: $spec.ca_secret.as_deref(),
                    proxy: $spec.proxy.as_deref(),
                    proxy_secret: $spec.proxy_secret.as_deref(),
                }
            };
        }
        match self {
            Self::S3(s3) => of!(s3),
            Self::Hdfs(_) => WebAccess::default(),
            Self::Azure(azure) => of!(azure),
            Self::Gcs(gcs) => of!(gcs),
        }
    }

    /// Returns the Secret that the agents log in with.
    pub fn login_secret(self) -> Option<&'a str> {
        match self {
            Self::Hdfs(hdfs) => hdfs.kerberos_secret.as_deref(),
            _ => self.web_access().credentials_secret,
        }
    }
}

impl BucketOrigin {
    /// Returns each kind that is set. A valid entry has exactly one.
    pub fn kinds(&self) -> impl Iterator<Item = OriginKind<'_>> {
        let kinds = [
            self.s3.as_ref().map(OriginKind::S3),
            self.hdfs.as_ref().map(OriginKind::Hdfs),
            self.azure.as_ref().map(OriginKind::Azure),
            self.gcs.as_ref().map(OriginKind::Gcs),
        ];
        kinds.into_iter().flatten()
    }

    /// Returns where this entry's settings stand, for messages.
    pub fn field(&self) -> String {
        let kind = self.kinds().next().map_or("", OriginKind::name);
        format!("spec.origins[{}].{kind}", self.bucket)
    }

    /// Returns the store's own name for the bucket or container.
    pub fn remote_name(&self) -> &str {
        let given = match self.kinds().next() {
            Some(OriginKind::S3(s3)) => s3.bucket.as_deref(),
            Some(OriginKind::Azure(azure)) => azure.container.as_deref(),
            Some(OriginKind::Gcs(gcs)) => gcs.bucket.as_deref(),
            Some(OriginKind::Hdfs(_)) | None => None,
        };
        given.unwrap_or(&self.bucket)
    }

    /// Returns the key of the file that the store's own clients know by `url`, if that lies in this
    /// bucket. A table's metadata holds such URLs.
    pub fn key_of<'u>(&self, url: &'u str) -> Option<&'u str> {
        let (scheme, rest) = url.split_once(':')?;
        let (authority, path) = match rest.strip_prefix("//") {
            Some(rest) => rest.split_once('/')?,
            None => ("", rest.strip_prefix('/')?),
        };
        let is_named = authority == self.remote_name();
        match (self.kinds().next()?, scheme) {
            (OriginKind::S3(_), "s3" | "s3a" | "s3n") | (OriginKind::Gcs(_), "gs" | "gcs") => {
                is_named.then_some(path)
            }
            (OriginKind::Azure(azure), "abfs" | "abfss" | "wasb" | "wasbs" | "az") => {
                let start = format!("{}@{}.", self.remote_name(), azure.account);
                (is_named || authority.starts_with(&start)).then_some(path)
            }
            // The authority is mostly a name service, which only Hadoop's own settings resolve.
            (OriginKind::Hdfs(hdfs), "hdfs") => match hdfs.path.trim_matches('/') {
                "" => Some(path),
                directory => path.strip_prefix(directory)?.strip_prefix('/'),
            },
            _ => None,
        }
    }
}

impl DataCache {
    /// Returns a bucket's entry of `spec.origins`. A bucket without one is at `spec.origin`.
    pub fn origin_of(&self, bucket: &str) -> Option<&BucketOrigin> {
        self.spec.origins.iter().find(|own| own.bucket == bucket)
    }

    /// Whether `spec.origin` stands for a store that is meant to be used. It does not where it was
    /// left out, and every bucket that is named has an origin of its own.
    pub fn uses_default_origin(&self) -> bool {
        let is_default = |bucket: &&str| self.origin_of(bucket).is_none();
        self.spec.origins.is_empty()
            || self.spec.origin != Origin::default()
            || self.named_buckets().iter().any(is_default)
    }

    /// Returns every origin, `spec.origin` first, each with where its settings stand.
    pub fn all_origins(&self) -> Vec<(String, OriginKind<'_>)> {
        let mut all = vec![("spec.origin".into(), OriginKind::S3(&self.spec.origin))];
        for entry in &self.spec.origins {
            all.extend(entry.kinds().map(|kind| (entry.field(), kind)));
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_stores_own_url_gives_a_key_only_inside_the_bucket() {
        let hdfs = json!({"bucket": "b", "hdfs": {"nameNodes": ["n:1"], "path": "/user/hive/"}});
        let azure = json!({"bucket": "b", "azure": {"account": "acme", "container": "c"}});
        let s3 = json!({"bucket": "b", "s3": {"bucket": "other"}});
        let gcs = json!({"bucket": "b", "gcs": {}});
        for (entry, url, key) in [
            (&hdfs, "hdfs://ns/user/hive/t/f", Some("t/f")),
            (&hdfs, "hdfs:/user/hive/t/f", Some("t/f")),
            (&hdfs, "hdfs:///user/hive/t/f", Some("t/f")),
            (&hdfs, "hdfs://ns/user/hive2/t/f", None),
            (&hdfs, "s3://b/t/f", None),
            (&azure, "abfss://c@acme.dfs.core.windows.net/f", Some("f")),
            (&azure, "abfss://c@acme2.dfs.core.windows.net/f", None),
            (&s3, "s3a://other/f", Some("f")),
            (&s3, "s3://third/f", None),
            (&gcs, "gs://b/t/f", Some("t/f")),
        ] {
            let entry: BucketOrigin = serde_json::from_value(entry.clone()).unwrap();
            assert_eq!(entry.key_of(url), key, "{url}");
        }
    }
}
