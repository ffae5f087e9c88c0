//! Fills, purges, crashes, restarts and partitions in a random order, on real logs. The stores and
//! the network are models, and every sync message, reply and fetch is in flight for a while.

use super::{key, start};
use crate::log::{Log, Saved, SyncMessage, Unsaved, VersionVector};
use crate::{Purge, PurgeState, Stamp, Tag};

const NAMES: [&str; 4] = ["entry", "owner", "core", "spare"];
const URLS: [&str; 3] = ["a/x/1", "a/x/2", "a/y"];

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    TrustsItsOldStore,
    IgnoresDigests,
}

#[derive(Clone, Copy)]
struct Copy {
    content: u64,
    stamp: Stamp,
    /// It has come by way of a node that was cut off.
    is_excused: bool,
}

#[derive(Default)]
struct Node {
    log: Option<Log>,
    run: u64,
    file: Vec<u8>,
    saved: Option<Saved>,
    store: [Option<Copy>; URLS.len()],
    side: bool,
    /// It has been apart from some node, and has not asked round since.
    is_cut_off: bool,
}

/// A node in one of its runs.
type Run = (usize, u64);

enum Event {
    /// Begins or goes on with a sync. The last is what the caller knows of the other's version
    /// vector.
    Connect {
        from: Run,
        to: usize,
        goal: VersionVector,
        purge: Option<usize>,
        known: Option<VersionVector>,
    },
    Call {
        from: Run,
        to: Run,
        goal: VersionVector,
        purge: Option<usize>,
        sync_message: SyncMessage,
    },
    Reply {
        from: Run,
        to: Run,
        goal: VersionVector,
        purge: Option<usize>,
        sync_message: SyncMessage,
    },
    /// `fills` are those below, each with its stamp, and `least` is the oldest content that the
    /// client may get.
    Ask {
        at: usize,
        url: usize,
        digest: u64,
        fills: Vec<(Run, Stamp)>,
        least: u64,
    },
    PeerResult {
        url: usize,
        copy: Copy,
        fills: Vec<(Run, Stamp)>,
        least: u64,
    },
}

struct Issued {
    by: Run,
    goal: VersionVector,
    contents: Vec<(usize, u64)>,
    unconfirmed: Vec<usize>,
    awaited: usize,
    has_progressed: bool,
}

struct World {
    rng: fastrand::Rng,
    flaw: Flaw,
    nodes: [Node; NAMES.len()],
    events: Vec<Event>,
    purges: Vec<Issued>,
    origin: [u64; URLS.len()],
    /// The oldest content of each URL that no returned purge has matched.
    least: [u64; URLS.len()],
    hits: u32,
    wrong: u32,
}

fn tags(url: usize) -> Vec<Tag> {
    vec![Tag::new(&[url as u8 % 2])]
}

impl Node {
    fn save(&mut self) {
        let (unsaved, saved) = self.log.as_ref().unwrap().unsaved(self.saved);
        match unsaved {
            Unsaved::Whole(bytes) => self.file = bytes,
            Unsaved::Tail(bytes) => self.file.extend(bytes),
        }
        self.saved = Some(saved);
    }

    fn live(&self, url: usize) -> Option<Copy> {
        let log = self.log.as_ref()?;
        let purge_state = |copy: &Copy| {
            log.purge_state(
                log.horizon().checked(copy.stamp),
                key(URLS[url]).as_str(),
                || tags(url),
            )
        };
        self.store[url].filter(|copy| purge_state(copy) == PurgeState::Untouched)
    }
}

impl World {
    fn log(&mut self, (node, run): Run) -> Option<&mut Log> {
        let node = &mut self.nodes[node];
        node.log.as_mut().filter(|_| node.run == run)
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        self.nodes[to].log.is_some() && self.nodes[from].side == self.nodes[to].side
    }

    fn boot(&mut self, at: usize) {
        let peers: Vec<&str> = NAMES
            .into_iter()
            .filter(|name| *name != NAMES[at])
            .collect();
        let node = &mut self.nodes[at];
        let mut start = start(NAMES[at], &peers, self.rng.u64(..));
        start.peers.retain(|_| self.flaw != Flaw::TrustsItsOldStore);
        node.log = Some(Log::resume(start, &node.file).0);
        node.saved = None;
        node.run += 1;
        node.save();
        let from = (at, node.run);
        for to in (0..NAMES.len()).filter(|to| *to != at) {
            self.events.push(Event::Connect {
                from,
                to,
                goal: VersionVector::default(),
                purge: None,
                known: None,
            });
        }
    }

