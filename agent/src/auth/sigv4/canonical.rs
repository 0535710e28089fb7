//! SigV4's canonical form of a request, which is what a signature covers.

use http::{HeaderMap, request::Parts};
use sha2::{Digest, Sha256};

use super::claim::Claim;
use crate::s3::{Target, target::encode_query};

/// One guess at how the client wrote the parts of a request that have more than one spelling.
pub struct Spelling<'a> {
    pub path: &'a str,
    /// With `None`, the host is as the request has it.
    pub host: Option<&'a str>,
}

/// Returns the hash of the canonical request.
pub fn digest(claim: &Claim, head: &Parts, spelling: Spelling, target: &Target) -> [u8; 32] {
    let mut text = Vec::with_capacity(512);
    add(&mut text, [head.method.as_str(), "\n", spelling.path, "\n"]);
    add_query(&mut text, target);
    for name in claim.signed_names() {
        add(&mut text, ["\n", name, ":"]);
        // An ingress acts on the last two itself and takes them out. Each has only one value.
        match (name, spelling.host) {
            ("host", Some(host)) => add(&mut text, [host]),
            ("expect", _) if !head.headers.contains_key(name) => add(&mut text, ["100-continue"]),
            ("transfer-encoding", _) if !head.headers.contains_key(name) => {
                add(&mut text, ["chunked"]);
            }
            _ => add_values(&mut text, &head.headers, name),
        }
    }
    add(
        &mut text,
        ["\n\n", claim.signed_headers, "\n", claim.payload],
    );
    Sha256::digest(text).into()
}

fn add<const N: usize>(text: &mut Vec<u8>, parts: [&str; N]) {
    for part in parts {
        text.extend_from_slice(part.as_bytes());
    }
}

fn add_query(text: &mut Vec<u8>, target: &Target) {
    let signed = target
        .query
        .iter()
        .filter(|(name, _)| name != "X-Amz-Signature");
    let mut encoded: Vec<_> = signed
        .map(|(name, value)| (encode_query(name), encode_query(value)))
        .collect();
    encoded.sort_unstable();
    for (index, (name, value)) in encoded.iter().enumerate() {
        if index > 0 {
            text.push(b'&');
        }
        add(text, [name, "=", value]);
    }
}

/// Adds the values of one header, joined by commas, with each run of blanks as one space.
fn add_values(text: &mut Vec<u8>, headers: &HeaderMap, name: &str) {
    let values = headers
        .iter()
        .filter(|(given, _)| name.eq_ignore_ascii_case(given.as_str()));
    for (index, (_, value)) in values.enumerate() {
        if index > 0 {
            text.push(b',');
        }
        let value = value.as_bytes();
        if memchr::memchr2(b' ', b'\t', value).is_none() {
            text.extend_from_slice(value);
            continue;
        }
        let words = value
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty());
        for (index, word) in words.enumerate() {
            if index > 0 {
                text.push(b' ');
            }
            text.extend_from_slice(word);
        }
    }
}
