//! One purge among nodes with different files, one-way links, firewalls, stalls and wrong secrets.
//! The real orders, logs and confirmation run on a paused clock, and the network and the membership
//! are models.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::LazyLock;
use std::time::Duration;

use ringcdn_config::Config;
use ringcdn_rules::Url;
use tokio::time::{Instant, sleep};

use super::start;
use crate::confirm::{self, Network, Outlook, PeerState, Receipt, Relay, SyncError};
use crate::journal::Durability;
use crate::log::Log;
use crate::outcome::Findings;
use crate::{Order, Outcome, PurgeState, Tag};

const NODES: usize = 5;
const URL: &str = "http://www/page?id=1&utm=2";
const FAILURE_TIMEOUT: Duration = Duration::from_millis(600);

/// Each is the sites, and the nodes that the file has.
static FILES: LazyLock<Vec<(Config, Vec<usize>)>> = LazyLock::new(|| {
    let file = |sites: &str, nodes: &[usize]| {
        let text = format!(
            "cluster.secret = 'sixteen-characters-or-more'\nregion.name = 'eu'\nsite = [{sites}]\n\
             node = {{ name = 'n{}', ip = '::1', region = 'eu' }}",
            nodes.iter().map(ToString::to_string).collect::<String>()
        );
        (
            ringcdn_config::parse(&text, "cdn.toml".as_ref())
                .unwrap()
                .config,
            nodes.to_vec(),
        )
    };
    let site = |name: &str, rest: &str| format!("{{ name = '{name}', origin = 'o', {rest} }}");
    vec![
        file(&site("a", "hosts = 'www'"), &[0, 1, 2, 3]),
        file(&site("a", "hosts = 'www'"), &[0, 1, 2, 3, 4]),
        file(&site("renamed", "hosts = 'www'"), &[0, 1, 2, 3, 4]),
        file(
            &site("a", "hosts = 'www', query_ignore = 'utm'"),
            &[0, 1, 2, 4],
        ),
        file(
            &format!(
                "{}, {}",
                site("a", "hosts = 'old'"),
                site("b", "hosts = 'www', query_keep = []")
            ),
            &[0, 2, 3, 4],
        ),
    ]
});

#[derive(Clone, Copy, Debug, PartialEq)]
enum Condition {
    Running,
    OldVersion,
    WrongSecret,
    /// Its heartbeats pass, and connections to it are refused.
    Firewalled,
    Frozen,
    Stopped,
    PoweredOff,
}

struct Node {
    condition: Condition,
    file: usize,
    log: RefCell<Log>,
}

struct World {
    nodes: Vec<Node>,
    /// By sender and receiver.
    cuts: Vec<(usize, usize)>,
    /// Whether the membership has had time to notice the faults.
    noticed_at: Instant,
    relays: bool,
}

impl World {
    fn random(rng: &mut fastrand::Rng, relays: bool) -> Self {
        use Condition::*;
        let in_rollout = [
            rng.usize(..FILES.len()),
            rng.usize(..FILES.len()),
            rng.usize(..FILES.len()),
        ];
        let node = |at: usize| {
            let faults = [
                OldVersion,
                WrongSecret,
                Firewalled,
                Frozen,
                Stopped,
                PoweredOff,
            ];
            let is_healthy = at == 0 || rng.u8(..5) > 0;
            let own_files = in_rollout
                .into_iter()
                .filter(|file| FILES[*file].1.contains(&at));
            Node {
                condition: if is_healthy {
                    Running
                } else {
                    rng.choice(faults).unwrap()
                },
                file: rng.choice(own_files.collect::<Vec<_>>()).unwrap_or(1),
                log: Log::new(start(&name(at), &[], at as u64 + 1)).into(),
            }
        };
        let nodes = (0..NODES).map(node).collect();
        let cuts = (0..rng.usize(..8))
            .map(|_| (rng.usize(..NODES), rng.usize(..NODES)))
            .collect();
        let noticed_at = Instant::now()
            + if rng.bool() {
                FAILURE_TIMEOUT
            } else {
                Duration::ZERO
            };
        Self {
            nodes,
            cuts,
            noticed_at,
            relays,
        }
    }

