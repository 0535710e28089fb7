//! Verifies SigV4, in the header or presigned.
//!
//! Invariant: after `verify`, every `x-amz-*` value that a request carries is a header, and was signed. The one
//! exception is the payload's hash, which the signature covers by itself.

use std::{
    borrow::Cow,
    collections::HashMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use arc_swap::ArcSwap;
use http::{HeaderMap, HeaderName, HeaderValue, header, request::Parts};
use jiff::{Timestamp, civil::DateTime, tz::Offset};
use sha2::{Digest, Sha256};

use super::signing_key::{Chain, Signature, SigningKey, from_hex, is_same};
use crate::{
    error::{Code, S3Error},
    headers,
    target::{Target, encode_path, encode_query},
};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
pub const CONTENT_SHA256: HeaderName = HeaderName::from_static("x-amz-content-sha256");
pub const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
const AMZ_DATE: HeaderName = HeaderName::from_static("x-amz-date");
const MAX_SKEW: Duration = Duration::from_secs(15 * 60);
const MAX_EXPIRES_SECONDS: u64 = 7 * 86_400;
const MAX_CACHED_KEYS: usize = 16;
const PRESIGNED: [&str; 6] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-SignedHeaders",
    "X-Amz-Signature",
];

pub struct Client {
    pub spec: datacache_crds::Client,
    secret: String,
    /// Newest first. Only a valid signature adds one.
    keys: ArcSwap<Vec<Arc<SigningKey>>>,
}

impl Client {
    pub fn new(spec: datacache_crds::Client, secret: &str) -> Self {
        Self {
            spec,
            secret: secret.to_owned(),
            keys: ArcSwap::default(),
        }
    }
}

pub struct Verified<'a> {
    pub client: &'a Client,
    /// Present for a body of signed chunks.
    pub chain: Option<Box<Chain>>,
}

/// What a request says of its own signature.
struct Claim<'a> {
    credential: &'a str,
    signed_headers: &'a str,
    signature: &'a str,
    time: Cow<'a, str>,
    payload: &'a str,
    /// `None` for a signature in the header.
    expires: Option<Duration>,
}

pub fn verify<'a>(
    clients: &'a HashMap<String, Client>,
    head: &mut Parts,
    target: &mut Target,
    now: SystemTime,
) -> Result<Verified<'a>, S3Error> {
    let claim = Claim::of(&head.headers, target)?;
    let (access_key_id, scope) = claim.split_credential()?;
    let unknown = "The access key id is not one of this DataCache's clients, or that client's Secret is missing.";
    let client = clients
        .get(access_key_id)
        .ok_or_else(|| Code::InvalidAccessKeyId.because(unknown))?;
    claim.check_time(now)?;
    claim.check_coverage(&head.headers)?;

    let cached = client.keys.load();
    let (known, mut derived) = (cached.iter().find(|key| key.scope == scope), None);
    let key = known
        .unwrap_or_else(|| derived.insert(Arc::new(SigningKey::derive(&client.secret, scope))));
    let signature = from_hex(claim.signature.as_bytes()).filter(|given: &Signature| {
        let matches = |path: &str| {
            is_same(
                &key.sign(ALGORITHM, &claim.time, &[&claim.digest(head, path, target)]),
                given,
            )
        };
        // Most clients sign the path as they send it. The rest sign it as the specification encodes it.
        matches(head.uri.path())
            || crate::target::decode_path(head.uri.path())
                .is_ok_and(|path| matches(&encode_path(&path)))
    });
    let mismatch = "The signature does not match. Check the secret access key, and that no proxy changes the request.";
    let previous = signature.ok_or_else(|| Code::SignatureDoesNotMatch.because(mismatch))?;
    let chain = claim.payload.starts_with("STREAMING-AWS4").then(|| {
        Box::new(Chain {
            key: SigningKey::clone(key),
            time: claim.time.to_string(),
            previous,
        })
    });
    if let Some(key) = derived {
        client.keys.store(Arc::new(
            [key]
                .into_iter()
                .chain(cached.iter().cloned())
                .take(MAX_CACHED_KEYS)
                .collect(),
        ));
    }
    hoist_parameters(target, &mut head.headers)?;
    Ok(Verified { client, chain })
}

