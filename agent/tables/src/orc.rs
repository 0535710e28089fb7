//! Where some columns lie in an ORC file.

use std::{collections::HashSet, io, ops::Range};

use anyhow::{Context, Result, ensure};
use bytes::{Buf, Bytes};
use futures::{StreamExt, TryStreamExt, stream};
use orc_prost::Message;
use orc_rust::{
    compression::{Compression, Decompressor},
    proto::{
        CompressionKind, Footer, PostScript, StripeFooter, StripeInformation, Type, r#type::Kind,
    },
    reader::{ChunkReader, metadata::read_metadata as parse_tail},
};
use tokio::task::spawn_blocking;

use crate::lake::{File, Lake, read_metadata};

const STRIPES_AT_ONCE: usize = 8;
const MAX_FOOTER_BYTES: u64 = 16 << 20;
/// The header of a compressed chunk has 23 bits for its length.
const MAX_CHUNK_BYTES: u64 = 1 << 23;

/// The end of a file, which the library takes for the whole of it.
struct Tail(Bytes);

impl ChunkReader for Tail {
    type T = bytes::buf::Reader<Bytes>;

    fn len(&self) -> u64 {
        self.0.len() as u64
    }

    fn get_read(&self, offset: u64) -> io::Result<Self::T> {
        Ok(self.0.slice(offset.min(self.len()) as usize..).reader())
    }
}

/// Returns the postscript at the end of a file, and its length.
fn postscript(end: &[u8]) -> Option<(PostScript, u8)> {
    let (&length, rest) = end.split_last()?;
    let script = PostScript::decode(rest.get(rest.len().checked_sub(length.into())?..)?).ok()?;
    Some((script, length))
}

/// The library names a compression only after it has read a footer, and a footer whose types form a
/// circle overflows its stack. So it is given that of a file without columns.
fn compression_of(script: &PostScript) -> Result<Option<Compression>> {
    ensure!(
        script.compression_block_size() <= MAX_CHUNK_BYTES,
        "its chunks are too large"
    );
    let root = Type {
        kind: Some(Kind::Struct.into()),
        ..Type::default()
    };
    let footer = Footer {
        types: vec![root],
        ..Footer::default()
    };
    let mut file = footer.encode_to_vec();
    if script.compression() != CompressionKind::None {
        let header_of_a_plain_chunk = [file.len() as u8 * 2 + 1, 0, 0];
        file.splice(..0, header_of_a_plain_chunk);
    }
    let script = PostScript {
        footer_length: Some(file.len() as u64),
        metadata_length: Some(0),
        compression: script.compression,
        compression_block_size: script.compression_block_size,
        ..PostScript::default()
    };
    file.extend(script.encode_to_vec());
    file.push(script.encoded_len() as u8);
    Ok(parse_tail(&mut Tail(file.into()))?.compression())
}

async fn decode<T: Message + Default + 'static>(
    bytes: Bytes,
    compression: Option<Compression>,
) -> Result<T> {
    let decode = move || {
        let mut plain = Vec::new();
        let from = Decompressor::new(bytes, compression, Vec::new());
        io::copy(&mut io::Read::take(from, MAX_FOOTER_BYTES), &mut plain)?;
        Ok(T::decode(&plain[..])?)
    };
    spawn_blocking(decode)
        .await
        .context("a footer is damaged")?
}

/// Returns how many bytes the file's footers take, if `end` is the end of an ORC file.
pub fn tail_bytes(end: &[u8]) -> Option<u64> {
    let (script, length) = postscript(end)?;
    let footers = script
        .footer_length()
        .checked_add(script.metadata_length())?;
    (script.magic() == "ORC").then_some(footers.saturating_add(u64::from(length) + 1))
}

/// Gives the ranges of the columns' streams, of the stripes' footers and of the file's. Returns
/// `None` for a file that is gone. `choose` says which of the file's fields are wanted.
pub async fn ranges(
    choose: impl FnOnce(&[String]) -> Vec<bool>,
    lake: &dyn Lake,
    file: &File,
    tail_bytes: u64,
) -> Result<Option<Vec<Range<u64>>>> {
    let start = file
        .size
        .checked_sub(tail_bytes)
        .context("its length is more than the file's")?;
    let Some(tail) = read_metadata(lake, file, start..file.size).await? else {
        return Ok(None);
    };
    let (script, _) = postscript(&tail).context("it has no postscript")?;
    let compression = compression_of(&script)?;
    let footer_start = script.metadata_length();
    let footer_end = footer_start.saturating_add(script.footer_length());
    ensure!(
        footer_end < tail.len() as u64,
        "its footer is longer than its tail"
    );
    let footer: Footer = decode(
        tail.slice(footer_start as usize..footer_end as usize),
        compression,
    )
    .await?;
    let root = footer.types.first().context("it has no schema")?;
    ensure!(
        root.subtypes.is_sorted_by(|a, b| a < b),
        "its columns are out of order"
    );
    let mut wanted = HashSet::from([0]);
    // Types are numbered depth first, so those of a field end where the next field's start.
    let count = footer.types.len();
    let starts = root.subtypes.iter().map(|&start| count.min(start as usize));
    let ends = starts.clone().skip(1).chain([count]);
    for (is_wanted, (start, end)) in choose(&root.field_names).into_iter().zip(starts.zip(ends)) {
        if is_wanted {
            wanted.extend(start..end);
        }
    }
    let wanted = &wanted;
    let of_stripe =
        |stripe| async move { stripe_ranges(lake, file, stripe, compression, wanted).await };
    let stripes = stream::iter(footer.stripes).map(of_stripe);
    let mut ranges = stripes
        .buffer_unordered(STRIPES_AT_ONCE)
        .try_concat()
        .await?;
    // Readers look at the magic at the file's start too.
    ranges.extend([0..3, start..file.size]);
    Ok(Some(ranges))
}

async fn stripe_ranges(
    lake: &dyn Lake,
    file: &File,
    stripe: StripeInformation,
    compression: Option<Compression>,
    wanted: &HashSet<usize>,
) -> Result<Vec<Range<u64>>> {
    let start = stripe
        .offset()
        .saturating_add(stripe.index_length())
        .saturating_add(stripe.data_length());
    let place = start..start.saturating_add(stripe.footer_length());
    ensure!(place.end <= file.size, "a stripe ends after the file");
    let bytes = read_metadata(lake, file, place.clone())
        .await?
        .context("it has changed")?;
    let footer: StripeFooter = decode(bytes, compression).await?;
    let mut ranges = vec![place];
    let mut offset = stripe.offset();
    for stream in footer.streams {
        let end = offset.saturating_add(stream.length()).min(start);
        if offset < end && wanted.contains(&(stream.column() as usize)) {
            ranges.push(offset..end);
        }
        offset = end;
    }
    Ok(ranges)
}
