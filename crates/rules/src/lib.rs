//! The HTTP caching rules, as pure functions: what a request is about, what may be stored and for
//! how long, and what a stored response may be used for.
//!
//! Nothing here does I/O or knows of tiers, and the time is always passed in. Section numbers refer
//! to RFC 9111 unless they say otherwise.

mod compat;
mod credentials;
mod directives;
mod fields;
mod freshness;
mod range;
mod request;
mod selector;
mod signature;
mod tags;
mod target;
mod time;
mod url;
mod validators;
mod vary;
mod verdict;

#[cfg(test)]
mod testing;

pub use compat::*;
pub use credentials::Credentials;
pub use fields::{list, remove_hop_by_hop};
pub use freshness::{Freshness, Reuse, initial_age};
pub use range::{ContentRange, RangeRequest, Selection, accepts_ranges};
pub use request::{Bypass, Handling, RequestDirectives, RequestTraits, invalidated_with};
pub use signature::{Signature, Unsigned, sign};
pub use tags::{FOR_THE_CDN, tags_in};
pub use target::{CacheKey, Scheme, Target, site_and_path};
pub use time::Timestamp;
pub use url::{NoSuchSite, NotAUrl, Url};
pub use validators::{
    Precondition, StrongValidator, ask_if_changed, confirms, is_range_or_condition, preconditions,
    update_from_304,
};
pub use vary::{Codings, Selector, Variant, is_encoded};
pub use verdict::{
    Exchange, NotStored, Storable, is_failure, is_marked_private, may_share_failure,
};
