//! Sends a request to the first server that can take it: a neighbour, an owner, a parent or the
//! origin.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use futures_util::future::{BoxFuture, join_all};
use ringcdn_cluster::View;
use ringcdn_config::{Config, NodeId, RegionId};
use ringcdn_fetch::{
    ErrorKind, FetchKind, FetchRequest, NextHop, Role, Stage, StoredCopy, Upstream, UpstreamError,
    UpstreamRequest, UpstreamResponse, boxed,
};
use ringcdn_net::Duplex;
use ringcdn_purge::Purges;
use ringcdn_route::Identity;
use ringcdn_rules::StrongValidator;
use ringcdn_store::{Buffers, Version};

use crate::distance::Settings;
use crate::failover::{self, Attempt};
use crate::local_node::LocalNode;
use crate::metrics::{Counter, Metrics, Totals};
use crate::origin::{CertificateError, OriginReport, OriginTable};
use crate::outgoing::Outgoing;
use crate::overload::{self, PendingMiss, PendingMisses};
use crate::peeking::Peeking;
use crate::peer;
use crate::peer_set::PeerSet;
use crate::replicas::Replicas;
use crate::upload::Upload;

type Fetched = Result<UpstreamResponse, UpstreamError>;

/// A node's peers and origins.
pub struct Upstreams {
    node: Arc<LocalNode>,
    settings: Settings,
    /// Each hop is chosen by the view of that moment.
    peers: Arc<ArcSwap<PeerSet>>,
    origins: ArcSwap<OriginTable>,
    peeking: Peeking,
    replicas: Arc<Replicas>,
    pending_misses: PendingMisses,
    unshielded: ArcSwapOption<Unshielded>,
}

/// URLs that contain `marker` skip the parents for a while.
struct Unshielded {
    marker: String,
    until: Instant,
}

/// The way of a request that goes upstream as the client made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PassRoute {
    /// Through the URL's owners. They may have a response, or a copy to invalidate.
    ThroughOwners,
    /// Past every store: to the URL's owner in the parent region, and on to the origin.
    PastStores,
    /// The same, but through any node of the parent region, so that one busy URL does not load one
    /// node.
    AnyParent,
}

/// The response to a request that was passed.
pub struct Passed {
    /// The response.
    pub response: UpstreamResponse,
    /// For a 101, the connection that has switched protocols.
    pub tunnel: Option<Box<dyn Duplex>>,
}

impl Upstreams {
    /// Nothing for a node that is in no region. It has no origins until [`Self::reload`] is called.
    pub fn new(
        view: &Arc<View>,
        own: NodeId,
        settings: Settings,
        identity: Identity,
        purges: Purges,
        buffers: Arc<Buffers>,
    ) -> Option<Self> {
        let peers = Arc::new(ArcSwap::from_pointee(PeerSet::new(
            view, own, settings, None,
        )?));
        let metrics = Arc::new(Metrics::new(settings.workers));
        let node = Arc::new(LocalNode {
            identity,
            purges,
            buffers,
            metrics,
        });
        Some(Self {
            replicas: Arc::new(Replicas::new(Arc::clone(&node), Arc::clone(&peers))),
            node,
            settings,
            peers,
            origins: ArcSwap::default(),
            peeking: Peeking::default(),
            pending_misses: PendingMisses::default(),
            unshielded: ArcSwapOption::empty(),
        })
    }

    /// Gets ready for requests under `config`. Those that began under another file keep its
    /// origins.
    pub fn reload(&self, config: &Config, own: NodeId) -> Result<(), CertificateError> {
        let origins = self
            .origins
            .load()
            .reload(config, own, self.settings, &self.node)?;
        self.origins.store(Arc::new(origins));
        Ok(())
    }

    /// Chooses its peers by `view` from now on.
    pub fn follow(&self, view: &Arc<View>, own: NodeId) {
        let old = self.peers.load();
        if let Some(peers) = PeerSet::new(view, own, self.settings, Some(&old)) {
            if !peers.has_the_ring_of(&old) {
                self.peeking.resume();
            }
            self.peers.store(Arc::new(peers));
        }
    }

    /// For the next `time`, URLs that contain `marker` go from this region straight to the origin.
    pub fn skip_parents(&self, marker: String, time: Duration) {
        self.unshielded.store(Some(Arc::new(Unshielded {
            marker,
            until: Instant::now() + time,
        })));
    }

    /// Closes the connections that have been idle for too long.
    pub fn close_idle(&self) {
        self.peers.load().close_idle();
        self.origins.load().close_idle();
    }

    /// The address on which this node serves clients.
    pub fn own_address(&self) -> IpAddr {
        self.peers.load().own().ip
    }

