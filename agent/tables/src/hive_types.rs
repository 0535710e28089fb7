//! Reads the names that Hive has for types.

use std::sync::Arc;

use delta_kernel::arrow::datatypes::{DataType, Field, TimeUnit};

const MAX_DEPTH: usize = 32;

/// Returns `None` for a type that Arrow lacks, such as a union.
pub fn parse(name: &str) -> Option<DataType> {
    parse_nested(name, 0)
}

fn parse_nested(name: &str, depth: usize) -> Option<DataType> {
    let name = name.trim();
    let (kind, rest) = name.split_at(name.find(['<', '(']).unwrap_or(name.len()));
    let arguments = split(
        rest.get(1..rest.len().saturating_sub(1))
            .unwrap_or_default(),
    );
    let field = |name: &str, kind: &str| {
        let kind = (depth < MAX_DEPTH).then(|| parse_nested(kind, depth + 1))??;
        Some(Field::new(name.trim().trim_matches('`'), kind, true))
    };
    Some(match (&*kind.to_ascii_lowercase(), &arguments[..]) {
        ("boolean", _) => DataType::Boolean,
        ("tinyint", _) => DataType::Int8,
        ("smallint", _) => DataType::Int16,
        ("int" | "integer", _) => DataType::Int32,
        ("bigint", _) => DataType::Int64,
        ("float", _) => DataType::Float32,
        ("double" | "double precision", _) => DataType::Float64,
        ("string" | "varchar" | "char", _) => DataType::Utf8,
        ("binary", _) => DataType::Binary,
        ("date", _) => DataType::Date32,
        ("timestamp" | "timestamp_ntz", _) => DataType::Timestamp(TimeUnit::Microsecond, None),
        ("timestamp with local time zone", _) => {
            DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
        }
        ("decimal", [""]) => DataType::Decimal128(10, 0),
        ("decimal", [digits]) => DataType::Decimal128(digits.parse().ok()?, 0),
        ("decimal", [digits, scale]) => {
            DataType::Decimal128(digits.parse().ok()?, scale.parse().ok()?)
        }
        ("array", [element]) => DataType::List(field("element", element)?.into()),
        ("map", [key, value]) => {
            let pair = [
                field("key", key)?.with_nullable(false),
                field("value", value)?,
            ];
            let entries = Field::new("key_value", DataType::Struct(Vec::from(pair).into()), false);
            DataType::Map(Arc::new(entries), false)
        }
        ("struct", members) => {
            let member = |member: &&str| {
                member
                    .split_once(':')
                    .and_then(|(name, kind)| field(name, kind))
            };
            DataType::Struct(members.iter().map(member).collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

/// Splits at the commas that are not inside brackets.
fn split(list: &str) -> Vec<&str> {
    let mut depth = 0;
    let is_separator = |character| {
        match character {
            '<' | '(' => depth += 1,
            '>' | ')' => depth -= 1,
            _ => {}
        }
        character == ',' && depth == 0
    };
    list.split(is_separator).map(str::trim).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_types_are_read_and_others_refused() {
        let Some(DataType::Struct(fields)) = parse("struct<a:array<decimal(10, 2)>,b:VARCHAR(3)>")
        else {
            panic!("it is no struct");
        };
        let element = Field::new("element", DataType::Decimal128(10, 2), true);
        assert_eq!(*fields[0].data_type(), DataType::List(element.into()));
        assert_eq!(
            (&**fields[1].name(), fields[1].data_type()),
            ("b", &DataType::Utf8)
        );
        for name in [
            "uniontype<int,string>",
            "array<",
            "map<int>",
            "",
            &"array<".repeat(9999),
        ] {
            assert_eq!(parse(name), None);
        }
    }
}
