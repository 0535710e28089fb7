//! The rules for origins.
//!
//! Invariant: no problem quotes the user or the password of a URL.

use std::{collections::HashSet, net::Ipv4Addr};

use crate::{
    Location,
    rules::{Invalid, allowed},
    spec::{Addressing, BucketOrigin, DataCache, Hdfs, Origin, OriginKind, WebAccess},
};

impl DataCache {
    pub(super) fn check_origins(&self, found: &mut Invalid) {
        self.spec.origin.check("spec.origin", found);
        if let Some(bucket) = &self.spec.origin.bucket {
            let allowed = "only an entry of spec.origins can have it";
            found.add("spec.origin.bucket", bucket, allowed);
        }
        found.count("spec.origins", self.spec.origins.len(), 0..=32);
        let mut buckets = HashSet::new();
        for (index, entry) in self.spec.origins.iter().enumerate() {
            let path = format!("spec.origins[{index}]");
            if !buckets.insert(&entry.bucket) {
                let allowed = "must differ from the other origins' buckets";
                found.add(format!("{path}.bucket"), &entry.bucket, allowed);
            }
            entry.check(&path, found);
        }
    }
}

impl BucketOrigin {
    fn check(&self, path: &str, found: &mut Invalid) {
        check_bucket(format!("{path}.bucket"), Some(&self.bucket), found);
        let kinds: Vec<_> = self.kinds().collect();
        let [kind] = kinds[..] else {
            return found.add(path, &self.bucket, allowed::ONE_KIND_OF_ORIGIN);
        };
        let path = format!("{path}.{}", kind.name());
        let field = |name| format!("{path}.{name}");
        match kind {
            OriginKind::S3(s3) => {
                s3.check(&path, found);
                check_bucket(field("bucket"), s3.bucket.as_deref(), found);
                // Clients and agents tell a directory bucket by its name.
                let is_directory =
                    |name: &str| name.ends_with("--x-s3") || name.ends_with("--xa-s3");
                let is_alike = is_directory(&self.bucket) == is_directory(self.remote_name());
                let allowed = "must be a directory bucket's name if, and only if, the entry's is";
                found.require(is_alike, field("bucket"), self.remote_name(), allowed);
            }
            OriginKind::Hdfs(hdfs) => hdfs.check(&path, found),
            OriginKind::Azure(azure) => {
                let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
                let account = &azure.account;
                let is_valid = (1..=63).contains(&account.len()) && account.bytes().all(is_plain);
                found.require(is_valid, field("account"), account, allowed::ACCOUNT);
                check_bucket(field("container"), azure.container.as_deref(), found);
                check_web_store(kind.web_access(), azure.anonymous, &path, found);
            }
            OriginKind::Gcs(gcs) => {
                check_bucket(field("bucket"), gcs.bucket.as_deref(), found);
                check_web_store(kind.web_access(), gcs.anonymous, &path, found);
            }
        }
    }
}

fn check_bucket(field: String, name: Option<&str>, found: &mut Invalid) {
    if let Some(name) = name {
        found.require(Location::is_bucket_name(name), field, name, allowed::BUCKET);
    }
}

impl Hdfs {
    fn check(&self, path: &str, found: &mut Invalid) {
        let field = |name: &str| format!("{path}.{name}");
        found.count(&field("nameNodes"), self.name_nodes.len(), 1..=8);
        for (index, address) in self.name_nodes.iter().enumerate() {
            let port = address
                .rsplit_once(':')
                .map(|(_, port)| port.parse::<u16>());
            let is_valid =
                matches!(port, Some(Ok(_))) && is_endpoint(&format!("http://{address}/"));
            let field = field(&format!("nameNodes[{index}]"));
            found.require(
                is_valid,
                field,
                without_password(address),
                allowed::NAME_NODE,
            );
        }
        let is_name = |name: &str| !matches!(name, "" | "." | "..") && !name.contains(':');
        let names = self.path.strip_prefix('/');
        let is_valid = names.is_some_and(|names| names.split_terminator('/').all(is_name));
        found.require(is_valid, field("path"), &self.path, allowed::HDFS_PATH);
        if let Some(user) = &self.user {
            let is_valid = (1..=255).contains(&user.len());
            found.require(is_valid, field("user"), user, "must have 1 to 255 bytes");
        }
        found.secret(field("kerberosSecret"), self.kerberos_secret.as_deref());
        found.count(&field("config"), self.config.len(), 0..=64);
    }
}

