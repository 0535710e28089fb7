//! Which types of a file's column may stand for a table's. None that would change a value may.

use datafusion::{
    arrow::datatypes::{
        DataType::{self, *},
        Field, TimeUnit,
    },
    logical_expr::type_coercion::binary::binary_numeric_coercion,
};

/// Maps each kind of value to one type, whatever library has described it.
pub fn canonical(data_type: &DataType) -> DataType {
    match data_type {
        Utf8 | LargeUtf8 => Utf8View,
        Binary | LargeBinary => BinaryView,
        Timestamp(unit, Some(_)) => Timestamp(*unit, Some("+00:00".into())),
        other => other.clone(),
    }
}

/// Finds the type that holds every value of both, if there is one.
pub fn wider(a: &DataType, b: &DataType) -> Option<DataType> {
    let is_exact_number = |number: &DataType| number.is_integer() || number.is_decimal();
    let are_exact = is_exact_number(a) && is_exact_number(b);
    let are_floats = a.is_floating() && b.is_floating();
    match (a, b) {
        _ if a == b => Some(a.clone()),
        (Null, other) | (other, Null) => Some(other.clone()),
        // A timestamp without a zone, such as Spark's INT96, counts as one in UTC.
        (Timestamp(unit, zone), Timestamp(other, other_zone)) => Some(Timestamp(
            *unit.max(other),
            zone.as_ref().or(other_zone.as_ref()).cloned(),
        )),
        _ if are_exact || are_floats => binary_numeric_coercion(a, b),
        _ if a.is_nested() && fits_unchanged(b, a) => Some(a.clone()),
        _ if b.is_nested() && fits_unchanged(a, b) => Some(b.clone()),
        _ => None,
    }
}

/// Says whether a file's column can be cast to the table's as a whole.
pub fn is_readable_as(stored: &DataType, wanted: &DataType) -> bool {
    match (stored, wanted) {
        // Spark's INT96 says nothing of its zone.
        (Timestamp(..), Timestamp(..))
        | (Date32, Timestamp(_, None))
        | (BinaryView, Utf8View)
        | (Null, _) => true,
        _ if stored.is_nested() => fits_unchanged(stored, wanted),
        (_, Float64) if stored.is_integer() => true,
        _ if stored.is_decimal() && !wanted.is_decimal() => false,
        _ => wider(stored, wanted).is_some(),
    }
}

pub fn field_id(field: &Field) -> Option<i32> {
    field.metadata().get("PARQUET:field_id")?.parse().ok()
}

/// Says whether values of type `a` are values of type `b` as they are.
fn fits_unchanged(a: &DataType, b: &DataType) -> bool {
    let field_fits = |a: &Field, b: &Field| {
        field_id(a).zip(field_id(b)).is_none_or(|(a, b)| a == b)
            && fits_unchanged(a.data_type(), b.data_type())
    };
    match (a, b) {
        (Struct(a), Struct(b)) => {
            a.len() == b.len()
                && a.iter()
                    .zip(b)
                    .all(|(a, b)| a.name() == b.name() && field_fits(a, b))
        }
        (List(a) | LargeList(a), List(b) | LargeList(b)) => field_fits(a, b),
        (Map(a, _), Map(b, _)) => match (a.data_type(), b.data_type()) {
            (Struct(a), Struct(b)) => a.iter().zip(b).all(|(a, b)| field_fits(a, b)),
            _ => false,
        },
        (Null, _) | (Timestamp(TimeUnit::Nanosecond, None), Timestamp(..)) => true,
        (Timestamp(TimeUnit::Microsecond, None), Timestamp(unit, _)) => {
            *unit >= TimeUnit::Microsecond
        }
        _ => canonical(a) == canonical(b),
    }
}

pub fn per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}
