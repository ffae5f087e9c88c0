//! Decides where a reader's next bytes come from, how far it reads ahead, and what it does after a
//! failed read. These are pure functions.

use std::ops::Range;
use std::time::Duration;

use http::StatusCode;
use ringcdn_fetch::{ErrorKind, NextHop, Role};
use ringcdn_rules::is_failure;
use ringcdn_store::{SLICE, STRIPE, SliceIndex};

use crate::transfer::Progress;

/// The bounds of the read-ahead window.
const MIN_WINDOW: u64 = 4 * SLICE;
const MAX_WINDOW: u64 = 2 * STRIPE;
/// The window is what the reader takes in this time.
const SECONDS_AHEAD: f64 = 4.0;
/// New starts at one offset, after the loss of a slice or of a transfer.
const MAX_READ_FAILURES: u32 = 3;

/// How a reader has bytes fetched before it needs them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ReadAhead {
    /// How far past its offset.
    pub(super) window: u64,
    /// How much in one request.
    pub(super) step: u64,
}

impl ReadAhead {
    pub(super) fn of(role: Role, striped: bool, bytes_read: u64, elapsed: Duration) -> Self {
        if role != Role::Entry {
            // The entry node has sized the range that it asked for, so all of it is wanted now.
            let window = if striped { MAX_WINDOW } else { MIN_WINDOW };
            return Self {
                window,
                step: window,
            };
        }
        // It grows with what has been read, so that a client who only peeks into a file costs
        // little.
        let by_rate = bytes_read as f64 / elapsed.as_secs_f64() * SECONDS_AHEAD;
        let window = (bytes_read * 3)
            .min(by_rate as u64)
            .clamp(MIN_WINDOW, MAX_WINDOW);
        // Several requests fit in the window, so that a distant origin is never idle between two.
        Self {
            window,
            step: (window / 4).next_multiple_of(SLICE).max(MIN_WINDOW / 2),
        }
    }
}

