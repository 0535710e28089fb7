//! The one place that reads and writes YAML, so that the library behind it can be replaced.

use std::{borrow::Cow, fmt, marker::PhantomData, str::FromStr};

use serde::{Deserializer, Serialize, de, de::DeserializeOwned};

/// What is wrong with a YAML file, with the field and the line where they are known.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct YamlError(pub(crate) String);

impl YamlError {
    /// Removes the value that serde quotes when it has the wrong type, because it may be a secret.
    pub(crate) fn without_value(self) -> Self {
        for marker in ["invalid value: ", "invalid type: "] {
            if let Some((field, rest)) = self.0.split_once(marker) {
                let position = rest.rfind(" at line ").map_or("", |start| &rest[start..]);
                return Self(format!(
                    "{field}the value{position} cannot be read; put it in quotes"
                ));
            }
        }
        self
    }
}

/// One document of a YAML file, not yet read.
pub struct Document<'a>(serde_yaml::Deserializer<'a>);

impl Document<'_> {
    /// Reads the document. The error for a misspelt name suggests the nearest right one.
    pub fn read<T: DeserializeOwned>(self) -> Result<T, YamlError> {
        T::deserialize(self.0).map_err(|error| {
            let original = error.to_string();
            // The message quotes names from the file, which may hold terminal escapes.
            let mut message = original.replace(char::is_control, "\u{fffd}");
            if let Some(name) = nearest_name(&original) {
                message += &format!("; did you mean `{name}`?");
            }
            YamlError(message)
        })
    }
}

/// The documents of a file. After a syntax error the iterator never ends, so stop at the first
/// failed read.
pub fn documents(text: &str) -> impl Iterator<Item = Document<'_>> {
    serde_yaml::Deserializer::from_str(text).map(Document)
}

/// Writes a value as one YAML document.
pub fn to_string(value: &impl Serialize) -> String {
    serde_yaml::to_string(value).expect("the API's types have only string keys")
}

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark, as PowerShell writes it.
pub fn decode(file: &[u8]) -> Result<Cow<'_, str>, YamlError> {
    match file {
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes).map(Cow::Owned),
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes).map(Cow::Owned),
        _ => decode_utf8(file).map(Cow::Borrowed),
    }
}

fn decode_utf16(file: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, YamlError> {
    let (pairs, odd_byte) = file.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect() {
        Ok(text) if odd_byte.is_empty() => Ok(text),
        _ => Err(YamlError("the file is not valid UTF-16".into())),
    }
}

fn decode_utf8(file: &[u8]) -> Result<&str, YamlError> {
    let text = str::from_utf8(file).map_err(|error| {
        let valid = &file[..error.valid_up_to()];
        let line = valid.split(|&byte| byte == b'\n').count();
        YamlError(format!(
            "line {line} is not valid UTF-8; save the file as UTF-8"
        ))
    })?;
    Ok(text.trim_start_matches('\u{feff}'))
}

/// For serde's "unknown field `a`, expected one of `b`, `c`", the expected name that is closest to
/// `a`.
fn nearest_name(message: &str) -> Option<&str> {
    let (_, rest) = message
        .split_once("unknown field `")
        .or_else(|| message.split_once("unknown variant `"))?;
    let (wrong, expected) = rest.rsplit_once("`, expected ")?;
    let likeness = |name: &str| strsim::jaro_winkler(&wrong.to_lowercase(), &name.to_lowercase());
    let names = expected.split('`').skip(1).step_by(2);
    names
        .filter(|name| likeness(name) > 0.7)
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// Parses a scalar inside the deserializer's visit, so that an error names the field itself and not
/// its parent.
pub(crate) fn parse_scalar<'de, D, T>(deserializer: D, allowed: &'static str) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err = String>,
{
    struct Visitor<T>(&'static str, PhantomData<T>);

    impl<T: FromStr<Err = String>> de::Visitor<'_> for Visitor<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str(self.0)
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            text.parse().map_err(E::custom)
        }
    }

    deserializer.deserialize_str(Visitor(allowed, PhantomData))
}
