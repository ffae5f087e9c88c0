//! Memory's part in an upgrade of a node without a disk. Both calls block.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ringcdn_purge::Ledger;

use super::Memory;
use super::entry::{StoredSlice, Value};
use crate::Holding;
use crate::disk::handover::{Content, HEADING, Item};
use crate::object::Hits;
use crate::review::review;

impl Memory {
    /// Writes all that it owns and no purge has killed.
    pub(crate) fn export(&self, ledger: &Ledger, mut out: impl Write) -> io::Result<()> {
        out.write_all(HEADING)?;
        for (key, _) in &self.table.0 {
            let order = self.order.lock();
            let entry = self.table.0.get(&**key);
            let entry = entry.filter(|it| order.holding_of(it) == Holding::Owned);
            drop(order);
            let checked = ledger.position();
            let content = match entry.map(|it| it.value) {
                Some(Value::Objects(variants)) => {
                    review(ledger, &key, variants).map(Content::Objects)
                }
                Some(Value::Slice(it))
                    if !it.label.is_dead(ledger, &key, it.checked.load(Relaxed)) =>
                {
                    Some(Content::Slice(it.label.clone(), Arc::clone(&it.blocks)))
                }
                _ => None,
            };
            if let Some(content) = content {
                let key = Arc::clone(&*key);
                Item {
                    key,
                    content,
                    checked,
                }
                .write(&mut out)?;
            }
        }
        out.flush()
    }

    /// Takes in as much as can be read.
    pub(crate) fn import(&self, ledger: &Ledger, mut input: impl Read) {
        let mut heading = [0; HEADING.len()];
        if input.read_exact(&mut heading).is_err() || heading != HEADING {
            return;
        }
        let horizon = ledger.horizon();
        while let Ok(Item {
            key,
            content,
            checked,
        }) = Item::read(&mut input, horizon)
        {
            let value = match content {
                Content::Objects(variants) => Value::Objects(variants),
                Content::Slice(label, blocks) => Value::Slice(Arc::new(StoredSlice {
                    blocks,
                    label,
                    checked: checked.into(),
                    hits: Hits::default(),
                })),
            };
            let order = &mut *self.order.lock();
            if !self.has(&key) {
                self.insert(order, key, value, Holding::Owned, None);
            }
        }
    }
}
