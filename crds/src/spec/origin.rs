//! The part of the spec that says where the data is, and how the agents reach it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{origins::bucket_name, secret_name};
use crate::rules::allowed;

/// The S3 service that holds the data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
// The rules for URLs stand here, because the API server quotes a string that breaks a rule of its
// own, and a URL may hold a password.
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "!has(self.endpoint) || self.endpoint.matches('^https?://[^/?#@ ]+/?$')",
        "fieldPath": ".endpoint", "message": allowed::ENDPOINT,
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
        "rule": "!self.anonymous || !has(self.credentialsSecret) && !self.requesterPays",
        "fieldPath": ".anonymous", "message": allowed::WITHOUT_ACCOUNT,
    },
    {
        "rule": "!self.fips || !has(self.endpoint)",
        "fieldPath": ".fips", "message": allowed::ONLY_AWS,
    },
    {
        "rule": "!self.dualStack || !has(self.endpoint)",
        "fieldPath": ".dualStack", "message": allowed::ONLY_AWS,
    },
    {
        "rule": "self.addressing != 'Host' || !has(self.endpoint) \
                 || !self.endpoint.matches('^https?://([[].*|[0-9.:]+/?)$')",
        "fieldPath": ".addressing", "message": allowed::HOST_NAME,
    },
]))]
pub struct Origin {
    /// The URL of an S3-compatible service, such as http://s3.storage:8333. Omit it for AWS S3.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300))]
    pub endpoint: Option<String>,
    /// The store's name for the bucket. Omit it if that is the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = bucket_name)]
    pub bucket: Option<String>,
    /// The region that requests to the origin are signed for. A bucket in another region is found
    /// and remembered.
    #[schemars(length(max = 63), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[A-Za-z0-9_-]+$')", "message": allowed::REGION,
    }]))]
    pub region: String,
    pub addressing: Addressing,
    /// A Secret with the AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for the origin, and
    /// AWS_SESSION_TOKEN if they are temporary. Omit it to use the AWS SDK's chain, which includes
    /// IRSA and Pod Identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub credentials_secret: Option<String>,
    /// When true, the agents sign nothing and look for no credentials, as public buckets allow.
    pub anonymous: bool,
    /// A Secret whose ca.crt holds the authorities to trust for an HTTPS origin, in place of the
    /// system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub ca_secret: Option<String>,
    /// A forward proxy for the origin and for AWS STS, such as http://proxy.corp:3128. HTTPS goes
    /// through it with CONNECT. Omit it for none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300))]
    pub proxy: Option<String>,
    /// A Secret with the username and password for the proxy.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub proxy_secret: Option<String>,
    /// When true, the agents use AWS's FIPS endpoints.
    pub fips: bool,
    /// When true, the agents use AWS's endpoints that also have IPv6 addresses.
    pub dual_stack: bool,
    /// When true, the origin's account agrees to pay for requests to requester-pays buckets.
    pub requester_pays: bool,
}

impl Default for Origin {
    fn default() -> Self {
        Self {
            endpoint: None,
            bucket: None,
            region: "us-east-1".into(),
            addressing: Addressing::Auto,
            credentials_secret: None,
            anonymous: false,
            ca_secret: None,
            proxy: None,
            proxy_secret: None,
            fips: false,
            dual_stack: false,
            requester_pays: false,
        }
    }
}

/// Where a request to the origin names its bucket: in the Path, or in the Host. Auto is the host
/// for AWS and for the stores that are known to insist on it, and the path for any other endpoint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Addressing {
    #[default]
    Auto,
    Path,
    Host,
}