    fn issue(&mut self, at: usize) {
        let url = self.rng.usize(..URLS.len());
        let (purge, matched) = match self.rng.u8(..4) {
            0 => (Purge::url(&key(URLS[url])), vec![url]),
            1 => (Purge::prefix(&key("a/x/")), vec![0, 1]),
            2 => (Purge::tag(None, tags(0)[0]), vec![0, 2]),
            _ => (Purge::url(&key("a/unrelated")), vec![]),
        };
        matched.iter().for_each(|url| self.origin[*url] += 1);
        let by = (at, self.nodes[at].run);
        let Some(log) = self.log(by) else { return };
        log.issue(&[purge]);
        let goal = log.version_vector.clone();
        let unconfirmed = (0..NAMES.len()).filter(|to| *to != at).collect();
        let contents = matched
            .into_iter()
            .map(|url| (url, self.origin[url]))
            .collect();
        self.purges.push(Issued {
            by,
            goal,
            contents,
            unconfirmed,
            awaited: 1,
            has_progressed: true,
        });
        self.conclude(Some(self.purges.len() - 1), None);
    }

    /// One talk of a purge has ended. It goes on in passes, as the driver does.
    fn conclude(&mut self, number: Option<usize>, confirmed: Option<usize>) {
        let Some(purge) = number.map(|number| &mut self.purges[number]) else {
            return;
        };
        purge.unconfirmed.retain(|node| Some(*node) != confirmed);
        purge.awaited -= 1;
        purge.has_progressed = purge.has_progressed || confirmed.is_some();
        let issuer = &mut self.nodes[purge.by.0];
        if purge.awaited > 0 || issuer.log.is_none() || issuer.run != purge.by.1 {
            return;
        }
        if std::mem::take(&mut purge.has_progressed) && !purge.unconfirmed.is_empty() {
            purge.awaited = purge.unconfirmed.len();
            let sync = |to: &usize| Event::Connect {
                from: purge.by,
                to: *to,
                goal: purge.goal.clone(),
                purge: number,
                known: None,
            };
            self.events.extend(purge.unconfirmed.iter().map(sync));
        } else {
            issuer.save();
            purge
                .contents
                .iter()
                .for_each(|(url, content)| self.least[*url] = self.least[*url].max(*content));
        }
    }

