//! Encodes a result as PostgreSQL's rows, in the text or binary form that each column is asked in.

use std::mem;

use bytes::{BufMut, BytesMut};
use datacache_crds::admin::QueryProfile;
use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, RecordBatch},
        compute::{CastOptions, cast_with_options},
        datatypes::{
            ArrowPrimitiveType, DataType, Date32Type, Field, FieldRef, Float32Type, Float64Type,
            Int16Type, Int32Type, Int64Type, IntervalMonthDayNanoType, SchemaRef,
            Time64MicrosecondType, TimeUnit, TimestampMicrosecondType,
        },
    },
    error::Result,
};
use pgwire::messages::data::{DataRow, FieldDescription, RowDescription};
use postgres_types::{Kind, Type};

use super::{
    dialect::shown_name,
    values::{self, EPOCH_DAYS, EPOCH_MICROS},
};
use crate::{failure::Failure, job::Output, json, pg_types};

/// The format codes of a Bind: none for text throughout, one for all values, or one for each.
#[derive(Clone, Default)]
pub struct Formats(pub Vec<i16>);

impl Formats {
    pub fn is_binary(&self, index: usize) -> bool {
        self.0.get(index).or(self.0.first()) == Some(&1)
    }

    pub fn fit(&self, count: usize) -> bool {
        self.0.len() <= 1 || self.0.len() == count
    }
}

/// Some of a result's rows.
pub struct Part {
    pub schema: SchemaRef,
    pub rows: Vec<DataRow>,
}

pub fn describe(schema: &SchemaRef, formats: &Formats) -> RowDescription {
    let describe = |(index, field): (usize, &FieldRef)| {
        let pg_type = pg_types::of(field.data_type());
        FieldDescription::new(
            shown_name(field.name()).into(),
            0,
            0,
            pg_type.oid(),
            pg_types::length(&pg_type),
            pg_types::modifier(field.data_type()),
            formats.is_binary(index).into(),
        )
    };
    RowDescription::new(schema.fields().iter().enumerate().map(describe).collect())
}

/// Gathers the rows of one result.
pub struct Rows {
    formats: Formats,
    part: Part,
    bytes: usize,
}

impl Output for Rows {
    type Format = Formats;
    type Part = Part;

    fn new(formats: &Formats, schema: &SchemaRef) -> Result<Self> {
        let columns = schema.fields().len();
        if !formats.fit(columns) || i16::try_from(columns).is_err() {
            let message =
                format!("{columns} columns cannot be sent in the formats that are asked for");
            return Err(Failure::bad_request(message).into());
        }
        Ok(Self {
            formats: formats.clone(),
            part: Part {
                schema: schema.clone(),
                rows: Vec::new(),
            },
            bytes: 0,
        })
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let mut columns = Vec::new();
        for (index, array) in batch.columns().iter().enumerate() {
            columns.push(Cells::of(array, self.formats.is_binary(index))?);
        }
        for row in 0..batch.num_rows() {
            let mut data = BytesMut::new();
            for column in &columns {
                put_sized(column.get(row), &mut data);
            }
            self.bytes += size_of::<DataRow>() + data.len();
            self.part
                .rows
                .push(DataRow::new(data, columns.len() as i16));
        }
        Ok(())
    }

    fn take(&mut self, bytes: usize) -> Option<Part> {
        (self.bytes >= bytes).then(|| {
            self.bytes = 0;
            Part {
                schema: self.part.schema.clone(),
                rows: mem::take(&mut self.part.rows),
            }
        })
    }

    fn finish(self, _: &QueryProfile) -> Result<Part> {
        Ok(self.part)
    }
}

fn put_sized(value: Option<&[u8]>, out: &mut impl BufMut) {
    out.put_i32(value.map_or(-1, |value| value.len() as i32));
    out.put_slice(value.unwrap_or_default());
}

/// The encoded values of one column.
#[derive(Default)]
struct Cells {
    bytes: Vec<u8>,
    /// Where each value lies in the bytes, unless it is null.
    places: Vec<Option<(usize, usize)>>,
}

