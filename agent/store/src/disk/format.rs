//! Disk format 1, byte for byte; `docs/disk-format.md` describes it. A change here needs a new
//! version, a migration and a fixture.
//!
//! Invariant: a chunk's trailer depends on its bytes, its block's key and its position, so bytes
//! that are torn, stale, misplaced or another block's all fail the same check.

use std::ops::Range;

use crate::{
    key::{BlockKey, Label, NameHash, ObjectId},
    policy::Mark,
};

pub const VERSION: u32 = 1;
pub const SEGMENT_BYTES: u64 = 1 << 32;
pub const MAX_SEGMENTS: usize = 1 << 14;
/// Records start at multiples of this.
pub const GRANULE: u64 = 256;
pub const CHUNK_BYTES: usize = 16 << 10;
pub const TRAILER_BYTES: usize = 8;
pub const ROW_BYTES: usize = 64;
/// A row's number shares 64 bits with an address when rows are sorted.
pub const MAX_ROWS: u32 = 1 << 26;
pub const MAX_BLOCK_BYTES: usize = 16 << 20;

fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Returns the content of the `format` file.
pub fn marker(version: u32) -> String {
    let line = format!("datacache format {version}");
    format!("{line} {:08x}\n", crc32c(line.as_bytes()))
}

/// Returns the version that an undamaged `format` file names.
pub fn parse_marker(file: &[u8]) -> Option<u32> {
    let version = str::from_utf8(file).ok()?.split(' ').nth(2)?.parse().ok()?;
    (marker(version).as_bytes() == file).then_some(version)
}

/// Where a block's record and row are on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    /// The segment's number times `SEGMENT_BYTES`, plus the record's offset in it.
    pub address: u64,
    pub data_bytes: u32,
    pub label_bytes: u16,
    /// The block's row in the catalog.
    pub row: u32,
}

impl Slot {
    /// Returns the length of the record itself, without padding.
    pub fn record_bytes(&self) -> u64 {
        let data = self.data_bytes as usize;
        (usize::from(self.label_bytes) + data + data.div_ceil(CHUNK_BYTES) * TRAILER_BYTES) as u64
    }

    pub fn padded_bytes(&self) -> u32 {
        self.record_bytes().next_multiple_of(GRANULE) as u32
    }

    pub fn extent(&self) -> Range<u64> {
        self.address..self.address + u64::from(self.padded_bytes())
    }

    pub fn chunk_address(&self, chunk: usize) -> u64 {
        self.address + u64::from(self.label_bytes) + (chunk * (CHUNK_BYTES + TRAILER_BYTES)) as u64
    }
}

/// Computes the checksum that follows a chunk.
pub fn trailer(key: BlockKey, chunk: usize, data: &[u8]) -> [u8; TRAILER_BYTES] {
    (key.scatter(chunk as u32) ^ u64::from(crc32c(data))).to_le_bytes()
}

/// Replaces `record` with a block's record, and returns the length of its label. Returns `None` if
/// the label is too long, or the data is empty or too long.
pub fn encode_record(
    record: &mut Vec<u8>,
    key: BlockKey,
    label: &Label,
    data: &[u8],
) -> Option<u16> {
    record.clear();
    record.extend(label.size.to_le_bytes());
    for text in [&label.name, &label.version] {
        record.extend(u16::try_from(text.len()).ok()?.to_le_bytes());
        record.extend(text.as_bytes());
    }
    record.extend(crc32c(record).to_le_bytes());
    let label_bytes = u16::try_from(record.len()).ok()?;
    if !(1..=MAX_BLOCK_BYTES).contains(&data.len()) {
        return None;
    }
    for (number, chunk) in data.chunks(CHUNK_BYTES).enumerate() {
        record.extend_from_slice(chunk);
        record.extend(trailer(key, number, chunk));
    }
    Some(label_bytes)
}

