//! The one kind of datagram that nodes exchange, version 1.
//!
//! ```text
//! datagram:  the number of the sender's secrets u8, and then sealed with one of them:
//!            version u8, [`ReplayGuard`], [`Heartbeat`], and perhaps [`Extension`] and [`Addresses`], in postcard's encoding
//! ```
//!
//! A reader ignores what follows the parts that it knows, so new parts go at the end. Version 0.1.0
//! stops after the heartbeat.
//!
//! During a rotation each heartbeat goes out once for each secret, since the receiver may have
//! either.

use std::net::{IpAddr, SocketAddr};

use ringcdn_config::{Config, Keyring, NodeId};
use ringcdn_tls::Sealer;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const VERSION: u8 = 1;

/// Stands for a node's name, so that nodes whose files differ still mean the same node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Tag([u8; 8]);

impl Tag {
    pub(crate) fn of(name: &str) -> Self {
        let digest = Sha256::digest(name.to_ascii_lowercase());
        Self(std::array::from_fn(|i| digest[i]))
    }

    pub(super) fn of_ip(ip: IpAddr) -> Self {
        Self::of(&ip.to_string())
    }
}

/// What makes a datagram good only once, and only for one node.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct ReplayGuard {
    pub(super) from: Tag,
    pub(super) to: Tag,
    /// Random for each start of the sender.
    pub(super) boot: u64,
    pub(super) counter: u64,
    /// What the receiver has to echo for its own boot to be believed.
    pub(super) challenge: u64,
    pub(super) echo: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Heartbeat {
    pub(super) status: Status,
    /// The sender's work in the last second, and the part of it that was for clients.
    pub(super) load: u32,
    pub(super) client_load: u32,
    /// The serial of the receiver's status, as far as the sender knows.
    pub(super) seen: u64,
    pub(super) wants_answer: bool,
    pub(super) regard: Regard,
    /// Nodes that the sender does not hear, and asks the receiver to try.
    pub(super) doubts: Vec<Tag>,
    /// Those of the receiver's doubts that the sender does hear, each with its claim on its own
    /// address.
    pub(super) vouches: Vec<(Tag, Option<Claim>)>,
    pub(super) piggyback: Option<Piggyback>,
    #[serde(skip)]
    pub(super) extension: Option<Extension>,
}

/// What the sender knows of the way from the receiver to it, since a link may carry datagrams one
/// way only.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Extension {
    pub(super) hearing: Hearing,
    /// Those of the receiver's doubts that the sender has tried, and does not hear either.
    pub(super) misses: Vec<Tag>,
    /// Changes whenever the sender hears the receiver again, after it has told another node that it
    /// missed it.
    pub(super) times_missed: u8,
    /// What the sender's probes have found at the receiver's `ip` and `ipv6`.
    pub(super) probes: [Probed; 2],
    /// Sent if the receiver's file may not have the sender, or may have it otherwise.
    pub(super) identity: Option<Identity>,
}

/// Whether the sender hears the receiver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Hearing {
    Lately,
    #[default]
    NotLately,
    /// It takes the receiver for dead, and so writes to it only once a second.
    GivenUp,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Probed {
    /// It does not probe that address, or has never reached it or one like it.
    #[default]
    Unknown,
    Reached,
    /// It has reached it before, and the fault may be the prober's own.
    Lost,
    /// It fails there, and reaches another node of that region.
    LostAlone,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Identity {
    pub(super) name: String,
    pub(super) peer_address: SocketAddr,
    pub(super) is_cache: bool,
}

impl Identity {
    pub(super) fn of(config: &Config, node: NodeId) -> Self {
        Self {
            name: config[node].name.clone(),
            peer_address: config.peer_address(node),
            is_cache: config[node].region.is_some(),
        }
    }
}

/// What travels with a heartbeat.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Piggyback {
    Swim(Vec<u8>),
    /// From an edge to the mappers.
    Notes(Vec<u8>),
}

/// What a node says of itself. Every change is sent to every node, until that has seen it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Status {
    pub(super) serial: u64,
    pub(super) lifecycle: Lifecycle,
    pub(super) weight_percent: u8,
    pub(super) has_joined: bool,
    pub(super) shed_percent: u8,
    pub(super) file: u32,
    pub(super) address_digests: AddressDigests,
    /// It is a mapper that has answered somebody.
    pub(super) has_mapped: bool,
    /// On addresses, each named by the node that it belongs to.
    pub(super) claims: Vec<(Tag, Claim)>,
    #[serde(skip)]
    pub(super) addresses: Addresses,
}

/// The part of a status that is about addresses for clients.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Addresses {
    /// The claims again, by IP address. Files that differ may give one address to two names.
    pub(super) uses: Vec<AddressUse>,
    /// For its `ip` and its `ipv6`, whether clients cannot reach it there.
    pub(super) is_lost: [bool; 2],
    /// By its own file it is no edge, so it has no certificates and no HTTPS port.
    pub(super) takes_no_clients: bool,
    /// It has the UDP port for HTTP/3 at each address that it serves on.
    pub(super) serves_http3: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub(super) struct AddressUse {
    pub(super) ip: Tag,
    pub(super) is_own: bool,
    pub(super) is_held: bool,
    /// Counts its releases and its failed takes. Either may have taken the address from its holder.
    pub(super) upsets: u8,
}

