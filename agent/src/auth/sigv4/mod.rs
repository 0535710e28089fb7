//! Authenticates clients by their access keys, with SigV4 in the header or presigned. A request
//! with no signature at all is the anonymous client's, if there is one.
//!
//! Invariant: once a signed request is accepted, every `x-amz-*` value that it carries is a header,
//! and was signed. The one exception is the payload's hash, which the signature covers by itself.

mod canonical;
mod claim;
mod holders;
mod ingress;
mod session;

use std::{collections::HashMap, sync::Arc, time::SystemTime};

use canonical::Spelling;
use claim::{ALGORITHM, Claim, PRESIGNED_PARAMETERS};
use datacache_crds::{Client, DataCacheSpec, Keys};
use holders::Secret;
pub use holders::{Pods, TemporaryKeys};
use http::{HeaderMap, HeaderName, HeaderValue, request::Parts};
pub use session::{Session, SessionMode};

use super::{
    Authenticator, Caller,
    signing_key::{ChunkVerifier, Signature, SigningKey, from_hex, is_same},
};
use crate::s3::{
    Code, S3Error, SDK_CHECKSUM_ALGORITHM, SESSION_TOKEN, Target,
    hosts::split_port,
    is_checksum,
    target::{decode_path, encode_path},
};

const SECURITY_TOKEN: HeaderName = HeaderName::from_static("x-amz-security-token");

/// The clients of one cache.
#[derive(Default)]
pub struct AccessKeys {
    /// Those that have keys, by their access key ids.
    holders: HashMap<String, KeyHolder>,
    anonymous: Option<Client>,
    pub pods: Option<Pods>,
    /// The ports that clients sign and that an ingress may drop.
    ingress_ports: Vec<u16>,
}

struct KeyHolder {
    client: Client,
    secret: Secret,
}

impl AccessKeys {
    /// Returns a set that has the spec's anonymous client, and no keys yet.
    pub fn new(spec: &DataCacheSpec) -> Self {
        let ports = spec
            .domains
            .iter()
            .filter_map(|domain| split_port(domain).1);
        Self {
            holders: HashMap::new(),
            pods: None,
            anonymous: spec.clients.iter().find(|client| client.anonymous).cloned(),
            ingress_ports: ports.filter_map(|port| port.parse().ok()).collect(),
        }
    }

    pub fn add(&mut self, client: Client, keys: Keys) {
        let holder = KeyHolder {
            client,
            secret: Secret::new(keys.secret_access_key),
        };
        self.holders.insert(keys.access_key_id, holder);
    }

