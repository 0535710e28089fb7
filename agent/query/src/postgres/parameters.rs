//! Turns a parameter's value into a constant of its type.
//!
//! A query with parameters so has the plan and the cached results of one with those constants.
//! Invariant: a value becomes a node of the syntax tree, and is never parsed as SQL.

use bytes::Buf;
use datafusion::sql::sqlparser::ast::{
    ArrayElemTypeDef, DataType, ExactNumberInfo, Expr, TimezoneInfo, Value,
};
use postgres_types::{Kind, Type};

use super::{
    dialect::nodes::{array, cast, null, text},
    error::{Error, INVALID_VALUE, Result},
    values::{self, EPOCH_DAYS, EPOCH_MICROS},
};

/// The bytes of `YYYY-MM-DD`.
const DATE_BYTES: usize = 10;

/// Makes the constant for parameter `$number`.
pub fn constant(number: usize, of: &Type, bytes: Option<&[u8]>, is_binary: bool) -> Result<Expr> {
    let Some(bytes) = bytes else {
        return Ok(match of.kind() {
            Kind::Array(element) => {
                let element = ArrayElemTypeDef::SquareBracket(sql_type(element).into(), None);
                cast(null(), DataType::Array(element))
            }
            _ => typed_null(of),
        });
    };
    let constant = match is_binary {
        true => from_binary(of, bytes),
        false => str::from_utf8(bytes)
            .ok()
            .and_then(|value| from_text(of, value)),
    };
    constant.ok_or_else(|| {
        Error::new(
            INVALID_VALUE,
            format_args!("${number} is not a valid {}", of.name()),
        )
    })
}

/// Makes a value that stands for any of this type while a query is described.
pub fn typed_null(of: &Type) -> Expr {
    match of.kind() {
        Kind::Array(element) => array(vec![typed_null(element)]),
        _ if *of == Type::UNKNOWN => null(),
        _ => cast(null(), sql_type(of)),
    }
}

fn sql_type(of: &Type) -> DataType {
    match *of {
        Type::BOOL => DataType::Boolean,
        Type::INT2 => DataType::SmallInt(None),
        Type::INT4 => DataType::Int(None),
        Type::INT8 | Type::OID => DataType::BigInt(None),
        Type::FLOAT4 => DataType::Real,
        Type::FLOAT8 => DataType::DoublePrecision,
        Type::NUMERIC => DataType::Decimal(ExactNumberInfo::None),
        Type::BYTEA => DataType::Bytea,
        Type::DATE => DataType::Date,
        Type::TIME => DataType::Time(None, TimezoneInfo::None),
        Type::TIMESTAMP => DataType::Timestamp(None, TimezoneInfo::None),
        Type::TIMESTAMPTZ => DataType::Timestamp(None, TimezoneInfo::Tz),
        Type::INTERVAL => DataType::Interval {
            fields: None,
            precision: None,
        },
        _ => DataType::Text,
    }
}

pub fn from_text(of: &Type, value: &str) -> Option<Expr> {
    if let Kind::Array(element) = of.kind() {
        let read = |value: Option<String>| match value {
            Some(value) => from_text(element, &value),
            None => Some(typed_null(element)),
        };
        let elements: Option<_> = values::elements(value)?.into_iter().map(read).collect();
        return elements.map(array);
    }
    Some(match *of {
        // As in PostgreSQL, a type without a zone takes no notice of one.
        Type::DATE if let Some((local, _)) = split_zone(value) => {
            from_text(of, &local[..DATE_BYTES])?
        }
        Type::TIMESTAMP if let Some((local, _)) = split_zone(value) => from_text(of, local)?,
        Type::TIMESTAMPTZ
            if let Some((date, zone)) = split_zone(value)
                && date.len() == DATE_BYTES =>
        {
            from_text(of, &format!("{date} 00:00:00{zone}"))?
        }
        Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => {
            let number: i64 = value.trim().parse().ok()?;
            cast(
                Expr::value(Value::Number(number.to_string(), false)),
                sql_type(of),
            )
        }
        Type::NUMERIC => decimal(value.trim())?,
        Type::BYTEA => bytea(&hex::decode(value.strip_prefix("\\x")?).ok()?),
        Type::INTERVAL => cast(text(&interval_in_words(value)?), sql_type(of)),
        _ => match sql_type(of) {
            DataType::Text => text(value),
            other => cast(text(value), other),
        },
    })
}

/// Splits a date or a timestamp from the offset that it ends in. JDBC sends both in this way and
/// without a type, as in `2026-01-31 +01`.
pub fn split_zone(value: &str) -> Option<(&str, &str)> {
    let shape = |text: &str| text.replace(|it: char| it.is_ascii_digit(), "0");
    let (date, rest) = value.split_at_checked(DATE_BYTES)?;
    let (local, zone) = value.split_at(DATE_BYTES + rest.find(['+', '-'])?);
    let is_offset = matches!(&*shape(&zone[1..]), "00" | "00:00" | "00:00:00");
    (shape(date) == "0000-00-00" && is_offset).then(|| (local.trim_end(), zone))
}

