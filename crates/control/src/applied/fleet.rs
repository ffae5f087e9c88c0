//! The command's connections to the nodes.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{anyhow, bail};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use ringcdn_config::{Config, Keyring, Node};
use ringcdn_net::PeerError;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout, timeout_at};

use super::protocol::{HELLO, Hello, nodes_of};
use crate::message::{Connection, Unsupported};

const GREETING_TIMEOUT: Duration = Duration::from_secs(3);
/// How much longer a node gets to answer, once the others have said that it is down.
const DOWN_NODE_TIMEOUT: Duration = Duration::from_millis(200);
/// A mapper may have to read a large GeoIP database.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

/// A node that answers.
pub(super) struct Member {
    pub(super) hello: Hello,
    connection: Connection,
}

impl Member {
    pub(super) async fn call<T: DeserializeOwned>(
        &mut self,
        path: &str,
        message: Bytes,
    ) -> anyhow::Result<T> {
        let answer = timeout(CALL_TIMEOUT, self.connection.call(path, message)).await;
        answer.unwrap_or_else(|_| Err(anyhow!("it did not answer in time")))
    }
}

/// A node that does not.
pub(super) struct Absentee {
    pub(super) name: String,
    address: SocketAddr,
    pub(super) why: Absence,
}

pub(super) enum Absence {
    /// Nothing listens at its address.
    NotRunning,
    /// There is no way to it from here, or it is frozen.
    Silent,
    /// It runs a release that knows nothing of applied files.
    TooOld,
    /// It runs, and will not talk to the command.
    Refusing(String),
}

pub(super) struct Fleet {
    keyring: Keyring,
    /// Addresses, with the node's name where its address is not known.
    tried: HashSet<(SocketAddr, Option<String>)>,
    pub(super) members: Vec<Member>,
    pub(super) absentees: Vec<Absentee>,
}

async fn greet(address: SocketAddr, keyring: &Keyring) -> Result<Member, Absence> {
    let mut connection = Connection::open(address, keyring)
        .await
        .map_err(|error| match error {
            PeerError::Io(error) if error.kind() == ErrorKind::ConnectionRefused => {
                Absence::NotRunning
            }
            PeerError::Io(_) => Absence::Silent,
            refusal => Absence::Refusing(refusal.to_string()),
        })?;
    match connection.call(HELLO, Bytes::new()).await {
        Ok(hello) => Ok(Member { hello, connection }),
        Err(error) if error.is::<Unsupported>() => Err(Absence::TooOld),
        Err(_) => Err(Absence::Silent),
    }
}

impl Fleet {
    /// Fails unless one of the nodes of `config` answers.
    pub(super) async fn reach(config: &Config) -> anyhow::Result<Self> {
        let mut fleet = Self {
            keyring: config.cluster.keyring.clone(),
            tried: HashSet::new(),
            members: Vec::new(),
            absentees: Vec::new(),
        };
        fleet.add(nodes_of(config)).await;
        if !fleet.members.is_empty() {
            return Ok(fleet);
        }
        for Absentee { name, why, .. } in &fleet.absentees {
            match why {
                Absence::TooOld => bail!(
                    "no node takes applied files. {name} runs an older ringcdn: copy the file to it by hand, or upgrade it."
                ),
                Absence::Refusing(why) => bail!(
                    "this file would cut the cluster off from this command: {name} runs, but {why}. \
                     To change the secret, keep the old one as previous_secret for one apply."
                ),
                Absence::NotRunning | Absence::Silent => {}
            }
        }
        bail!(
            "no node answers at the addresses and the peer port of this file. Are they running? If you have changed \
             those, the file would cut them off from this command: edit each node's own file, and restart it."
        )
    }

