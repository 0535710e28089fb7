//! What a request addresses: bucket, key and query, decoded once.
//!
//! Invariant: grants are checked on these values, and the origin gets these values encoded again.
//! No other reading of the client's URL reaches it. Keys are never normalised.

use std::{borrow::Cow, fmt};

use datacache_crds::Location;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{Code, S3Error};

pub const MAX_KEY_BYTES: usize = 1024;
const MAX_PARAMETERS: usize = 100;
const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

/// The service, a bucket or an object, with the parameters of the request's query.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Target {
    /// This is `bucket/key`, where either may be empty.
    path: String,
    bucket_bytes: usize,
    pub query: Vec<(String, String)>,
}

pub fn encode_path(text: &str) -> Cow<'_, str> {
    utf8_percent_encode(text, IN_PATH).into()
}

pub fn encode_query(text: &str) -> Cow<'_, str> {
    utf8_percent_encode(text, IN_QUERY).into()
}

pub fn decode_path(text: &str) -> Result<Cow<'_, str>, S3Error> {
    percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| Code::InvalidURI.because("The URL is not UTF-8."))
}

pub fn decode_query(text: &str) -> Result<String, S3Error> {
    decode_path(&text.replace('+', " ")).map(Cow::into_owned)
}

impl Target {
    pub fn new(bucket: &str, key: &str) -> Self {
        Self {
            path: [bucket, "/", key].concat(),
            bucket_bytes: bucket.len(),
            query: Vec::new(),
        }
    }

    /// Reads a path-style URL.
    pub fn parse(path: &str, query: Option<&str>) -> Result<Self, S3Error> {
        Self::of_path(&decode_path(path)?, query)
    }

    /// Reads a URL whose host names `bucket`, so that all of its path is the key.
    pub fn parse_in(bucket: &str, path: &str, query: Option<&str>) -> Result<Self, S3Error> {
        let key = decode_path(path.strip_prefix('/').unwrap_or(path))?;
        Self::checked(bucket, &key, query)
    }

    /// Reads `x-amz-copy-source`. Unlike a URL's path, it may have a plus for a space.
    pub fn parse_copy_source(header: &str) -> Result<Self, S3Error> {
        let (path, query) = header.split_once('?').unwrap_or((header, ""));
        Self::of_path(&decode_query(path)?, Some(query))
    }

    /// `path` has been decoded.
    fn of_path(path: &str, query: Option<&str>) -> Result<Self, S3Error> {
        let path = path.strip_prefix('/').unwrap_or(path);
        if path.is_empty() {
            return Self::new("", "").with_query(query);
        }
        let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
        Self::checked(bucket, key, query)
    }

    fn checked(bucket: &str, key: &str, query: Option<&str>) -> Result<Self, S3Error> {
        if !Location::is_bucket_name(bucket) {
            let message = format!(
                "{bucket:?} is not a bucket name. If the host names the bucket, add the rest of \
                 the host to the DataCache's spec.domains, or set the client to path style."
            );
            return Err(Code::InvalidBucketName.because(message));
        }
        if key.len() > MAX_KEY_BYTES {
            let message = format!("A key may have {MAX_KEY_BYTES} bytes at most.");
            return Err(Code::KeyTooLongError.because(message));
        }
        Self::new(bucket, key).with_query(query)
    }

    fn with_query(mut self, query: Option<&str>) -> Result<Self, S3Error> {
        for pair in query
            .unwrap_or_default()
            .split('&')
            .filter(|pair| !pair.is_empty())
        {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = decode_query(name)?;
            if self.parameter(&name).is_some() || self.query.len() == MAX_PARAMETERS {
                let message = format!(
                    "The query repeats {name:?}, or has more than {MAX_PARAMETERS} parameters."
                );
                return Err(Code::InvalidArgument.because(message));
            }
            self.query.push((name, decode_query(value)?));
        }
        Ok(self)
    }

    /// Returns the object that has this [`name`](Self::name), if it is one.
    pub fn named(name: &str) -> Option<Self> {
        let (first, key) = name.split_once('/')?;
        let (bucket, version) = match first.split_once('?') {
            Some((bucket, version)) => (bucket, Some(decode_query(version).ok()?)),
            None => (first, None),
        };
        if key.is_empty() || !Location::is_bucket_name(bucket) {
            return None;
        }
        Some(Self::new(bucket, key).with_version(version.as_deref()))
    }