impl<'a> Claim<'a> {
    fn of(headers: &'a HeaderMap, target: &'a Target) -> Result<Self, S3Error> {
        let presigned = PRESIGNED
            .iter()
            .any(|name| target.parameter(name).is_some());
        match headers.get(header::AUTHORIZATION) {
            Some(_) if presigned => {
                Err(Code::InvalidArgument
                    .because("Sign in the header or in the query, not in both."))
            }
            Some(authorization) => {
                Self::in_header(ascii(authorization).unwrap_or_default(), headers)
            }
            None if presigned => Self::in_query(target),
            None if target.parameter("AWSAccessKeyId").is_some() => Err(wrong_algorithm()),
            None => Err(Code::AccessDenied.because("The request is not signed.")),
        }
    }

    fn in_header(authorization: &'a str, headers: &'a HeaderMap) -> Result<Self, S3Error> {
        let fields = authorization
            .strip_prefix(ALGORITHM)
            .and_then(|rest| rest.strip_prefix(' '))
            .ok_or_else(wrong_algorithm)?;
        let mut fields = split(fields, b',')
            .map(str::trim_ascii)
            .filter_map(|field| {
                field
                    .bytes()
                    .position(|byte| byte == b'=')
                    .map(|at| (&field[..at], &field[at + 1..]))
            });
        let (mut credential, mut signed_headers, mut signature) = (None, None, None);
        let distinct = fields.all(|(name, value)| match name {
            "Credential" => credential.replace(value).is_none(),
            "SignedHeaders" => signed_headers.replace(value).is_none(),
            "Signature" => signature.replace(value).is_none(),
            _ => false,
        });
        let (true, Some(credential), Some(signed_headers), Some(signature)) =
            (distinct, credential, signed_headers, signature)
        else {
            return Err(Code::AuthorizationHeaderMalformed
                .because("It needs Credential, SignedHeaders and Signature, once each."));
        };
        let text = |name: HeaderName| headers::first(headers, &name).and_then(ascii);
        let time = text(AMZ_DATE).map(Cow::Borrowed).or_else(|| {
            let date =
                Timestamp::try_from(httpdate::parse_http_date(text(header::DATE)?).ok()?).ok()?;
            Some(date.strftime("%Y%m%dT%H%M%SZ").to_string().into())
        });
        let time = time.ok_or_else(|| {
            Code::AccessDenied.because("A signature needs a valid x-amz-date or Date header.")
        })?;
        let payload = text(CONTENT_SHA256).ok_or_else(|| {
            Code::InvalidRequest.because("The x-amz-content-sha256 header is missing.")
        })?;
        Ok(Self {
            credential,
            signed_headers,
            signature,
            time,
            payload,
            expires: None,
        })
    }

    fn in_query(target: &'a Target) -> Result<Self, S3Error> {
        let malformed = |message: String| Code::AuthorizationQueryParametersError.because(message);
        let [
            Some(ALGORITHM),
            Some(credential),
            Some(time),
            Some(expires),
            Some(signed_headers),
            Some(signature),
        ] = PRESIGNED.map(|name| target.parameter(name))
        else {
            return Err(malformed(format!(
                "A presigned URL needs {}, with {ALGORITHM}.",
                PRESIGNED.join(", ")
            )));
        };
        let seconds = expires
            .parse()
            .ok()
            .filter(|&seconds| seconds <= MAX_EXPIRES_SECONDS);
        let seconds = seconds.ok_or_else(|| {
            malformed(format!(
                "X-Amz-Expires must be 0 to {MAX_EXPIRES_SECONDS} seconds."
            ))
        })?;
        let payload = target
            .parameter("X-Amz-Content-Sha256")
            .unwrap_or(UNSIGNED_PAYLOAD);
        Ok(Self {
            credential,
            signed_headers,
            signature,
            time: time.into(),
            payload,
            expires: Some(Duration::from_secs(seconds)),
        })
    }

