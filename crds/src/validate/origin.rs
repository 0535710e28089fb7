//! The rules for an origin.
//!
//! Invariant: no problem quotes the user or the password of a URL.

use std::net::Ipv4Addr;

use crate::{
    rules::{Invalid, allowed},
    spec::{Addressing, Origin},
};

impl Origin {
    /// `path` is where this origin stands in the resource.
    pub(super) fn check(&self, path: &str, found: &mut Invalid) {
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
        if let Some(proxy) = &self.proxy {
            let is_valid = proxy.starts_with("http://") && is_endpoint(proxy);
            found.require(
                is_valid,
                field("proxy"),
                without_password(proxy),
                allowed::PROXY,
            );
        } else if let Some(secret) = &self.proxy_secret {
            found.add(field("proxySecret"), secret, allowed::WITH_PROXY);
        }
        found.secret(
            field("credentialsSecret"),
            self.credentials_secret.as_deref(),
        );
        found.secret(field("caSecret"), self.ca_secret.as_deref());
        found.secret(field("proxySecret"), self.proxy_secret.as_deref());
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

/// Leaves out all that stands before an `@`, which may be a password.
fn without_password(url: &str) -> String {
    match url.rsplit_once('@') {
        Some((_, host)) => format!("…@{host}"),
        None => url.to_owned(),
    }
}

/// Whether a URL's host is an IP address.
fn has_address(url: &str) -> bool {
    let url = url.parse::<http::Uri>().unwrap_or_default();
    url.host()
        .is_some_and(|host| host.starts_with('[') || host.parse::<Ipv4Addr>().is_ok())
}

fn is_endpoint(text: &str) -> bool {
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
