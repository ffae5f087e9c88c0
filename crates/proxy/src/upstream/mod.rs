//! The next hop: the owner in the region, an owner in a parent region, or the origin.

mod download;
mod exchange;
pub(crate) mod http1;
mod origin;
mod outbound;
mod part;
mod peeking;
mod peer;
mod pool;
mod resolver;
mod routes;
mod sites;
mod turns;
mod upload;

use std::time::{Duration, Instant};

use http::Response;
use ringcdn_config::{Config, Location, NodeId};
use ringcdn_net::Body;
use ringcdn_rules::Timestamp;

pub(crate) use download::Download;
pub(crate) use http1::Head;
pub(crate) use outbound::Outbound;
pub(crate) use part::Part;
pub(crate) use peeking::Peeking;
pub(crate) use peer::Peer;
pub(crate) use routes::Routes;
pub(crate) use sites::Sites;
pub(crate) use upload::Upload;

use crate::Options;
use crate::fault::Fault;
use crate::job::{Job, Role};
use crate::node::Node;
use crate::observe::Counter;
use crate::overload;
use crate::protocol::Stage;

/// The direction in which a node asks. A request waits only for fetches in its own lane or an earlier one,
/// which never wait for it in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lane {
    /// As an owner, of its parents and then the origin.
    Upward,
    /// As an entry node, of the owner in its region.
    Sideways,
    /// As an entry node, of the node after an overloaded owner.
    Overflow,
    /// As a replica, by peeking.
    Copy,
}

/// An upstream response, without the fields of its connection and with this node in `Via`.
pub(crate) struct Answer {
    pub(crate) head: Head,
    pub(crate) body: Download,
    pub(crate) source: Source,
}

#[derive(Clone, Copy)]
pub(crate) enum Source {
    Peer,
    Origin { requested: Timestamp },
}

impl Answer {
    pub(crate) fn into_response(self) -> Response<Body> {
        let mut response = Response::new(self.body.into_body());
        (*response.status_mut(), *response.headers_mut()) = (self.head.status, self.head.headers);
        response
    }
}

/// The lane for a fetch of what `place` stands for. `place` is what is hashed to find its owners.
pub(crate) fn lane(node: &Node, role: Role, place: &str) -> Lane {
    let routes = node.routes.load();
    match role {
        Role::Replica | Role::Peek => Lane::Copy,
        Role::Owner => Lane::Upward,
        Role::Entry | Role::Overflow if routes.is_owner(place) => Lane::Upward,
        Role::Entry if routes.draws_overflow(routes.region, place) => Lane::Overflow,
        Role::Entry | Role::Overflow => Lane::Sideways,
    }
}

/// Whether what comes by `lane` is kept as one of the region's copies, and not only if it is hot.
pub(crate) fn is_kept_for_region(node: &Node, role: Role, lane: Lane, place: &str) -> bool {
    matches!(lane, Lane::Upward | Lane::Copy)
        || role == Role::Overflow
        || node.routes.load().seconds_owner(place)
}

/// Sends `outbound` to the first in `lane` that can be reached.
///
/// Any answer from a peer is final, a 5xx too: the peer has done all the trying that is to be done.
pub(crate) async fn send(lane: Lane, outbound: &mut Outbound<'_>, place: &str) -> Result<Answer, Fault> {
    let job = outbound.job;
    let _miss = overload::admit(job, lane, outbound.is_new())?;
    let routes = job.node.routes.load_full();
    let peeks =
        lane == Lane::Copy || lane == Lane::Upward && outbound.may_peek() && job.node.peeking.is_worth_it();
    if let Some(keepers) = peeks.then(|| routes.keepers(place)).filter(|keepers| !keepers.is_empty())
        && let Some(answer) = Box::pin(peeking::peek(&keepers, outbound)).await
    {
        return Ok(answer);
    }
    let (regions, stage) = match lane {
        Lane::Copy => return Err(Fault::NotCached),
        Lane::Sideways | Lane::Overflow => (std::slice::from_ref(&routes.region), Stage::Owner),
        Lane::Upward if skips_parents(job) => (&[][..], Stage::Parent),
        Lane::Upward => (routes.parents(), Stage::Parent),
    };
    for region in regions {
        let overflows = lane == Lane::Overflow
            || lane == Lane::Upward && outbound.is_fill() && routes.draws_overflow(*region, place);
        let next = overflows.then(|| routes.peers_before_own(*region, place).nth(1)).flatten();
        let owners = routes.peers_before_own(*region, place).map(|owner| (owner, stage));
        for (peer, stage) in next.map(|next| (next, Stage::Overflow)).into_iter().chain(owners) {
            job.node.counters.count(Counter::PeerRequests);
            job.node.counters.add(Counter::ParentRequests, (lane == Lane::Upward).into());
            match peer.send(outbound, stage).await {
                Err(Fault::PeerLost) if outbound.may_try_again() => {}
                settled => return settled,
            }
        }
    }
    match lane {
        Lane::Upward => job.sites.origins(&job.site).send(outbound).await,
        _ => Err(Fault::Rerouted),
    }
}

/// [`send`], for a request that no fill depends on and that can therefore change lanes on its way.
pub(crate) async fn send_as(role: Role, mut outbound: Outbound<'_>, place: &str) -> Result<Answer, Fault> {
    let mut lane = lane(&outbound.job.node, role, place).min(Lane::Sideways);
    loop {
        match send(lane, &mut outbound, place).await {
            Err(Fault::Rerouted) if lane == Lane::Sideways => lane = Lane::Upward,
            settled => return settled,
        }
    }
}

fn skips_parents(job: &Job) -> bool {
    job.node
        .unshielded
        .load()
        .as_deref()
        .is_some_and(|(marker, until)| job.url.contains(marker) && Instant::now() < *until)
}

/// The round trip to `there` that a node of `up` pretends to have.
fn emulated_delay(config: &Config, own: NodeId, options: Options, there: Option<Location>) -> Duration {
    let here =
        config[own].region.and_then(|region| config[region].location).filter(|_| options.emulate_distance);
    here.zip(there).map_or(Duration::ZERO, |(here, there)| here.round_trip_to(there))
}

/// Stands in for the distance to a server that is really on this machine.
async fn travel(delay: Duration) {
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
}