/// The bytes that a reader is arranging for.
pub(super) struct Need {
    /// One step of its read-ahead.
    pub(super) step: Range<u64>,
    /// The end of all that it wants.
    pub(super) end: u64,
    pub(super) striped: bool,
    /// Whom it would ask.
    pub(super) next_hop: NextHop,
    /// False if the store has just failed to give the first slice, whatever it says it has.
    pub(super) trusts_store: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum ByteSource {
    /// The first slice is stored.
    Store,
    /// The transfer at this place in the list.
    Transfer(usize),
    /// A new transfer of these bytes.
    NewRange(Range<u64>),
}

/// `running` has to be taken before `is_stored` is asked, since bytes move from a transfer into the
/// store.
pub(super) fn choose_source(
    need: &Need,
    running: &[Progress],
    is_stored: impl Fn(SliceIndex) -> bool,
) -> ByteSource {
    // A request that is bound for the parent must not wait for a fetch that is bound for another
    // node of this region. The two nodes could wait for each other.
    let bringing = |offset| {
        running.iter().position(|transfer| {
            transfer.next_hop <= need.next_hop && transfer.will_bring.contains(&offset)
        })
    };
    let first = SliceIndex::containing(need.step.start);
    if let Some(transfer) = bringing(need.step.start) {
        return ByteSource::Transfer(transfer);
    }
    if need.trusts_store && is_stored(first) {
        return ByteSource::Store;
    }
    if !need.striped {
        // The origin can give it only in one piece.
        return ByteSource::NewRange(need.step.start..need.end);
    }
    // No byte is fetched twice, so the new range stops at the first slice that is already at hand.
    let mut later = SliceIndex::covering(first.end()..need.step.end);
    let at_hand = later.find(|index| bringing(index.start()).is_some() || is_stored(*index));
    ByteSource::NewRange(need.step.start..at_hand.map_or(need.step.end, SliceIndex::start))
}

/// A reader could not get the byte at its offset.
#[derive(Clone, Copy, Debug)]
pub(super) struct ReadFailure {
    /// Why its transfer failed. It is absent if a slice was evicted.
    pub(super) error: Option<ErrorKind>,
    /// How many it has had at this offset, with this one.
    pub(super) count: u32,
    pub(super) role: Role,
    /// Its response has begun, and it has credentials that the object does not depend on.
    pub(super) can_go_on_anonymously: bool,
    /// The transfer was asked for with another client's headers.
    pub(super) was_anothers: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Recovery {
    Retry,
    RetryAnonymously,
    /// Ask the URL's owner for the object in one piece.
    RetryUnstriped,
    /// The version is gone from the origin, so drop it and fail.
    ForgetVersion,
    Fail,
}

impl ReadFailure {
    pub(super) fn recovery(self) -> Recovery {
        use ErrorKind::{Abandoned, Changed, NoRanges, Rerouted, Status};
        match self.error {
            // It is too late to give the client a response of its own. The origin may only have
            // made this part personal, as by renewing a cookie.
            Some(Changed | Status(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN))
                if self.can_go_on_anonymously =>
            {
                Recovery::RetryAnonymously
            }
            Some(Changed) => Recovery::ForgetVersion,
            _ if self.count > MAX_READ_FAILURES => Recovery::Fail,
            // The bytes now belong with the URL's owner, and only an entry node may go there.
            Some(NoRanges) if self.role == Role::Entry => Recovery::RetryUnstriped,
            None | Some(Abandoned | Rerouted) => Recovery::Retry,
            // What was refused was another client's credentials.
            Some(Status(status)) if !is_failure(status) && self.was_anothers => Recovery::Retry,
            Some(_) => Recovery::Fail,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const M: u64 = SLICE;

    #[test]
    fn bytes_come_from_a_transfer_or_the_store_before_they_are_fetched() {
        let need = || Need {
            step: 0..4 * M,
            end: 9 * M,
            striped: true,
            next_hop: NextHop::Parent,
            trusts_store: true,
        };
        let bringing = |will_bring, next_hop| {
            vec![Progress {
                next_hop,
                will_bring,
            }]
        };
        for (need, running, stored, expected) in [
            (need(), vec![], vec![], ByteSource::NewRange(0..4 * M)),
            (need(), vec![], vec![0], ByteSource::Store),
            (need(), vec![], vec![2 * M], ByteSource::NewRange(0..2 * M)),
            (
                need(),
                bringing(0..M, NextHop::Parent),
                vec![0],
                ByteSource::Transfer(0),
            ),
            (
                need(),
                bringing(3 * M..5 * M, NextHop::Parent),
                vec![],
                ByteSource::NewRange(0..3 * M),
            ),
            (
                need(),
                bringing(0..M, NextHop::Owner),
                vec![],
                ByteSource::NewRange(0..4 * M),
            ),
            (
                Need {
                    trusts_store: false,
                    ..need()
                },
                vec![],
                vec![0, M],
                ByteSource::NewRange(0..M),
            ),
            (
                Need {
                    striped: false,
                    ..need()
                },
                vec![],
                vec![M],
                ByteSource::NewRange(0..9 * M),
            ),
        ] {
            let source = choose_source(&need, &running, |index| stored.contains(&index.start()));
            assert_eq!(source, expected, "{running:?} {stored:?}");
        }
    }

    #[test]
    fn the_window_follows_the_clients_pace_within_its_bounds() {
        let window = |read, seconds| {
            ReadAhead::of(Role::Entry, true, read, Duration::from_secs(seconds)).window
        };
        assert_eq!(window(0, 0), MIN_WINDOW);
        assert_eq!(window(100 * M, 1000), MIN_WINDOW);
        assert_eq!(window(100 * M, 50), 8 * M);
        assert_eq!(window(100 * M, 1), MAX_WINDOW);
    }

    #[test]
    fn a_failed_read_is_retried_only_where_a_new_start_can_help() {
        use ErrorKind::*;
        let read_failure = |error| ReadFailure {
            error,
            count: 1,
            role: Role::Entry,
            can_go_on_anonymously: false,
            was_anothers: false,
        };
        let forbidden = Some(Status(StatusCode::FORBIDDEN));
        for (read_failure, expected) in [
            (read_failure(None), Recovery::Retry),
            (
                ReadFailure {
                    count: MAX_READ_FAILURES + 1,
                    ..read_failure(None)
                },
                Recovery::Fail,
            ),
            (read_failure(Some(Abandoned)), Recovery::Retry),
            (read_failure(Some(Cut)), Recovery::Fail),
            (read_failure(Some(Changed)), Recovery::ForgetVersion),
            (
                ReadFailure {
                    can_go_on_anonymously: true,
                    ..read_failure(Some(Changed))
                },
                Recovery::RetryAnonymously,
            ),
            (read_failure(Some(NoRanges)), Recovery::RetryUnstriped),
            (
                ReadFailure {
                    role: Role::Owner,
                    ..read_failure(Some(NoRanges))
                },
                Recovery::Fail,
            ),
            (read_failure(forbidden), Recovery::Fail),
            (
                ReadFailure {
                    was_anothers: true,
                    ..read_failure(forbidden)
                },
                Recovery::Retry,
            ),
        ] {
            assert_eq!(read_failure.recovery(), expected, "{read_failure:?}");
        }
    }
}
