//! One scheme over one group of members, as it is, after a join and after a leave.

use fastrand::Rng;
use rustix::time::{ClockId, clock_gettime};

use super::assignment::Assignment;
use super::layout::{Layout, Scheme};
use super::row::{Change, Own, Row, Share, Varies};
use super::{Member, Region, ZIPF_EXPONENT, views};

/// Rendezvous and the load bound look at every member for each key. They get only as many keys as
/// this many looks allow: the first figure for a scheme's defaults, and the second for the rest.
const LOOKS: [usize; 2] = [1_000_000_000, 150_000_000];

#[derive(Clone, Copy)]
pub(super) struct Setting {
    pub(super) varies: Varies,
    pub(super) replicas: usize,
    pub(super) bound: Option<f64>,
}

pub(super) struct Trial<'a> {
    scheme: Scheme,
    points: u32,
    /// The members, and then the one that joins.
    roster: Vec<Member>,
    keys: &'a [String],
    seed: u64,
    now: Layout,
    joined: Layout,
    left: Option<Layout>,
}

fn popularity(rank: usize) -> f64 {
    (rank as f64 + 1.0).powf(-ZIPF_EXPONENT)
}

fn processor_nanoseconds() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
}

impl<'a> Trial<'a> {
    pub(super) fn new(
        scheme: Scheme,
        points: u32,
        members: &[Member],
        keys: &'a [String],
        seed: u64,
    ) -> Self {
        let count = members.len();
        let mut roster = members.to_vec();
        let weight = members.iter().map(|member| member.weight).sum::<f64>() / count as f64;
        roster.push(Member {
            name: format!("newcomer {seed}"),
            weight,
        });
        let layout = |members: Vec<usize>| Layout::new(scheme, points, &roster, members);
        let leaver = Rng::with_seed(seed).usize(..count);
        let now = layout((0..count).collect());
        let joined = layout((0..=count).collect());
        let left = if count > 1 {
            Some(layout(
                (0..count).filter(|member| *member != leaver).collect(),
            ))
        } else {
            None
        };
        Self {
            scheme,
            points,
            roster,
            keys,
            seed,
            now,
            joined,
            left,
        }
    }

