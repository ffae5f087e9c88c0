//! Sees to it that every running node has a purge, or finds out which may not. It reaches them
//! through [`Network`].
//!
//! The issuer talks to each node that it knows. If one of those runs another file, or takes other
//! nodes to be running than the issuer has reached, the order is relayed to it. It then does the
//! same for its own file and its own peers.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::{join, join_all};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use twox_hash::XxHash3_64;

use crate::journal::Durability;
use crate::outcome::{CUT_OFF, Finding, Findings};
use crate::{Order, Outcome, Purge};

/// How long a purge waits for a node that counts as up and does not confirm.
const TIMEOUT: Duration = Duration::from_secs(10);
/// Each relay gets less time than the one before. An order is not relayed with less than this.
const MIN_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a purge waits for a node that sends no heartbeats, but whose machine answered when it
/// was last tried.
const SILENT_NODE_TIMEOUT: Duration = Duration::from_millis(400);
const LOOK_INTERVAL: Duration = Duration::from_millis(25);
const NO_ANSWER: &str = "it did not answer in time";

/// How one node reaches the other cache nodes.
pub(crate) trait Network {
    type Peer;

    fn own_name(&self) -> String;
    /// Those of its file, and the strangers that it hears.
    fn peers(&self) -> Vec<Self::Peer>;
    fn state_of(&self, peer: &Self::Peer) -> PeerState;
    /// The peer has to be tried until it answers. With `is_silent`, purges need not wait for it
    /// meanwhile.
    fn pass_over(&self, peer: &Self::Peer, is_silent: bool);

    async fn save(&self) -> Durability;
    /// Exchanges purges with `peer`, until each has all that the other had.
    async fn sync(&self, peer: &Self::Peer) -> Result<Receipt, SyncError>;
    async fn relay(&self, peer: &Self::Peer, relay: &Relay) -> Result<Findings, SyncError>;
    /// Whether its heartbeats still come, or it gives another sign that it runs.
    async fn hears(&self, peer: &Self::Peer) -> bool;
    /// How many nodes that are only mappers it hears.
    async fn mappers_heard(&self) -> usize;
    /// Whether its machine answers on the peer port, if only to refuse.
    async fn knock(&self, peer: &Self::Peer) -> bool;
}

pub(crate) struct PeerState {
    pub(crate) name: String,
    /// Neither heartbeats nor sync messages come from it.
    pub(crate) is_given_up: bool,
    /// Its last heartbeat said that it was stopping.
    pub(crate) has_left: bool,
    /// The last sync with it got no answer of any kind.
    pub(crate) is_silent: bool,
    /// The digest of its file, by its heartbeats.
    pub(crate) file: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Receipt {
    pub(crate) durability: Durability,
    /// It is absent for version 0.1.0, to which no order can be relayed.
    pub(crate) outlook: Option<Outlook>,
}

/// Two nodes with the same outlook would do the same with an order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Outlook {
    pub(crate) file: u32,
    /// A digest of the names of the cache nodes that it takes to be running, its own among them.
    running: u64,
}

impl Outlook {
    pub(crate) fn of(network: &impl Network, file: u32) -> Self {
        let peers = network
            .peers()
            .into_iter()
            .map(|peer| network.state_of(&peer));
        let names = peers
            .filter(|peer| !peer.is_given_up)
            .map(|peer| peer.name)
            .chain([network.own_name()]);
        Self::with(file, &names.collect())
    }

    fn with(file: u32, running: &BTreeSet<String>) -> Self {
        Self {
            file,
            running: running.iter().fold(0, |digest, name| {
                digest ^ XxHash3_64::oneshot(name.as_bytes())
            }),
        }
    }
}

/// Why a sync failed.
#[derive(Clone, Debug)]
pub(crate) enum SyncError {
    /// Nothing listens, or a firewall says so.
    Refused,
    /// A node runs there, and turns this one away.
    Rejected(String),
    Other(String),
}

