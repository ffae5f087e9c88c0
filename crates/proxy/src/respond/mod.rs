//! The last step: making the response, for a client or for a peer.

mod error_page;
mod multipart;
mod portion;
mod responder;

pub(crate) use error_page::use_error_page;
pub(crate) use portion::cut_to_range;
pub(crate) use responder::Responder;