    /// The names of the peers that requests have been waiting for.
    pub fn awaited(&self) -> Vec<String> {
        self.peers.load().awaited()
    }

    /// How many heads and slices the replicas have yet to copy.
    pub fn unreplicated(&self) -> usize {
        self.replicas.backlog()
    }

    /// What has been sent since the node's start.
    pub fn totals(&self) -> Totals {
        self.node.metrics.totals()
    }

    /// What this node knows of each origin that it talks to.
    pub fn origin_reports(&self) -> Vec<OriginReport> {
        self.origins.load().reports()
    }

    /// Sends the client's request as it is.
    pub async fn pass(
        &self,
        request: &FetchRequest,
        route: PassRoute,
        upload: Option<Upload>,
    ) -> Result<Passed, UpstreamError> {
        let (kind, role) = match route {
            PassRoute::ThroughOwners => (FetchKind::Relay, request.role()),
            PassRoute::PastStores | PassRoute::AnyParent => (FetchKind::Bypass, Role::Owner),
        };
        let random_key;
        let placement_key = if route == PassRoute::AnyParent {
            random_key = fastrand::u32(..).to_string();
            &random_key
        } else {
            request.key.as_str()
        };
        let mut outgoing = Outgoing {
            upload,
            ..Outgoing::new(&self.node, request, kind)
        };
        let response = self.send_as(role, placement_key, &mut outgoing).await?;
        Ok(Passed {
            response,
            tunnel: outgoing.tunnel,
        })
    }

    /// Sends the client's request again, for the `rest` of a response that broke off.
    pub(crate) async fn pass_for_rest(
        &self,
        request: &FetchRequest,
        rest: Range<u64>,
        validator: StrongValidator,
    ) -> Fetched {
        let mut outgoing = Outgoing::new(&self.node, request, FetchKind::Bypass);
        outgoing.rest = Some((rest, validator));
        self.send_as(Role::Owner, request.key.as_str(), &mut outgoing)
            .await
    }

    /// Like [`Self::send`], for a request that no fill depends on. It can therefore change
    /// direction on its way.
    async fn send_as(
        &self,
        role: Role,
        placement_key: &str,
        outgoing: &mut Outgoing<'_>,
    ) -> Fetched {
        // Only fills are worth sending to the node after an overloaded owner.
        let mut next_hop = self.next_hop(role, placement_key).min(NextHop::Owner);
        loop {
            match self.send(next_hop, placement_key, outgoing).await {
                Err(error) if error.kind() == ErrorKind::Rerouted && next_hop == NextHop::Owner => {
                    next_hop = NextHop::Parent;
                }
                result => return result,
            }
        }
    }

    /// Sends `outgoing` to the first server in the direction `next_hop` that can be reached.
    async fn send(
        &self,
        next_hop: NextHop,
        placement_key: &str,
        outgoing: &mut Outgoing<'_>,
    ) -> Fetched {
        let peers = self.peers.load_full();
        let _pending = self.admit(&peers, next_hop, outgoing)?;

        // After a change of the ring, a former owner may still have what this node lacks.
        let peeks = match next_hop {
            NextHop::Neighbour => true,
            NextHop::Parent => outgoing.may_peek() && self.peeking.is_worth_it(),
            NextHop::Owner | NextHop::Overflow => false,
        };
        if peeks {
            let neighbours = peers.neighbours(placement_key);
            if !neighbours.is_empty()
                && let Some(response) = Box::pin(self.peeking.peek(&neighbours, outgoing)).await
            {
                return Ok(response);
            }
        }

        let regions = match next_hop {
            NextHop::Neighbour => return Err(ErrorKind::NotCached.into()),
            NextHop::Owner | NextHop::Overflow => std::slice::from_ref(&peers.region),
            NextHop::Parent if self.skips_parents(outgoing.request) => &[],
            NextHop::Parent => peers.parents(),
        };
        for region in regions {
            if let Some(result) = self
                .send_to_region(&peers, *region, next_hop, placement_key, outgoing)
                .await
            {
                return result;
            }
        }
        if next_hop != NextHop::Parent {
            return Err(ErrorKind::Rerouted.into());
        }
        let origins = self
            .origins
            .load()
            .get(outgoing.request)
            .ok_or(ErrorKind::Unresolved)?;
        origins.send(outgoing).await
    }

