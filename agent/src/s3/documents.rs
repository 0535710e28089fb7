//! The XML of writes that the agent has to understand: the keys of a DeleteObjects, and the end of
//! a multipart upload.
//!
//! The origin parses the same bytes. So anything that two parsers could read differently is
//! refused: unknown elements, repeated ones, and comments that split a text.

use datacache_common::xml::{children, parse, text_of};
use roxmltree::Node;

use super::{Code, S3Error, Target, target::MAX_KEY_BYTES};

const MAX_DELETED_KEYS: usize = 1000;
const MAX_RESULT_BYTES: usize = 64 << 10;

/// One part that a CompleteMultipartUpload lists.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListedPart {
    pub number: u32,
    pub etag: String,
}

/// Reads the body of a CompleteMultipartUpload.
pub fn parse_parts(xml: &[u8]) -> Option<Vec<ListedPart>> {
    let document = parse(xml, 200_000)?;
    let parts = document.root_element().children().filter(Node::is_element);
    parts.map(parse_part).collect()
}

fn parse_part(node: Node) -> Option<ListedPart> {
    if node.tag_name().name() != "Part" {
        return None;
    }
    // A field must stand once and hold nothing but its text, which makes two nodes.
    let field = |name| {
        let nodes = children(node, name)
            .flat_map(|field| field.descendants())
            .count();
        text_of(node, name).filter(|_| nodes == 2)
    };
    Some(ListedPart {
        number: field("PartNumber")?.parse().ok()?,
        etag: field("ETag")?.to_owned(),
    })
}

/// Returns the ETag in the answer to a CompleteMultipartUpload or a copy, unless that is an error
/// after all.
pub fn parse_completion(xml: &[u8]) -> Option<String> {
    let document = parse(xml, 100)?;
    let root = document.root_element();
    let kinds = ["CompleteMultipartUploadResult", "CopyObjectResult"];
    if !kinds.contains(&root.tag_name().name()) {
        return None;
    }
    text_of(root, "ETag").map(str::to_owned)
}

/// Gathers such an answer as it passes.
#[derive(Default)]
pub struct WriteResult(Vec<u8>);

impl WriteResult {
    pub fn see(&mut self, piece: &[u8]) {
        // S3 sends blanks for as long as it works.
        let piece = if self.0.is_empty() {
            piece.trim_ascii_start()
        } else {
            piece
        };
        let room = MAX_RESULT_BYTES - self.0.len();
        self.0.extend(piece.iter().take(room));
    }

    pub fn etag(&self) -> Option<String> {
        parse_completion(&self.0)
    }
}

/// What a DeleteObjects asks for beside its objects.
pub struct DeletionOptions {
    pub is_quiet: bool,
    /// Whether some object is to be deleted only if it has a given ETag, time or size.
    pub has_conditions: bool,
}

pub fn parse_deletion_options(xml: &[u8]) -> Option<DeletionOptions> {
    let document = parse(xml, 30_000)?;
    let root = document.root_element();
    let is_condition =
        |node: Node| matches!(node.tag_name().name(), "ETag" | "LastModifiedTime" | "Size");
    Some(DeletionOptions {
        is_quiet: text_of(root, "Quiet").is_some_and(|quiet| quiet.trim() == "true"),
        has_conditions: root.descendants().any(is_condition),
    })
}

/// Returns the objects that a DeleteObjects names.
pub fn parse_deletions(bucket: &str, xml: &[u8]) -> Result<Vec<Target>, S3Error> {
    deleted_objects(bucket, xml)
        .filter(|objects| objects.len() <= MAX_DELETED_KEYS)
        .ok_or_else(|| {
            Code::MalformedXML.because(format!(
                "The body must be a Delete of at most {MAX_DELETED_KEYS} Objects, \
             each with one Key of at most {MAX_KEY_BYTES} bytes."
            ))
        })
}

fn deleted_objects(bucket: &str, xml: &[u8]) -> Option<Vec<Target>> {
    let document = parse(xml, 30_000)?;
    let root = document.root_element();
    let is_plain = root.tag_name().name() == "Delete"
        && holds_only(root, &["Object", "Quiet"])
        && children(root, "Quiet").all(|quiet| holds_only(quiet, &[]));
    if !is_plain {
        return None;
    }
    children(root, "Object")
        .map(|node| deleted_object(bucket, node))
        .collect()
}

fn deleted_object(bucket: &str, node: Node) -> Option<Target> {
    let is_short_text = |field: Node| {
        holds_only(field, &[]) && field.text().is_none_or(|text| text.len() <= MAX_KEY_BYTES)
    };
    let is_plain = holds_only(
        node,
        &["Key", "VersionId", "ETag", "LastModifiedTime", "Size"],
    ) && node.children().all(is_short_text)
        && children(node, "Key").count() == 1
        && children(node, "VersionId").count() <= 1;
    if !is_plain {
        return None;
    }
    Some(Target::new(bucket, text_of(node, "Key")?).with_version(text_of(node, "VersionId")))
}

/// Whether `node` holds nothing but text and elements with these names.
fn holds_only(node: Node, names: &[&str]) -> bool {
    node.children()
        .all(|child| child.is_text() || names.contains(&child.tag_name().name()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deletion_that_could_be_read_two_ways_is_refused() {
        let keys = |object: &str| {
            let objects = parse_deletions(
                "b",
                format!("<Delete><Object>{object}</Object></Delete>").as_bytes(),
            );
            objects.ok().map(|objects| objects[0].key().to_owned())
        };
        assert_eq!(
            keys("<Key>a/&#120;<![CDATA[&y]]></Key>").as_deref(),
            Some("a/x&y")
        );
        for object in [
            "<Key>a/x</Key><Key>b</Key>",
            "<Key>a/<!-- -->../b</Key>",
            "<Key>a/<i/>x</Key>",
            "<key>b</key>",
            "<Key/>",
        ] {
            assert_eq!(keys(object), None, "{object}");
        }
        assert_eq!(keys(&format!("<Key>{}</Key>", "k".repeat(1025))), None);
        let attributes: String = (0..5000)
            .map(|number| format!(" xmlns:n{number} = 'u'"))
            .collect();
        assert_eq!(keys(&format!("<Key{attributes}>a</Key>")), None);
        assert!(parse_deletions("b", b"<!DOCTYPE d [<!ENTITY e 'x'>]><Delete/>").is_err());
    }
}
