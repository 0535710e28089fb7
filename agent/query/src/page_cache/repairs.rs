//! Mends what old writers are known to get wrong in a footer.

use datafusion::parquet::{
    errors::Result,
    file::metadata::{FileMetaData, ParquetMetaData, ParquetMetaDataBuilder, RowGroupMetaData},
};

/// No dictionary page's header is longer.
const MAX_HEADER_BYTES: i64 = 100;

/// `footer_start` is given for a file that [`has_short_chunks`].
pub fn repair(parquet: ParquetMetaData, footer_start: Option<u64>) -> Result<ParquetMetaData> {
    let file = parquet.file_metadata().clone();
    let mut old = parquet.into_builder();
    let mut groups = old.take_row_groups();
    drop_absent_dictionaries(&mut groups)?;
    if let Some(footer_start) = footer_start {
        extend_chunks(&mut groups, footer_start as i64)?;
    }
    // The row groups know their rows, where the file may say 0.
    let rows = groups
        .iter()
        .map(RowGroupMetaData::num_rows)
        .fold(0, i64::saturating_add);
    let file = FileMetaData::new(
        file.version(),
        rows,
        file.created_by().map(Into::into),
        file.key_value_metadata().cloned(),
        file.schema_descr_ptr(),
        file.column_orders().cloned(),
    );
    Ok(ParquetMetaDataBuilder::new(file)
        .set_row_groups(groups)
        .set_column_index(old.take_column_index())
        .set_offset_index(old.take_offset_index())
        .build())
}

/// Some writers give 0 as the place of a dictionary that is not there.
fn drop_absent_dictionaries(groups: &mut [RowGroupMetaData]) -> Result<()> {
    for chunk in groups.iter_mut().flat_map(RowGroupMetaData::columns_mut) {
        if chunk.dictionary_page_offset() == Some(0) {
            *chunk = chunk
                .clone()
                .into_builder()
                .set_dictionary_page_offset(None)
                .build()?;
        }
    }
    Ok(())
}

/// Before version 1.2.9, parquet-mr left a dictionary's header out of its chunk's size
/// (PARQUET-816).
pub fn has_short_chunks(parquet: &ParquetMetaData) -> bool {
    let writer = parquet.file_metadata().created_by().unwrap_or_default();
    let Some(version) = writer.strip_prefix("parquet-mr") else {
        return false;
    };
    let numbers = version
        .trim_start_matches(" version ")
        .split(['.', ' ', '-']);
    numbers
        .map_while(|number| number.parse::<u32>().ok())
        .lt([1, 2, 9])
}

/// Lets each chunk reach to the next, as that writer left no gaps.
fn extend_chunks(groups: &mut [RowGroupMetaData], mut next_start: i64) -> Result<()> {
    for chunk in groups
        .iter_mut()
        .flat_map(RowGroupMetaData::columns_mut)
        .rev()
    {
        let start = chunk
            .dictionary_page_offset()
            .unwrap_or(chunk.data_page_offset());
        let size = next_start.saturating_sub(start);
        if (1..=MAX_HEADER_BYTES).contains(&size.saturating_sub(chunk.compressed_size())) {
            *chunk = chunk
                .clone()
                .into_builder()
                .set_total_compressed_size(size)
                .build()?;
        }
        next_start = start;
    }
    Ok(())
}
