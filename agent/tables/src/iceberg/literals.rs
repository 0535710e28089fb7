//! Writes a partition's value as text from which it reads back exactly.

use anyhow::{Context, Result};
use delta_kernel::arrow::{
    datatypes::{Decimal128Type, DecimalType},
    temporal_conversions::{
        date32_to_datetime, time64us_to_time, timestamp_ns_to_datetime, timestamp_us_to_datetime,
    },
};
use iceberg::spec::{Literal, PrimitiveLiteral, PrimitiveType};

/// Bytes are written in hexadecimal, and timestamps in UTC.
pub fn text(value: &Literal, of: &PrimitiveType) -> Result<String> {
    let text = value
        .as_primitive_literal()
        .and_then(|value| primitive_text(value, of));
    text.with_context(|| format!("a partition has {value:?}, which is not a {of}"))
}

fn primitive_text(value: PrimitiveLiteral, of: &PrimitiveType) -> Option<String> {
    use PrimitiveLiteral as Value;
    use PrimitiveType::*;
    Some(match (value, of) {
        (Value::Boolean(value), _) => value.to_string(),
        (Value::Int(days), Date) => date32_to_datetime(days)?.date().to_string(),
        (Value::Int(number), _) => number.to_string(),
        (Value::Long(micros), Time) => time64us_to_time(micros)?.to_string(),
        (Value::Long(micros), Timestamp | Timestamptz) => {
            timestamp_us_to_datetime(micros)?.to_string()
        }
        (Value::Long(nanos), TimestampNs | TimestamptzNs) => {
            timestamp_ns_to_datetime(nanos)?.to_string()
        }
        (Value::Long(number), _) => number.to_string(),
        // The column may have become a double since.
        (Value::Float(number), _) => format!("{:?}", f64::from(number.0)),
        (Value::Double(number), _) => format!("{:?}", number.0),
        (Value::Int128(digits), &Decimal { precision, scale }) => Decimal128Type::format_decimal(
            digits,
            precision.try_into().ok()?,
            scale.try_into().ok()?,
        ),
        (Value::String(text), _) => text,
        (Value::Binary(bytes), _) => hex::encode(bytes),
        (Value::UInt128(uuid), _) => hex::encode(uuid.to_be_bytes()),
        _ => return None,
    })
}