    fn serves(&self, node: usize) -> bool {
        !matches!(
            self.nodes[node].condition,
            Condition::Frozen | Condition::Stopped | Condition::PoweredOff
        )
    }

    fn lists(&self, node: usize, other: usize) -> bool {
        FILES[self.nodes[node].file].1.contains(&other)
    }

    fn is_linked(&self, a: usize, b: usize) -> bool {
        !self.cuts.contains(&(a, b)) && !self.cuts.contains(&(b, a))
    }

    /// Whether the heartbeats of `other` reach `node`.
    fn hears(&self, node: usize, other: usize) -> bool {
        let is_trying =
            self.lists(other, node) || self.lists(node, other) && self.is_linked(node, other);
        is_trying
            && self.serves(other)
            && self.nodes[other].condition != Condition::WrongSecret
            && !self.cuts.contains(&(other, node))
    }

    /// Whether `node` has any sign that `other` runs.
    fn could_know_of(&self, node: usize, other: usize) -> bool {
        self.hears(node, other)
            || self.lists(node, other) && self.is_linked(node, other) && self.serves(other)
    }
}

fn name(node: usize) -> String {
    format!("n{node}")
}

/// One node's view of the world.
struct At<'a> {
    world: &'a World,
    node: usize,
}

impl At<'_> {
    fn config(&self) -> &'static Config {
        &FILES[self.world.nodes[self.node].file].0
    }

    fn issue(&self, relay: &mut Relay) {
        let purges = relay.order.purges(&[self.config()]);
        self.world.nodes[self.node]
            .log
            .borrow_mut()
            .issue(relay.add(purges));
    }
}

impl Network for At<'_> {
    type Peer = usize;

    fn own_name(&self) -> String {
        name(self.node)
    }

    fn peers(&self) -> Vec<usize> {
        let is_known = |other: &usize| {
            self.world.lists(self.node, *other) || self.world.hears(self.node, *other)
        };
        (0..NODES)
            .filter(|other| *other != self.node)
            .filter(is_known)
            .collect()
    }

    async fn mappers_heard(&self) -> usize {
        0
    }

    fn state_of(&self, peer: &usize) -> PeerState {
        let is_heard = self.world.hears(self.node, *peer);
        let file = FILES[self.world.nodes[*peer].file].0.digest;
        PeerState {
            name: name(*peer),
            is_given_up: !is_heard && Instant::now() >= self.world.noticed_at,
            has_left: false,
            is_silent: false,
            file: Some(file).filter(|_| is_heard),
        }
    }

    fn pass_over(&self, _: &usize, _: bool) {}

    async fn save(&self) -> Durability {
        Durability::Durable
    }

    async fn sync(&self, peer: &usize) -> Result<Receipt, SyncError> {
        sleep(Duration::from_millis(10 * (self.node + 2 * peer) as u64)).await;
        let other = &self.world.nodes[*peer];
        let is_silent = matches!(other.condition, Condition::Frozen | Condition::PoweredOff);
        if is_silent || !self.world.is_linked(self.node, *peer) {
            sleep(Duration::from_secs(2)).await;
            return Err(SyncError::Other("it takes no connection".into()));
        }
        match other.condition {
            Condition::Firewalled | Condition::Stopped => return Err(SyncError::Refused),
            Condition::WrongSecret => {
                return Err(SyncError::Rejected("it has a different secret".into()));
            }
            _ => {}
        }
        let sync_message = self.world.nodes[self.node]
            .log
            .borrow()
            .write_message(Some(&other.log.borrow().version_vector));
        other.log.borrow_mut().read_message(&sync_message);
        let there = At {
            node: *peer,
            ..*self
        };
        let outlook = Outlook::of(&there, there.config().digest);
        Ok(Receipt {
            durability: Durability::Durable,
            outlook: Some(outlook).filter(|_| other.condition == Condition::Running),
        })
    }

    async fn relay(&self, peer: &usize, relay: &Relay) -> Result<Findings, SyncError> {
        let there = At {
            node: *peer,
            ..*self
        };
        let mut relay = relay.clone();
        if !self.world.relays {
            return Ok(Findings::default());
        }
        there.issue(&mut relay);
        Ok(Box::pin(confirm::spread(&there, there.config().digest, relay)).await)
    }

    async fn hears(&self, peer: &usize) -> bool {
        self.world.hears(self.node, *peer)
    }

    async fn knock(&self, peer: &usize) -> bool {
        self.world.is_linked(self.node, *peer)
            && self.world.nodes[*peer].condition != Condition::PoweredOff
    }
}

