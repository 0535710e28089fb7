//! Keeps a disk's threads from holding up the hits that share their core.

/// Asks for the shortest turns on the processor, with the same share of it, for this thread and
/// those that it starts. Linux grants that from 6.12 on, and ignores it before.
#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "there is no safe sched_setattr")]
pub fn take_short_turns() {
    // SAFETY: it takes no pointer.
    let policy = unsafe { libc::sched_getscheduler(0) };
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: policy as u32,
        sched_flags: 0,
        sched_nice: rustix::process::getpriority_process(None).unwrap_or(0),
        sched_priority: 0,
        sched_runtime: 100_000,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: the kernel only reads the struct. A refusal changes nothing.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
}

#[cfg(not(target_os = "linux"))]
pub fn take_short_turns() {}
