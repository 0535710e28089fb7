//! The files in which Spark counts days before October 1582 by the Julian calendar.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayData, ArrayRef, AsArray, make_array},
        compute::{cast, min},
        datatypes::{DataType, Date32Type, Int64Type},
    },
    parquet::file::metadata::FileMetaData,
};

use crate::types::per_second;

/// This is 1582-10-15.
const FIRST_GREGORIAN_DAY: i32 = -141_427;
/// Before 1900 Spark's old timestamps also differ by their time zone's history.
const FIRST_SURE_SECOND: i64 = -2_208_988_800;
/// Days are counted from the first of March of 4801 BC, so that a leap day ends its year.
const DAYS_BEFORE_1970: i64 = 2_472_670;

/// Which of a file's values are in Spark's old calendar.
#[derive(Clone, Copy)]
pub struct Calendar {
    has_old_dates: bool,
    has_old_timestamps: bool,
}

impl Calendar {
    pub fn of(file: &FileMetaData) -> Self {
        let entry = |name: &str| {
            let mut entries = file.key_value_metadata()?.iter();
            entries.find(|entry| entry.key.strip_prefix("org.apache.spark.") == Some(name))
        };
        let version = entry("version").and_then(|entry| entry.value.as_deref());
        let is_sparks = version.is_some() || entry("sql.parquet.row.metadata").is_some();
        let is_before = |release| is_sparks && version.unwrap_or_default() < release;
        let has_old_dates = is_before("3.0") || entry("legacyDateTime").is_some();
        Self {
            has_old_dates,
            has_old_timestamps: has_old_dates || is_before("3.1") || entry("legacyINT96").is_some(),
        }
    }

    /// Returns a column in today's calendar, or `None` if its timestamps are too early to tell.
    pub fn convert(self, stored: &ArrayRef) -> Option<ArrayRef> {
        match stored.data_type() {
            DataType::Date32 if self.has_old_dates => {
                let days = stored.as_primitive::<Date32Type>();
                return Some(Arc::new(days.unary::<_, Date32Type>(gregorian)));
            }
            DataType::Timestamp(unit, _) if self.has_old_timestamps => {
                let ticks = cast(stored, &DataType::Int64).ok()?;
                if min(ticks.as_primitive::<Int64Type>())
                    .is_some_and(|first| first / per_second(*unit) < FIRST_SURE_SECOND)
                {
                    return None;
                }
            }
            nested if nested.is_nested() && self.has_old_timestamps => {
                let data = stored.to_data();
                let convert =
                    |child: &ArrayData| Some(self.convert(&make_array(child.clone()))?.to_data());
                let children = data
                    .child_data()
                    .iter()
                    .map(convert)
                    .collect::<Option<_>>()?;
                return Some(make_array(
                    data.into_builder().child_data(children).build().ok()?,
                ));
            }
            _ => {}
        }
        Some(stored.clone())
    }
}

/// Returns the day that has the same year, month and day in the Gregorian calendar.
fn gregorian(day: i32) -> i32 {
    if day >= FIRST_GREGORIAN_DAY {
        return day;
    }
    let year = (4 * (i64::from(day) + DAYS_BEFORE_1970) + 3).div_euclid(1461);
    day + (38 - year.div_euclid(100) + year.div_euclid(400)) as i32
}
