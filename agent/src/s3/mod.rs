//! S3's words: targets, operations, ranges, conditions, errors and XML. Nothing here does any I/O.

mod checksum;
pub mod conditions;
pub mod documents;
mod error;
pub mod hosts;
mod operation;
pub mod range;
pub mod replies;
pub mod storage;
pub mod target;
pub mod writer;

pub use checksum::Checksum;
pub use error::{Code, S3Error, escape};
use http::HeaderName;
pub use operation::Operation;
pub use range::ByteRange;
pub use target::Target;

/// With the value `ENABLED`, this asks for an object's stored checksums.
pub const CHECKSUM_MODE: HeaderName = HeaderName::from_static("x-amz-checksum-mode");
pub const CONTENT_SHA256: HeaderName = HeaderName::from_static("x-amz-content-sha256");
pub const COPY_SOURCE: HeaderName = HeaderName::from_static("x-amz-copy-source");
/// This holds the token of a session with a directory bucket.
pub const SESSION_TOKEN: HeaderName = HeaderName::from_static("x-amz-s3session-token");
/// An SDK names the kind of an upload's checksum in this, and S3 then insists on that checksum.
pub const SDK_CHECKSUM_ALGORITHM: HeaderName =
    HeaderName::from_static("x-amz-sdk-checksum-algorithm");
/// The value of [`CONTENT_SHA256`] for a body that the signature does not cover.
pub const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";

/// Whether a header holds one of an object's stored checksums.
pub fn is_checksum(name: &HeaderName) -> bool {
    name.as_str().starts_with("x-amz-checksum-")
}

/// Returns an ETag without its quotes, which some clients and origins leave out.
pub fn unquoted(etag: &[u8]) -> &[u8] {
    etag.strip_prefix(b"\"")
        .and_then(|rest| rest.strip_suffix(b"\""))
        .unwrap_or(etag)
}

/// Whether two ETags are the same but for their quotes.
pub fn is_same_etag(one: impl AsRef<[u8]>, other: impl AsRef<[u8]>) -> bool {
    unquoted(one.as_ref()) == unquoted(other.as_ref())
}

/// Names a version of an object by its ETag, and by its version id where it has one.
pub fn version_of(etag: &str, version_id: Option<&str>) -> String {
    match version_id {
        None | Some("null") => etag.to_owned(),
        Some(id) => format!("{etag} {id}"),
    }
}

/// Names the version that a write has made, from an ETag that may lack its quotes.
pub fn written_version(etag: &str, version_id: Option<&str>) -> String {
    version_of(&format!("\"{}\"", etag.trim_matches('"')), version_id)
}
