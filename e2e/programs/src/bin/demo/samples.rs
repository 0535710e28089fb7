//! Makes up taxi trips, and writes them as Parquet files.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use parquet::{
    basic::Compression,
    data_type::{ByteArray, ByteArrayType, DataType, DoubleType},
    errors::Result,
    file::{
        properties::WriterProperties,
        writer::{SerializedFileWriter, SerializedRowGroupWriter},
    },
    schema::parser::parse_message_type,
};

const SCHEMA: &str =
    "message trip { required binary city (UTF8); required double km; required double fare; }";
const CITIES: [&str; 5] = ["Lagos", "Lima", "Lisbon", "London", "Lyon"];
const ROWS_PER_GROUP: usize = 100_000;

/// The contents of objects, by their keys.
pub type Files = BTreeMap<String, Bytes>;

/// Writes a file for each of four months. Each file is twice as large as the one before it.
pub fn trips() -> Result<Files> {
    let mut files = Files::new();
    for month in 1..=4 {
        files.insert(format!("trips/month={month}/data.parquet"), file(month)?);
    }
    Ok(files)
}

fn file(month: u64) -> Result<Bytes> {
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .build();
    let schema = Arc::new(parse_message_type(SCHEMA)?);
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, properties.into())?;
    let mut random = fastrand::Rng::with_seed(month);
    let row_groups = 1 << (month - 1);
    for _ in 0..row_groups {
        let cities: Vec<ByteArray> = (0..ROWS_PER_GROUP)
            .map(|_| CITIES[random.usize(..CITIES.len())].into())
            .collect();
        let km: Vec<f64> = (0..ROWS_PER_GROUP).map(|_| random.f64() * 20.0).collect();
        let fares: Vec<f64> = km
            .iter()
            .map(|km| 3.0 + km * (1.5 + random.f64()))
            .collect();
        let mut group = writer.next_row_group()?;
        column::<ByteArrayType>(&mut group, &cities)?;
        column::<DoubleType>(&mut group, &km)?;
        column::<DoubleType>(&mut group, &fares)?;
        group.close()?;
    }
    Ok(writer.into_inner()?.into())
}

fn column<T: DataType>(
    group: &mut SerializedRowGroupWriter<Vec<u8>>,
    values: &[T::T],
) -> Result<()> {
    let mut column = group.next_column()?.expect("the schema has this column");
    column.typed::<T>().write_batch(values, None, None)?;
    column.close()
}