    /// Connects to those of `nodes` that have not been tried yet.
    pub(super) async fn add(&mut self, mut nodes: Vec<(String, SocketAddr)>) {
        nodes.retain(|(name, address)| {
            let name = (address.ip() == Node::UNRESOLVED).then(|| name.clone());
            self.tried.insert((*address, name))
        });
        let keyring = self.keyring.clone();
        let attempt = async |address| (address, greet(address, &keyring).await);
        let mut greetings: FuturesUnordered<_> = nodes.iter().map(|(_, at)| attempt(*at)).collect();
        let mut deadline = Instant::now() + GREETING_TIMEOUT;
        while let Ok(Some((address, outcome))) = timeout_at(deadline, greetings.next()).await {
            let place = nodes.iter().position(|(_, other)| *other == address);
            let (name, _) = nodes.remove(place.expect("each node is greeted once"));
            match outcome {
                Ok(member) => self.members.push(member),
                Err(why) => self.absentees.push(Absentee { name, address, why }),
            }
            // The time runs anew with each answer, so a slow machine loses no node.
            let are_all_down = nodes.iter().all(|(_, address)| self.is_down(*address));
            deadline = Instant::now()
                + if are_all_down {
                    DOWN_NODE_TIMEOUT
                } else {
                    GREETING_TIMEOUT
                };
        }
        for (name, address) in nodes {
            let why = Absence::Silent;
            self.absentees.push(Absentee { name, address, why });
        }
        self.members.sort_by(|a, b| a.hello.name.cmp(&b.hello.name));
        self.absentees.sort_by(|a, b| a.name.cmp(&b.name));
    }

    /// Whether most of the nodes that answer say so.
    fn is_down(&self, address: SocketAddr) -> bool {
        let saying_so = self
            .members
            .iter()
            .filter(|it| it.hello.down.contains(&address));
        saying_so.count() * 2 > self.members.len()
    }

    /// The names of those of `listed` that the command cannot reach, although the other nodes can.
    pub(super) async fn out_of_reach(&mut self, listed: &[(String, SocketAddr)]) -> Vec<String> {
        let suspects = |fleet: &Self| -> Vec<String> {
            let silent = fleet.absentees.iter().filter(|it| {
                matches!(it.why, Absence::Silent)
                    && listed.iter().any(|(_, address)| *address == it.address)
                    && !fleet.is_down(it.address)
            });
            silent.map(|it| it.name.clone()).collect()
        };
        if !suspects(self).is_empty() {
            // One that failed just before the command began is known to be down by now.
            let hellos = self.call_all::<Hello>(HELLO, Bytes::new()).await;
            for (member, hello) in self.members.iter_mut().zip(hellos) {
                member.hello.down = hello.map(|it| it.down).unwrap_or_default();
            }
        }
        suspects(self)
    }

    /// The answers are in the order of the members.
    pub(super) async fn call_all<T: DeserializeOwned>(
        &mut self,
        path: &str,
        message: Bytes,
    ) -> Vec<anyhow::Result<T>> {
        let members = self.members.iter_mut();
        join_all(members.map(|member| member.call(path, message.clone()))).await
    }

    /// One that has the newest version.
    pub(super) fn best_informed(&mut self) -> &mut Member {
        let members = self.members.iter_mut();
        let newest = |member: &&mut Member| {
            member
                .hello
                .newest
                .as_ref()
                .map(|it| (it.time, it.id.clone()))
        };
        members.max_by_key(newest).expect("a fleet has a member")
    }

    /// One that runs the file that most run. An edge is preferred, since it has every certificate.
    pub(super) fn most_typical(&mut self) -> &mut Member {
        let digests: Vec<u32> = self.members.iter().map(|it| it.hello.digest).collect();
        let rank = |member: &&mut Member| {
            let alike = digests
                .iter()
                .filter(|it| **it == member.hello.digest)
                .count();
            (alike, member.hello.in_force.is_some(), member.hello.is_edge)
        };
        self.members
            .iter_mut()
            .max_by_key(rank)
            .expect("a fleet has a member")
    }
}
