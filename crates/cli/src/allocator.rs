//! Small allocations go to mimalloc, which is fast, and large ones to glibc, which is tight.
//!
//! mimalloc keeps each size in pages of its own, up to 4 MiB long, and frees only whole ones. One
//! stored body then holds on to the room of many passing buffers, and a node's memory creeps up.
//! glibc joins free neighbours of any size.

#![expect(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};

use mimalloc::MiMalloc;

/// Above a TLS record, so that glibc's lock is taken about once for each 64 KiB that a node moves.
/// Other C libraries get nothing.
const MAX_SMALL_SIZE: usize = if cfg!(target_env = "gnu") {
    20 << 10
} else {
    usize::MAX
};

struct BySize;

#[global_allocator]
static ALLOCATOR: BySize = BySize;

/// Call it before there is a second thread.
pub(crate) fn set_up() {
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

fn is_small(size: usize) -> bool {
    size <= MAX_SMALL_SIZE
}

// SAFETY: the caller gives a block's size with every call, so each block goes back to the allocator
// that made it, with the caller's own guarantees.
unsafe impl GlobalAlloc for BySize {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe {
            if is_small(layout.size()) {
                MiMalloc.alloc(layout)
            } else {
                System.alloc(layout)
            }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe {
            if is_small(layout.size()) {
                MiMalloc.alloc_zeroed(layout)
            } else {
                System.alloc_zeroed(layout)
            }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe {
            if is_small(layout.size()) {
                MiMalloc.dealloc(block, layout)
            } else {
                System.dealloc(block, layout)
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match (is_small(layout.size()), is_small(size)) {
            (true, true) => unsafe { MiMalloc.realloc(block, layout, size) },
            (false, false) => unsafe { System.realloc(block, layout, size) },
            _ => unsafe {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(block, layout.size().min(size));
                    self.dealloc(block, layout);
                }
                moved
            },
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_block_keeps_its_bytes_and_its_alignment_as_it_grows_and_shrinks() {
        #[derive(Clone, Copy, PartialEq)]
        #[repr(align(64))]
        struct Line(usize);

        let mut lines = Vec::new();
        for count in [1, 319, 320, 321, 20_000, 321, 320, 2, 5000, 1] {
            lines.reserve_exact(usize::saturating_sub(count, lines.len()));
            lines.extend((lines.len()..count).map(Line));
            lines.truncate(count);
            lines.shrink_to_fit();
            assert!(lines.as_ptr().is_aligned() && lines.iter().copied().eq((0..count).map(Line)));
        }
    }
}
