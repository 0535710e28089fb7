//! Azure's words for an object's headers, its conditions and a listing's entries.

use datacache_common::xml::{children, text_of};
use http::{HeaderMap, HeaderName};
use roxmltree::{Document, Node};

use crate::{
    origin::store::{
        Condition, Entry, METADATA, Next, StoreError, StoreResult, Stored, etag_of, version_in,
    },
    s3::target::decode_path,
};

const OWN_METADATA: &str = "x-ms-meta-";
/// Hadoop's drivers, and accounts with a hierarchical namespace, mark a directory with this entry.
const IS_FOLDER: &str = "hdi_isfolder";

/// Returns the ETag that clients get for Azure's, which may lack its quotes.
pub fn client_etag(own: &str) -> Option<String> {
    let etag = etag_of(own.trim_matches('"'));
    version_in(&etag).is_some().then_some(etag)
}

pub fn own_etag(etag: &str) -> StoreResult<String> {
    let version = version_in(etag).filter(|version| version.starts_with("0x"));
    Ok(format!(
        "\"{}\"",
        version.ok_or_else(StoreError::precondition_failed)?
    ))
}

/// Returns the header that states a condition.
pub fn condition(condition: &Condition) -> StoreResult<Option<(&'static str, String)>> {
    Ok(match condition {
        Condition::None => None,
        Condition::Absent => Some(("if-none-match", "*".into())),
        Condition::HasEtag(etag) => Some(("if-match", own_etag(etag)?)),
    })
}

/// A name of metadata must be an identifier of C#, so any other byte is written as `_xHH_`.
pub fn own_headers(attributes: &HeaderMap) -> StoreResult<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (name, value) in attributes {
        // The library's signer panics on any other.
        if value.to_str().is_err() {
            return Err(StoreError::unsupported(format!(
                "Azure takes only ASCII in {name}."
            )));
        }
        let mut own = format!("x-ms-blob-{name}");
        if let Some(entry) = name.as_str().strip_prefix(METADATA) {
            own = OWN_METADATA.into();
            for (at, byte) in entry.bytes().enumerate() {
                let is_plain = byte.is_ascii_alphabetic() && (at > 0 || entry != IS_FOLDER)
                    || byte.is_ascii_digit() && at > 0
                    || byte == b'_' && escaped(&entry[at..]).is_none();
                if is_plain {
                    own.push(byte.into());
                } else {
                    own += &format!("_x{byte:02x}_");
                }
            }
        }
        headers.insert(
            HeaderName::try_from(own).expect("it is an identifier"),
            value.clone(),
        );
    }
    Ok(headers)
}

/// Returns the byte that the start of `text` stands for, if that is `_xHH_`.
fn escaped(text: &str) -> Option<u8> {
    let digits = text.strip_prefix("_x")?.get(..3)?.strip_suffix('_')?;
    u8::from_str_radix(digits, 16).ok()
}

/// Returns S3's name for a header that holds metadata.
pub fn metadata_name(own: &str) -> Option<String> {
    let mut rest = own.strip_prefix(OWN_METADATA)?;
    let mut name = METADATA.to_owned();
    while let Some(first) = rest.bytes().next() {
        let (byte, length) = escaped(rest).map_or((first, 1), |byte| (byte, 5));
        name.push(byte.into());
        rest = &rest[length..];
    }
    Some(name)
}

/// Reads the answer to List Blobs.
pub fn page(document: &Document<'_>) -> Option<(Vec<Entry>, Next)> {
    let root = document.root_element();
    let blobs = children(root, "Blobs").next()?;
    let mut entries = Vec::new();
    for prefix in children(blobs, "BlobPrefix") {
        let name = name_of(prefix)?;
        entries.push(Entry { name, object: None });
    }
    for blob in children(blobs, "Blob") {
        let properties = children(blob, "Properties").next()?;
        let is_folder =
            children(blob, "Metadata").any(|all| text_of(all, IS_FOLDER) == Some("true"));
        if is_folder || text_of(properties, "ResourceType") == Some("directory") {
            continue;
        }
        let stored = Stored {
            etag: client_etag(text_of(properties, "Etag")?)?,
            size: text_of(properties, "Content-Length")?.parse().ok()?,
            modified: httpdate::parse_http_date(text_of(properties, "Last-Modified")?).ok()?,
            attributes: HeaderMap::new(),
        };
        entries.push(Entry {
            name: name_of(blob)?,
            object: Some(stored),
        });
    }
    let marker = text_of(root, "NextMarker");
    Some((
        entries,
        marker.map_or(Next::End, |marker| Next::Cursor(marker.into())),
    ))
}

fn name_of(node: Node<'_, '_>) -> Option<String> {
    let name = children(node, "Name").next()?;
    if name.attribute("Encoded") == Some("true") {
        return Some(decode_path(name.text()?).ok()?.into_owned());
    }
    name.text().map(Into::into)
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;

    use super::*;

    #[test]
    fn any_name_of_metadata_comes_back_as_it_was() {
        for name in [
            "plain_1",
            "with-dash",
            "1st",
            "a.b",
            "_x2d_",
            "a_x",
            IS_FOLDER,
        ] {
            let name = HeaderName::try_from(format!("{METADATA}{name}")).unwrap();
            let given = HeaderMap::from_iter([(name.clone(), HeaderValue::from_static("v"))]);
            let own = own_headers(&given)
                .unwrap()
                .keys()
                .next()
                .unwrap()
                .to_string();
            assert!(!own[OWN_METADATA.len()..].contains(['-', '.']), "{own}");
            assert_eq!(metadata_name(&own).unwrap(), name.as_str());
        }
    }

    #[test]
    fn a_hierarchical_accounts_directories_are_no_objects() {
        let blob = |name, kind| {
            format!(
                "<Blob>{name}<Properties><Last-Modified>Tue, 02 Jan 2024 00:00:00 GMT</Last-Modified>\
                 <Etag>0x8D</Etag><ResourceType>{kind}</ResourceType>\
                 <Content-Length>0</Content-Length></Properties></Blob>"
            )
        };
        let xml = format!(
            "\u{feff}<EnumerationResults><Blobs>{}{}</Blobs><NextMarker/></EnumerationResults>",
            blob("<Name>d</Name>", "directory"),
            blob("<Name Encoded=\"true\">d%2F%EF%BF%BE</Name>", "file"),
        );
        let (entries, next) = page(&Document::parse(&xml).unwrap()).unwrap();
        let names: Vec<_> = entries.iter().map(|entry| &entry.name).collect();
        assert!(names == ["d/\u{fffe}"] && next == Next::End);
    }
}
