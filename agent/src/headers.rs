//! Looks up the headers that `http` has no constant for.

use http::{HeaderMap, HeaderName, HeaderValue};

/// Returns the first value of a header. A request has few headers, so comparing the lengths of
/// their names is quicker than hashing a long one.
pub fn first<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a HeaderValue> {
    headers
        .iter()
        .find_map(|(given, value)| (given == name).then_some(value))
}

/// Returns the first value of a header, if it is printable ASCII.
pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}
