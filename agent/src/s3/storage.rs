//! What an object's headers say of how the origin keeps it.

use http::{HeaderName, HeaderValue};

/// Whether something other than a permission to get an object stands before its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    Plain,
    /// Its bytes need a KMS key, which may be taken away.
    Encrypted,
    /// Its bytes can be read only while it is restored.
    Archived,
}

/// Whether objects of a storage class must be restored before they are read.
pub fn is_archive_class(class: &[u8]) -> bool {
    matches!(class, b"GLACIER" | b"DEEP_ARCHIVE")
}

impl Storage {
    pub fn of(headers: &[(HeaderName, HeaderValue)]) -> Self {
        let mut storage = Self::Plain;
        for (name, value) in headers {
            match name.as_str() {
                "x-amz-restore" | "x-amz-archive-status" => return Self::Archived,
                "x-amz-storage-class" if is_archive_class(value.as_bytes()) => {
                    return Self::Archived;
                }
                "x-amz-server-side-encryption" if value.as_bytes().starts_with(b"aws:kms") => {
                    storage = Self::Encrypted;
                }
                _ => {}
            }
        }
        storage
    }
}