    /// Returns the bucket of the object that has this [`name`](Self::name).
    pub fn bucket_of(name: &str) -> &str {
        name.split(['/', '?']).next().unwrap_or_default()
    }

    /// Returns the same key and query in another bucket.
    pub fn in_bucket(&self, bucket: &str) -> Self {
        Self {
            query: self.query.clone(),
            ..Self::new(bucket, self.key())
        }
    }

    pub fn bucket(&self) -> &str {
        &self.path[..self.bucket_bytes]
    }

    pub fn key(&self) -> &str {
        &self.path[self.bucket_bytes + 1..]
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        let (_, value) = self.query.iter().find(|(known, _)| known == name)?;
        Some(value)
    }

    pub fn with_parameter(mut self, name: &str, value: &str) -> Self {
        self.query.push((name.into(), value.into()));
        self
    }

    pub fn with_version(self, version: Option<&str>) -> Self {
        match version {
            Some(version) => self.with_parameter("versionId", version),
            None => self,
        }
    }

    /// Returns the same object and version, with no other parameters.
    pub fn object(&self) -> Self {
        Self::new(self.bucket(), self.key()).with_version(self.parameter("versionId"))
    }

    /// Returns the start of the keys that a listing of this bucket asks for.
    pub fn listed_prefix(&self) -> Self {
        Self::new(self.bucket(), self.parameter("prefix").unwrap_or_default())
    }

    /// Returns `bucket/key`, which is the cache's name for whichever version is current.
    pub fn current_name(&self) -> &str {
        &self.path
    }

    /// Returns the cache's name for the version that is addressed. No bucket holds a `?`, so no two
    /// objects share a name.
    pub fn name(&self) -> Cow<'_, str> {
        match self.parameter("versionId") {
            None => Cow::Borrowed(&self.path),
            Some(version) => {
                format!("{}?{}/{}", self.bucket(), encode_query(version), self.key()).into()
            }
        }
    }

    /// Returns the encoded path and query of a path-style URL.
    pub fn encode(&self) -> String {
        self.encode_with_path(if self.key().is_empty() {
            self.bucket()
        } else {
            &self.path
        })
    }

    /// Returns the encoded path and query of a URL whose host names the bucket.
    pub fn encode_without_bucket(&self) -> String {
        self.encode_with_path(self.key())
    }

    fn encode_with_path(&self, path: &str) -> String {
        let mut url = format!("/{}", encode_path(path));
        for (index, (name, value)) in self.query.iter().enumerate() {
            url.push(if index == 0 { '?' } else { '&' });
            url.extend([&encode_query(name), "=", &encode_query(value)]);
        }
        url
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = if self.bucket().is_empty() {
            ""
        } else {
            &self.path
        };
        write!(f, "s3://{path}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_keys_survive_encoding_unchanged() {
        for key in [
            "a b",
            "a+b",
            "%3A",
            "k=v/(1)",
            "a?b#c",
            "a//b",
            "a/../b",
            "/lead",
            "数据/é",
            "dir/",
        ] {
            let target = Target::new("lake", key).with_version(Some("a+b c&d"));
            let url = target.encode();
            let (path, query) = url.split_once('?').unwrap();
            assert_eq!(Target::parse(path, Some(query)).unwrap(), target);
            let url = target.encode_without_bucket();
            let (path, query) = url.split_once('?').unwrap();
            assert_eq!(Target::parse_in("lake", path, Some(query)).unwrap(), target);
            assert_eq!(Target::parse_copy_source(&target.encode()).unwrap(), target);
        }
    }

    #[test]
    fn an_ambiguous_url_is_refused() {
        let code = |path, query| Target::parse(path, query).unwrap_err().code;
        assert_eq!(
            code("/lake", Some("prefix=a/&%70refix=b/")),
            Code::InvalidArgument
        );
        assert_eq!(code("/lake/%ff", None), Code::InvalidURI);
        assert_eq!(code("//lake/a", None), Code::InvalidBucketName);
        assert_eq!(code("/../a", None), Code::InvalidBucketName);
    }
}