    /// The access key id and the scope. Any region will do, since the agent signs again for the origin's.
    fn split_credential(&self) -> Result<(&'a str, &'a str), S3Error> {
        let split = || {
            let rest = self.credential.strip_suffix("/s3/aws4_request")?;
            let mut slashes = memchr::memrchr_iter(b'/', rest.as_bytes());
            let (before_region, before_day) = (slashes.next()?, slashes.next()?);
            let (id, day) = (&rest[..before_day], &rest[before_day + 1..before_region]);
            (self.time.get(..8) == Some(day)).then(|| (id, &self.credential[id.len() + 1..]))
        };
        let code = if self.expires.is_some() {
            Code::AuthorizationQueryParametersError
        } else {
            Code::AuthorizationHeaderMalformed
        };
        split().ok_or_else(|| {
            code.because(
                "The credential must be KEY/DATE/REGION/s3/aws4_request, with the request's date.",
            )
        })
    }

    fn check_time(&self, now: SystemTime) -> Result<(), S3Error> {
        let signed = parse_time(&self.time).ok_or_else(|| {
            Code::AccessDenied.because("The date must look like 20260131T235959Z.")
        })?;
        match self.expires {
            Some(_) if signed > now + MAX_SKEW => {
                Err(Code::AccessDenied.because("Request is not valid yet"))
            }
            Some(expires) if now > signed + expires => {
                Err(Code::AccessDenied.because("Request has expired"))
            }
            None if signed > now + MAX_SKEW || now > signed + MAX_SKEW => {
                Err(Code::RequestTimeTooSkewed
                    .because("The request's time is more than 15 minutes from the agent's."))
            }
            _ => Ok(()),
        }
    }

    fn check_coverage(&self, headers: &HeaderMap) -> Result<(), S3Error> {
        let sensitive = headers
            .keys()
            .filter(|&name| name != CONTENT_SHA256)
            .map(HeaderName::as_str);
        let mut required = sensitive
            .filter(|name| name.starts_with("x-amz-"))
            .chain(["host"]);
        match required.find(|&name| !self.signed_names().any(|signed| signed == name.as_bytes())) {
            Some(name) => Err(Code::AccessDenied
                .because(format!("The {name} header must be signed, and is not."))),
            None => Ok(()),
        }
    }

    fn signed_names(&self) -> impl Iterator<Item = &[u8]> {
        split(self.signed_headers, b';').map(str::as_bytes)
    }

    /// The hash of the canonical request.
    fn digest(&self, head: &Parts, path: &str, target: &Target) -> [u8; 32] {
        let mut text = Vec::with_capacity(512);
        let mut add = |parts: &[&[u8]]| parts.iter().for_each(|part| text.extend_from_slice(part));
        add(&[
            head.method.as_str().as_bytes(),
            b"\n",
            path.as_bytes(),
            b"\n",
        ]);
        let query = target
            .query
            .iter()
            .filter(|(name, _)| name != "X-Amz-Signature");
        let mut query: Vec<_> = query
            .map(|(name, value)| (encode_query(name), encode_query(value)))
            .collect();
        query.sort_unstable();
        for (index, (name, value)) in query.iter().enumerate() {
            add(&[
                if index == 0 { b"" } else { b"&" },
                name.as_bytes(),
                b"=",
                value.as_bytes(),
            ]);
        }
        for name in self.signed_names() {
            add(&[b"\n", name, b":"]);
            let named = head
                .headers
                .iter()
                .filter(|(given, _)| name.eq_ignore_ascii_case(given.as_ref()));
            for (index, (_, value)) in named.enumerate() {
                add(&[if index == 0 { b"" } else { b"," }]);
                if memchr::memchr2(b' ', b'\t', value.as_bytes()).is_none() {
                    add(&[value.as_bytes()]);
                    continue;
                }
                let words = value
                    .as_bytes()
                    .split(u8::is_ascii_whitespace)
                    .filter(|word| !word.is_empty());
                words
                    .enumerate()
                    .for_each(|(index, word)| add(&[if index == 0 { b"" } else { b" " }, word]));
            }
        }
        add(&[
            b"\n\n",
            self.signed_headers.as_bytes(),
            b"\n",
            self.payload.as_bytes(),
        ]);
        Sha256::digest(text).into()
    }
}