    fn anonymous_caller(&self, target: &Target) -> Result<Caller<'_>, S3Error> {
        let Some(client) = &self.anonymous else {
            return Err(Code::AccessDenied.because("The request is not signed."));
        };
        // With these, a link could make a browser take any public object for a page.
        if target
            .query
            .iter()
            .any(|(name, _)| name.starts_with("response-"))
        {
            return Err(Code::InvalidRequest
                .because("A request must be signed to set the response's headers."));
        }
        Ok(Caller {
            client,
            access_key_id: None,
            temporary: None,
            is_session: false,
            chunks: None,
        })
    }

    fn signing_caller(
        &self,
        claim: &Claim,
        head: &Parts,
        target: &Target,
        now: SystemTime,
    ) -> Result<Caller<'_>, S3Error> {
        let (access_key_id, scope) = claim.split_credential()?;
        let token = session::token_of(head, target, &SESSION_TOKEN);
        let mut temporary = None;
        let (client, secret, own_id) = match self.holders.get_key_value(access_key_id) {
            Some((id, holder)) => (&holder.client, &holder.secret, Some(id.as_str())),
            None => {
                let of_pod = match token {
                    Some(token) => session::pods_token_in(token),
                    None => session::token_of(head, target, &SECURITY_TOKEN),
                };
                let Some((pods, of_pod)) = self.pods.as_ref().zip(of_pod) else {
                    return Err(Code::InvalidAccessKeyId.because(
                        "The access key id is not one of this DataCache's clients, \
                         or that client's Secret is missing.",
                    ));
                };
                let (client, keys) = pods.find(access_key_id, of_pod, now)?;
                (client, &temporary.insert(keys).secret, None)
            }
        };
        claim.check_time(now)?;
        claim.check_coverage(&head.headers)?;

        let cached = secret.signing_keys.load();
        let mut derived = None;
        let key: &SigningKey = match (token, cached.iter().find(|key| key.scope == scope)) {
            (Some(token), _) => {
                session::check(token, head, target, now)?;
                let secret = session::secret_of(&secret.text, token);
                derived.insert(Arc::new(SigningKey::derive(&secret, scope)))
            }
            (None, Some(key)) => key,
            (None, None) => derived.insert(Arc::new(SigningKey::derive(&secret.text, scope))),
        };
        let signature = self.verify(claim, key, head, target)?;
        let chunks = claim.payload.starts_with("STREAMING-AWS4").then(|| {
            Box::new(ChunkVerifier {
                key: SigningKey::clone(key),
                time: claim.time.to_string(),
                previous: signature,
            })
        });
        // A session's key must not be found for a request without its token.
        if let (None, Some(key)) = (token, derived) {
            secret.remember(key);
        }
        Ok(Caller {
            client,
            access_key_id: own_id.filter(|_| token.is_none()),
            temporary,
            is_session: token.is_some(),
            chunks,
        })
    }

    /// Returns the request's signature, if it is the one that `key` gives.
    fn verify(
        &self,
        claim: &Claim,
        key: &SigningKey,
        head: &Parts,
        target: &Target,
    ) -> Result<Signature, S3Error> {
        if let Some(given) = from_hex(claim.signature.as_bytes()) {
            let matches = |path: &str, host: Option<&str>| {
                let digest = canonical::digest(claim, head, Spelling { path, host }, target);
                is_same(&key.sign(ALGORITHM, &claim.time, &[&digest]), &given)
            };
            // Most clients sign the path as they send it. The rest sign it as the specification
            // encodes it.
            let path = head.uri.path();
            let is_signed_for = |host: Option<&str>| {
                matches(path, host)
                    || decode_path(path).is_ok_and(|path| matches(&encode_path(&path), host))
            };
            if is_signed_for(None)
                || ingress::other_hosts(&head.headers, &self.ingress_ports)
                    .iter()
                    .any(|host| is_signed_for(Some(host)))
            {
                return Ok(given);
            }
        }
        Err(Code::SignatureDoesNotMatch.because(
            "The signature does not match. Check the secret access key, and that no proxy changes \
             the request. If one drops the port from Host, add HOST:PORT to spec.domains.",
        ))
    }
}

impl Authenticator for AccessKeys {
    fn authenticate(
        &self,
        head: &mut Parts,
        target: &mut Target,
        now: SystemTime,
    ) -> Result<Caller<'_>, S3Error> {
        let caller = match Claim::of(&head.headers, target)? {
            Some(claim) => self.signing_caller(&claim, head, target, now)?,
            None => self.anonymous_caller(target)?,
        };
        move_parameters_to_headers(target, &mut head.headers)?;
        Ok(caller)
    }

    fn create_session(
        &self,
        caller: &Caller<'_>,
        bucket: &str,
        mode: SessionMode,
        now: SystemTime,
    ) -> Result<Session, S3Error> {
        if let Some(keys) = caller.temporary.as_ref().filter(|_| !caller.is_session) {
            let token = Some(keys.token.as_str());
            return Ok(Session::new(
                &keys.access_key_id,
                &keys.secret.text,
                token,
                bucket,
                mode,
                now,
            ));
        }
        let own_keys = caller
            .access_key_id
            .and_then(|id| self.holders.get_key_value(id));
        let Some((id, holder)) = own_keys else {
            return Err(Code::AccessDenied.because("CreateSession needs a client's own keys."));
        };
        Ok(Session::new(
            id,
            &holder.secret.text,
            None,
            bucket,
            mode,
            now,
        ))
    }
}

