//! Reads the XML of one page of ListObjects.

use std::{
    collections::{HashMap, HashSet},
    time::SystemTime,
};

use datacache_common::xml::{self, children, text_of};
use percent_encoding::percent_decode_str;
use sha2::{Digest, Sha256};

const MAX_XML_NODES: u32 = 200_000;

/// A listing's first request may carry this header, with the [`ListingDigest`] of an earlier one.
/// The agent then answers 304 if the pages that it holds are still those, and otherwise 412.
pub const KNOWN_LISTING_HEADER: &str = "x-datacache-known-listing";

/// Stands for all the pages of one listing, byte for byte.
#[derive(Clone, Default)]
pub struct ListingDigest(Sha256);

impl ListingDigest {
    pub fn of_page(xml: &[u8]) -> [u8; 32] {
        Sha256::digest(xml).into()
    }

    pub fn add(&mut self, page: [u8; 32]) {
        self.0.update(page);
    }

    pub fn finish(self) -> String {
        hex::encode(self.0.finalize())
    }
}

/// One page of a listing.
#[derive(Debug, Default)]
pub struct Listing {
    pub objects: HashMap<String, Listed>,
    pub directories: HashSet<String>,
    pub truncated: bool,
    pub next_token: Option<String>,
}

/// What a listing says about one object.
#[derive(Debug)]
pub struct Listed {
    pub etag: String,
    pub size: u64,
    pub modified: Option<SystemTime>,
}

impl Listing {
    /// Parses a page of ListObjects or ListObjectsV2, or returns `None` if `xml` is not one.
    pub fn parse(xml: &[u8]) -> Option<Self> {
        let document = xml::parse(xml, MAX_XML_NODES)?;
        let root = document.root_element();
        if root.tag_name().name() != "ListBucketResult" {
            return None;
        }
        let is_encoded = text_of(root, "EncodingType") == Some("url");
        let decode = |text: &str| {
            if is_encoded {
                url_decode(text)
            } else {
                Some(text.to_owned())
            }
        };
        let object = |node| {
            let modified =
                text_of(node, "LastModified").and_then(|time| time.parse::<jiff::Timestamp>().ok());
            let listed = Listed {
                etag: text_of(node, "ETag").unwrap_or_default().to_owned(),
                size: text_of(node, "Size")?.parse().ok()?,
                modified: modified.map(SystemTime::from),
            };
            let key = decode(text_of(node, "Key")?)?;
            Some((key, listed))
        };
        Some(Self {
            objects: children(root, "Contents")
                .map(object)
                .collect::<Option<_>>()?,
            directories: children(root, "CommonPrefixes")
                .map(|node| decode(text_of(node, "Prefix")?))
                .collect::<Option<_>>()?,
            truncated: text_of(root, "IsTruncated") == Some("true"),
            next_token: text_of(root, "NextContinuationToken").map(str::to_owned),
        })
    }
}

/// Decodes a name that S3 has encoded as a form is, with a plus for each space.
fn url_decode(text: &str) -> Option<String> {
    let spaced = text.replace('+', " ");
    let decoded = percent_decode_str(&spaced).decode_utf8().ok()?;
    Some(decoded.into_owned())
}
