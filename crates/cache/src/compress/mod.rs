//! Compression, which never runs on a worker.
//!
//! What is `stored` is compressed once, by the node that asks the origin, and is a variant like any
//! other from there on. What is not stored is compressed as a `stream`, by the entry node.

mod encoder;
mod stored;
mod stream;
mod threads;

pub(crate) use stored::{Source, mark_variants};
pub(crate) use stream::StreamCompressor;