/// An order on its way through the cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Relay {
    pub(crate) order: Order,
    /// The purges that the order has become so far. The receiver has these, and issues only what
    /// its own file adds.
    pub(crate) issued: Vec<Purge>,
    /// The nodes that have confirmed to an earlier node on the order's way.
    reached: BTreeSet<String>,
    time_limit: Duration,
}

impl Relay {
    pub(crate) fn new(order: Order, issued: Vec<Purge>) -> Self {
        Self {
            order,
            issued,
            reached: BTreeSet::new(),
            time_limit: TIMEOUT,
        }
    }

    /// Adds `purges`, and gives those that are new.
    pub(crate) fn add(&mut self, mut purges: Vec<Purge>) -> &[Purge] {
        let known: foldhash::HashSet<&Purge> = self.issued.iter().collect();
        purges.retain(|purge| !known.contains(purge));
        let start = self.issued.len();
        self.issued.extend(purges);
        &self.issued[start..]
    }
}

enum PeerResult {
    Has(Receipt),
    Down,
    Unconfirmed(String),
}

/// For the issuer, once the purges are in its log. `file` is the digest of the file that they were
/// made by.
pub(crate) async fn confirm<N: Network>(network: &N, file: u32, relay: Relay) -> Outcome {
    let mut findings = spread(network, file, relay).await;
    doubt_if_cut_off(network, &mut findings).await;
    findings.into_outcome()
}

/// The same for a node to which the order has been relayed.
pub(crate) async fn spread<N: Network>(network: &N, file: u32, mut relay: Relay) -> Findings {
    let mut peers = network.peers();
    peers.retain(|peer| !relay.reached.contains(&network.state_of(peer).name));
    let deadline = Instant::now() + relay.time_limit.min(TIMEOUT);
    let (durability, answers) = join(network.save(), ask_all(network, peers, deadline)).await;

    relay.time_limit = relay.time_limit.min(TIMEOUT) * 2 / 5;
    relay.reached.insert(network.own_name());
    for (peer, answer) in &answers {
        if matches!(answer, PeerResult::Has(_)) {
            relay.reached.insert(network.state_of(peer).name);
        }
    }
    let outlook = Outlook::with(file, &relay.reached);
    let mut findings = Findings::default();
    findings.add(network.own_name(), Finding::Confirmed(durability));
    let follow_ups: Vec<_> = answers
        .into_iter()
        .map(|(peer, answer)| follow_up(network, peer, answer, outlook, &relay))
        .collect();
    for (name, finding) in join_all(follow_ups)
        .await
        .into_iter()
        .flat_map(|findings| findings.0)
    {
        findings.add(name, finding);
    }
    findings
}

/// What one peer's answer comes to, for it and for the nodes that only it reaches.
async fn follow_up<N: Network>(
    network: &N,
    peer: N::Peer,
    answer: PeerResult,
    own: Outlook,
    relay: &Relay,
) -> Findings {
    let PeerState { name, file, .. } = network.state_of(&peer);
    let finding = match answer {
        PeerResult::Down => Finding::Down,
        PeerResult::Unconfirmed(cause) => Finding::Unconfirmed(cause),
        PeerResult::Has(Receipt {
            durability,
            outlook: None,
        }) if file == Some(own.file) => Finding::Confirmed(durability),
        PeerResult::Has(Receipt { outlook: None, .. }) => Finding::Unconfirmed(
            "it runs an older version with another file, so give the purge to it too".into(),
        ),
        PeerResult::Has(Receipt {
            durability,
            outlook: Some(theirs),
        }) => {
            let may_relay = relay.time_limit >= MIN_TIMEOUT;
            if theirs == own || theirs.file == own.file && !may_relay {
                Finding::Confirmed(durability)
            } else if !may_relay {
                Finding::Unconfirmed("it runs yet another file".into())
            } else {
                match timeout(relay.time_limit * 2, network.relay(&peer, relay)).await {
                    Ok(Ok(findings)) => return findings,
                    Ok(Err(SyncError::Refused)) => {
                        Finding::Unconfirmed("it has just stopped".into())
                    }
                    Ok(Err(SyncError::Rejected(cause) | SyncError::Other(cause))) => {
                        Finding::Unconfirmed(cause)
                    }
                    Err(_) => Finding::Unconfirmed(NO_ANSWER.into()),
                }
            }
        }
    };
    Findings([(name, finding)].into())
}

