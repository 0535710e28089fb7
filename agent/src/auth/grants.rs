//! Decides whether a client's grants allow a request.

use std::fmt::Display;

use datacache_crds::{Client, Location};
use http::{HeaderMap, HeaderValue};

use crate::s3::{
    COPY_SOURCE, Code,
    Operation::{self, *},
    S3Error, Target,
};

/// Checks all but the keys in a DeleteObjects body. A copy's source is written back as it was
/// understood, so that the origin cannot read it another way.
pub fn check(
    client: &Client,
    operation: Operation,
    target: &Target,
    headers: &mut HeaderMap,
) -> Result<(), S3Error> {
    let is_in_bucket = |grant: &Location| grant.touches(target.bucket());
    match operation {
        ReadObject => return check_get(client, target),
        InspectObject => check_read(client, target)?,
        PutObject | DeleteObject | ChangeObject | UploadPart | StageUpload => {
            check_write(client, target)?
        }
        ManageObject | ManageBucket => {
            check_manage(client, target)?;
            check_write(client, target)?;
        }
        ListObjects | ListVersions => check_read(client, &target.listed_prefix())?,
        ListUploads => check_write(client, &target.listed_prefix())?,
        DeleteObjects => require(
            client.write.iter().any(is_in_bucket),
            client,
            "write",
            target,
        )?,
        InspectBucket | CreateSession => {
            require(client.grants().any(is_in_bucket), client, "use", target)?;
        }
        ListBuckets => {
            let reads_everything = client.read.iter().any(Location::is_everything);
            require(reads_everything, client, "list", target)?;
        }
    }
    if headers
        .iter()
        .any(|(name, value)| needs_manager(name.as_str(), value))
    {
        check_manage(client, target)?;
    }
    if let Some(source) = headers.get(COPY_SOURCE) {
        let source = parse_copy_source(source)?;
        check_read(client, &source)?;
        let encoded = HeaderValue::try_from(&source.encode()[1..]).expect("it is percent-encoded");
        headers.insert(COPY_SOURCE, encoded);
    }
    Ok(())
}

pub fn check_write(client: &Client, target: &Target) -> Result<(), S3Error> {
    require(covers(&client.write, target), client, "write", target)
}

fn check_read(client: &Client, target: &Target) -> Result<(), S3Error> {
    require(covers(&client.read, target), client, "read", target)
}

/// Engines ask whether their directory is a file before they list it, and give up on a 403. So a
/// directory above a grant gets a 404. That comes from the grant alone, and tells nothing of the
/// origin.
fn check_get(client: &Client, target: &Target) -> Result<(), S3Error> {
    let Err(denied) = check_read(client, target) else {
        return Ok(());
    };
    let lies_under_target = |grant: &Location| grant.lies_under(target.bucket(), target.key());
    if client.read.iter().any(lies_under_target) {
        return Err(Code::NoSuchKey.because(format!("{target} is a directory.")));
    }
    Err(denied)
}

fn check_manage(client: &Client, target: &Target) -> Result<(), S3Error> {
    let what = format_args!("{target}: that needs manageBuckets");
    require(client.manage_buckets, client, "manage", what)
}

fn covers(grants: &[Location], target: &Target) -> bool {
    grants
        .iter()
        .any(|grant| grant.covers(target.bucket(), target.key()))
}

fn require(
    is_granted: bool,
    client: &Client,
    verb: &str,
    what: impl Display,
) -> Result<(), S3Error> {
    if is_granted {
        return Ok(());
    }
    Err(Code::AccessDenied.because(format!("Client {} may not {verb} {what}", client.name)))
}

/// Whether a header gives others access, sets or lifts a lock, or has the origin write to other
/// keys.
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
    let source = Target::parse_copy_source(text)?;
    if source.key().is_empty() || source != source.object() {
        return Err(invalid());
    }
    Ok(source)
}
