//! Reads S3's XML at a bounded cost.

use roxmltree::{Document, Node, ParsingOptions};

/// The parser's cost grows with the square of the attributes, of which these documents need one.
const MAX_ATTRIBUTES: usize = 4096;
const MAX_ERROR_NODES: u32 = 1000;

/// Returns `None` unless `xml` is well-formed UTF-8 with at most `nodes_limit` nodes.
pub fn parse(xml: &[u8], nodes_limit: u32) -> Option<Document<'_>> {
    let opens_a_value = |rest: &&[u8]| matches!(rest.trim_ascii_start(), [b'"' | b'\'', ..]);
    let attributes = xml.split(|&byte| byte == b'=').filter(opens_a_value);
    if attributes.count() > MAX_ATTRIBUTES {
        return None;
    }
    let options = ParsingOptions {
        nodes_limit,
        ..Default::default()
    };
    Document::parse_with_options(str::from_utf8(xml).ok()?, options).ok()
}

/// Returns the elements directly below `parent` that have this name, in any namespace.
pub fn children<'a>(
    parent: Node<'a, 'a>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'a>> {
    parent
        .children()
        .filter(move |child| child.tag_name().name() == name)
}

/// Returns the text of the first child that has this name.
pub fn text_of<'a>(parent: Node<'a, 'a>, name: &'static str) -> Option<&'a str> {
    children(parent, name).next()?.text()
}

/// The body of one of S3's error responses. A field that it lacks is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ErrorDocument {
    pub code: String,
    pub message: String,
}

impl ErrorDocument {
    /// Returns `None` unless the root element is `Error`.
    pub fn parse(xml: &[u8]) -> Option<Self> {
        // S3 keeps a slow request alive with blanks, which may come before the declaration.
        let document = parse(xml.trim_ascii_start(), MAX_ERROR_NODES)?;
        let root = document.root_element();
        if root.tag_name().name() != "Error" {
            return None;
        }
        let text = |name| text_of(root, name).unwrap_or_default().trim().to_owned();
        Some(Self {
            code: text("Code"),
            message: text("Message"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn code(xml: &str) -> Option<String> {
        ErrorDocument::parse(xml.as_bytes()).map(|error| error.code)
    }

    #[test]
    fn an_error_is_read_however_it_is_spelled() {
        for xml in [
            "<Error><Code>NoSuchKey</Code></Error>",
            "  \n<?xml version=\"1.0\"?>\n<Error>\n <Code>\n  NoSuchKey\n </Code>\n</Error>",
            "<s:Error xmlns:s=\"urn:s3\"><s:Code><![CDATA[NoSuchKey]]></s:Code></s:Error>",
        ] {
            assert_eq!(code(xml).as_deref(), Some("NoSuchKey"), "{xml}");
        }
    }

    #[test]
    fn a_code_that_is_only_quoted_is_not_the_errors_own() {
        let quoted = "<Error><Key><![CDATA[<Code>ExpiredToken</Code>]]></Key>\
                      <Code>NoSuchKey</Code></Error>";
        assert_eq!(code(quoted).as_deref(), Some("NoSuchKey"));
        assert_eq!(code("<html><Code>ExpiredToken</Code></html>"), None);
        assert_eq!(code("<Error><Code>ExpiredToken</Code>"), None);
    }
}