/// Gives a number the type that has just its digits.
fn decimal(value: &str) -> Option<Expr> {
    let (mantissa, exponent) = value.split_once(['e', 'E']).unwrap_or((value, "0"));
    let exponent = i64::from(exponent.parse::<i8>().ok()?);
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = format!("{whole}{fraction}");
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let scale = fraction.len() as i64 - exponent;
    let zeros = "0".repeat((-scale).max(0) as usize);
    let scale = scale.max(0) as usize;
    let digits = format!(
        "{:0>1$}",
        digits.trim_start_matches('0').to_owned() + &zeros,
        scale.max(1)
    );
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    let minus = if mantissa.starts_with('-') { "-" } else { "" };
    let size = ExactNumberInfo::PrecisionAndScale(digits.len() as u64, scale as i64);
    Some(cast(
        text(&format!("{minus}0{whole}.{fraction}0")),
        DataType::Decimal(size),
    ))
}

fn bytea(bytes: &[u8]) -> Expr {
    Expr::value(Value::HexStringLiteral(hex::encode(bytes)))
}

/// Rewrites the clock in `1 day 02:03:04`, which Arrow does not read.
fn interval_in_words(value: &str) -> Option<String> {
    let rewrite = |word: &str| {
        let Some((hours, rest)) = word.split_once(':') else {
            return Some(word.into());
        };
        let (minutes, seconds) = rest.split_once(':')?;
        let sign = if hours.starts_with('-') { "-" } else { "" };
        let hours = hours.trim_start_matches('+');
        Some(format!(
            "{hours} hours {sign}{minutes} minutes {sign}{seconds} seconds"
        ))
    };
    let words: Option<Vec<String>> = value.split_whitespace().map(rewrite).collect();
    Some(words?.join(" "))
}

fn from_binary(of: &Type, mut bytes: &[u8]) -> Option<Expr> {
    if let Kind::Array(element) = of.kind() {
        return binary_array(element, bytes);
    }
    let int4 = || bytes.try_into().ok().map(i32::from_be_bytes);
    let int8 = || bytes.try_into().ok().map(i64::from_be_bytes);
    let value = match *of {
        Type::BYTEA => return Some(bytea(bytes)),
        Type::BOOL => (<[u8; 1]>::try_from(bytes).ok()? != [0]).to_string(),
        Type::INT2 => i16::from_be_bytes(bytes.try_into().ok()?).to_string(),
        Type::INT4 => int4()?.to_string(),
        Type::OID => int4()?.cast_unsigned().to_string(),
        Type::INT8 => int8()?.to_string(),
        Type::FLOAT4 => values::float_text(f32::from_be_bytes(bytes.try_into().ok()?)),
        Type::FLOAT8 => values::float_text(f64::from_be_bytes(bytes.try_into().ok()?)),
        Type::NUMERIC => values::numeric_text(bytes)?,
        Type::DATE => values::date_text(int4()?.checked_add(EPOCH_DAYS)?.into(), "")?,
        Type::TIME => values::time_text(int8()?.try_into().ok()?),
        Type::TIMESTAMP | Type::TIMESTAMPTZ => {
            values::timestamp_text(int8()?.checked_add(EPOCH_MICROS)?, "")?
        }
        Type::INTERVAL if bytes.len() == 16 => {
            let (micros, days, months) = (bytes.get_i64(), bytes.get_i32(), bytes.get_i32());
            format!("{months} months {days} days {micros} microseconds")
        }
        Type::UUID if bytes.len() == 16 => {
            let groups = [0..4, 4..6, 6..8, 8..10, 10..16];
            groups.map(|group| hex::encode(&bytes[group])).join("-")
        }
        Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME | Type::JSON | Type::UNKNOWN => {
            str::from_utf8(bytes).ok()?.into()
        }
        _ => return None,
    };
    from_text(of, &value)
}

fn binary_array(element: &Type, mut bytes: &[u8]) -> Option<Expr> {
    // The header has a flag and a type, and then a length and a bound for each dimension.
    bytes = match bytes.try_get_i32().ok()? {
        0 => bytes.get(8..)?,
        1 => bytes.get(16..)?,
        _ => return None,
    };
    let mut elements = Vec::new();
    while !bytes.is_empty() {
        elements.push(match usize::try_from(bytes.try_get_i32().ok()?) {
            Ok(length) => from_binary(element, bytes.split_off(..length)?)?,
            Err(_) => typed_null(element),
        });
    }
    Some(array(elements))
}
