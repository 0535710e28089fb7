//! The XML that the gateway reads: the keys of a DeleteObjects, and the end of a multipart upload.

use datacache_tables::xml::{children, parse, text_of};
use roxmltree::Node;

use crate::{
    error::{Code, S3Error},
    target::{MAX_KEY_BYTES, Target},
};

const MAX_DELETED_KEYS: usize = 1000;

/// The number and ETag of each part that a CompleteMultipartUpload lists. As with deletions, anything that the origin
/// might read differently is `None`.
pub fn parse_parts(xml: &[u8]) -> Option<Vec<(u32, String)>> {
    let document = parse(xml, 200_000)?;
    let part = |node: Node| {
        let only = |name| {
            text_of(node, name).filter(|_| {
                children(node, name)
                    .flat_map(|field| field.descendants())
                    .count()
                    == 2
            })
        };
        Some((only("PartNumber")?.parse().ok()?, only("ETag")?.to_owned()))
            .filter(|_| node.tag_name().name() == "Part")
    };
    document
        .root_element()
        .children()
        .filter(Node::is_element)
        .map(part)
        .collect()
}

/// The ETag in the answer to a CompleteMultipartUpload.
pub fn parse_completion(xml: &[u8]) -> Option<String> {
    let document = parse(xml, 100)?;
    let root = Some(document.root_element())
        .filter(|root| root.tag_name().name() == "CompleteMultipartUploadResult")?;
    text_of(root, "ETag").map(str::to_owned)
}

/// The objects that a DeleteObjects names. The origin parses the same bytes, so anything that two parsers could read
/// differently is refused: unknown elements, repeated ones, and comments that split a key.
pub fn parse_deletions(bucket: &str, xml: &[u8]) -> Result<Vec<Target>, S3Error> {
    let only = |node: Node, names: &[&str]| {
        node.children()
            .all(|child| child.is_text() || names.contains(&child.tag_name().name()))
    };
    let object = |node: Node| {
        let plain = only(
            node,
            &["Key", "VersionId", "ETag", "LastModifiedTime", "Size"],
        ) && node.children().all(|field| {
            only(field, &[]) && field.text().is_none_or(|text| text.len() <= MAX_KEY_BYTES)
        }) && children(node, "Key").count() == 1
            && children(node, "VersionId").count() <= 1;
        Some(
            Target::new(bucket, text_of(node, "Key").filter(|_| plain)?)
                .with_version(text_of(node, "VersionId")),
        )
    };
    let objects = parse(xml, 30_000).and_then(|document| {
        let root = document.root_element();
        let plain = root.tag_name().name() == "Delete"
            && only(root, &["Object", "Quiet"])
            && children(root, "Quiet").all(|quiet| only(quiet, &[]));
        children(root, "Object")
            .map(object)
            .collect::<Option<Vec<_>>>()
            .filter(|_| plain)
    });
    let malformed = format!(
        "The body must be a Delete of at most {MAX_DELETED_KEYS} Objects, each with one Key of at most {MAX_KEY_BYTES} bytes."
    );
    objects
        .filter(|objects| objects.len() <= MAX_DELETED_KEYS)
        .ok_or_else(|| Code::MalformedXML.because(malformed))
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