    /// Tries the owners in one region, in their order on the ring. Nothing if none can be reached.
    async fn send_to_region(
        &self,
        peers: &PeerSet,
        region: RegionId,
        next_hop: NextHop,
        placement_key: &str,
        outgoing: &mut Outgoing<'_>,
    ) -> Option<Fetched> {
        let is_parent = next_hop == NextHop::Parent;
        let overflows = next_hop == NextHop::Overflow
            || (is_parent && outgoing.is_fill() && peers.draws_overflow(region, placement_key));
        let after_owner = if overflows {
            peers.peers_before_own(region, placement_key).nth(1)
        } else {
            None
        };
        let owner_stage = if is_parent {
            Stage::Parent
        } else {
            Stage::Owner
        };
        let owners = peers
            .peers_before_own(region, placement_key)
            .map(|owner| (owner, owner_stage));

        for (peer, stage) in after_owner
            .map(|peer| (peer, Stage::Overflow))
            .into_iter()
            .chain(owners)
        {
            self.node.metrics.add(Counter::PeerRequests, 1);
            self.node
                .metrics
                .add(Counter::ParentRequests, is_parent.into());
            let result = peer::send(peer, stage, outgoing).await;
            let attempt = result
                .as_ref()
                .map_or_else(Attempt::Failed, |_| Attempt::PeerResponse);
            if !attempt.calls_for_another() {
                return Some(result);
            }
        }
        None
    }

    /// Sheds a new fetch if this node is overloaded. One that goes on with a response is never
    /// shed.
    fn admit(
        &self,
        peers: &PeerSet,
        next_hop: NextHop,
        outgoing: &Outgoing<'_>,
    ) -> Result<Option<PendingMiss<'_>>, UpstreamError> {
        if !outgoing.is_new() {
            return Ok(None);
        }
        let shed = || {
            self.node.metrics.add(Counter::Shed, 1);
            UpstreamError::from(ErrorKind::Shed)
        };
        // What is asked within the region may well be a hit there, so only the owner counts it
        // against the limit.
        let pending = match next_hop {
            NextHop::Parent => Some(
                self.pending_misses
                    .enter(peers.config().limits.misses)
                    .ok_or_else(shed)?,
            ),
            _ => None,
        };
        if overload::is_behind() {
            Err(shed())
        } else {
            Ok(pending)
        }
    }

    fn skips_parents(&self, request: &FetchRequest) -> bool {
        let unshielded = self.unshielded.load();
        unshielded
            .as_deref()
            .is_some_and(|it| request.url.contains(&it.marker) && Instant::now() < it.until)
    }
}

impl Upstream for Upstreams {
    fn next_hop(&self, role: Role, placement_key: &str) -> NextHop {
        let peers = self.peers.load();
        failover::next_hop(
            role,
            || peers.is_owner(placement_key),
            || peers.draws_overflow(peers.region, placement_key),
        )
    }

    fn is_next_to_origin(&self) -> bool {
        self.origins.load().is_next_to_origin
    }

    fn keeps_for_region(&self, role: Role, next_hop: NextHop, placement_key: &str) -> bool {
        matches!(next_hop, NextHop::Parent | NextHop::Neighbour)
            || role == Role::Overflow
            || self.peers.load().backs_up_owner(placement_key)
    }

    fn fetch<'a>(&'a self, fetch: UpstreamRequest<'a>) -> BoxFuture<'a, Fetched> {
        boxed(|| async move {
            let UpstreamRequest {
                request,
                next_hop,
                placement_key,
                kind,
                stale,
                ranges,
            } = fetch;
            let mut outgoing = Outgoing {
                stale,
                ranges,
                ..Outgoing::new(&self.node, request, kind)
            };
            self.send(next_hop, placement_key, &mut outgoing).await
        })
    }

    fn announce(&self, request: &Arc<FetchRequest>, copy: StoredCopy<'_>) {
        self.replicas.announce(request, copy);
    }

    fn forget_above<'a>(
        &'a self,
        request: &'a FetchRequest,
        version: Version,
    ) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let mut outgoing = Outgoing::new(&self.node, request, FetchKind::Forget(version));
            // An owner that cannot be reached cannot serve the old version either.
            let _ = self
                .send_as(request.role(), request.key.as_str(), &mut outgoing)
                .await;
        })
    }

    fn forget_nearby<'a>(
        &'a self,
        request: &'a FetchRequest,
        version: Version,
    ) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let peers = self.peers.load_full();
            let key = request.key.as_str();
            if request.role() != Role::Owner && !peers.is_owner(key) {
                return;
            }
            let mut calls = Vec::new();
            for neighbour in peers.neighbours(key) {
                calls.push(async move {
                    let mut outgoing =
                        Outgoing::new(&self.node, request, FetchKind::Forget(version));
                    let _ = peer::send(neighbour, Stage::Peek, &mut outgoing).await;
                });
            }
            join_all(calls).await;
        })
    }
}
