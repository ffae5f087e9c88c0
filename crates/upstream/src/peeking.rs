//! Looking in a neighbour's store before going upstream, for as long after a change of the ring as
//! that pays.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32};

use http::StatusCode;
use ringcdn_fetch::{FetchKind, Role, Source, Stage, UpstreamResponse, now};

use crate::outgoing::Outgoing;
use crate::peer;
use crate::peer_link::PeerLink;

/// Peeking ends once it has found nothing both for this long and for this many fills. So neither a
/// quiet hour nor a crowd of new URLs ends it while the neighbours still have what this node lacks.
const FRUITLESS_MILLIS: i64 = 10 * 60 * 1000;
const FRUITLESS_FILLS: u32 = 1000;

pub(crate) struct Peeking {
    since: AtomicI64,
    fruitless: AtomicU32,
}

/// A node's own start is a change of the ring.
impl Default for Peeking {
    fn default() -> Self {
        Self {
            since: now().millis().into(),
            fruitless: 0.into(),
        }
    }
}

impl Peeking {
    pub(crate) fn resume(&self) {
        self.since.store(now().millis(), Relaxed);
        self.fruitless.store(0, Relaxed);
    }

    pub(crate) fn is_worth_it(&self) -> bool {
        self.fruitless.load(Relaxed) < FRUITLESS_FILLS
            || now().millis() - self.since.load(Relaxed) < FRUITLESS_MILLIS
    }

    /// The response of the first neighbour that has what `outgoing` asks for. Of a range, it may
    /// have only the start.
    pub(crate) async fn peek(
        &self,
        neighbours: &[&Arc<PeerLink>],
        outgoing: &mut Outgoing<'_>,
    ) -> Option<UpstreamResponse> {
        for neighbour in neighbours {
            let Ok(response) = peer::send(neighbour, Stage::Peek, outgoing).await else {
                continue;
            };
            let is_found = match outgoing.kind {
                FetchKind::Object(_) => matches!(
                    response.source,
                    Source::Peer {
                        object: Some(_),
                        ..
                    }
                ),
                _ => response.status == StatusCode::OK,
            };
            if is_found {
                // A replica always finds what it has just been told of.
                if outgoing.request.role() != Role::Replica {
                    self.resume();
                }
                return Some(response);
            }
        }
        if self.fruitless.load(Relaxed) < FRUITLESS_FILLS {
            self.fruitless.fetch_add(1, Relaxed);
        }
        None
    }
}
