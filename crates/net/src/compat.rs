//! The names that earlier releases had.

/// Renamed to [`LocalReply`](crate::LocalReply).
#[deprecated(since = "0.1.1", note = "renamed to `LocalReply`")]
pub type Refusal = crate::LocalReply;

/// Renamed to [`Protocols`](crate::Protocols).
#[deprecated(since = "0.1.1", note = "renamed to `Protocols`")]
pub type Speaks = crate::Protocols;

/// Renamed to [`Endpoints`](crate::Endpoints).
#[deprecated(since = "0.1.1", note = "renamed to `Endpoints`")]
pub type Ends = crate::Endpoints;

impl crate::FileSpan {
    /// Renamed to [`Self::MAX_LENGTH`].
    #[deprecated(since = "0.1.1", note = "renamed to `MAX_LENGTH`")]
    pub const LONGEST: usize = Self::MAX_LENGTH;
}