fn cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let strictly = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    Ok(cast_with_options(array, to, &strictly)?)
}

impl Cells {
    fn get(&self, row: usize) -> Option<&[u8]> {
        self.places[row].map(|(start, end)| &self.bytes[start..end])
    }

    /// `put` returns `None` for a value that it cannot write.
    fn collect<T>(
        values: impl IntoIterator<Item = Option<T>>,
        mut put: impl FnMut(T, &mut Vec<u8>) -> Option<()>,
    ) -> Result<Self> {
        let mut cells = Self::default();
        for value in values {
            let start = cells.bytes.len();
            let is_present = value.is_some();
            if value.is_some_and(|value| put(value, &mut cells.bytes).is_none()) {
                return Err(Failure::bad_request("a date is out of PostgreSQL's range").into());
            }
            cells
                .places
                .push(is_present.then_some((start, cells.bytes.len())));
        }
        Ok(cells)
    }

    fn collect_all<T>(
        values: impl IntoIterator<Item = Option<T>>,
        mut put: impl FnMut(T, &mut Vec<u8>),
    ) -> Result<Self> {
        Self::collect(values, |value, out| {
            put(value, out);
            Some(())
        })
    }

    fn of(array: &ArrayRef, is_binary: bool) -> Result<Self> {
        let column = Column { array, is_binary };
        let pg_type = pg_types::of(array.data_type());
        if let Kind::Array(element) = pg_type.kind() {
            return column.lists(element);
        }
        match pg_type {
            Type::BOOL => {
                let forms = if is_binary { [0, 1] } else { *b"ft" };
                let array = cast(array, &DataType::Boolean)?;
                Self::collect_all(array.as_boolean(), |it, out| {
                    out.push(forms[usize::from(it)])
                })
            }
            Type::INT2 => column.plain::<Int16Type, 2>(i16::to_be_bytes, |it| it.to_string()),
            Type::INT4 => column.plain::<Int32Type, 4>(i32::to_be_bytes, |it| it.to_string()),
            Type::INT8 => column.plain::<Int64Type, 8>(i64::to_be_bytes, |it| it.to_string()),
            Type::FLOAT4 => column.plain::<Float32Type, 4>(f32::to_be_bytes, values::float_text),
            Type::FLOAT8 => column.plain::<Float64Type, 8>(f64::to_be_bytes, values::float_text),
            Type::TIME => column.plain::<Time64MicrosecondType, 8>(i64::to_be_bytes, |micros| {
                values::time_text(micros.unsigned_abs())
            }),
            Type::DATE => column.checked::<Date32Type, 4>(
                |days| Some(days.checked_sub(EPOCH_DAYS)?.to_be_bytes()),
                |days| values::date_text(days.into(), ""),
            ),
            Type::TIMESTAMP => column.timestamps(""),
            Type::TIMESTAMPTZ => column.timestamps("+00"),
            Type::INTERVAL => column.intervals(),
            Type::BYTEA => {
                let array = cast(array, &DataType::LargeBinary)?;
                Self::collect_all(array.as_binary::<i64>(), |bytes, out| match is_binary {
                    true => out.extend(bytes),
                    false => out.extend(format!("\\x{}", hex::encode(bytes)).bytes()),
                })
            }
            Type::JSON => {
                let field = Field::new("", array.data_type().clone(), true).into();
                let mut encoder = json::encoder(&field, array)?;
                let rows: Vec<_> = (0..array.len())
                    .map(|row| (!encoder.is_null(row)).then_some(row))
                    .collect();
                Self::collect_all(rows, |row, out| encoder.encode(row, out))
            }
            _ => {
                let array = cast(array, &DataType::Utf8View)?;
                Self::collect_all(array.as_string_view(), |text, out| {
                    if is_binary && pg_type == Type::NUMERIC {
                        values::put_numeric(text, out);
                    } else {
                        out.extend(text.bytes());
                    }
                })
            }
        }
    }
}

