//! Finds the URL of a request, and what to sign it for, by the AWS SDK's endpoint rules.

use std::collections::HashMap;

use anyhow::anyhow;
use aws_sdk_s3::config::endpoint::{DefaultResolver, Params, ResolveEndpoint};
use datacache_crds::{Addressing, Origin};
use datacache_tables::is_directory_bucket;
use futures::FutureExt;
use http::{Method, Uri};
use parking_lot::RwLock;

use crate::{
    causes::with_causes,
    origin::{OriginError, RawRequest},
    s3::{COPY_SOURCE, Operation, Target},
};

const MAX_REMEMBERED_REGIONS: usize = 10_000;
/// The stores under these domains refuse a bucket in the path, for all buckets or for new ones.
const HOST_ONLY_DOMAINS: [&str; 9] = [
    "aliyuncs.com",
    "cwlota.com",
    "cwobject.com",
    "ivolces.com",
    "myhuaweicloud.com",
    "myqcloud.com",
    "storage.dev",
    "tigris.dev",
    "volces.com",
];
const SESSION_SCHEME: &str = "sigv4-s3express";

/// Where one request goes, and how it is signed.
#[derive(Debug)]
pub struct Route {
    pub url: Uri,
    pub region: String,
    pub service: String,
    /// Whether it is signed with the keys of its directory bucket's session.
    pub needs_session: bool,
}

/// The endpoints of one origin, and the region of each bucket that has answered.
pub struct Endpoints {
    spec: Origin,
    uses_paths: bool,
    rules: DefaultResolver,
    regions: RwLock<HashMap<String, String>>,
}

fn insists_on_host(endpoint: &str) -> bool {
    let url = endpoint.parse::<Uri>().unwrap_or_default();
    let host = format!(".{}", url.host().unwrap_or_default().to_ascii_lowercase());
    HOST_ONLY_DOMAINS.iter().any(|domain| {
        host.strip_suffix(domain)
            .is_some_and(|front| front.ends_with('.'))
    })
}

impl Endpoints {
    /// Fails if the rules have no endpoint for these settings.
    pub fn new(spec: &Origin, field: &str) -> anyhow::Result<Self> {
        let uses_paths = match (spec.addressing, &spec.endpoint) {
            (Addressing::Path, _) => true,
            (Addressing::Auto, Some(endpoint)) => !insists_on_host(endpoint),
            (Addressing::Auto, None) | (Addressing::Host, _) => false,
        };
        let endpoints = Self {
            spec: spec.clone(),
            uses_paths,
            rules: DefaultResolver::new(),
            regions: RwLock::default(),
        };
        if let Err(cause) = endpoints.resolve(&Method::GET, &Target::new("", ""), false) {
            let fields = match spec.endpoint {
                Some(_) => "endpoint",
                None => "region, fips and dualStack",
            };
            return Err(anyhow!("{field}.{fields}: {cause}"));
        }
        Ok(endpoints)
    }

    pub fn knows_region_of(&self, bucket: &str) -> bool {
        self.regions.read().contains_key(bucket)
    }

    pub fn remember_region(&self, bucket: &str, region: &str) {
        let mut regions = self.regions.write();
        if regions.len() >= MAX_REMEMBERED_REGIONS {
            regions.clear();
        }
        regions.insert(bucket.to_owned(), region.to_owned());
    }

    pub fn route(&self, request: RawRequest<'_>) -> Result<Route, OriginError> {
        let is_copy = request.headers.contains_key(COPY_SOURCE);
        self.resolve(request.method, request.target, is_copy)
            .map_err(|cause| {
                let bucket = request.target.bucket();
                OriginError::Misconfigured(format!("{bucket:?} has no endpoint: {cause}"))
            })
    }

    fn resolve(&self, method: &Method, target: &Target, is_copy: bool) -> Result<Route, String> {
        let known = self.regions.read().get(target.bucket()).cloned();
        let region = known.unwrap_or_else(|| self.spec.region.clone());
        let parameters = self.parameters(method, target, is_copy, &region)?;
        let endpoint = ResolveEndpoint::resolve_endpoint(&self.rules, &parameters)
            .now_or_never()
            .expect("the rules do no I/O")
            .map_err(|error| with_causes(&*error))?;

        let mut schemes = endpoint.auth_schemes().iter();
        let scheme = schemes
            .find(|scheme| ["sigv4", SESSION_SCHEME].contains(&scheme.name()))
            .ok_or("it needs SigV4a, which the agent does not sign with")?;
        let text = |name| Some(scheme.get(name)?.as_string()?.to_owned());
        let ruled_region = text("signingRegion").filter(|_| self.spec.endpoint.is_none());
        Ok(Route {
            url: join(endpoint.url(), target)?,
            region: ruled_region.unwrap_or(region),
            service: text("signingName").unwrap_or_else(|| "s3".into()),
            needs_session: scheme.name() == SESSION_SCHEME,
        })
    }

