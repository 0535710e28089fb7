//! CreateSession. The agent answers it itself, because a client signs for the agent, and must never
//! get keys for the origin.

use std::time::SystemTime;

use http::HeaderMap;
use jiff::Timestamp;

use crate::{
    auth::{Authenticator, Caller, SessionMode},
    body::{self, Reply},
    clock::unix_seconds,
    headers,
    s3::{Code, S3Error, escape},
};

pub fn answer(
    authenticator: &dyn Authenticator,
    caller: &Caller<'_>,
    bucket: &str,
    headers: &HeaderMap,
) -> Result<Reply, S3Error> {
    let mode = match headers::text(headers, "x-amz-create-session-mode") {
        None | Some("ReadWrite") => SessionMode::ReadWrite,
        Some("ReadOnly") => SessionMode::ReadOnly,
        Some(_) => {
            return Err(Code::InvalidArgument
                .because("x-amz-create-session-mode must be ReadWrite or ReadOnly."));
        }
    };
    let session = authenticator.create_session(caller, bucket, mode, SystemTime::now())?;
    let expiration = Timestamp::from_second(unix_seconds(session.expires_at).into())
        .expect("32 bits of seconds are a valid time");
    Ok(body::xml_reply(body::full(format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<CreateSessionResult><Credentials>\
         <AccessKeyId>{}</AccessKeyId><SecretAccessKey>{}</SecretAccessKey>\
         <SessionToken>{}</SessionToken><Expiration>{expiration}</Expiration>\
         </Credentials></CreateSessionResult>",
        escape(&session.access_key_id),
        session.secret_access_key,
        escape(&session.token),
    ))))
}
