//! Reads S3's XML at a bounded cost.

use roxmltree::{Document, Node, ParsingOptions};

/// The parser's cost grows with the square of the attributes, of which these documents need one.
const MAX_ATTRIBUTES: usize = 4096;

pub fn parse(xml: &[u8], nodes_limit: u32) -> Option<Document<'_>> {
    let opens_a_value = |rest: &&[u8]| matches!(rest.trim_ascii_start(), [b'"' | b'\'', ..]);
    if xml
        .split(|&byte| byte == b'=')
        .filter(opens_a_value)
        .count()
        > MAX_ATTRIBUTES
    {
        return None;
    }
    Document::parse_with_options(
        str::from_utf8(xml).ok()?,
        ParsingOptions {
            nodes_limit,
            ..Default::default()
        },
    )
    .ok()
}

pub fn children<'a>(
    parent: Node<'a, 'a>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'a>> {
    parent
        .children()
        .filter(move |child| child.tag_name().name() == name)
}

pub fn text_of<'a>(parent: Node<'a, 'a>, name: &'static str) -> Option<&'a str> {
    children(parent, name).next()?.text()
}
