//! Places in S3: every bucket, one bucket, or a directory in one.
//!
//! Invariant: a prefix is empty or ends with a slash, so `s3://lake/a` never covers `s3://lake/ab`.

use std::{borrow::Cow, fmt, str::FromStr};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::yaml;

const SCHEMES: [&str; 3] = ["s3://", "s3a://", "s3n://"];
/// No bucket can have this name.
const NO_BUCKET: &str = "?";
const ALLOWED: &str =
    "s3://BUCKET/, s3://BUCKET/PREFIX/ or s3:// for every bucket, without wildcards";

/// A place in S3: every bucket, one bucket, or a directory in one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    /// The name is empty in the location that stands for every bucket.
    bucket: String,
    prefix: String,
}

impl Location {
    /// Returns the location of a table whose catalog has not said where it is. Nothing lies in it.
    pub fn unknown() -> Self {
        Self {
            bucket: NO_BUCKET.into(),
            prefix: String::new(),
        }
    }

    pub fn is_unknown(&self) -> bool {
        self.bucket == NO_BUCKET
    }

    /// Returns the directory of this key, which may lack its last slash.
    pub fn of_directory(bucket: &str, key: &str) -> Option<Self> {
        let slash = if key.is_empty() || key.ends_with('/') {
            ""
        } else {
            "/"
        };
        Self::is_bucket_name(bucket).then(|| Self {
            bucket: bucket.into(),
            prefix: format!("{key}{slash}"),
        })
    }

    /// Whether `key`, or everything that starts with it, lies in this location. Some origins
    /// resolve `..` and take a backslash for a slash, so a key that would then lead out of the
    /// location does not lie in it.
    pub fn covers(&self, bucket: &str, key: &str) -> bool {
        if self.is_everything() {
            return true;
        }
        if self.bucket != bucket {
            return false;
        }
        let Some(rest) = key.strip_prefix(&self.prefix) else {
            return false;
        };
        if !rest.contains("..") {
            return true;
        }
        !climbs_out(rest, &['/']) && !climbs_out(rest, &['/', '\\'])
    }

    /// Whether `key` starts with this location's prefix. Unlike `covers`, it is not fit to decide
    /// access.
    pub fn holds(&self, bucket: &str, key: &str) -> bool {
        self.is_everything() || self.bucket == bucket && key.starts_with(&self.prefix)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.holds(&other.bucket, &other.prefix) || other.holds(&self.bucket, &self.prefix)
    }

    pub fn bucket(&self) -> &str {
        &self.bucket
    }

    /// Returns the directory, which is empty or ends with a slash.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    /// Whether `key` is the name of this location's directory, or of one above it, without the last
    /// slash.
    pub fn lies_under(&self, bucket: &str, key: &str) -> bool {
        self.bucket == bucket
            && self
                .prefix
                .strip_prefix(key)
                .is_some_and(|rest| rest.starts_with('/'))
    }

    /// Whether any part of `bucket` lies in this location.
    pub fn touches(&self, bucket: &str) -> bool {
        self.is_everything() || self.bucket == bucket
    }

    pub fn is_everything(&self) -> bool {
        self.bucket.is_empty()
    }

    /// Splits an S3 URL into its bucket and all that follows the bucket's slash.
    pub fn split(url: &str) -> Option<(&str, &str)> {
        let rest = SCHEMES.iter().find_map(|scheme| url.strip_prefix(scheme))?;
        let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
        Self::is_bucket_name(bucket).then_some((bucket, key))
    }

    /// Whether `name` can be a bucket. This is wider than AWS's rule for new buckets, as old ones
    /// and other stores are.
    pub fn is_bucket_name(name: &str) -> bool {
        name.len() <= 255
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b))
    }
}

/// Returns whether a relative path has a `..` that leads above the directory where it starts.
fn climbs_out(path: &str, separators: &[char]) -> bool {
    let mut depth = 0usize;
    for segment in path.split(separators) {
        match segment {
            ".." if depth == 0 => return true,
            ".." => depth -= 1,
            "" | "." => {}
            _ => depth += 1,
        }
    }
    false
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("{text:?} is not valid: must be {ALLOWED}");
        let parts = if SCHEMES.contains(&text) {
            Some(("", ""))
        } else {
            Self::split(text)
        };
        let (bucket, prefix) = parts
            .filter(|(_, prefix)| !prefix.contains('*'))
            .ok_or_else(invalid)?;
        Ok(Self::of_directory(bucket, prefix).unwrap_or(Self {
            bucket: String::new(),
            prefix: String::new(),
        }))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_everything() {
            f.write_str("s3://")
        } else {
            write!(f, "s3://{}/{}", self.bucket, self.prefix)
        }
    }
}

impl Serialize for Location {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Location {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        yaml::parse_scalar(deserializer, ALLOWED)
    }
}

impl JsonSchema for Location {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Location".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "string",
            "maxLength": 1024,
            "x-kubernetes-validations": [{
                // A pattern that checked the bucket's name too would exceed the API server's budget
                // for rules.
                "rule": "self.matches('^s3[an]?://[^*]*$')",
                "message": format!("must be {ALLOWED}"),
            }],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn location(text: &str) -> Location {
        text.parse().unwrap()
    }

    #[test]
    fn spellings_of_one_place_are_equal() {
        for text in ["s3://lake/a", "s3a://lake/a/", "s3n://lake/a"] {
            assert_eq!(location(text).to_string(), "s3://lake/a/");
        }
        assert_eq!(location("s3://lake"), location("s3://lake/"));
    }

    #[test]
    fn a_location_ends_at_a_slash() {
        let a = location("s3://lake/a");
        assert!(a.covers("lake", "a/x") && a.covers("lake", "a/"));
        assert!(!a.covers("lake", "ab/x") && !a.covers("lake", "a") && !a.covers("lake2", "a/x"));
        assert!(location("s3://").covers("any", ""));
    }

    #[test]
    fn dots_do_not_lead_out_of_a_location() {
        let a = location("s3://lake/a/");
        for key in [
            "a/../b",
            "a/x/../../b",
            "a//../b",
            "a/./..",
            "a/..\\b",
            "a/x\\y/../../b",
        ] {
            assert!(!a.covers("lake", key), "{key}");
        }
        assert!(
            ["a/x/../y", "a/..x", "a/x..", "a//x"]
                .iter()
                .all(|key| a.covers("lake", key))
        );
    }

    #[test]
    fn a_bad_location_is_refused() {
        for text in [
            "",
            "lake/a",
            "gs://lake/",
            "s3:///a",
            "s3://la ke/",
            "s3://*",
            "s3://lake/*",
            "s3://../",
        ] {
            assert!(
                text.parse::<Location>()
                    .unwrap_err()
                    .contains("s3://BUCKET/"),
                "{text}"
            );
        }
    }
}
