//! Looks up the headers that `http` has no constant for.

use http::{HeaderMap, HeaderName, HeaderValue};

/// A request has few headers, and comparing their lengths is quicker than hashing a long name.
pub fn first<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a HeaderValue> {
    headers
        .iter()
        .find_map(|(given, value)| (given == name).then_some(value))
}