/// A column, and the form that it is asked in.
#[derive(Clone, Copy)]
struct Column<'a> {
    array: &'a ArrayRef,
    is_binary: bool,
}

impl Column<'_> {
    fn plain<T: ArrowPrimitiveType, const N: usize>(
        self,
        binary: impl Fn(T::Native) -> [u8; N],
        text: impl Fn(T::Native) -> String,
    ) -> Result<Cells> {
        self.checked::<T, N>(|value| Some(binary(value)), |value| Some(text(value)))
    }

    fn checked<T: ArrowPrimitiveType, const N: usize>(
        self,
        binary: impl Fn(T::Native) -> Option<[u8; N]>,
        text: impl Fn(T::Native) -> Option<String>,
    ) -> Result<Cells> {
        let array = cast(self.array, &T::DATA_TYPE)?;
        Cells::collect(array.as_primitive::<T>(), |value, out| {
            match self.is_binary {
                true => out.extend(binary(value)?),
                false => out.extend(text(value)?.bytes()),
            }
            Some(())
        })
    }

    fn timestamps(self, zone: &str) -> Result<Cells> {
        self.checked::<TimestampMicrosecondType, 8>(
            |micros| Some(micros.checked_sub(EPOCH_MICROS)?.to_be_bytes()),
            |micros| values::timestamp_text(micros, zone),
        )
    }

    fn intervals(self) -> Result<Cells> {
        let put = |(months, days, micros): (i32, i32, i64), out: &mut Vec<u8>| {
            if self.is_binary {
                out.put_i64(micros);
                out.put_i32(days);
                out.put_i32(months);
            } else {
                out.extend(values::interval_text(months, days, micros).bytes());
            }
        };
        if !matches!(self.array.data_type(), DataType::Duration(_)) {
            let array = cast(self.array, &IntervalMonthDayNanoType::DATA_TYPE)?;
            let intervals = array.as_primitive::<IntervalMonthDayNanoType>().iter();
            let parts =
                intervals.map(|it| it.map(|it| (it.months, it.days, it.nanoseconds / 1000)));
            return Cells::collect_all(parts, put);
        }
        let durations = cast(self.array, &DataType::Duration(TimeUnit::Microsecond))?;
        let micros = cast(&durations, &DataType::Int64)?;
        let day = values::MICROS_PER_DAY;
        let split = |micros: i64| (0, (micros / day) as i32, micros % day);
        Cells::collect_all(
            micros
                .as_primitive::<Int64Type>()
                .iter()
                .map(|it| it.map(split)),
            put,
        )
    }

    fn lists(self, element: &Type) -> Result<Cells> {
        let item = match self.array.data_type() {
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                item
            }
            other => {
                return Err(Failure::bad_request(format_args!("{other} cannot be sent")).into());
            }
        };
        let array = cast(self.array, &DataType::LargeList(item.clone()))?;
        let mut lists = Vec::new();
        for list in array.as_list::<i64>().iter() {
            lists.push(
                list.map(|list| Cells::of(&list, self.is_binary))
                    .transpose()?,
            );
        }
        Cells::collect_all(lists, |list, out| match self.is_binary {
            true => put_binary_array(&list, element, out),
            false => put_text_array(&list, out),
        })
    }
}

fn put_binary_array(list: &Cells, element: &Type, out: &mut Vec<u8>) {
    let length = list.places.len();
    let dimensions = i32::from(length > 0);
    out.put_i32(dimensions);
    out.put_i32(list.places.contains(&None).into());
    out.put_u32(element.oid());
    if length > 0 {
        let lower_bound = 1;
        out.put_i32(length as i32);
        out.put_i32(lower_bound);
    }
    (0..length).for_each(|index| put_sized(list.get(index), out));
}

fn put_text_array(list: &Cells, out: &mut Vec<u8>) {
    out.push(b'{');
    for index in 0..list.places.len() {
        if index > 0 {
            out.push(b',');
        }
        match list.get(index) {
            Some(text) => values::put_element(text, out),
            None => out.extend(b"NULL"),
        }
    }
    out.push(b'}');
}
