//! Decides whether a client's grants allow a request.

use datacache_crds::{Client, Location};
use http::{HeaderMap, HeaderValue};

use super::operation::Operation::{self, *};
use crate::{
    error::{Code, S3Error},
    target::Target,
};

const COPY_SOURCE: &str = "x-amz-copy-source";

fn require(
    holds: bool,
    client: &Client,
    verb: &str,
    what: impl std::fmt::Display,
) -> Result<(), S3Error> {
    if holds {
        Ok(())
    } else {
        Err(Code::AccessDenied.because(format!("Client {} may not {verb} {what}", client.name)))
    }
}

fn covered(locations: &[Location], bucket: &str, key: &str) -> bool {
    locations
        .iter()
        .any(|location| location.covers(bucket, key))
}

pub fn check_write(client: &Client, target: &Target) -> Result<(), S3Error> {
    require(
        covered(&client.write, target.bucket(), target.key()),
        client,
        "write",
        target,
    )
}

fn check_read(client: &Client, target: &Target) -> Result<(), S3Error> {
    require(
        covered(&client.read, target.bucket(), target.key()),
        client,
        "read",
        target,
    )
}

/// Checks all but the keys in a DeleteObjects body. A copy's source is written back as it was understood, so that the
/// origin cannot read it another way.
pub fn check(
    client: &Client,
    operation: Operation,
    target: &Target,
    headers: &mut HeaderMap,
) -> Result<(), S3Error> {
    let bucket = target.bucket();
    let grants = || client.read.iter().chain(&client.write);
    let listed = || Target::new(bucket, target.parameter("prefix").unwrap_or_default());
    let manage = || {
        require(
            client.manage_buckets,
            client,
            "manage",
            format_args!("{target}: that needs manageBuckets"),
        )
    };
    match operation {
        ReadObject => {
            return check_read(client, target).map_err(|denied| {
                // Engines ask whether their directory is a file before they list it, and give up on a 403. The answer
                // comes from the grant alone, so it tells nothing of the origin.
                let is_own_directory = client
                    .read
                    .iter()
                    .any(|location| location.lies_under(bucket, target.key()));
                if is_own_directory {
                    Code::NoSuchKey.because(format!("{target} is a directory."))
                } else {
                    denied
                }
            });
        }
        InspectObject => check_read(client, target)?,
        PutObject | DeleteObject | ChangeObject | UploadPart | StageUpload => {
            check_write(client, target)?
        }
        ManageObject | ManageBucket => manage().and_then(|()| check_write(client, target))?,
        ListObjects | ListVersions => check_read(client, &listed())?,
        ListUploads => check_write(client, &listed())?,
        DeleteObjects => require(
            client.write.iter().any(|grant| grant.touches(bucket)),
            client,
            "write",
            target,
        )?,
        InspectBucket => require(
            grants().any(|grant| grant.touches(bucket)),
            client,
            "use",
            target,
        )?,
        ListBuckets => require(
            client.read.iter().any(Location::is_everything),
            client,
            "list",
            target,
        )?,
    }
    if headers
        .iter()
        .any(|(name, value)| needs_manager(name.as_str(), value))
    {
        manage()?;
    }
    if let Some(source) = headers.get(COPY_SOURCE) {
        let source = parse_copy_source(source)?;
        check_read(client, &source)?;
        let encoded =
            HeaderValue::try_from(&source.encode(true)[1..]).expect("it is percent-encoded");
        headers.insert(COPY_SOURCE, encoded);
    }
    Ok(())
}

/// Whether a header gives others access, sets or lifts a lock, or has the origin write to other keys.
fn needs_manager(name: &str, value: &HeaderValue) -> bool {
    match name {
        "x-amz-acl" => value != "private" && value != "bucket-owner-full-control",
        "x-amz-bypass-governance-retention" | "x-amz-meta-snowball-auto-extract" => {
            value != "false"
        }
        _ => name.starts_with("x-amz-grant-") || name.starts_with("x-amz-object-lock-"),
    }
}

fn parse_copy_source(header: &HeaderValue) -> Result<Target, S3Error> {
    let invalid = || {
        Code::InvalidArgument
            .because("x-amz-copy-source must be BUCKET/KEY, URL-encoded, with at most a versionId.")
    };
    let text = str::from_utf8(header.as_bytes()).map_err(|_| invalid())?;
    let (path, query) = text.split_once('?').unwrap_or((text, ""));
    let source = Target::parse(path, Some(query))?;
    if source.key().is_empty() || source != source.object() {
        Err(invalid())
    } else {
        Ok(source)
    }
}
