//! Decides by a request's host whether that, or the path, names the bucket.

use std::{borrow::Cow, collections::HashSet, net::Ipv4Addr};

use datacache_crds::DataCache;

/// What a host says of a request's bucket.
#[derive(Debug, PartialEq, Eq)]
pub enum Host {
    /// It is an address, or a name of the cache itself, so the path names the bucket.
    Cache,
    Bucket(String),
    /// The agent does not know this name, which may or may not begin with a bucket.
    Unknown(String),
}

/// The names that one cache goes by.
pub struct Hosts {
    /// Whatever stands before one of these is a bucket.
    domains: Vec<String>,
    /// This is `NAME.NAMESPACE.svc`, which the cluster's domain may follow.
    service: String,
    /// These are one label, and may end another domain by chance. So only a bucket that the spec
    /// names is looked for before them.
    short_names: [String; 2],
    named_buckets: HashSet<String>,
}

/// Splits a `Host` header into the name or address, and the port.
pub fn split_port(host: &str) -> (&str, Option<&str>) {
    match host.rsplit_once(':') {
        Some((name, port)) if !port.ends_with(']') => (name, Some(port)),
        _ => (host, None),
    }
}

/// Returns the labels before `domain`, which are none if `name` is that domain.
fn front_of<'a>(name: &'a str, domain: &str) -> Option<&'a str> {
    match name.strip_suffix(domain)? {
        "" => Some(""),
        front => front.strip_suffix('.'),
    }
}

impl Hosts {
    pub fn of(cache: &DataCache) -> Self {
        let in_namespace = format!("{}.{}", cache.name(), cache.namespace_or_default());
        let service = format!("{in_namespace}.svc");
        let given = cache.spec.domains.iter();
        let mut domains: Vec<_> = given
            .map(|domain| split_port(domain).0.to_owned())
            .collect();
        domains.push(in_namespace);
        Self {
            domains,
            service,
            short_names: [cache.name().to_owned(), "localhost".to_owned()],
            named_buckets: cache.named_buckets().into_iter().map(Into::into).collect(),
        }
    }

    /// Whether a grant or a table names this bucket.
    pub fn is_named(&self, bucket: &str) -> bool {
        self.named_buckets.contains(bucket)
    }

    pub fn read(&self, header: &str) -> Host {
        let (name, _) = split_port(header);
        let is_address = |byte: u8| byte.is_ascii_digit() || byte == b'.';
        if name.starts_with('[') || name.bytes().all(is_address) {
            return Host::Cache;
        }
        let mut name = Cow::Borrowed(name.strip_suffix('.').unwrap_or(name));
        if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            name = name.to_ascii_lowercase().into();
        }
        match self.front(&name) {
            Some("") => Host::Cache,
            // A cluster's DNS has such a name for each pod behind a Service.
            Some(front) if front.replace('-', ".").parse::<Ipv4Addr>().is_ok() => Host::Cache,
            Some(bucket) => Host::Bucket(bucket.to_owned()),
            None if name.contains('.') => Host::Unknown(name.into_owned()),
            None => Host::Cache,
        }
    }

    /// Returns the labels before the longest of the cache's names that `name` ends with.
    fn front<'a>(&self, name: &'a str) -> Option<&'a str> {
        let without_cluster_domain = name.rfind(".svc.").map_or(name, |at| &name[..at + 4]);
        let domains = self.domains.iter();
        let short_names = self.short_names.iter();
        domains
            .filter_map(|domain| front_of(name, domain))
            .chain(front_of(without_cluster_domain, &self.service))
            .min_by_key(|front| front.len())
            .or_else(|| {
                short_names
                    .filter_map(|short| front_of(name, short))
                    .find(|front| self.is_named(front))
            })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_bucket_is_what_stands_before_the_longest_known_name() {
        let spec = json!({
            "clients": [{"name": "a", "read": ["s3://lake/"]}],
            "domains": ["example.com", "cache.example.com:8443"],
        });
        let mut cache = DataCache::new("test", serde_json::from_value(spec).unwrap());
        cache.metadata.namespace = Some("ns".into());
        let hosts = Hosts::of(&cache);
        for host in [
            "",
            "10.0.0.1:9000",
            "[::1]",
            "[::1]:9000",
            "agent:9000",
            "test.ns",
            "test.ns.svc:9000",
            "test.ns.svc.corp.internal.",
            "10-0-0-1.test.ns.svc",
            "Cache.Example.com",
        ] {
            assert_eq!(hosts.read(host), Host::Cache, "{host}");
        }
        for (host, bucket) in [
            ("other.test.ns.svc:9000", "other"),
            ("my.lake.test.ns.svc.cluster.local", "my.lake"),
            ("other.test.ns", "other"),
            ("lake.test:9000", "lake"),
            ("lake.localhost", "lake"),
            ("Lake.cache.example.com:443", "lake"),
        ] {
            assert_eq!(hosts.read(host), Host::Bucket(bucket.into()), "{host}");
        }
        for host in [
            "cache.test",
            "lake.cache.test",
            "lake.myexample.com",
            "mytest.ns.svc",
        ] {
            assert_eq!(hosts.read(host), Host::Unknown(host.into()));
        }
    }
}