/// Decodes the label that starts a record, unless it is damaged or another block's.
pub fn decode_label(key: BlockKey, bytes: &[u8]) -> Option<Label> {
    let (content, checksum) = bytes.split_last_chunk()?;
    if crc32c(content).to_le_bytes() != *checksum {
        return None;
    }
    let (size, rest) = content.split_first_chunk()?;
    let (name, rest) = decode_text(rest)?;
    let (version, _) = decode_text(rest)?;
    let label = Label {
        name,
        version,
        size: u64::from_le_bytes(*size),
    };
    (NameHash::of(&label.name) == key.object.name).then_some(label)
}

/// Decodes a text that follows its length, and returns the bytes after it too.
fn decode_text(bytes: &[u8]) -> Option<(String, &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (text, rest) = rest.split_at_checked(u16::from_le_bytes(*length).into())?;
    Some((String::from_utf8(text.to_vec()).ok()?, rest))
}

/// One entry of the catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    pub key: BlockKey,
    pub slot: Slot,
    pub mark: Mark,
}

impl Row {
    pub fn encode(&self) -> [u8; ROW_BYTES] {
        let mut row = [0; ROW_BYTES];
        row[0..8].copy_from_slice(&self.key.object.name.0);
        row[8..24].copy_from_slice(&self.key.object.version);
        row[24..28].copy_from_slice(&self.key.block.to_le_bytes());
        row[28..32].copy_from_slice(&self.slot.data_bytes.to_le_bytes());
        row[32..38].copy_from_slice(&self.slot.address.to_le_bytes()[..6]);
        row[38] = self.mark.state;
        row[39] = self.mark.position;
        row[40..48].copy_from_slice(&self.mark.used_unix_micros.to_le_bytes());
        row[48..50].copy_from_slice(&self.slot.label_bytes.to_le_bytes());
        row[50..54].copy_from_slice(&self.mark.written_unix_seconds.to_le_bytes());
        row[54..58].copy_from_slice(&self.mark.pinned_until_unix_seconds.to_le_bytes());
        row[58..60].copy_from_slice(&self.mark.table.to_le_bytes());
        let checksum = crc32c(&row[..60]);
        row[60..].copy_from_slice(&checksum.to_le_bytes());
        row
    }

    /// Decodes the row with this number, unless it is damaged or describes a record that cannot
    /// exist.
    pub fn decode(number: u32, row: &[u8; ROW_BYTES]) -> Option<Self> {
        fn field<const N: usize>(row: &[u8], offset: usize) -> [u8; N] {
            *row[offset..]
                .first_chunk()
                .expect("every field lies within the row")
        }
        let object = ObjectId {
            name: NameHash(field(row, 0)),
            version: field(row, 8),
        };
        let slot = Slot {
            address: u64::from_le_bytes(field(row, 32)) % (1 << 48),
            data_bytes: u32::from_le_bytes(field(row, 28)),
            label_bytes: u16::from_le_bytes(field(row, 48)),
            row: number,
        };
        let mark = Mark {
            used_unix_micros: u64::from_le_bytes(field(row, 40)),
            written_unix_seconds: u32::from_le_bytes(field(row, 50)),
            pinned_until_unix_seconds: u32::from_le_bytes(field(row, 54)),
            table: u16::from_le_bytes(field(row, 58)),
            position: row[39],
            state: row[38],
        };
        let is_sound = crc32c(&row[..60]) == u32::from_le_bytes(field(row, 60))
            && (1..=MAX_BLOCK_BYTES).contains(&(slot.data_bytes as usize))
            && mark.used_unix_micros < 1 << 53
            && slot.address.is_multiple_of(GRANULE)
            && slot.address / SEGMENT_BYTES < MAX_SEGMENTS as u64
            && slot.address % SEGMENT_BYTES + slot.record_bytes() <= SEGMENT_BYTES;
        let key = object.block(u32::from_le_bytes(field(row, 24)));
        is_sound.then_some(Self { key, slot, mark })
    }
}
