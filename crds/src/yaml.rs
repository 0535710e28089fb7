//! The one place that reads and writes YAML, so that the library behind it can be replaced.

use std::{borrow::Cow, fmt, marker::PhantomData, str::FromStr};

use serde::{Deserializer, Serialize, de, de::DeserializeOwned};

/// What is wrong with a YAML file, with the field and the line where they are known.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct YamlError(String);

/// One document of a YAML file, not yet read.
pub struct Document<'a>(serde_yaml::Deserializer<'a>);

impl Document<'_> {
    pub fn read<T: DeserializeOwned>(self) -> Result<T, YamlError> {
        T::deserialize(self.0).map_err(|error| {
            let message = error.to_string();
            let hint = nearest_name(&message)
                .map(|name| format!("; did you mean `{name}`?"))
                .unwrap_or_default();
            // The message quotes names from the file, which may hold terminal escapes.
            YamlError(format!(
                "{}{hint}",
                message.replace(char::is_control, "\u{fffd}")
            ))
        })
    }
}

/// The documents of a file. After a syntax error the iterator never ends, so stop at the first failed read.
pub fn documents(text: &str) -> impl Iterator<Item = Document<'_>> {
    serde_yaml::Deserializer::from_str(text).map(Document)
}

pub fn to_string(value: &impl Serialize) -> String {
    serde_yaml::to_string(value).expect("the API's types have only string keys")
}

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark, as PowerShell writes it.
pub fn decode(file: &[u8]) -> Result<Cow<'_, str>, YamlError> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit))
            .collect::<Result<String, _>>()
            .ok();
        text.filter(|_| rest.is_empty())
            .map(Cow::Owned)
            .ok_or(YamlError("the file is not valid UTF-16".into()))
    };
    match file {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => match str::from_utf8(file) {
            Ok(text) => Ok(Cow::Borrowed(text.trim_start_matches('\u{feff}'))),
            Err(error) => {
                let line = file[..error.valid_up_to()]
                    .split(|&byte| byte == b'\n')
                    .count();
                Err(YamlError(format!(
                    "line {line} is not valid UTF-8; save the file as UTF-8"
                )))
            }
        },
    }
}

/// For serde's "unknown field `a`, expected one of `b`, `c`", the expected name that is closest to `a`.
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

/// Parses a scalar inside the deserializer's visit, so that an error names the field itself and not its parent.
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
