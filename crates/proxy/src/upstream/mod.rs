//! The next hop: the owner in the region, an owner in a parent region, or the origin.

mod download;
mod origin;
mod outbound;
mod part;
mod peer;
mod pool;
mod resolver;
mod tls;
mod upload;

use std::sync::Arc;
use std::time::Duration;

use http::Response;
use http::response::Parts;
use ringcdn_config::{Config, Location, NodeId, RegionId};
use ringcdn_net::Body;
use ringcdn_rules::Timestamp;

pub(crate) use download::Download;
pub(crate) use outbound::Outbound;
pub(crate) use part::Part;
pub(crate) use upload::Upload;

use crate::fault::Fault;
use crate::job::Role;
use crate::node::Node;
use crate::protocol::Stage;
use crate::{Options, StartError};
use origin::Origins;
use peer::Peer;

/// The direction in which a node asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    /// As an entry node, of the owner in its region.
    Sideways,
    /// As an owner, of its parents and then the origin.
    Upward,
}

/// An upstream response, without the fields of its connection and with this node in `Via`.
pub(crate) struct Answer {
    pub(crate) head: Parts,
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
        let length = self.body.length();
        let mut response = Response::new(self.body.into_body(length));
        (*response.status_mut(), *response.headers_mut()) = (self.head.status, self.head.headers);
        response
    }
}

/// A node's clients, for every peer and every site.
pub(crate) struct Upstreams {
    peers: Vec<Arc<Peer>>,
    origins: Vec<Origins>,
}

impl Upstreams {
    pub(crate) fn new(config: &Config, region: RegionId, options: Options) -> Result<Self, StartError> {
        let here = config[region].location.filter(|_| options.emulate_distance);
        let delay = |there: Option<Location>| {
            here.zip(there).map_or(Duration::ZERO, |(here, there)| here.round_trip_to(there))
        };
        let peer = |node: &ringcdn_config::Node| {
            Arc::new(Peer::new(
                config,
                node.id,
                options.workers,
                delay(node.region.and_then(|region| config[region].location)),
            ))
        };
        let mut trust = tls::Trust::default();
        let origins = config
            .sites
            .iter()
            .map(|site| Origins::new(site, &mut trust, options.workers, delay(site.origin.location)));
        Ok(Self {
            peers: config.nodes.iter().map(peer).collect(),
            origins: origins.collect::<Result<_, _>>()?,
        })
    }

    pub(crate) fn close_idle(&self) {
        self.peers.iter().for_each(|peer| peer.close_idle());
        self.origins.iter().for_each(Origins::close_idle);
    }
}

/// The nodes of `region` that own `place`, in order, without those known to be down.
fn owners<'a>(node: &'a Node, region: RegionId, place: &str) -> impl Iterator<Item = NodeId> + use<'a> {
    node.view
        .owners(region, place)
        .filter(|owner| *owner == node.id || node.upstreams.peers[owner.index()].is_up())
}

pub(crate) fn lane(node: &Node, role: Role, place: &str) -> Lane {
    let may_have_another_owner = role == Role::Entry && node.config()[node.region].nodes.len() > 1;
    match may_have_another_owner && owners(node, node.region, place).next() != Some(node.id) {
        true => Lane::Sideways,
        false => Lane::Upward,
    }
}

/// Sends `outbound` to the first in `lane` that can be reached. `place` is what is hashed to order them.
///
/// Any answer from a peer is final, a 5xx too: the peer has done all the trying that is to be done.
pub(crate) async fn send(lane: Lane, outbound: &mut Outbound<'_>, place: &str) -> Result<Answer, Fault> {
    let job = outbound.job;
    let node = &*job.node;
    let (regions, stage) = match lane {
        Lane::Sideways => (std::slice::from_ref(&node.region), Stage::Owner),
        Lane::Upward => (&node.config()[node.region].parents[..], Stage::Parent),
    };
    for region in regions {
        for owner in owners(node, *region, place) {
            if owner == node.id {
                break;
            }
            match node.upstreams.peers[owner.index()].send(outbound, stage).await {
                Err(Fault::PeerLost) if outbound.may_try_again() => {}
                settled => return settled,
            }
        }
    }
    match lane {
        Lane::Sideways => Err(Fault::Rerouted),
        Lane::Upward => node.upstreams.origins[job.site.index].send(outbound).await,
    }
}

/// [`send`], for a request that no fill depends on and that can therefore change lanes on its way.
pub(crate) async fn send_as(role: Role, mut outbound: Outbound<'_>, place: &str) -> Result<Answer, Fault> {
    let mut lane = lane(&outbound.job.node, role, place);
    loop {
        match send(lane, &mut outbound, place).await {
            Err(Fault::Rerouted) if lane == Lane::Sideways => lane = Lane::Upward,
            settled => return settled,
        }
    }
}

/// Stands in for the distance to a server that is really on this machine.
async fn travel(delay: Duration) {
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
}
