//! The memory of one block of a body.
//!
//! Full blocks bypass the allocator. There, the few that slow readers pin would each keep a page of
//! eight resident after the rest were evicted, and a node would grow to twice its setting.

use bytes::Bytes;
use memmap2::MmapMut;
use parking_lot::Mutex;

use crate::BLOCK;

/// Blocks that are kept for reuse, so that a steady transfer makes no system calls for them.
const MAX_SPARE: usize = 96;

static SPARE: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());

/// Up to [`BLOCK`] bytes that are being collected.
#[derive(Default)]
pub struct BlockBuffer {
    mapping: Option<Mapping>,
    heap: Vec<u8>,
}

struct Mapping {
    /// Taken only on drop.
    memory: Option<MmapMut>,
    length: usize,
}

impl BlockBuffer {
    /// An empty buffer for a block that is expected to get `length` bytes.
    pub fn expecting(length: u64) -> Self {
        let spare = || SPARE.lock().pop();
        let mapping = if length >= BLOCK {
            spare().or_else(|| MmapMut::map_anon(BLOCK as usize).ok())
        } else {
            None
        };
        match mapping {
            Some(memory) => Self {
                mapping: Some(Mapping {
                    memory: Some(memory),
                    length: 0,
                }),
                heap: Vec::new(),
            },
            None => Self {
                mapping: None,
                heap: Vec::with_capacity(length.min(BLOCK) as usize),
            },
        }
    }

    /// The bytes so far.
    pub fn bytes(&self) -> &[u8] {
        self.mapping.as_ref().map_or(&self.heap, Mapping::as_ref)
    }

    /// `bytes` have to fit.
    pub fn extend(&mut self, bytes: &[u8]) {
        match &mut self.mapping {
            Some(Mapping {
                memory: Some(memory),
                length,
            }) => {
                memory[*length..][..bytes.len()].copy_from_slice(bytes);
                *length += bytes.len();
            }
            _ => self.heap.extend_from_slice(bytes),
        }
    }

    /// The result takes no more memory than its length.
    pub fn seal(self) -> Bytes {
        match self.mapping {
            Some(full) if full.length as u64 == BLOCK => Bytes::from_owner(full),
            Some(short) => Bytes::copy_from_slice(short.as_ref()),
            None => self.heap.into_boxed_slice().into(),
        }
    }
}

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        self.memory
            .as_ref()
            .map_or(&[], |memory| &memory[..self.length])
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let mut spare = SPARE.lock();
        if spare.len() < MAX_SPARE {
            spare.extend(self.memory.take());
        }
    }
}
