//! Reads a nested column of a file as the table now has it, with fields added, dropped or renamed.

use std::sync::Arc;

use datacache_tables::STORED_NAME;
use datafusion::arrow::{
    array::{Array, ArrayRef, AsArray, ListArray, MapArray, StructArray, new_null_array},
    compute::{CastOptions, cast_with_options},
    datatypes::{DataType, Field, Fields},
    error::ArrowError,
};

use crate::types::{self, field_id};

/// Returns the position among a file's fields of each that the table has. Returns `None` if the
/// table goes by ids, the file has none, and the names differ.
fn positions(stored: &Fields, wanted: &Fields) -> Option<Vec<Option<usize>>> {
    let has_ids = stored.iter().any(|field| field_id(field).is_some());
    let position = |field: &Field| {
        let id = field_id(field);
        if id.is_some() && has_ids {
            return Some(stored.iter().position(|it| field_id(it) == id));
        }
        let mapped = field.metadata().get(STORED_NAME);
        let name = mapped.unwrap_or(field.name());
        let found = stored.iter().position(|it| it.name() == name);
        let found = found.or_else(|| {
            stored
                .iter()
                .position(|it| it.name().eq_ignore_ascii_case(name))
        });
        (found.is_some() || id.is_none() || mapped.is_some()).then_some(found)
    };
    wanted.iter().map(|field| position(field)).collect()
}

/// Says whether [`conform`] can turn a file's column into the table's without changing a value.
pub fn is_readable_as(stored: &DataType, wanted: &DataType) -> bool {
    use DataType::{List, Map, Struct};
    let fits = |a: &Field, b: &Field| is_readable_as(a.data_type(), b.data_type());
    match (stored, wanted) {
        (Struct(a), Struct(b)) => positions(a, b).is_some_and(|found| {
            b.iter()
                .zip(found)
                .all(|(b, at)| at.is_none_or(|at| fits(&a[at], b)))
        }),
        (List(a), List(b)) => fits(a, b),
        (Map(a, _), Map(b, _)) => match (a.data_type(), b.data_type()) {
            (Struct(a), Struct(b)) => a.iter().zip(b).all(|(a, b)| fits(a, b)),
            _ => false,
        },
        _ => types::is_readable_as(&types::canonical(stored), &types::canonical(wanted)),
    }
}

/// Casts an array. A value that does not fit is an error, and does not become NULL.
pub fn conform(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, ArrowError> {
    use DataType::{List, Map, Struct};
    Ok(match (array.data_type(), to) {
        (from, _) if from == to => array.clone(),
        (Struct(stored), Struct(wanted)) if let Some(found) = positions(stored, wanted) => {
            let rows = array.as_struct();
            let child = |(field, at): (&Arc<Field>, Option<usize>)| match at {
                Some(at) => conform(rows.column(at), field.data_type()),
                None => Ok(new_null_array(field.data_type(), rows.len())),
            };
            let children = wanted
                .iter()
                .zip(found)
                .map(child)
                .collect::<Result<_, _>>()?;
            Arc::new(StructArray::try_new_with_length(
                wanted.clone(),
                children,
                rows.nulls().cloned(),
                rows.len(),
            )?)
        }
        (List(_), List(item)) => {
            let (_, offsets, values, nulls) = array.as_list::<i32>().clone().into_parts();
            Arc::new(ListArray::try_new(
                item.clone(),
                offsets,
                conform(&values, item.data_type())?,
                nulls,
            )?)
        }
        (Map(..), Map(entry, is_sorted)) if let Struct(pair) = entry.data_type() => {
            let (_, offsets, entries, nulls, _) = array.as_map().clone().into_parts();
            let halves = entries
                .columns()
                .iter()
                .zip(pair)
                .map(|(half, field)| conform(half, field.data_type()));
            let entries =
                StructArray::try_new(pair.clone(), halves.collect::<Result<_, _>>()?, None)?;
            Arc::new(MapArray::try_new(
                entry.clone(),
                offsets,
                entries,
                nulls,
                *is_sorted,
            )?)
        }
        _ => {
            let options = CastOptions {
                safe: false,
                ..CastOptions::default()
            };
            cast_with_options(array, to, &options)?
        }
    })
}
