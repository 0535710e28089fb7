//! Signs a request with an account's key, as Azure's "Authorize with Shared Key" says.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use http::{HeaderValue, Request, header};
use sha2::Sha256;

use crate::{headers, s3::target::decode_path};

const SIGNED_HEADERS: [&str; 11] = [
    "content-encoding",
    "content-language",
    "content-length",
    "content-md5",
    "content-type",
    "date",
    "if-modified-since",
    "if-match",
    "if-none-match",
    "if-unmodified-since",
    "range",
];

/// Sets `Authorization`. The request has its date and its version already.
pub fn sign(request: &mut Request<()>, account: &str, key: &[u8]) {
    let text = |name| headers::text(request.headers(), name).unwrap_or_default();
    let mut lines = vec![request.method().to_string()];
    for name in SIGNED_HEADERS {
        let is_left_out = name == "content-length" && text(name) == "0";
        lines.push(if is_left_out { "" } else { text(name) }.into());
    }
    let names = request.headers().keys().map(|name| name.as_str());
    let mut own: Vec<_> = names.filter(|name| name.starts_with("x-ms-")).collect();
    // Azure sorts an underscore before the digits.
    own.sort_by_cached_key(|name| name.replace('_', "."));
    lines.extend(own.into_iter().map(|name| format!("{name}:{}", text(name))));
    lines.push(format!("/{account}{}", request.uri().path()));
    let pairs = request.uri().query().unwrap_or_default().split('&');
    let query: BTreeMap<_, _> = pairs
        .filter_map(|pair| pair.split_once('='))
        .map(|(name, value)| (name.to_ascii_lowercase(), value))
        .collect();
    for (name, value) in query {
        lines.push(format!("{name}:{}", decode_path(value).unwrap_or_default()));
    }
    let hmac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    let signature =
        BASE64_STANDARD.encode(hmac.chain_update(lines.join("\n")).finalize().into_bytes());
    let mut value =
        HeaderValue::try_from(format!("SharedKey {account}:{signature}")).expect("it is ASCII");
    value.set_sensitive(true);
    request.headers_mut().insert(header::AUTHORIZATION, value);
}