/// Digests of a node's addresses. It keeps those that it started with, whatever newer files say.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct AddressDigests {
    pub(super) public: Tag,
    pub(super) peer: Tag,
}

impl AddressDigests {
    pub(super) fn of(config: &Config, node: NodeId) -> Self {
        let public: Vec<String> = config[node].public_ips().map(|ip| ip.to_string()).collect();
        let public = format!("{} {}", public.join(" "), config.ports.http);
        Self {
            public: Tag::of(&public),
            peer: Tag::of(&config.peer_address(node).to_string()),
        }
    }
}

impl Status {
    pub(super) fn claim_on(&self, address: Tag) -> Option<Claim> {
        self.claims
            .iter()
            .find(|(tag, _)| *tag == address)
            .map(|(_, claim)| *claim)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Lifecycle {
    Starting,
    Serving,
    Drained,
    Leaving,
    /// It has stopped. This is the last status that it sends.
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Claim {
    Held,
    /// Still served, until another node holds it.
    Offered,
    /// The node has tried to take it, and failed.
    Unable,
    /// With the number of times, so that the holder can tell that it happened again.
    Released(u8),
}

/// What the receiver is to the sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Regard {
    Known,
    /// It came into the file while the sender ran, and has not had its full weight yet.
    New,
    Unlisted,
}

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Rejection {
    #[error("it has a different secret, or is not a ringcdn node")]
    Forged,
    #[error("it speaks another version of the peer protocol")]
    OtherVersion,
}

pub(super) struct Key(Vec<Sealer>);

impl Key {
    pub(super) fn new(keyring: &Keyring) -> Self {
        Self(
            keyring
                .secrets()
                .iter()
                .map(|secret| Sealer::new(secret, "datagrams"))
                .collect(),
        )
    }

    pub(super) fn seal(
        &self,
        replay_guard: &ReplayGuard,
        heartbeat: &Heartbeat,
    ) -> impl Iterator<Item = Vec<u8>> {
        let content = match &heartbeat.extension {
            Some(extension) => postcard::to_stdvec(&(
                VERSION,
                replay_guard,
                heartbeat,
                extension,
                &heartbeat.status.addresses,
            )),
            None => postcard::to_stdvec(&(VERSION, replay_guard, heartbeat)),
        };
        let content = content.expect("a vector has room");
        self.0
            .iter()
            .map(move |sealer| [vec![self.0.len() as u8], sealer.seal(&content)].concat())
    }

    /// There is no error if the sender has two secrets, since this may be the copy that was sealed
    /// with the other one.
    pub(super) fn open(
        &self,
        datagram: &[u8],
    ) -> Result<Option<(ReplayGuard, Heartbeat)>, Rejection> {
        let [secrets @ (1 | 2), sealed @ ..] = datagram else {
            return Err(Rejection::Forged);
        };
        match self.0.iter().find_map(|sealer| sealer.open(sealed)) {
            Some(content) => parse(&content).map(Some).ok_or(Rejection::OtherVersion),
            None if *secrets == 2 => Ok(None),
            None => Err(Rejection::Forged),
        }
    }
}

pub(super) fn parse(content: &[u8]) -> Option<(ReplayGuard, Heartbeat)> {
    let ((replay_guard, mut heartbeat), rest): ((ReplayGuard, Heartbeat), _) =
        postcard::take_from_bytes(content.strip_prefix(&[VERSION])?).ok()?;
    if !rest.is_empty() {
        let (extension, addresses) = postcard::from_bytes(rest).ok()?;
        heartbeat.extension = Some(extension);
        heartbeat.status.addresses = addresses;
    }
    Some((replay_guard, heartbeat))
}

/// Tells one sender's new datagrams from recorded ones, with no clock.
///
/// Within a boot, the counter has to rise. A new boot has to echo a challenge, which is then
/// replaced, so that nothing from an earlier boot of either side is believed again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Session {
    pub(super) challenge: u64,
    pub(super) echo: u64,
    /// The boot that is believed, and its last counter.
    proven: Option<(u64, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Admission {
    Fresh,
    NewBoot,
    /// The datagram may be from a new boot, or be a replay. The reply carries a challenge, which
    /// only a live sender can echo.
    Unproven,
    Repeated,
}

impl Session {
    pub(super) fn new(rng: &mut fastrand::Rng) -> Self {
        Self {
            challenge: rng.u64(1..),
            echo: 0,
            proven: None,
        }
    }

    pub(super) fn admit(
        &mut self,
        replay_guard: &ReplayGuard,
        rng: &mut fastrand::Rng,
    ) -> Admission {
        let admission = match self.proven {
            Some((boot, last)) if boot == replay_guard.boot && replay_guard.counter <= last => {
                return Admission::Repeated;
            }
            Some((boot, _)) if boot == replay_guard.boot => Admission::Fresh,
            _ if replay_guard.echo == self.challenge => Admission::NewBoot,
            _ => Admission::Unproven,
        };
        self.echo = replay_guard.challenge;
        if admission == Admission::NewBoot {
            self.challenge = rng.u64(1..);
        }
        if admission != Admission::Unproven {
            self.proven = Some((replay_guard.boot, replay_guard.counter));
        }
        admission
    }
}
