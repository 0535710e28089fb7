//! The part of the spec that says who may use the cache, and how they find it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Populate, secret_name};
use crate::{location::Location, rules::allowed};

/// One pair of keys, some ServiceAccounts, or everyone without keys, and what they may do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!self.anonymous || !has(self.secret) && !self.manageBuckets \
             && (!has(self.write) || self.write.size() == 0)",
    "message": format!("anonymous {}", allowed::ONLY_READS),
}, {
    "rule": "!self.anonymous || !has(self.serviceAccounts)",
    "message": format!("anonymous {}", allowed::WITHOUT_PODS),
}]))]
pub struct Client {
    /// Names the client in logs and errors.
    #[schemars(length(max = 63), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')", "message": allowed::CLIENT,
    }]))]
    pub name: String,
    /// A Secret with the client's AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Omit it, and the
    /// operator makes the Secret CACHE-CLIENT, which also holds AWS_ENDPOINT_URL and AWS_REGION.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub secret: Option<String>,
    /// NAMESPACE/NAME or NAMESPACE/*. Pods with these ServiceAccounts get temporary keys for this
    /// client. The operator then makes no Secret for it, but keeps one that it has made.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(
        length(max = 64),
        inner(
            length(max = 317),
            regex(pattern = "^[a-z0-9][-a-z0-9]*/([*]|[a-z0-9][-.a-z0-9]*)$")
        )
    )]
    pub service_accounts: Vec<String>,
    /// When true, this client has no keys, and is whoever sends a request without a signature. It
    /// can only read.
    #[serde(default)]
    pub anonymous: bool,
    /// The client may get, head and list under these locations. s3:// is every bucket.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub read: Vec<Location>,
    /// The client may put, copy and delete under these locations.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub write: Vec<Location>,
    /// The client may also set ACLs where it may write, and create, delete and configure buckets
    /// that it may write to as a whole.
    #[serde(default)]
    pub manage_buckets: bool,
    #[serde(default)]
    pub populate: Populate,
    /// How much of the cache one query may fill, before it replaces its own oldest blocks.
    /// Requests without an x-datacache-query header have no quota.
    #[serde(default = "whole_cache")]
    #[schemars(with = "i32", range(min = 1, max = 100))]
    pub query_quota_percent: u8,
}

fn whole_cache() -> u8 {
    100
}

impl Client {
    /// Whether a pod with this ServiceAccount, which is `NAMESPACE/NAME`, may be this client.
    pub fn admits(&self, account: &str) -> bool {
        self.service_accounts
            .iter()
            .any(|listed| match listed.strip_suffix('*') {
                Some(namespace) => account.starts_with(namespace),
                None => listed == account,
            })
    }

    /// Returns the locations that the client may read, and then those that it may write.
    pub fn grants(&self) -> impl Iterator<Item = &Location> {
        self.read.iter().chain(&self.write)
    }
}

/// What AWS_ENDPOINT_URL holds in the Secrets that the operator makes. Name is the Service's name.
/// Address is its cluster IP, which makes every SDK use paths. Auto is the name, unless there is no
/// TLS and the client may use a bucket that gets no DNS name, as with s3:// or a dot in its name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ClientEndpoint {
    #[default]
    Auto,
    Name,
    Address,
}

/// A record of who asked for what.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    /// When true, the agents and the query cache write a line of JSON to their standard output for
    /// each request, whether or not it is allowed.
    pub enabled: bool,
}
