//! Looking in a neighbour's store before going upstream, for as long after a change of the ring as that pays.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32};

use http::StatusCode;

use super::{Answer, Outbound, Peer};
use crate::now;
use crate::protocol::{Description, Errand, Stage};

/// Peeking ends once it has found nothing both for this long and for this many fills. So neither a quiet
/// hour nor a crowd of new URLs ends it while the neighbours still have what this node lacks.
const FRUITLESS_MILLIS: i64 = 10 * 60 * 1000;
const FRUITLESS_FILLS: u32 = 1000;

pub(crate) struct Peeking {
    since: AtomicI64,
    fruitless: AtomicU32,
}

/// A node's own start is a change of the ring.
impl Default for Peeking {
    fn default() -> Self {
        Self { since: now().millis().into(), fruitless: 0.into() }
    }
}

impl Peeking {
    pub(crate) fn resume(&self) {
        self.since.store(now().millis(), Relaxed);
        self.fruitless.store(0, Relaxed);
    }

    pub(super) fn is_worth_it(&self) -> bool {
        self.fruitless.load(Relaxed) < FRUITLESS_FILLS
            || now().millis() - self.since.load(Relaxed) < FRUITLESS_MILLIS
    }
}

/// The answer of the first neighbour that has what `outbound` asks for. Of bytes, it may have only the first.
pub(super) async fn peek(keepers: &[&Arc<Peer>], outbound: &mut Outbound<'_>) -> Option<Answer> {
    let peeking = &outbound.job.node.peeking;
    for keeper in keepers {
        let Ok(answer) = keeper.send(outbound, Stage::Peek).await else { continue };
        let is_found = match outbound.errand {
            Errand::Object(_) => Description::is_in(&answer.head.headers),
            _ => answer.head.status == StatusCode::OK,
        };
        if is_found {
            if outbound.job.role() != crate::job::Role::Replica {
                peeking.resume();
            }
            return Some(answer);
        }
    }
    if peeking.fruitless.load(Relaxed) < FRUITLESS_FILLS {
        peeking.fruitless.fetch_add(1, Relaxed);
    }
    None
}
