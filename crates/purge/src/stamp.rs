//! Places in a node's log, which stored objects carry.

/// A place in one node's log: for an object, that at which its fetch began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// The id of the log.
    pub log: u64,
    /// The position within it.
    pub position: u64,
}

/// How to take the stamps on disk. It holds for what is read after it was taken.
#[derive(Clone, Copy, Debug)]
pub struct Horizon {
    pub(crate) log: u64,
    pub(crate) swept: u64,
    pub(crate) trusted_from: u64,
}

impl Horizon {
    /// The position up to which something with this stamp is known to be untouched.
    pub fn checked(self, stamp: Stamp) -> u64 {
        if stamp.log == self.log {
            stamp.position.max(self.swept)
        } else {
            0
        }
    }

    /// False for what an earlier run has stored, until the node knows what was purged meanwhile.
    pub fn trusts(self, stamp: Stamp) -> bool {
        stamp.position >= self.trusted_from
    }

    /// All that is on disk has been checked up to this position.
    pub fn swept(self) -> u64 {
        self.swept
    }
}