/// A node counts as down only if it still is once all others have confirmed. Otherwise it might
/// have started meanwhile, and caught up from one that had yet to hear.
async fn ask_all<N: Network>(
    network: &N,
    mut open: Vec<N::Peer>,
    deadline: Instant,
) -> Vec<(N::Peer, PeerResult)> {
    let mut settled = Vec::new();
    let mut last_chance = SILENT_NODE_TIMEOUT;
    loop {
        let asking: Vec<_> = open
            .iter()
            .map(|peer| ask(network, peer, last_chance, deadline))
            .collect();
        let answers = join_all(asking).await;
        let (down, others): (Vec<_>, Vec<_>) = open
            .into_iter()
            .zip(answers)
            .partition(|(_, answer)| matches!(answer, PeerResult::Down));
        if others.is_empty() {
            settled.extend(down);
            return settled;
        }
        settled.extend(others);
        open = down.into_iter().map(|(peer, _)| peer).collect();
        last_chance = Duration::ZERO;
    }
}

async fn ask<N: Network>(
    network: &N,
    peer: &N::Peer,
    last_chance: Duration,
    deadline: Instant,
) -> PeerResult {
    let mut cause = NO_ANSWER.to_owned();
    let given_up = async {
        let has_chance = !last_chance.is_zero() && !network.state_of(peer).is_silent;
        if has_chance {
            sleep(last_chance).await;
        }
        while !network.state_of(peer).is_given_up {
            sleep(LOOK_INTERVAL).await;
        }
        network.pass_over(peer, has_chance);
        PeerResult::Down
    };
    let answered = async {
        let mut was_refused = false;
        loop {
            match network.sync(peer).await {
                Ok(receipt) => return PeerResult::Has(receipt),
                Err(SyncError::Rejected(cause)) => return PeerResult::Unconfirmed(cause),
                Err(SyncError::Other(why)) => cause = why,
                // A node that is not running catches up before it serves.
                Err(SyncError::Refused) if !network.hears(peer).await => return PeerResult::Down,
                Err(SyncError::Refused) if was_refused => {
                    return PeerResult::Unconfirmed(
                        "it runs, but connections to its peer port are refused".into(),
                    );
                }
                // It may have just started.
                Err(SyncError::Refused) => was_refused = true,
            }
            sleep(LOOK_INTERVAL).await;
        }
    };
    let either = async {
        tokio::select! {
            biased;
            down = given_up => down,
            answer = answered => answer,
        }
    };
    let answer = timeout_at(deadline, either).await;
    answer.unwrap_or(PeerResult::Unconfirmed(cause))
}

/// A node that is cut off takes all others for dead. So nodes whose machines give no sign at all
/// count as down only if the issuer is in touch with another node, and they are not the majority.
async fn doubt_if_cut_off<N: Network>(network: &N, findings: &mut Findings) {
    let mut absent = network.peers();
    absent.retain(|peer| {
        let state = network.state_of(peer);
        findings.0.get(&state.name) == Some(&Finding::Down) && !state.has_left
    });
    let is_cut_off =
        |silent: usize, all: usize| silent > 0 && (all <= silent + 1 || 2 * silent > all);
    if !is_cut_off(absent.len(), findings.0.len()) {
        return;
    }
    let all = findings.0.len() + network.mappers_heard().await;
    if !is_cut_off(absent.len(), all) {
        return;
    }
    let knocks: Vec<_> = absent.iter().map(|peer| network.knock(peer)).collect();
    let answers = join_all(knocks).await;
    let silent: Vec<&N::Peer> = absent
        .iter()
        .zip(answers)
        .filter(|(_, answers)| !answers)
        .map(|(peer, _)| peer)
        .collect();
    if is_cut_off(silent.len(), all) {
        for peer in silent {
            findings.add(
                network.state_of(peer).name,
                Finding::Unconfirmed(CUT_OFF.into()),
            );
        }
    }
}