fn check_web_store(access: WebAccess<'_>, is_anonymous: bool, path: &str, found: &mut Invalid) {
    if let Some(endpoint) = access.endpoint {
        let path_start = endpoint.match_indices('/').nth(2);
        let (server, below) = endpoint.split_at(path_start.map_or(endpoint.len(), |(at, _)| at));
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._/".contains(&byte);
        let is_valid = is_endpoint(server) && below.bytes().all(is_plain) && !below.contains("//");
        let shown = without_password(endpoint);
        let field = format!("{path}.endpoint");
        found.require(is_valid, field, shown, allowed::ENDPOINT_WITH_PATH);
    }
    if is_anonymous && access.credentials_secret.is_some() {
        found.add(format!("{path}.anonymous"), true, allowed::WITHOUT_SECRET);
    }
    check_proxy_and_secrets(access, path, found);
}

fn check_proxy_and_secrets(access: WebAccess<'_>, path: &str, found: &mut Invalid) {
    let field = |name| format!("{path}.{name}");
    if let Some(proxy) = access.proxy {
        let is_valid = proxy.starts_with("http://") && is_endpoint(proxy);
        let shown = without_password(proxy);
        found.require(is_valid, field("proxy"), shown, allowed::PROXY);
    } else if let Some(secret) = access.proxy_secret {
        found.add(field("proxySecret"), secret, allowed::WITH_PROXY);
    }
    found.secret(field("credentialsSecret"), access.credentials_secret);
    found.secret(field("caSecret"), access.ca_secret);
    found.secret(field("proxySecret"), access.proxy_secret);
}

impl Origin {
    /// `path` is where this origin stands in the resource.
    fn check(&self, path: &str, found: &mut Invalid) {
        let field = |name| format!("{path}.{name}");
        if let Some(endpoint) = &self.endpoint {
            let shown = without_password(endpoint);
            found.require(
                is_endpoint(endpoint),
                field("endpoint"),
                shown,
                allowed::ENDPOINT,
            );
            found.require(!self.fips, field("fips"), true, allowed::ONLY_AWS);
            found.require(
                !self.dual_stack,
                field("dualStack"),
                true,
                allowed::ONLY_AWS,
            );
            if self.addressing == Addressing::Host && has_address(endpoint) {
                found.add(field("addressing"), "Host", allowed::HOST_NAME);
            }
        }
        found.require(
            Self::is_region(&self.region),
            field("region"),
            &self.region,
            allowed::REGION,
        );
        if self.anonymous && (self.credentials_secret.is_some() || self.requester_pays) {
            found.add(field("anonymous"), true, allowed::WITHOUT_ACCOUNT);
        }
        check_proxy_and_secrets(OriginKind::S3(self).web_access(), path, found);
    }

    /// Returns whether `name` can be a region, and so is safe in a host name and a signature's
    /// scope.
    pub fn is_region(name: &str) -> bool {
        (1..=63).contains(&name.len())
            && name
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
    }
}

/// Leaves out all that stands before an `@`, which may be a password, and after a `?`, which may
/// be a SAS.
pub(super) fn without_password(url: &str) -> String {
    let url = match url.rsplit_once('@') {
        Some((_, host)) => format!("…@{host}"),
        None => url.to_owned(),
    };
    match url.split_once('?') {
        Some((start, _)) => format!("{start}?…"),
        None => url,
    }
}

/// Whether a URL's host is an IP address.
fn has_address(url: &str) -> bool {
    let url = url.parse::<http::Uri>().unwrap_or_default();
    url.host()
        .is_some_and(|host| host.starts_with('[') || host.parse::<Ipv4Addr>().is_ok())
}

pub(super) fn is_endpoint(text: &str) -> bool {
    let Ok(uri) = text.parse::<http::Uri>() else {
        return false;
    };
    let Some(authority) = uri.authority() else {
        return false;
    };
    (text.starts_with("http://") || text.starts_with("https://"))
        && !text.contains(['@', '?', '#'])
        && uri.path() == "/"
        && !authority.host().is_empty()
        && (authority.port_u16().is_some() || authority.as_str() == authority.host())
}