    fn parameters(
        &self,
        method: &Method,
        target: &Target,
        is_copy: bool,
        region: &str,
    ) -> Result<Params, String> {
        let bucket = target.bucket();
        let mut parameters = Params::builder()
            .set_bucket((!bucket.is_empty()).then(|| bucket.to_owned()))
            .region(region)
            .use_fips(self.spec.fips)
            .use_dual_stack(self.spec.dual_stack);
        // Other stores have regions that the rules would refuse, and that only the signature needs.
        if let Some(endpoint) = &self.spec.endpoint {
            parameters = parameters
                .endpoint(endpoint.trim_end_matches('/'))
                .region("us-east-1");
        }
        if is_directory_bucket(bucket) {
            let operation = Operation::of(method, target).ok();
            let is_head_bucket = method == Method::HEAD && target.key().is_empty();
            let is_about_bucket = matches!(
                operation,
                Some(Operation::ManageBucket | Operation::InspectBucket)
            );
            let takes_own_keys =
                is_copy || is_head_bucket || operation == Some(Operation::CreateSession);
            parameters = parameters
                .use_s3_express_control_endpoint(is_about_bucket && !is_head_bucket)
                .disable_s3_express_session_auth(takes_own_keys);
        } else {
            parameters = parameters.force_path_style(self.uses_paths);
        }
        parameters.build().map_err(|error| error.to_string())
    }
}

/// Adds the key and the query to the URL of a bucket, or of the service.
fn join(base: &str, target: &Target) -> Result<Uri, String> {
    let base = base.trim_end_matches('/');
    let rest = target.encode_without_bucket();
    let has_path = base.matches('/').count() > 2;
    // A path that ends with the bucket gets no slash after it.
    let skipped = usize::from(has_path && target.key().is_empty());
    [base, &rest[skipped..]]
        .concat()
        .parse()
        .map_err(|error| format!("the URL is not valid: {error}"))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn endpoints(spec: Value) -> anyhow::Result<Endpoints> {
        Endpoints::new(&serde_json::from_value(spec).unwrap(), "spec.origin")
    }

    #[test]
    fn each_setting_leads_to_the_url_that_the_rules_give() {
        for (spec, bucket, expected) in [
            (json!({}), "lake", "https://lake.s3.us-east-1.amazonaws.com"),
            (
                json!({}),
                "my.lake",
                "https://s3.us-east-1.amazonaws.com/my.lake",
            ),
            (
                json!({}),
                "Old_Name",
                "https://s3.us-east-1.amazonaws.com/Old_Name",
            ),
            (
                json!({}),
                "ap-x1-s3alias",
                "https://ap-x1-s3alias.s3.us-east-1.amazonaws.com",
            ),
            (
                json!({"addressing": "Path"}),
                "lake",
                "https://s3.us-east-1.amazonaws.com/lake",
            ),
            (
                json!({"region": "cn-north-1"}),
                "lake",
                "https://lake.s3.cn-north-1.amazonaws.com.cn",
            ),
            (
                json!({"region": "eusc-de-east-1"}),
                "lake",
                "https://lake.s3.eusc-de-east-1.amazonaws.eu",
            ),
            (
                json!({"region": "us-gov-west-1", "fips": true, "dualStack": true}),
                "lake",
                "https://lake.s3-fips.dualstack.us-gov-west-1.amazonaws.com",
            ),
            (
                json!({"endpoint": "http://s3_1:80/", "region": "a_B"}),
                "lake",
                "http://s3_1:80/lake",
            ),
            (
                json!({"endpoint": "http://[::1]:9000"}),
                "lake",
                "http://[::1]:9000/lake",
            ),
            (
                json!({"endpoint": "http://s3.corp:9000", "addressing": "Host"}),
                "lake",
                "http://lake.s3.corp:9000",
            ),
            (
                json!({"endpoint": "https://oss-eu-west-1.aliyuncs.com"}),
                "lake",
                "https://lake.oss-eu-west-1.aliyuncs.com",
            ),
            (
                json!({"endpoint": "https://mystorage.dev"}),
                "lake",
                "https://mystorage.dev/lake",
            ),
        ] {
            let endpoints = endpoints(spec).unwrap();
            let route = endpoints
                .resolve(&Method::GET, &Target::new(bucket, "/a b"), false)
                .unwrap();
            assert_eq!(route.url.to_string(), format!("{expected}//a%20b"));
            assert_eq!(route.region, endpoints.spec.region);
            assert_eq!(route.service, "s3");
        }
    }

    #[test]
    fn a_directory_bucket_takes_a_session_except_where_aws_says_otherwise() {
        let endpoints = endpoints(json!({"region": "us-west-2"})).unwrap();
        let bucket = "lake--usw2-az1--x-s3";
        let zonal = format!("https://{bucket}.s3express-usw2-az1.us-west-2.amazonaws.com");
        let regional = format!("https://s3express-control.us-west-2.amazonaws.com/{bucket}");
        let object = Target::new(bucket, "k");
        let root = Target::new(bucket, "");
        let session = root.clone().with_parameter("session", "");
        for (method, target, is_copy, url, needs_session) in [
            (Method::GET, &object, false, format!("{zonal}/k"), true),
            (Method::PUT, &object, true, format!("{zonal}/k"), false),
            (Method::HEAD, &root, false, format!("{zonal}/"), false),
            (
                Method::GET,
                &session,
                false,
                format!("{zonal}/?session="),
                false,
            ),
            (Method::DELETE, &root, false, regional, false),
        ] {
            let route = endpoints.resolve(&method, target, is_copy).unwrap();
            assert_eq!(route.url.to_string(), url);
            assert_eq!(route.needs_session, needs_session, "{method} {url}");
            assert_eq!(route.service, "s3express");
        }
    }

    #[test]
    fn settings_that_aws_has_no_endpoint_for_are_named() {
        let error = endpoints(json!({"region": "cn-north-1", "fips": true}));
        assert_eq!(
            error.err().unwrap().to_string(),
            "spec.origin.region, fips and dualStack: Partition does not support FIPS"
        );
    }
}