    fn affordable_keys(&self, looks: usize, passes: usize) -> &'a [String] {
        &self.keys[..self
            .keys
            .len()
            .min(looks / (self.roster.len() * passes).max(1))]
    }

    fn keys_for(&self, setting: Setting) -> &'a [String] {
        let passes = match (setting.bound, self.scheme) {
            (Some(_), _) => 2,
            (None, Scheme::Rendezvous) => setting.replicas,
            (None, _) => 0,
        };
        self.affordable_keys(
            LOOKS[usize::from(setting.varies != Varies::Nothing)],
            passes,
        )
    }

    pub(super) fn row(&self, setting: Setting) -> Row {
        let keys = self.keys_for(setting);
        let roster = &self.roster;
        let rng = &mut Rng::with_seed(self.seed);
        let assign = |layout: &Layout| match setting.bound {
            Some(bound) => Assignment::within(layout, keys.iter(), bound),
            None => Assignment::new(layout, keys, setting.replicas),
        };
        let start = processor_nanoseconds();
        let now = assign(&self.now);
        let lookup_ns = (processor_nanoseconds() - start) / keys.len() as f64;
        let join = now.moves_to(&assign(&self.joined), roster);
        let leave = self
            .left
            .as_ref()
            .map(|left| now.moves_to(&assign(left), roster));
        let bounded = setting
            .bound
            .map(|bound| self.bounded_zipf(keys.len(), bound, rng));
        let views = (setting.varies == Varies::Nothing).then(|| {
            let keys = self.affordable_keys(
                LOOKS[0],
                if self.scheme == Scheme::Rendezvous {
                    2
                } else {
                    0
                },
            );
            views::measure(self.scheme, &self.now, roster, keys, rng)
        });
        Row {
            scheme: self.scheme,
            nodes: self.now.members.len(),
            varies: setting.varies,
            points: if self.scheme == Scheme::Ring {
                Some(self.points)
            } else {
                None
            },
            replicas: setting.replicas.min(self.now.members.len()),
            bound: setting.bound,
            keys: keys.len(),
            peak_load: now.peak(roster, |_| 1.0),
            zipf_peak_load: bounded.map_or_else(|| now.peak(roster, popularity), |(peak, _)| peak),
            displaced: bounded.map(|(_, displaced)| displaced),
            moved_on_join: join.moved,
            moved_on_leave: leave.map(|leave| leave.moved),
            join,
            leave,
            lookup_ns,
            views,
            arcs: None,
            own: None,
        }
    }

    /// The peak, and the share of requests that go past their owner. Each request is placed as it
    /// comes.
    fn bounded_zipf(&self, requests: usize, bound: f64, rng: &mut Rng) -> (f64, f64) {
        let mut sum = 0.0;
        let add = |rank: usize| {
            sum += popularity(rank);
            sum
        };
        let sums: Vec<f64> = (0..self.keys.len()).map(add).collect();
        let draw = |_| {
            let drawn = rng.f64() * sum;
            &self.keys[sums.partition_point(|sum| *sum < drawn)]
        };
        let requests: Vec<&String> = (0..requests).map(draw).collect();
        let placed = Assignment::within(&self.now, requests.iter().copied(), bound);
        let is_displaced =
            |(key, holders): &(&&String, &[usize])| self.now.order(key).next() != Some(holders[0]);
        let displaced = requests
            .iter()
            .zip(placed.holders())
            .filter(is_displaced)
            .count();
        (
            placed.peak(&self.roster, |_| 1.0),
            displaced as f64 / requests.len() as f64,
        )
    }

    /// Each node's share of `region`, which is this trial's group, and what its planned change
    /// does.
    pub(super) fn own(&self, region: &Region, setting: Setting) -> Own {
        let is_new = |planned: &&Member| {
            region
                .members
                .iter()
                .all(|member| member.name != planned.name)
        };
        let all = region
            .members
            .iter()
            .chain(region.planned.iter().flatten().filter(is_new));
        // With the planned weights.
        let as_planned = |member: &Member| {
            region
                .planned
                .iter()
                .flatten()
                .find(|it| it.name == member.name)
                .unwrap_or(member)
                .clone()
        };
        let roster: Vec<Member> = all.map(as_planned).collect();
        let assign =
            |layout: &Layout| Assignment::new(layout, self.keys_for(setting), setting.replicas);
        let is_planned = |at: usize| {
            region
                .planned
                .iter()
                .flatten()
                .any(|it| it.name == roster[at].name)
        };
        let planned: Vec<usize> = (0..roster.len()).filter(|at| is_planned(*at)).collect();
        let now = assign(&self.now);
        let nodes = planned.len();
        let after = if nodes > 0 {
            Some(assign(&Layout::new(
                self.scheme,
                self.points,
                &roster,
                planned,
            )))
        } else {
            None
        };
        let shares = now.shares(&roster, |_| 1.0);
        let shares_after = after.as_ref().map(|after| after.shares(&roster, |_| 1.0));
        let share = |(at, member): (usize, &Member)| Share {
            name: member.name.clone(),
            weight: member.weight,
            share: if at < region.members.len() {
                Some(shares[at])
            } else {
                None
            },
            share_after: shares_after
                .as_ref()
                .filter(|_| is_planned(at))
                .map(|shares| shares[at]),
        };
        Own {
            region: region.name.clone(),
            in_use: region.scheme == self.scheme,
            members: roster.iter().enumerate().map(share).collect(),
            change: after.map(|after| Change {
                nodes,
                peak_load: after.peak(&roster, |_| 1.0),
                moves: now.moves_to(&after, &roster),
            }),
        }
    }
}
