//! The responses that the file itself gives: redirects, fixed responses and error pages.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::{HeaderValue, StatusCode};

use crate::template::Template;

/// What a rule has the entry node answer, in place of asking an origin.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Action {
    /// `redirect`, with its `redirect_status`.
    Redirect(StatusCode, Template),
    /// `respond`.
    Respond(StatusCode, Page),
}

/// A body that is the same for every request.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// Its `Content-Type`.
    pub media_type: HeaderValue,
    /// Its bytes.
    pub body: Bytes,
}

/// A site's or a rule's `error_pages`.
#[derive(Debug, Default)]
pub struct ErrorPages {
    /// By status, or by the first digit alone for all of a class.
    pub(crate) pages: BTreeMap<u16, Page>,
}

impl ErrorPages {
    /// The page for that very status, or else the one for its class.
    pub fn page_for(&self, status: StatusCode) -> Option<&Page> {
        let code = status.as_u16();
        self.pages
            .get(&code)
            .or_else(|| self.pages.get(&(code / 100)))
    }
}
