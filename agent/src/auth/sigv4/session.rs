//! The sessions that SDKs ask for before they use a directory bucket.
//!
//! A session's secret is a keyed hash of its token under the client's own secret. So no agent keeps
//! anything of it, every agent of the group takes it, and it ends when the client's keys change.

use std::time::{Duration, SystemTime};

use hmac::Mac;
use http::{HeaderName, HeaderValue, request::Parts};

use crate::{
    auth::signing_key::keyed,
    clock::unix_seconds,
    headers,
    s3::{Code, S3Error, Target},
};

const LIFETIME: Duration = Duration::from_secs(300);

/// What a session's keys may do, within the client's grants.
#[derive(Clone, Copy, Debug)]
pub enum SessionMode {
    ReadOnly,
    ReadWrite,
}

/// Keys for one bucket.
pub struct Session {
    pub access_key_id: String,
    pub secret_access_key: String,
    pub token: String,
    pub expires_at: SystemTime,
}

impl Session {
    pub(super) fn new(
        access_key_id: &str,
        client_secret: &str,
        pods_token: Option<&str>,
        bucket: &str,
        mode: SessionMode,
        now: SystemTime,
    ) -> Self {
        let expires_at = now + LIFETIME;
        let mut token = format!("{}/{mode:?}/{bucket}", unix_seconds(expires_at));
        if let Some(pods_token) = pods_token {
            token.extend(["/", pods_token]);
        }
        Self {
            access_key_id: access_key_id.to_owned(),
            secret_access_key: secret_of(client_secret, &token),
            token,
            expires_at,
        }
    }
}

pub fn secret_of(client_secret: &str, token: &str) -> String {
    let hmac = keyed(format!("session {client_secret}").as_bytes());
    hex::encode(hmac.chain_update(token).finalize().into_bytes())
}

/// Returns the token of the temporary keys that a session was asked for with, if it was.
pub fn pods_token_in(token: &str) -> Option<&str> {
    token.splitn(4, '/').nth(3)
}

/// Returns the token in a request's header, or in its presigned URL.
pub fn token_of<'a>(head: &'a Parts, target: &'a Target, header: &HeaderName) -> Option<&'a str> {
    let mut parameters = target.query.iter();
    let in_query = parameters.find(|(name, _)| header == name.as_str());
    let in_header = headers::first(&head.headers, header).map(HeaderValue::to_str);
    in_query
        .map(|(_, token)| token.as_str())
        .or(in_header.and_then(Result::ok))
}

/// Checks that a token covers a request. Only the signature shows that the token is genuine.
pub fn check(token: &str, head: &Parts, target: &Target, now: SystemTime) -> Result<(), S3Error> {
    let (expiry, scope) = token.split_once('/').unwrap_or_default();
    let (Ok(expiry), Some((mode, bucket))) = (expiry.parse::<u32>(), scope.split_once('/')) else {
        return Err(Code::InvalidToken.because("The session is not one of this DataCache's."));
    };
    if unix_seconds(now) > expiry {
        return Err(Code::ExpiredToken.because("The session has expired."));
    }
    if bucket.split('/').next() != Some(target.bucket())
        || mode != "ReadWrite" && !head.method.is_safe()
    {
        return Err(Code::AccessDenied.because("The session is for another bucket, or only reads."));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_covers_one_bucket_and_one_mode_for_five_minutes() {
        let start = SystemTime::UNIX_EPOCH;
        let session = Session::new("id", "secret", None, "lake", SessionMode::ReadOnly, start);
        let outcome = |method: &str, bucket, seconds| {
            let request = http::Request::builder().method(method).body(()).unwrap();
            let now = start + Duration::from_secs(seconds);
            check(
                &session.token,
                &request.into_parts().0,
                &Target::new(bucket, "k"),
                now,
            )
            .map_err(|error| error.code)
        };
        assert_eq!(outcome("GET", "lake", 300), Ok(()));
        assert_eq!(outcome("GET", "lake", 301), Err(Code::ExpiredToken));
        assert_eq!(outcome("GET", "other", 0), Err(Code::AccessDenied));
        assert_eq!(outcome("PUT", "lake", 0), Err(Code::AccessDenied));
    }
}
