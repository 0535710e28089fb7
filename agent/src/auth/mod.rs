//! Who is asking, and what they may do.

pub mod grants;
mod signing_key;
mod sigv4;
pub mod web_identity;

use std::{sync::Arc, time::SystemTime};

use datacache_crds::Client;
use http::request::Parts;
pub use signing_key::{ChunkVerifier, Signature, SigningKey, from_hex};
pub use sigv4::{AccessKeys, Pods, Session, SessionMode, TemporaryKeys};

use crate::s3::{S3Error, Target};

/// Turns a request into a caller with grants.
pub trait Authenticator: Send + Sync {
    /// Finds out who sent a request, or refuses it with the error that S3 would give.
    ///
    /// Afterwards every `x-amz-*` value of the request is a header that the caller has vouched
    /// for, and `target` holds only the parameters of the operation.
    fn authenticate(
        &self,
        head: &mut Parts,
        target: &mut Target,
        now: SystemTime,
    ) -> Result<Caller<'_>, S3Error>;

    /// Gives a caller keys for one bucket that last five minutes, as CreateSession does.
    fn create_session(
        &self,
        caller: &Caller<'_>,
        bucket: &str,
        mode: SessionMode,
        now: SystemTime,
    ) -> Result<Session, S3Error>;
}

/// The sender of one request.
pub struct Caller<'a> {
    /// The entry of `spec.clients` that holds its grants.
    pub client: &'a Client,
    /// This is present if the request is signed with the client's own keys, and not a session's.
    pub access_key_id: Option<&'a str>,
    /// This is present if the request is a pod's that has signed in as its ServiceAccount.
    pub temporary: Option<Arc<TemporaryKeys>>,
    /// Whether the request is signed with the keys of a session with a directory bucket.
    pub is_session: bool,
    /// This is present if the request's body comes in signed chunks.
    pub chunks: Option<Box<ChunkVerifier>>,
}
