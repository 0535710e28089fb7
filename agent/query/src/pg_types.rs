//! PostgreSQL's types, and which of them stands for each of Arrow's.

use datafusion::arrow::datatypes::DataType;
use postgres_types::Type;

/// A type that results can have.
pub struct Known {
    pub element: Type,
    pub array: Type,
    /// Its name in SQL, where that of `element` is PostgreSQL's own.
    pub sql_name: &'static str,
    /// The bytes of one value, or -1 if they vary.
    pub length: i16,
    /// Its `typcategory`.
    pub category: &'static str,
}

const fn known(
    element: Type,
    array: Type,
    sql_name: &'static str,
    length: i16,
    category: &'static str,
) -> Known {
    Known {
        element,
        array,
        sql_name,
        length,
        category,
    }
}

#[rustfmt::skip]
pub static KNOWN: [Known; 16] = [
    known(Type::BOOL, Type::BOOL_ARRAY, "boolean", 1, "B"),
    known(Type::BYTEA, Type::BYTEA_ARRAY, "bytea", -1, "U"),
    known(Type::INT2, Type::INT2_ARRAY, "smallint", 2, "N"),
    known(Type::INT4, Type::INT4_ARRAY, "integer", 4, "N"),
    known(Type::INT8, Type::INT8_ARRAY, "bigint", 8, "N"),
    known(Type::FLOAT4, Type::FLOAT4_ARRAY, "real", 4, "N"),
    known(Type::FLOAT8, Type::FLOAT8_ARRAY, "double precision", 8, "N"),
    known(Type::NUMERIC, Type::NUMERIC_ARRAY, "numeric", -1, "N"),
    known(Type::TEXT, Type::TEXT_ARRAY, "text", -1, "S"),
    known(Type::VARCHAR, Type::VARCHAR_ARRAY, "character varying", -1, "S"),
    known(Type::JSON, Type::JSON_ARRAY, "json", -1, "U"),
    known(Type::DATE, Type::DATE_ARRAY, "date", 4, "D"),
    known(Type::TIME, Type::TIME_ARRAY, "time without time zone", 8, "D"),
    known(Type::TIMESTAMP, Type::TIMESTAMP_ARRAY, "timestamp without time zone", 8, "D"),
    known(Type::TIMESTAMPTZ, Type::TIMESTAMPTZ_ARRAY, "timestamp with time zone", 8, "D"),
    known(Type::INTERVAL, Type::INTERVAL_ARRAY, "interval", 16, "T"),
];

/// A type modifier counts these bytes of a header.
const MODIFIER_OFFSET: i32 = 4;

/// Finds the entry of a type, or of its elements.
pub fn entry(oid: u32) -> Option<&'static Known> {
    KNOWN
        .iter()
        .find(|known| known.element.oid() == oid || known.array.oid() == oid)
}

/// Returns the type that holds every value of `data_type`. What has none of its own is JSON.
pub fn of(data_type: &DataType) -> Type {
    use DataType::*;
    match data_type {
        Boolean => Type::BOOL,
        Int8 | UInt8 | Int16 => Type::INT2,
        UInt16 | Int32 => Type::INT4,
        UInt32 | Int64 => Type::INT8,
        UInt64 | Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => Type::NUMERIC,
        Float16 | Float32 => Type::FLOAT4,
        Float64 => Type::FLOAT8,
        Null | Utf8 | LargeUtf8 | Utf8View => Type::TEXT,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Type::BYTEA,
        Date32 | Date64 => Type::DATE,
        Time32(_) | Time64(_) => Type::TIME,
        Timestamp(_, None) => Type::TIMESTAMP,
        Timestamp(_, Some(_)) => Type::TIMESTAMPTZ,
        Interval(_) | Duration(_) => Type::INTERVAL,
        Dictionary(_, values) => of(values),
        List(item) | LargeList(item) | FixedSizeList(item, _) if !item.data_type().is_nested() => {
            array_of(&of(item.data_type()))
        }
        _ => Type::JSON,
    }
}

pub fn array_of(element: &Type) -> Type {
    entry(element.oid()).map_or(Type::TEXT_ARRAY, |known| known.array.clone())
}

pub fn length(of: &Type) -> i16 {
    let known = KNOWN.iter().find(|known| known.element == *of);
    known.map_or(-1, |known| known.length)
}

pub fn precision_and_scale(data_type: &DataType) -> Option<(u8, u8)> {
    use DataType::*;
    match *data_type {
        Decimal32(digits, scale)
        | Decimal64(digits, scale)
        | Decimal128(digits, scale)
        | Decimal256(digits, scale) => Some((digits, scale.try_into().ok()?)),
        UInt64 => Some((20, 0)),
        _ => None,
    }
}

/// Returns a column's `atttypmod`, which only a number has.
pub fn modifier(data_type: &DataType) -> i32 {
    precision_and_scale(data_type).map_or(-1, |(digits, scale)| {
        (i32::from(digits) << 16 | i32::from(scale)) + MODIFIER_OFFSET
    })
}

/// Names a type as `format_type` does.
pub fn format(oid: u32, modifier: i32) -> String {
    let Some(known) = entry(oid) else {
        return if oid == 0 { "-" } else { "???" }.into();
    };
    match modifier.saturating_sub(MODIFIER_OFFSET) {
        _ if oid == known.array.oid() => format!("{}[]", known.sql_name),
        packed @ 0.. if known.element == Type::NUMERIC => {
            format!("numeric({},{})", packed >> 16, packed & 0xffff)
        }
        _ => known.sql_name.into(),
    }
}