fn random_order(rng: &mut fastrand::Rng, config: &Config) -> Order {
    let url = Url::parse(URL).unwrap();
    let site = url.target(config).unwrap().site.clone();
    let mut order = Order::new(false);
    match rng.u8(..5) {
        0 => order.add_prefix(&site, Url::parse("http://www/pa").unwrap()),
        1 => order.add_tag(Some(&site), Tag::new(b"tag")),
        2 => order.add_everything(Some(&site)),
        _ => order.add_url(&site, url),
    }
    order
}

/// The nodes that still serve the URL, although the issuer, or a node that it can consult, could
/// know that they run.
fn contradicting(world: &World, outcome: &Outcome, before: &[u64]) -> Vec<usize> {
    let is_consulted = |node: &usize| {
        outcome.confirmed.contains(&name(*node))
            && world.nodes[*node].condition == Condition::Running
    };
    let still_serves = |node: &usize| {
        let config = At { world, node: *node }.config();
        let key = Url::parse(URL).unwrap().target(config).unwrap().key();
        world.nodes[*node]
            .log
            .borrow()
            .purge_state(before[*node], key.as_str(), || vec![Tag::new(b"tag")])
            != PurgeState::Dead
    };
    let is_known = |node: &usize| {
        world.could_know_of(0, *node)
            || (0..NODES)
                .filter(is_consulted)
                .any(|by| world.hears(by, *node))
    };
    (0..NODES).filter(is_known).filter(still_serves).collect()
}

/// Counts the purges by how they ended.
async fn simulate(relays: bool) -> HashMap<&'static str, Vec<u64>> {
    let seeds = std::env::var("RINGCDN_SEEDS").map_or(2000, |count| count.parse().unwrap());
    let mut ends = HashMap::<_, Vec<u64>>::new();
    for seed in 0..seeds {
        let mut rng = fastrand::Rng::with_seed(seed);
        let world = World::random(&mut rng, relays);
        let before: Vec<u64> = world
            .nodes
            .iter()
            .map(|node| node.log.borrow().position)
            .collect();
        let issuer = At {
            world: &world,
            node: 0,
        };
        let mut relay = Relay::new(random_order(&mut rng, issuer.config()), Vec::new());
        issuer.issue(&mut relay);
        let outcome = confirm::confirm(&issuer, issuer.config().digest, relay).await;

        let is_healthy = world.cuts.is_empty()
            && world
                .nodes
                .iter()
                .all(|node| node.condition == Condition::Running);
        let end = match outcome.failure() {
            Some(_) if is_healthy => "failed for no reason",
            Some(_) => "failed",
            None if contradicting(&world, &outcome, &before).is_empty() => "held",
            None => "contradicted",
        };
        ends.entry(end).or_default().push(seed);
    }
    ends
}

#[tokio::test(start_paused = true)]
async fn a_purge_that_reports_success_holds_on_every_node_that_is_known_to_run() {
    let ends = simulate(true).await;
    assert_eq!(
        [ends.get("contradicted"), ends.get("failed for no reason")],
        [None, None]
    );
    assert!(
        ends["held"].len() > ends["failed"].len() / 2,
        "{} held",
        ends["held"].len()
    );
}

#[tokio::test(start_paused = true)]
async fn it_does_not_if_no_order_is_relayed() {
    assert!(simulate(false).await.contains_key("contradicted"));
}
