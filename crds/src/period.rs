//! Lengths of time as users write them: `500ms`, `90s`, `1h30m`, `365d`.

use std::{borrow::Cow, fmt, str::FromStr, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::yaml;

const ALLOWED: &str = "a duration such as 0s, 500ms, 90s, 1h30m or 365d";

/// A length of time. It keeps the text that it was read from, and is written back as that text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Period {
    text: String,
    duration: Duration,
}

impl Period {
    pub fn duration(&self) -> Duration {
        self.duration
    }

    pub(crate) fn literal(text: &str) -> Self {
        text.parse().expect("the defaults are valid durations")
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let duration =
            parse(text).ok_or_else(|| format!("{text:?} is not valid: must be {ALLOWED}"))?;
        Ok(Self {
            text: text.to_owned(),
            duration,
        })
    }
}

fn parse(mut text: &str) -> Option<Duration> {
    let mut total = Duration::ZERO;
    loop {
        let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
        let next_number = rest.find(|c: char| c.is_ascii_digit());
        let (unit, rest) = rest.split_at(next_number.unwrap_or(rest.len()));
        let millis = match unit {
            "ms" => 1,
            "s" => 1000,
            "m" => 60_000,
            "h" => 3_600_000,
            "d" => 86_400_000,
            _ => return None,
        };
        total = total.checked_add(Duration::from_millis(millis) * number.parse().ok()?)?;
        if rest.is_empty() {
            return Some(total);
        }
        text = rest;
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Serialize for Period {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        yaml::parse_scalar(deserializer, ALLOWED)
    }
}

impl JsonSchema for Period {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Period".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "string",
            "maxLength": 32,
            "x-kubernetes-validations": [{
                "rule": "self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')",
                "message": format!("must be {ALLOWED}"),
            }],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_add_up() {
        for (text, millis) in [
            ("0s", 0),
            ("500ms", 500),
            ("90s", 90_000),
            ("1h30m", 5_400_000),
            ("2d", 172_800_000),
        ] {
            assert_eq!(
                Period::literal(text).duration(),
                Duration::from_millis(millis),
                "{text}"
            );
        }
    }

    #[test]
    fn a_bad_duration_is_refused_with_what_is_allowed() {
        for text in [
            "",
            "10",
            "s",
            "-1s",
            "1.5h",
            "10 s",
            "1w",
            "1h30",
            "99999999999d",
        ] {
            assert!(
                text.parse::<Period>().unwrap_err().contains("90s"),
                "{text}"
            );
        }
    }
}