/// `HeaderValue::to_str` and `str::split` go byte by byte, which shows in the time of a hit.
fn ascii(value: &HeaderValue) -> Option<&str> {
    str::from_utf8(value.as_bytes())
        .ok()
        .filter(|text| text.is_ascii())
}

fn split(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut start = 0;
    let ends = memchr::memchr_iter(separator, text.as_bytes()).chain([text.len()]);
    ends.map(move |end| &text[std::mem::replace(&mut start, end + 1)..end])
}

fn wrong_algorithm() -> S3Error {
    Code::InvalidRequest
        .because("The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256.")
}

fn parse_time(text: &str) -> Option<SystemTime> {
    let [.., b'T', _, _, _, _, _, _, b'Z'] = *<&[u8; 16]>::try_from(text.as_bytes()).ok()? else {
        return None;
    };
    let two = |at: usize| match text.as_bytes()[at..] {
        [tens @ b'0'..=b'9', ones @ b'0'..=b'9', ..] => {
            Some(((tens - b'0') * 10 + ones - b'0') as i8)
        }
        _ => None,
    };
    let year = i16::from(two(0)?) * 100 + i16::from(two(2)?);
    let time = DateTime::new(year, two(4)?, two(6)?, two(9)?, two(11)?, two(13)?, 0).ok()?;
    Some(Offset::UTC.to_timestamp(time).ok()?.into())
}

/// S3 reads an `x-amz-*` query parameter as the header of that name, and presigners rely on it. Moving them lets one
/// check see both.
fn hoist_parameters(target: &mut Target, headers: &mut HeaderMap) -> Result<(), S3Error> {
    let is_amz = |name: &str| {
        name.get(..6)
            .is_some_and(|start| start.eq_ignore_ascii_case("x-amz-"))
    };
    for (name, value) in target.query.extract_if(.., |(name, _)| is_amz(name)) {
        if !PRESIGNED.contains(&name.as_str()) {
            let header = HeaderName::try_from(&name)
                .ok()
                .zip(HeaderValue::try_from(value).ok());
            let (name, value) = header.ok_or_else(|| {
                Code::InvalidArgument.because(format!("{name:?} is not a valid header."))
            })?;
            headers.insert(name, value);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The GetObject example of S3's SigV4 reference, signed at 2013-05-24T00:00:00Z.
    fn verify_example(seconds_later: u64, edit: impl FnOnce(&mut Parts)) -> Result<(), Code> {
        let spec = serde_json::from_str(r#"{"name": "example"}"#).unwrap();
        let client = Client::new(spec, "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY");
        let authorization = "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request,\
            SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,\
            Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41";
        let request = http::Request::get("/test.txt")
            .header("host", "examplebucket.s3.amazonaws.com")
            .header("range", "bytes=0-9")
            .header(CONTENT_SHA256, hex::encode(Sha256::digest([])))
            .header(AMZ_DATE, "20130524T000000Z")
            .header("authorization", authorization);
        let (mut head, ()) = request.body(()).unwrap().into_parts();
        edit(&mut head);
        let mut target = Target::parse(head.uri.path(), head.uri.query()).unwrap();
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_369_353_600 + seconds_later);
        let clients = HashMap::from([("AKIAIOSFODNN7EXAMPLE".to_owned(), client)]);
        verify(&clients, &mut head, &mut target, now)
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
        let add =
            |name: &'static str| verify_example(0, |head| _ = head.headers.append(name, 1.into()));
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