    fn fail(&mut self, from: Run, to: usize, purge: Option<usize>) {
        if let Some(log) = self.log(from) {
            log.catch_up.note_tried(NAMES[to]);
        }
        self.conclude(purge, None);
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Connect {
                from,
                to,
                goal,
                purge,
                known,
            } => {
                let reaches = self.reaches(from.0, to);
                let to = (to, self.nodes[to].run);
                match self
                    .log(from)
                    .filter(|_| reaches)
                    .map(|log| log.write_message(known.as_ref()))
                {
                    Some(sync_message) => self.events.push(Event::Call {
                        from,
                        to,
                        goal,
                        purge,
                        sync_message,
                    }),
                    None => self.fail(from, to.0, purge),
                }
            }
            Event::Call {
                from,
                to,
                goal,
                purge,
                sync_message,
            } => {
                let reaches = self.reaches(from.0, to.0);
                let Some(log) = self.log(to).filter(|_| reaches) else {
                    return self.events.push(Event::Connect {
                        from,
                        to: to.0,
                        goal,
                        purge,
                        known: None,
                    });
                };
                log.read_message(&sync_message);
                let sync_message = log.write_message(Some(&sync_message.version_vector));
                self.nodes[to.0].save();
                self.events.push(Event::Reply {
                    from,
                    to,
                    goal,
                    purge,
                    sync_message,
                });
            }
            Event::Reply {
                from,
                to,
                goal,
                purge,
                sync_message,
            } => {
                if self
                    .log(from)
                    .is_some_and(|log| log.read_message(&sync_message))
                    && sync_message.version_vector.covers(&goal)
                {
                    self.conclude(purge, Some(to.0));
                } else {
                    self.events.push(Event::Connect {
                        from,
                        to: to.0,
                        goal,
                        purge,
                        known: Some(sync_message.version_vector),
                    });
                }
            }
            Event::Ask {
                at,
                url,
                digest,
                fills,
                least,
            } => self.ask(at, url, digest, fills, least),
            Event::PeerResult {
                url,
                copy,
                mut fills,
                least,
            } => match fills.pop() {
                Some((run, stamp)) => {
                    let purge_state = |log: &mut Log| {
                        log.purge_state(stamp.position, key(URLS[url]).as_str(), || tags(url))
                    };
                    if self.log(run).map(purge_state) == Some(PurgeState::Untouched) {
                        self.nodes[run.0].store[url] = Some(Copy { stamp, ..copy });
                    }
                    self.events.push(Event::PeerResult {
                        url,
                        copy,
                        fills,
                        least,
                    });
                }
                None => self.wrong += u32::from(copy.content < least && !copy.is_excused),
            },
        }
    }

    /// Each node's next hop is the one after it, and the last one's is the origin.
    fn ask(
        &mut self,
        at: usize,
        url: usize,
        digest: u64,
        mut fills: Vec<(Run, Stamp)>,
        least: u64,
    ) {
        let asker = fills.last().map(|(run, _)| *run);
        if at == NAMES.len() {
            let copy = Copy {
                content: self.origin[url],
                stamp: Stamp {
                    log: 0,
                    position: 0,
                },
                is_excused: false,
            };
            return self.events.push(Event::PeerResult {
                url,
                copy,
                fills,
                least,
            });
        }
        if !self.reaches(asker.map_or(at, |run| run.0), at) {
            return self.events.push(Event::Ask {
                at: at + 1,
                url,
                digest,
                fills,
                least,
            });
        }
        if self.flaw != Flaw::IgnoresDigests
            && !self.nodes[at].log.as_ref().unwrap().has_been_at(digest)
        {
            match asker.filter(|run| self.log(*run).is_some()) {
                Some((asker, _)) => self.talk_at_once(asker, at),
                None => return,
            }
        }
        let node = &self.nodes[at];
        let log = node.log.as_ref().unwrap();
        if let Some(copy) = node
            .live(url)
            .filter(|copy| log.horizon().trusts(copy.stamp))
        {
            self.hits += u32::from(!node.is_cut_off);
            self.events.push(Event::PeerResult {
                url,
                copy: Copy {
                    is_excused: node.is_cut_off,
                    ..copy
                },
                fills,
                least,
            });
        } else {
            fills.push(((at, node.run), log.stamp()));
            self.events.push(Event::Ask {
                at: at + 1,
                url,
                digest: log.digest,
                fills,
                least,
            });
        }
    }

    fn talk_at_once(&mut self, a: usize, b: usize) {
        let Ok([Node { log: Some(a), .. }, Node { log: Some(b), .. }]) =
            self.nodes.get_disjoint_mut([a, b])
        else {
            return;
        };
        b.read_message(&a.write_message(Some(&b.version_vector)));
        a.read_message(&b.write_message(Some(&a.version_vector)));
    }

    /// The cut is over once all nodes run and have talked, since any may be alone in having a
    /// purge.
    fn heal(&mut self) {
        self.nodes.iter_mut().for_each(|node| node.side = false);
        (0..NAMES.len())
            .filter(|at| self.nodes[*at].log.is_none())
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|at| self.boot(at));
        (0..NAMES.len().pow(2))
            .for_each(|pair| self.talk_at_once(pair / NAMES.len(), pair % NAMES.len()));
        self.nodes
            .iter_mut()
            .for_each(|node| node.is_cut_off = false);
    }

    fn step(&mut self) {
        let at = self.rng.usize(..NAMES.len());
        let url = self.rng.usize(..URLS.len());
        let is_running = self.nodes[at].log.is_some();
        match self.rng.u16(..1000) {
            ..20 if !is_running => self.boot(at),
            ..8 if self.rng.bool() => self.nodes[at].log = None,
            ..8 => {
                self.log((at, self.nodes[at].run)).unwrap().rest();
                self.nodes[at].save();
                self.nodes[at].log = None;
            }
            20..22 if self.nodes.iter().all(|node| !node.is_cut_off) => {
                self.nodes
                    .iter_mut()
                    .for_each(|node| node.side = self.rng.bool());
                let is_split = self
                    .nodes
                    .iter()
                    .any(|node| node.side != self.nodes[0].side);
                self.nodes
                    .iter_mut()
                    .for_each(|node| node.is_cut_off = is_split);
            }
            22..30 if self.nodes[at].is_cut_off => self.heal(),
            30..45 if is_running => {
                let node = &mut self.nodes[at];
                node.store = std::array::from_fn(|url| node.live(url));
                node.log
                    .iter_mut()
                    .for_each(|log| log.note_swept(log.position, true));
            }
            45..65 => self.issue(at),
            65..200 if is_running => self.ask(at, url, 0, Vec::new(), self.least[url]),
            _ if self.events.is_empty() => {}
            _ => {
                let event = self.events.swap_remove(self.rng.usize(..self.events.len()));
                self.handle(event);
            }
        }
    }
}

/// The hits, and the answers that were older than a purge which had returned before their request.
fn simulate(flaw: Flaw) -> (u32, u32) {
    let run = |seed| {
        let rng = fastrand::Rng::with_seed(seed);
        let nodes = Default::default();
        let origin = [0; URLS.len()];
        let mut world = World {
            rng,
            flaw,
            nodes,
            events: Vec::new(),
            purges: Vec::new(),
            origin,
            least: origin,
            hits: 0,
            wrong: 0,
        };
        (0..4000).for_each(|_| world.step());
        (world.hits, world.wrong)
    };
    (0..100)
        .map(run)
        .fold((0, 0), |sum, (hits, wrong)| (sum.0 + hits, sum.1 + wrong))
}

#[test]
fn no_request_after_a_purge_gets_the_old_content() {
    let (hits, wrong) = simulate(Flaw::None);
    assert!(hits > 10_000 && wrong == 0, "{hits} hits, {wrong} wrong");
}

#[test]
fn some_do_if_a_restarted_node_does_not_catch_up() {
    assert!(simulate(Flaw::TrustsItsOldStore).1 > 0);
}

#[test]
fn some_do_if_a_node_that_is_asked_does_not_catch_up() {
    assert!(simulate(Flaw::IgnoresDigests).1 > 0);
}
