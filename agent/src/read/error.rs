//! Why the bytes of a version could not be had.

use http::StatusCode;

use crate::origin::OriginError;

/// Its variants differ in what the caller does next.
#[derive(Clone, Debug, thiserror::Error)]
pub enum FetchError {
    /// The caller looks the object up again.
    #[error("the object changed while it was being read")]
    Changed,
    /// The caller lets the origin tell the client why.
    #[error("the origin answered {0}")]
    Refused(StatusCode),
    /// This happens only to a read that may not go to the origin.
    #[error("the bytes are not cached")]
    Absent,
    #[error(transparent)]
    Origin(#[from] OriginError),
}
