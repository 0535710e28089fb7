//! Reads a run of chunks with one system call, their bytes into one buffer and their trailers into
//! another.

use std::{fs::File, io, os::fd::AsRawFd};

use super::format::{CHUNK_BYTES, TRAILER_BYTES};

/// The kernel takes 1024 buffers in a call, and a chunk needs two.
pub const MAX_CHUNKS: usize = 512;

/// Whether a read may wait for the device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadMode {
    Blocking,
    /// Only bytes that the kernel has in memory are read.
    NonBlocking,
}

/// The bytes of a run of chunks, not yet verified, and the trailer of each chunk.
pub struct Chunks {
    pub data: Vec<u8>,
    pub trailers: Vec<[u8; TRAILER_BYTES]>,
}

/// Reads the chunks that hold `bytes` bytes from `offset` on. `None` is a short read: the file ends
/// early or, in a non-blocking read, the kernel has only part of it in memory.
#[expect(
    unsafe_code,
    reason = "no safe API scatters into uninitialised memory, and zeroing first is a second pass"
)]
pub fn read(file: &File, offset: u64, bytes: usize, mode: ReadMode) -> io::Result<Option<Chunks>> {
    let mut data = Vec::<u8>::with_capacity(bytes);
    let mut trailers = vec![[0; TRAILER_BYTES]; bytes.div_ceil(CHUNK_BYTES)];
    let mut buffers = Vec::with_capacity(trailers.len() * 2);
    for (chunk, trailer) in data.spare_capacity_mut()[..bytes]
        .chunks_mut(CHUNK_BYTES)
        .zip(&mut trailers)
    {
        buffers.push(libc::iovec {
            iov_base: chunk.as_mut_ptr().cast(),
            iov_len: chunk.len(),
        });
        buffers.push(libc::iovec {
            iov_base: trailer.as_mut_ptr().cast(),
            iov_len: TRAILER_BYTES,
        });
    }
    let fd = file.as_raw_fd();
    let count = buffers.len() as i32;
    let offset = offset as libc::off_t;
    #[cfg(target_os = "linux")]
    let flags = match mode {
        ReadMode::Blocking => 0,
        ReadMode::NonBlocking => libc::RWF_NOWAIT,
    };
    #[cfg(target_os = "linux")]
    // SAFETY: the buffers are disjoint parts of `data` and `trailers`, which outlive the call.
    let read = unsafe { libc::preadv2(fd, buffers.as_ptr(), count, offset, flags) };
    #[cfg(not(target_os = "linux"))]
    // SAFETY: as above.
    let read = if mode == ReadMode::Blocking {
        unsafe { libc::preadv(fd, buffers.as_ptr(), count, offset) }
    } else {
        0
    };
    let Ok(read) = usize::try_from(read) else {
        return Err(io::Error::last_os_error());
    };
    if read < bytes + trailers.len() * TRAILER_BYTES {
        return Ok(None);
    }
    // SAFETY: the kernel filled every buffer, and together they cover the first `bytes` bytes.
    unsafe { data.set_len(bytes) };
    Ok(Some(Chunks { data, trailers }))
}
