//! ListBuckets, where some buckets have origins of their own.

use std::{collections::BTreeMap, time::SystemTime};

use datacache_common::xml::{self, children, text_of};
use http::{HeaderMap, Method};
use http_body_util::{BodyExt, Limited};

use super::buffers::MAX_XML_BYTES;
use crate::{
    body::Reply,
    origin::{OriginError, RawRequest},
    s3::{S3Error, Target, writer::XmlWriter},
    settings::Settings,
};

const MAX_XML_NODES: u32 = 200_000;

/// One page, with the time at which each bucket was made.
#[derive(Default)]
struct Page {
    buckets: BTreeMap<String, SystemTime>,
    token: Option<String>,
}

/// The entries of `spec.origins` join the first page, and hide the default origin's buckets of the
/// same names.
pub async fn list(
    settings: &Settings,
    target: &Target,
    headers: &HeaderMap,
) -> Result<Reply, S3Error> {
    let mut page = Page::default();
    if settings.cache.uses_default_origin() {
        let method = &Method::GET;
        let reply = settings
            .origins
            .default()
            .forward(RawRequest {
                method,
                target,
                headers,
            })
            .await?;
        if !reply.status().is_success() {
            return Ok(reply);
        }
        let xml = Limited::new(reply.into_body(), MAX_XML_BYTES)
            .collect()
            .await;
        page = parse(&xml.map_err(OriginError::broke_off)?.to_bytes())
            .ok_or_else(|| OriginError::broke_off("it is no list of buckets"))?;
    }
    let prefix = target.parameter("prefix").unwrap_or_default();
    for entry in &settings.cache.spec.origins {
        page.buckets.remove(&entry.bucket);
        if target.parameter("continuation-token").is_none() && entry.bucket.starts_with(prefix) {
            page.buckets
                .insert(entry.bucket.clone(), SystemTime::UNIX_EPOCH);
        }
    }
    let mut xml = XmlWriter::new("ListAllMyBucketsResult");
    xml.element("Owner", |xml| {
        xml.text("ID", "datacache").text("DisplayName", "datacache");
    });
    xml.element("Buckets", |xml| {
        for (name, created) in page.buckets {
            xml.element("Bucket", |xml| {
                xml.text("Name", name).time("CreationDate", created);
            });
        }
    });
    xml.optional("ContinuationToken", page.token);
    Ok(xml.into_reply())
}

fn parse(xml: &[u8]) -> Option<Page> {
    let document = xml::parse(xml, MAX_XML_NODES)?;
    let root = document.root_element();
    let mut buckets = BTreeMap::new();
    for bucket in children(children(root, "Buckets").next()?, "Bucket") {
        let created = text_of(bucket, "CreationDate").and_then(|time| time.parse().ok());
        let created: jiff::Timestamp = created.unwrap_or_default();
        buckets.insert(text_of(bucket, "Name")?.into(), created.into());
    }
    let token = text_of(root, "ContinuationToken").map(Into::into);
    Some(Page { buckets, token })
}
