//! Reads where the column chunks lie from a Parquet footer, which is Thrift's compact encoding.
//!
//! Any object that a client reads may come here, and the `parquet` crate allocates whatever a
//! footer claims to hold. So this walks the bytes itself: memory follows the bytes that are there,
//! and nesting is limited.

use std::{
    hash::{DefaultHasher, Hasher},
    ops::Range,
};

const MAX_CHUNKS: usize = 100_000;
const MAX_DEPTH: u8 = 16;

// These are Thrift's numbers for its types.
const I64: u8 = 6;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const STRUCT: u8 = 12;

/// The bytes of one column in one row group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub bytes: Range<u64>,
    /// A hash of the column's path.
    pub column: u64,
    pub row_group: u32,
}

/// Returns the chunks that end by `end`, in order and without overlaps. It is `None` if there are
/// none, or if the footer is damaged.
pub fn chunks(footer: &[u8], end: u64) -> Option<Vec<Chunk>> {
    let mut chunks = Vec::new();
    let mut row_group = 0;
    // The path is FileMetaData.row_groups, then RowGroup.columns, then ColumnChunk.meta_data.
    Input(footer).within((4, LIST), |input| {
        input.structs(|input| {
            input.within((1, LIST), |input| {
                input.structs(|input| {
                    input.within((3, STRUCT), |input| {
                        chunks.push(input.chunk(row_group)?);
                        (chunks.len() <= MAX_CHUNKS).then_some(())
                    })
                })
            })?;
            row_group += 1;
            Some(())
        })
    })?;
    chunks.sort_by_key(|chunk| chunk.bytes.start);
    let mut reached = 0;
    chunks.retain(|Chunk { bytes, .. }| {
        let fits = reached <= bytes.start && !bytes.is_empty() && bytes.end <= end;
        if fits {
            reached = bytes.end;
        }
        fits
    });
    chunks.shrink_to_fit();
    Some(chunks).filter(|chunks| !chunks.is_empty())
}

