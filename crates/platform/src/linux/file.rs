//! Reading without waiting for the disk.

use std::fs::File;
use std::io::IoSliceMut;

use rustix::io::{ReadWriteFlags, preadv2};

/// Fills `buffer` from the page cache, and returns whether all of it was there. Some file systems
/// cannot tell, and then never give anything.
pub fn read_if_cached(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    let wanted = buffer.len();
    let buffers = &mut [IoSliceMut::new(buffer)];
    preadv2(file, buffers, offset, ReadWriteFlags::NOWAIT) == Ok(wanted)
}
