//! The places of regions and nodes in the lists of a config.

/// A region's place in [`crate::Config::regions`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RegionId(pub(crate) usize);

/// A node's place in [`crate::Config::nodes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(pub(crate) usize);

impl RegionId {
    /// Its place in [`crate::Config::regions`](crate::Config::regions).
    pub fn index(self) -> usize {
        self.0
    }
}

impl NodeId {
    /// Its place in [`crate::Config::nodes`](crate::Config::nodes).
    pub fn index(self) -> usize {
        self.0
    }
}
