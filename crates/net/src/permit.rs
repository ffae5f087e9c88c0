//! A connection's part of its server's limits.

use tokio::sync::OwnedSemaphorePermit;

use crate::clients::ClientSlot;

/// It is given back when this is dropped.
pub(crate) struct Permit {
    pub(crate) _of_all: OwnedSemaphorePermit,
    pub(crate) _of_client: Option<ClientSlot>,
}
