//! Runs direct reads through Linux's native asynchronous I/O, which the default seccomp profiles
//! allow where they forbid io_uring.
//!
//! Invariant: the ring owns a read's buffer from its submission until the kernel has reported it,
//! whatever becomes of the caller.

#![expect(unsafe_code, reason = "these system calls have no safe wrappers")]

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read},
    mem,
    os::fd::{AsRawFd, FromRawFd, RawFd},
};

use super::DirectRead;

/// This many reads may be with the kernel at once.
const DEPTH: usize = 128;
const COMMAND_READ: u16 = 0;
const FLAG_SIGNALS_DESCRIPTOR: u32 = 1;

/// The kernel's `struct io_event`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Event {
    data: u64,
    request: u64,
    result: i64,
    extra: i64,
}

/// Reads in flight, each with a value of the caller's.
pub struct Ring<T> {
    context: libc::c_ulong,
    /// It is readable when there are reads to reap.
    signal: File,
    in_flight: HashMap<u64, (DirectRead, T)>,
    submitted: u64,
}

impl<T> Ring<T> {
    pub fn new() -> io::Result<Self> {
        // SAFETY: it takes no pointer.
        let descriptor = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) };
        check(descriptor.into())?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        let signal = unsafe { File::from_raw_fd(descriptor) };
        let mut context: libc::c_ulong = 0;
        // SAFETY: the kernel writes one number to `context`.
        check(unsafe { libc::syscall(libc::SYS_io_setup, DEPTH, &raw mut context) })?;
        Ok(Self {
            context,
            signal,
            in_flight: HashMap::new(),
            submitted: 0,
        })
    }

    /// Returns how many more reads it can take.
    pub fn room(&self) -> usize {
        DEPTH.saturating_sub(self.in_flight.len())
    }

    /// Starts these reads with one system call, which waits for nothing. Those that the kernel does
    /// not take are dropped.
    pub fn submit(&mut self, reads: impl Iterator<Item = (DirectRead, T)>) {
        let mut requests = Vec::new();
        for (mut read, value) in reads {
            self.submitted += 1;
            // SAFETY: it is a struct of integers.
            let mut request: libc::iocb = unsafe { mem::zeroed() };
            request.aio_data = self.submitted;
            request.aio_lio_opcode = COMMAND_READ;
            request.aio_rw_flags = libc::RWF_NOWAIT;
            request.aio_fildes = read.file.file.as_raw_fd() as u32;
            request.aio_buf = read.buffer[read.place.clone()]
                .as_mut_ptr()
                .expose_provenance() as u64;
            request.aio_nbytes = read.place.len() as u64;
            request.aio_offset = read.offset as i64;
            request.aio_flags = FLAG_SIGNALS_DESCRIPTOR;
            request.aio_resfd = self.signal.as_raw_fd() as u32;
            requests.push(request);
            self.in_flight.insert(self.submitted, (read, value));
        }
        let mut pointers: Vec<_> = requests.iter_mut().map(std::ptr::from_mut).collect();
        let count = pointers.len();
        // SAFETY: the kernel copies the requests during the call. Their buffers are on the heap, and
        // `in_flight` keeps them untouched until `reap` has their events.
        let taken = unsafe {
            libc::syscall(
                libc::SYS_io_submit,
                self.context,
                count,
                pointers.as_mut_ptr(),
            )
        };
        for request in &requests[check(taken).unwrap_or(0)..] {
            self.in_flight.remove(&request.aio_data);
        }
    }

    /// Hands over the reads that have ended, without waiting for any.
    pub fn reap(&mut self, mut ended: impl FnMut(DirectRead, T)) {
        // This comes first, so that a read which ends meanwhile signals again.
        let _ = self.signal.read(&mut [0; 8]);
        let mut events = [Event::default(); DEPTH];
        let no_wait = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: the kernel writes at most `DEPTH` events, and only reads the time.
        let count = unsafe {
            let events = events.as_mut_ptr();
            let call = libc::SYS_io_getevents;
            libc::syscall(
                call,
                self.context,
                0usize,
                DEPTH,
                events,
                &raw const no_wait,
            )
        };
        for event in &events[..check(count).unwrap_or(0)] {
            if let Some((mut read, value)) = self.in_flight.remove(&event.data) {
                read.received = event.result.try_into().unwrap_or(0);
                ended(read, value);
            }
        }
    }
}

impl<T> AsRawFd for Ring<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.signal.as_raw_fd()
    }
}

impl<T> Drop for Ring<T> {
    /// Destroying the context would wait for a hung disk, so then it and the buffers are left.
    fn drop(&mut self) {
        if self.in_flight.is_empty() {
            // SAFETY: the context is this ring's, and has no reads.
            unsafe { libc::syscall(libc::SYS_io_destroy, self.context) };
        } else {
            mem::forget(mem::take(&mut self.in_flight));
        }
    }
}

fn check(outcome: libc::c_long) -> io::Result<usize> {
    outcome.try_into().map_err(|_| io::Error::last_os_error())
}
