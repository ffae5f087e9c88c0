//! The settings of glibc's allocator.

#![cfg_attr(target_env = "gnu", expect(unsafe_code))]

/// Whether the C library's allocator joins free neighbours, and can be told to give memory back.
pub const IS_TIGHT: bool = cfg!(target_env = "gnu");

/// Call it before there is a second thread.
pub fn set_up() {
    // With one heap, each worker can use what another has freed. It does not shrink for a few free
    // buffers, which would have to be faulted in again, and tables get mappings of their own.
    #[cfg(target_env = "gnu")]
    for (parameter, value) in [
        (libc::M_ARENA_MAX, 1),
        (libc::M_TRIM_THRESHOLD, 4 << 20),
        (libc::M_MMAP_THRESHOLD, 512 << 10),
    ] {
        // SAFETY: it takes only numbers, and no other thread is allocating.
        unsafe { libc::mallopt(parameter, value) };
    }
}

/// Returns free memory to the system, also from the middle of the heap.
pub fn trim() {
    // SAFETY: any thread may call it at any time.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
