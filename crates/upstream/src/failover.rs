//! Decides who is asked next, and whether a retry is safe. These are pure functions.

use http::StatusCode;
use ringcdn_fetch::{NextHop, Role, UpstreamError};

/// The direction in which a node asks. The ring is consulted through the closures, and only where
/// it matters.
pub(crate) fn next_hop(
    role: Role,
    is_owner: impl FnOnce() -> bool,
    overflows: impl FnOnce() -> bool,
) -> NextHop {
    match role {
        Role::Replica | Role::Peek => NextHop::Neighbour,
        Role::Owner => NextHop::Parent,
        Role::Entry | Role::Overflow => {
            if is_owner() {
                NextHop::Parent
            } else if role == Role::Entry && overflows() {
                NextHop::Overflow
            } else {
                NextHop::Owner
            }
        }
    }
}

/// What came of asking one server.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Attempt<'a> {
    /// Any response from a peer, even a 5xx: the peer has done all the trying that is to be done.
    PeerResponse,
    /// A response from an origin.
    OriginResponse {
        status: StatusCode,
        is_repeatable: bool,
    },
    /// A response from an origin to a request for bytes of one version.
    OriginPart {
        has_the_version: bool,
    },
    Failed(&'a UpstreamError),
}

impl Attempt<'_> {
    /// Whether to send the request to the next server in the list.
    pub(crate) fn calls_for_another(self) -> bool {
        match self {
            Self::PeerResponse => false,
            Self::OriginResponse {
                status,
                is_repeatable,
            } => is_repeatable && matches!(status.as_u16(), 502..=504),
            // Mirrors may give one file different validators, so a download is finished by the one
            // that has its version.
            Self::OriginPart { has_the_version } => !has_the_version,
            Self::Failed(error) => !error.is_local() && error.is_safe_to_retry(),
        }
    }
}

#[cfg(test)]
mod tests {
    use ringcdn_fetch::ErrorKind;

    use super::*;

    #[test]
    fn each_role_asks_only_in_its_own_directions() {
        use NextHop::*;
        // The columns: this node is the owner; another is; another is, and is overloaded.
        for (role, expected) in [
            (Role::Entry, [Parent, Owner, Overflow]),
            (Role::Overflow, [Parent, Owner, Owner]),
            (Role::Owner, [Parent, Parent, Parent]),
            (Role::Replica, [Neighbour, Neighbour, Neighbour]),
            (Role::Peek, [Neighbour, Neighbour, Neighbour]),
        ] {
            let rings = [(true, false), (false, false), (false, true)];
            let hops = rings.map(|(is_owner, overflows)| next_hop(role, || is_owner, || overflows));
            assert_eq!(hops, expected, "{role:?}");
        }
    }

    #[test]
    fn another_server_is_asked_only_where_that_is_safe_and_may_help() {
        let error = |kind: ErrorKind, is_safe| UpstreamError::from(kind).with_retry(is_safe);
        let response = |status, is_repeatable| Attempt::OriginResponse {
            status: StatusCode::from_u16(status).unwrap(),
            is_repeatable,
        };
        for (attempt, expected) in [
            (Attempt::PeerResponse, false),
            (response(200, true), false),
            (response(500, true), false),
            (response(503, true), true),
            (response(503, false), false),
            (
                Attempt::OriginPart {
                    has_the_version: true,
                },
                false,
            ),
            (
                Attempt::OriginPart {
                    has_the_version: false,
                },
                true,
            ),
            (Attempt::Failed(&error(ErrorKind::Refused, true)), true),
            (Attempt::Failed(&error(ErrorKind::PeerLost, true)), true),
            (Attempt::Failed(&error(ErrorKind::PeerLost, false)), false),
            (
                Attempt::Failed(&error(ErrorKind::FirstByteTimeout, false)),
                false,
            ),
            (Attempt::Failed(&error(ErrorKind::OutOfFiles, true)), false),
            (
                Attempt::Failed(&error(ErrorKind::UploadBroken, true)),
                false,
            ),
        ] {
            assert_eq!(attempt.calls_for_another(), expected, "{attempt:?}");
        }
    }
}
