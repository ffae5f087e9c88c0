//! Small allocations go to mimalloc, which is fast, and large ones to glibc, which is tight.
//!
//! mimalloc keeps each size in pages of its own, up to 4 MiB long, and frees only whole ones. One
//! stored body then holds on to the room of many passing buffers, and a node's memory creeps up.
//! glibc joins free neighbours of any size.

#![expect(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use mimalloc::MiMalloc;
use ringcdn_net::Workers;
use ringcdn_platform::heap;

/// Above a TLS record, so that sending a stored file never takes glibc's lock. Other C libraries get
/// nothing.
const MAX_SMALL_SIZE: usize = if heap::IS_TIGHT {
    20 << 10
} else {
    isize::MAX as usize
};

const GIVE_BACK_INTERVAL: Duration = Duration::from_secs(2);
/// glibc's heap is trimmed when its use has fallen by this much, and by a sixteenth. That walks all
/// of its free blocks under the lock.
const WORTH_TRIMMING: usize = 4 << 20;

/// The bytes in large blocks, and the most that they have been since the heap was last trimmed.
static IN_USE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct BySize;

#[global_allocator]
static ALLOCATOR: BySize = BySize;

/// Has each worker return its free memory to the system now and then. Neither allocator does that
/// while a node is quiet, nor glibc for anything but the end of its heap.
pub(crate) fn keep_giving_back(workers: &Workers) {
    for number in 0..workers.count() {
        workers.spawn(number, async move {
            loop {
                tokio::time::sleep(GIVE_BACK_INTERVAL).await;
                // SAFETY: any thread may call it at any time.
                unsafe { libmimalloc_sys::mi_collect(true) };
                if number == 0 && is_worth_trimming() {
                    let _ = tokio::task::spawn_blocking(trim).await;
                }
            }
        });
    }
}

fn is_worth_trimming() -> bool {
    let in_use = IN_USE.load(Relaxed);
    PEAK.load(Relaxed).saturating_sub(in_use) > WORTH_TRIMMING.max(in_use / 16)
}

fn trim() {
    PEAK.store(IN_USE.load(Relaxed), Relaxed);
    heap::trim();
}

/// For a large block that changes its size.
fn count(old_size: usize, new_size: usize) {
    let change = new_size.wrapping_sub(old_size);
    let in_use = IN_USE.fetch_add(change, Relaxed).wrapping_add(change);
    if in_use > PEAK.load(Relaxed) {
        PEAK.store(in_use, Relaxed);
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
            if is_small(layout.size()) && layout.align() <= align_of::<usize>() {
                // All its blocks have that alignment, and asking for one takes a slower way.
                libmimalloc_sys::mi_malloc(layout.size()).cast()
            } else if is_small(layout.size()) {
                MiMalloc.alloc(layout)
            } else {
                count(0, layout.size());
                System.alloc(layout)
            }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe {
            if is_small(layout.size()) {
                MiMalloc.alloc_zeroed(layout)
            } else {
                count(0, layout.size());
                System.alloc_zeroed(layout)
            }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe {
            if is_small(layout.size()) {
                MiMalloc.dealloc(block, layout)
            } else {
                count(layout.size(), 0);
                System.dealloc(block, layout)
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match (is_small(layout.size()), is_small(size)) {
            (true, true) => unsafe { MiMalloc.realloc(block, layout, size) },
            (false, false) => {
                count(layout.size(), size);
                unsafe { System.realloc(block, layout, size) }
            }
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