/// S3 reads an `x-amz-*` query parameter as the header of that name, and presigners rely on it.
/// Moving them lets one check see both.
fn move_parameters_to_headers(target: &mut Target, headers: &mut HeaderMap) -> Result<(), S3Error> {
    let is_amz = |name: &str| {
        name.get(..6)
            .is_some_and(|start| start.eq_ignore_ascii_case("x-amz-"))
    };
    for (name, value) in target.query.extract_if(.., |(name, _)| is_amz(name)) {
        if PRESIGNED_PARAMETERS.contains(&name.as_str()) {
            continue;
        }
        let invalid = || Code::InvalidArgument.because(format!("{name:?} is not a valid header."));
        let header = HeaderName::try_from(&name).map_err(|_| invalid())?;
        if !is_about_checksum_of_body(&header) {
            headers.insert(header, HeaderValue::try_from(value).map_err(|_| invalid())?);
        }
    }
    Ok(())
}

/// A presigner has not seen the body, and some put the checksum of an empty one in the query. S3
/// does not check the body against that.
fn is_about_checksum_of_body(name: &HeaderName) -> bool {
    let is_setting = ["-mode", "-algorithm", "-type"]
        .iter()
        .any(|end| name.as_str().ends_with(end));
    is_checksum(name) && !is_setting || name == SDK_CHECKSUM_ALGORITHM
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use sha2::{Digest, Sha256};

    use super::*;

    /// The GetObject example of S3's SigV4 reference, signed at 2013-05-24T00:00:00Z.
    fn verify_example(seconds_later: u64, edit: impl FnOnce(&mut Parts)) -> Result<(), Code> {
        let spec = serde_json::from_str(r#"{"name": "example"}"#).unwrap();
        let keys = Keys {
            access_key_id: "AKIAIOSFODNN7EXAMPLE".into(),
            secret_access_key: "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY".into(),
            session_token: None,
        };
        let mut clients = AccessKeys::default();
        clients.add(spec, keys);
        let authorization = "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request,\
            SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,\
            Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41";
        let request = http::Request::get("/test.txt")
            .header("host", "examplebucket.s3.amazonaws.com")
            .header("range", "bytes=0-9")
            .header("x-amz-content-sha256", hex::encode(Sha256::digest([])))
            .header("x-amz-date", "20130524T000000Z")
            .header("authorization", authorization);
        let (mut head, ()) = request.body(()).unwrap().into_parts();
        edit(&mut head);
        let mut target = Target::parse(head.uri.path(), head.uri.query()).unwrap();
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_369_353_600 + seconds_later);
        clients
            .authenticate(&mut head, &mut target, now)
            .map(drop)
            .map_err(|error| error.code)
    }

    #[test]
    fn the_reference_example_verifies_for_fifteen_minutes() {
        assert_eq!(verify_example(900, |_| ()), Ok(()));
        assert_eq!(
            verify_example(0, |head| head.uri = "/%74est.txt".parse().unwrap()),
            Ok(())
        );
        assert_eq!(verify_example(901, |_| ()), Err(Code::RequestTimeTooSkewed));
    }

    #[test]
    fn any_change_to_a_signed_request_is_refused() {
        let add = |name: &'static str| {
            verify_example(0, |head| {
                head.headers.append(name, 1.into());
            })
        };
        assert_eq!(add("range"), Err(Code::SignatureDoesNotMatch));
        assert_eq!(add("x-amz-acl"), Err(Code::AccessDenied));
        assert_eq!(
            verify_example(0, |head| head.method = http::Method::DELETE),
            Err(Code::SignatureDoesNotMatch)
        );
        assert_eq!(
            verify_example(0, |head| head.uri = "/test.txt?acl".parse().unwrap()),
            Err(Code::SignatureDoesNotMatch)
        );
    }
}
