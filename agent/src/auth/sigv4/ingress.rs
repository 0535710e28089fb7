//! Guesses the host that a client signed, where an ingress has changed its port.
//!
//! Invariant: only the port is guessed. The name may hold the bucket, so it is always the signed one.

use datacache_crds::S3_PORT;
use http::HeaderMap;

use crate::{headers, s3::hosts::split_port};

/// Returns the other hosts that the client may have signed, likeliest first. `known_ports` are
/// those in `spec.domains`.
pub fn other_hosts(headers: &HeaderMap, known_ports: &[u16]) -> Vec<String> {
    let given = headers::text(headers, "host").unwrap_or_default();
    let (name, _) = split_port(given);
    let ports = forwarded_ports(headers)
        .chain(known_ports.iter().copied())
        .chain([S3_PORT, 443, 80]);
    let mut hosts = Vec::new();
    for host in ports
        .map(|port| format!("{name}:{port}"))
        .chain([name.to_owned()])
    {
        if host != given && !hosts.contains(&host) {
            hosts.push(host);
        }
    }
    hosts
}

/// Returns the ports that the first proxy on the way says the client used.
fn forwarded_ports(headers: &HeaderMap) -> impl Iterator<Item = u16> {
    let first_hop = |name| Some(headers::text(headers, name)?.split(',').next()?.trim());
    let standard_host = first_hop("forwarded").and_then(|hop| {
        let mut pairs = hop
            .split(';')
            .filter_map(|pair| pair.trim().split_once('='));
        let (_, host) = pairs.find(|(name, _)| name.eq_ignore_ascii_case("host"))?;
        Some(host.trim_matches('"'))
    });
    [first_hop("x-forwarded-host"), standard_host]
        .into_iter()
        .filter_map(|host| split_port(host?).1)
        .chain(first_hop("x-forwarded-port"))
        .filter_map(|port| port.parse().ok())
}
