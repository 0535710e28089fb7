//! Which types of a file's column may stand for a table's. None that would change a value may.

use datafusion::{
    arrow::datatypes::{
        DataType::{self, *},
        Field, TimeUnit,
    },
    logical_expr::type_coercion::binary::binary_numeric_coercion,
};

/// One type for each kind of value, whatever library has described it.
pub fn plain(data_type: &DataType) -> DataType {
    match data_type {
        Utf8 | LargeUtf8 => Utf8View,
        Binary | LargeBinary => BinaryView,
        Timestamp(unit, Some(_)) => Timestamp(*unit, Some("+00:00".into())),
        other => other.clone(),
    }
}

/// The type that holds every value of both.
pub fn wider(a: &DataType, b: &DataType) -> Option<DataType> {
    let are_both = |is: fn(&DataType) -> bool| is(a) && is(b);
    match (a, b) {
        _ if a == b => Some(a.clone()),
        (Null, other) | (other, Null) => Some(other.clone()),
        (Timestamp(unit, zone), Timestamp(other, other_zone)) if zone == other_zone => {
            Some(Timestamp(*unit.max(other), zone.clone()))
        }
        _ if are_both(|it| it.is_integer() || it.is_decimal())
            || are_both(DataType::is_floating) =>
        {
            binary_numeric_coercion(a, b)
        }
        _ => [(b, a), (a, b)]
            .into_iter()
            .find(|(from, to)| to.is_nested() && is_alike(from, to))
            .map(|(_, to)| to.clone()),
    }
}

/// Whether a file's column can be cast to the table's. Inside a nested column nothing is renamed, added or dropped.
pub fn is_readable_as(stored: &DataType, wanted: &DataType) -> bool {
    match (stored, wanted) {
        // Spark's INT96 says nothing of its zone.
        (Timestamp(..), Timestamp(..))
        | (Date32, Timestamp(_, None))
        | (BinaryView, Utf8View)
        | (Null, _) => true,
        _ if stored.is_nested() => is_alike(stored, wanted),
        _ => {
            wider(stored, wanted).is_some() && (wanted.is_decimal() || !stored.is_decimal())
                || stored.is_integer() && *wanted == Float64
        }
    }
}

pub fn field_id(field: &Field) -> Option<i32> {
    field.metadata().get("PARQUET:field_id")?.parse().ok()
}

/// Whether `a` fits in `b` as it is.
fn is_alike(a: &DataType, b: &DataType) -> bool {
    let within = |a: &Field, b: &Field| {
        field_id(a).zip(field_id(b)).is_none_or(|(a, b)| a == b)
            && is_alike(a.data_type(), b.data_type())
    };
    match (a, b) {
        (Struct(a), Struct(b)) => {
            a.len() == b.len()
                && a.iter()
                    .zip(b)
                    .all(|(a, b)| a.name() == b.name() && within(a, b))
        }
        (List(a) | LargeList(a), List(b) | LargeList(b)) => within(a, b),
        (Map(a, _), Map(b, _)) => match (a.data_type(), b.data_type()) {
            (Struct(a), Struct(b)) => a.iter().zip(b).all(|(a, b)| within(a, b)),
            _ => false,
        },
        (Null, _) | (Timestamp(TimeUnit::Nanosecond, None), Timestamp(..)) => true,
        _ => plain(a) == plain(b),
    }
}
