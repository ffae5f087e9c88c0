//! The names that earlier releases had.

use std::fs::File;
use std::sync::Arc;

use crate::{Object, SLICE, Slice, SliceIndex, SliceKey};

impl crate::Store {
    /// Renamed to [`Self::purge_state`].
    #[deprecated(since = "0.1.1", note = "renamed to `purge_state`")]
    pub fn fate(
        &self,
        key: &ringcdn_rules::CacheKey,
        object: &Object,
    ) -> ringcdn_purge::PurgeState {
        self.purge_state(key, object)
    }

    /// A hit on an object of one slice: the file that begins with all of its body, if that is open
    /// already.
    #[deprecated(since = "0.1.1", note = "use `ready_slice`")]
    pub fn whole_file(&self, key: &str, object: &Object) -> Option<Arc<File>> {
        let whole = object.length().filter(|length| *length <= SLICE)?;
        let key = SliceKey::under(key, object.head.version, SliceIndex::containing(0));
        match self.disk.as_ref()?.open_file_of(&key)? {
            Slice::File { file, length } if length == whole => Some(file),
            _ => None,
        }
    }
}
