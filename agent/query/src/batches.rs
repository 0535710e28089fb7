//! Builds, copies and measures Arrow batches.

use std::{collections::HashSet, sync::Arc};

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array},
        compute::take,
        datatypes::{DataType, SchemaRef},
    },
    error::Result,
};

/// The memory that an array takes beside its buffers.
const ARRAY_OVERHEAD_BYTES: usize = 200;

/// Builds a batch. The rows are given because a batch may have no columns.
pub fn batch_of(schema: SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(
        schema, columns, &options,
    )?)
}

/// Makes a copy that holds only the batch's own rows. An aggregation's output is a slice of buffers
/// that had room to grow.
pub fn compact(batch: &RecordBatch) -> Result<RecordBatch> {
    let rows = UInt32Array::from_iter_values(0..batch.num_rows() as u32);
    let copy = |array: &ArrayRef| {
        let copy = take(array, &rows, None)?;
        Ok(match copy.data_type() {
            DataType::Utf8View => Arc::new(copy.as_string_view().gc()) as ArrayRef,
            DataType::BinaryView => Arc::new(copy.as_binary_view().gc()),
            _ => copy,
        })
    };
    let columns = batch.columns().iter().map(copy).collect::<Result<_>>()?;
    batch_of(batch.schema(), columns, batch.num_rows())
}

/// Copies a batch into ones of up to `rows` rows, which share no buffer.
pub fn split(batch: RecordBatch, rows: usize) -> impl Iterator<Item = Result<RecordBatch>> {
    let starts = (0..batch.num_rows()).step_by(rows);
    starts.map(move |start| compact(&batch.slice(start, rows.min(batch.num_rows() - start))))
}

/// Measures the memory that arrays keep alive. A buffer that several of them point into counts
/// once.
pub fn held_bytes<'a>(arrays: impl IntoIterator<Item = &'a ArrayRef>) -> usize {
    let mut pending: Vec<_> = arrays.into_iter().map(Array::to_data).collect();
    let mut seen = HashSet::new();
    let mut bytes = 0;
    while let Some(data) = pending.pop() {
        bytes += ARRAY_OVERHEAD_BYTES;
        let nulls = data.nulls().map(|nulls| nulls.buffer());
        for buffer in data.buffers().iter().chain(nulls) {
            if seen.insert(buffer.data_ptr()) {
                bytes += buffer.capacity().max(buffer.len());
            }
        }
        pending.extend(data.child_data().iter().cloned());
    }
    bytes
}