/// The bytes that have not been read yet.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    /// Reads a ColumnMetaData.
    fn chunk(&mut self, row_group: u32) -> Option<Chunk> {
        let mut path = DefaultHasher::new();
        let mut length = 0;
        let mut data = 0;
        let mut dictionary = 0;
        self.fields(|input, field| {
            match field {
                (3, LIST) => {
                    for _ in 0..input.list()?.0 {
                        path.write(input.binary()?);
                        path.write_u8(0);
                    }
                }
                (7, I64) => length = input.natural()?,
                (9, I64) => data = input.natural()?,
                (11, I64) => dictionary = input.natural()?,
                (_, kind) => input.skip(kind, 0)?,
            }
            Some(())
        })?;
        // Some writers put 0 where there is no dictionary.
        let start = if dictionary > 0 { dictionary } else { data };
        Some(Chunk {
            bytes: start..start + length,
            column: path.finish(),
            row_group,
        })
    }

    /// Reads a struct, and skips all of its fields but one.
    fn within(
        &mut self,
        wanted: (u64, u8),
        mut read: impl FnMut(&mut Self) -> Option<()>,
    ) -> Option<()> {
        self.fields(|input, field| {
            if field == wanted {
                read(input)
            } else {
                input.skip(field.1, 0)
            }
        })
    }

    /// Reads a struct. `read` gets each field's number and type, and takes its value.
    fn fields(&mut self, mut read: impl FnMut(&mut Self, (u64, u8)) -> Option<()>) -> Option<()> {
        let mut number = 0;
        while let header @ 1.. = self.take(1)?[0] {
            number = if header >> 4 == 0 {
                self.natural()?
            } else {
                number + u64::from(header >> 4)
            };
            read(self, (number, header & 15))?;
        }
        Some(())
    }

    fn structs(&mut self, mut read: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        (0..self.list()?.0).try_for_each(|_| read(self))
    }

    /// Reads the count and the type of a list's items.
    fn list(&mut self) -> Option<(u64, u8)> {
        let header = self.take(1)?[0];
        Some((
            if header >> 4 == 15 {
                self.varint()?
            } else {
                u64::from(header >> 4)
            },
            header & 15,
        ))
    }

    fn skip(&mut self, kind: u8, depth: u8) -> Option<()> {
        match kind {
            _ if depth > MAX_DEPTH => None,
            // A boolean field has its value in its type. In a list it takes a byte.
            1 | 2 => Some(()),
            3 => self.take(1).map(drop),
            4..=I64 => self.varint().map(drop),
            7 => self.take(8).map(drop),
            BINARY => self.binary().map(drop),
            LIST => self.list().and_then(|(count, kind)| {
                (0..count).try_for_each(|_| self.skip(kind.max(3), depth + 1))
            }),
            STRUCT => self.fields(|input, (_, kind)| input.skip(kind, depth + 1)),
            // Parquet has no sets or maps.
            _ => None,
        }
    }

    fn binary(&mut self) -> Option<&'a [u8]> {
        self.varint().and_then(|bytes| self.take(bytes))
    }

    /// Reads an integer, and gives 0 for one that is negative.
    fn natural(&mut self) -> Option<u64> {
        self.varint()
            .map(|zigzag| if zigzag & 1 == 0 { zigzag >> 1 } else { 0 })
    }

    fn varint(&mut self) -> Option<u64> {
        let bytes = self.0.iter().take(10).position(|&byte| byte < 0x80)? + 1;
        Some(
            self.take(bytes as u64)?
                .iter()
                .rfold(0, |value, byte| value << 7 | u64::from(byte & 0x7f)),
        )
    }

    fn take(&mut self, bytes: u64) -> Option<&'a [u8]> {
        self.0.split_off(..usize::try_from(bytes).ok()?)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use parquet::{
        data_type::Int64Type, file::writer::SerializedFileWriter,
        schema::parser::parse_message_type,
    };

    use super::*;

    /// Returns a footer, and its chunks as the `parquet` crate has them.
    fn written() -> (Vec<u8>, Vec<Range<u64>>) {
        let schema = parse_message_type(
            "message m { required int64 a; required group g { required int64 a; } }",
        );
        let mut file = Vec::new();
        let mut writer =
            SerializedFileWriter::new(&mut file, Arc::new(schema.unwrap()), Arc::default())
                .unwrap();
        for rows in 1..=20 {
            let mut group = writer.next_row_group().unwrap();
            while let Some(mut column) = group.next_column().unwrap() {
                column
                    .typed::<Int64Type>()
                    .write_batch(&Vec::from_iter(0..rows * 50), None, None)
                    .unwrap();
                column.close().unwrap();
            }
            group.close().unwrap();
        }
        let metadata = writer.close().unwrap();
        let ranges = metadata
            .row_groups()
            .iter()
            .flat_map(|group| group.columns())
            .map(|chunk| chunk.byte_range());
        let (rest, tail) = file.split_last_chunk::<8>().unwrap();
        let length = u32::from_le_bytes(*tail.first_chunk().unwrap()) as usize;
        (
            rest[rest.len() - length..].to_vec(),
            ranges
                .map(|(start, length)| start..start + length)
                .collect(),
        )
    }

    #[test]
    fn chunks_are_where_the_parquet_crate_wrote_them() {
        let (footer, expected) = written();
        let found = chunks(&footer, u64::MAX).unwrap();
        assert_eq!(
            Vec::from_iter(found.iter().map(|chunk| chunk.bytes.clone())),
            expected
        );
        assert_eq!(
            [found[0].row_group, found[1].row_group, found[39].row_group],
            [0, 0, 19]
        );
        assert!(found[0].column == found[38].column && found[0].column != found[1].column);
    }

    #[test]
    fn a_footer_that_claims_too_much_nests_too_deep_or_ends_early_gives_nothing() {
        let (footer, _) = written();
        let huge_list = [0x49, 0xfc, 0xff, 0xff, 0xff, 0xff, 0x07];
        let nested = [0x1c; 100_000];
        assert_eq!(
            [
                chunks(&huge_list, 9),
                chunks(&nested, 9),
                chunks(&footer[..footer.len() - 1], u64::MAX)
            ],
            [None, None, None]
        );
    }
}
