//! Counts over the last hour, day and week, for the node as a whole and for each site.
//!
//! The file is [`HEADING`] and then a [`History`] as postcard encodes it. That is format 1: change
//! none of the types here. The counters' names are in the file, so new ones can be added.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

const HEADING: &[u8] = b"ringcdn traffic 1\n";

/// By the counter's name. One that is zero is left out.
pub(crate) type Counts = BTreeMap<String, u64>;

pub(crate) fn add(sum: &mut Counts, more: Counts) {
    for (name, count) in more {
        let total = sum.entry(name).or_default();
        *total = total.saturating_add(count);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Range {
    Hour,
    Day,
    Week,
}

impl Range {
    const ALL: [Self; 3] = [Self::Hour, Self::Day, Self::Week];

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|it| it.name() == name)
    }

    pub(crate) fn name(self) -> &'static str {
        ["hour", "day", "week"][self as usize]
    }

    /// The seconds that one point covers.
    pub(crate) fn step(self) -> u64 {
        [60, 15 * 60, 2 * 3600][self as usize]
    }

    /// When the first point begins, in seconds since 1970.
    pub(crate) fn start(self, now: u64) -> u64 {
        let length = [3600, 86_400, 7 * 86_400][self as usize];
        (now - now % self.step()).saturating_sub(length)
    }
}

/// Only a step in which something was counted has one.
#[derive(Serialize, Deserialize)]
struct Point {
    start: u64,
    /// Pairs of a place in the list of names and a count, encoded. That takes a fifth of the room.
    counts: Box<[u8]>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct History {
    names: Vec<String>,
    /// By site, and under the empty name for the whole node. Each has the points of each range.
    series: BTreeMap<String, [VecDeque<Point>; 3]>,
}

fn unpack(names: &[String], point: &Point) -> Counts {
    let pairs: Vec<(usize, u64)> = postcard::from_bytes(&point.counts).unwrap_or_default();
    let named = |(place, count)| Some((String::clone(names.get(place)?), count));
    pairs.into_iter().filter_map(named).collect()
}

fn pack(names: &mut Vec<String>, counts: Counts) -> Box<[u8]> {
    let mut pairs = Vec::new();
    for (name, count) in counts {
        let place = names.iter().position(|it| *it == name).unwrap_or_else(|| {
            names.push(name);
            names.len() - 1
        });
        pairs.push((place, count));
    }
    postcard::to_stdvec(&pairs).unwrap_or_default().into()
}

impl History {
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes.strip_prefix(HEADING)?).ok()
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        postcard::to_extend(self, HEADING.to_vec()).unwrap_or_default()
    }

    pub(crate) fn add(&mut self, subject: &str, now: u64, counts: &Counts) {
        let series = self.series.entry(subject.to_owned()).or_default();
        for (points, range) in series.iter_mut().zip(Range::ALL) {
            let start = now - now % range.step();
            // After the clock has been set back, some points lie in the future.
            points.retain(|point| (range.start(now)..=start).contains(&point.start));
            let mut sum = counts.clone();
            if let Some(last) = points.pop_back_if(|last| last.start == start) {
                add(&mut sum, unpack(&self.names, &last));
            }
            let counts = pack(&mut self.names, sum);
            points.push_back(Point { start, counts });
        }
    }

    /// Forgets the sites that have had nothing for a week.
    pub(crate) fn tidy(&mut self, now: u64) {
        let is_recent = |point: &Point| point.start >= Range::Week.start(now);
        self.series
            .retain(|_, [.., week]| week.back().is_some_and(is_recent));
    }

    pub(crate) fn sites(&self) -> impl Iterator<Item = &str> {
        self.series
            .keys()
            .map(String::as_str)
            .filter(|it| !it.is_empty())
    }

    /// The points from `since` on, by when they begin.
    pub(crate) fn points(
        &self,
        subject: &str,
        range: Range,
        since: u64,
    ) -> impl Iterator<Item = (u64, Counts)> {
        let points = self
            .series
            .get(subject)
            .into_iter()
            .flat_map(move |it| &it[range as usize]);
        let recent = points.filter(move |point| point.start >= since);
        recent.map(|point| (point.start, unpack(&self.names, point)))
    }

    pub(crate) fn total(&self, subject: &str, range: Range, since: u64) -> Counts {
        let mut total = Counts::new();
        for (_, counts) in self.points(subject, range, since) {
            add(&mut total, counts);
        }
        total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn requests(count: u64) -> Counts {
        [("requests".to_owned(), count)].into()
    }

    #[test]
    fn a_busy_month_leaves_an_hour_a_day_and_a_week() {
        let mut history = History::default();
        history.add("gone", 0, &requests(1));
        let end = 30 * 86_400;
        for now in (60..=end).step_by(60) {
            history.add("www", now, &requests(1));
        }
        history.tidy(end);
        assert_eq!(history.sites().collect::<Vec<_>>(), ["www"]);
        let totals =
            Range::ALL.map(|range| history.total("www", range, range.start(end))["requests"]);
        assert_eq!(totals, [61, 1441, 10_081]);
        assert!(history.to_bytes().len() < 3000);

        history.add("www", end - 86_400, &requests(1));
        assert_eq!(history.points("www", Range::Hour, 0).count(), 1);
    }

    #[test]
    fn a_file_of_format_1_still_opens() {
        let bytes = include_bytes!("../../samples/v1/traffic");
        let history = History::from_bytes(bytes).unwrap();
        assert_eq!(history.total("www", Range::Week, 0)["requests"], 3);
        assert_eq!(history.total("", Range::Hour, 0)["origin_requests"], 1);
        assert!(History::from_bytes(&bytes[..bytes.len() - 1]).is_none());
    }
}
