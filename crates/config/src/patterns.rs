//! Finds the first of a site's rules that matches a URL, without trying them all.
//!
//! Each pattern is filed under its text before the first `*`, or that after the last. A path then
//! costs a lookup for each length that those texts have, and a match for each pattern that is
//! found. The rules that name hosts are filed under each of those in the same way.

use std::borrow::Cow;

use foldhash::HashMap;
use wildmatch::WildMatch;

use crate::host_name::parent_of;

/// The patterns that a rule's `path` stands for. One with no `*` is itself and all below it, except
/// that `/` is the front page alone.
pub(crate) fn expand_path(path: &str) -> Vec<String> {
    if path.contains('*') || path == "/" {
        return vec![path.to_owned()];
    }
    let path = path.trim_end_matches('/');
    vec![path.to_owned(), format!("{path}/*")]
}

/// One pattern that matches as a rule's `path` does.
#[derive(Clone, Debug)]
pub struct PathPattern(Vec<WildMatch>);

impl PathPattern {
    /// `path` is written as in a rule.
    pub fn new(path: &str) -> Self {
        let patterns = expand_path(path);
        Self(patterns.iter().map(|it| WildMatch::new(it)).collect())
    }

    /// `path` has no query.
    pub fn matches(&self, path: &str) -> bool {
        self.0.iter().any(|pattern| pattern.matches(path))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct RuleIndex {
    any_host: Patterns,
    by_host: HashMap<String, Patterns>,
    /// For wildcards, under what follows the `*.`.
    by_parent: HashMap<String, Patterns>,
}

impl RuleIndex {
    /// Rules are to be added in order. With no `hosts`, the rule is for all.
    pub(crate) fn add(&mut self, hosts: &[String], pattern: &str, rule: usize) {
        if hosts.is_empty() {
            self.any_host.add(pattern, rule);
        }
        for host in hosts {
            let entry = match host.strip_prefix("*.") {
                Some(parent) => self.by_parent.entry(parent.to_owned()),
                None => self.by_host.entry(host.clone()),
            };
            entry.or_default().add(pattern, rule);
        }
    }

    pub(crate) fn has_hosts(&self) -> bool {
        !self.by_host.is_empty() || !self.by_parent.is_empty()
    }

    pub(crate) fn first_match(&self, host: &str, path: &str) -> Option<usize> {
        let for_any_host = self.any_host.first_match(path);
        if !self.has_hosts() {
            return for_any_host;
        }
        let mut host = Cow::Borrowed(host);
        if host.bytes().any(|byte| byte.is_ascii_uppercase()) {
            host.to_mut().make_ascii_lowercase();
        }
        let by_parent = parent_of(&host).and_then(|parent| self.by_parent.get(parent));
        let for_this_host = self.by_host.get(&*host).into_iter().chain(by_parent);
        for_this_host
            .filter_map(|patterns| patterns.first_match(path))
            .chain(for_any_host)
            .min()
    }
}

#[derive(Clone, Debug, Default)]
struct Patterns {
    by_start: PatternGroup,
    by_end: PatternGroup,
}

#[derive(Clone, Debug, Default)]
struct PatternGroup {
    /// The patterns under each key, in the order of the file, and each with the number of its rule.
    filed: HashMap<String, Vec<(usize, WildMatch)>>,
    /// The lengths that the keys have, in order.
    lengths: Vec<usize>,
}

impl Patterns {
    fn add(&mut self, pattern: &str, rule: usize) {
        let start = pattern.split('*').next();
        let end = pattern.rsplit('*').next();
        let start = start.unwrap_or_default();
        let end = end.unwrap_or_default();
        // Every path begins with a slash.
        let cost = |group: &PatternGroup, text: &str| {
            (text.len() < 2, group.filed.get(text).map_or(0, Vec::len))
        };
        let (group, text) = if cost(&self.by_start, start) <= cost(&self.by_end, end) {
            (&mut self.by_start, start)
        } else {
            (&mut self.by_end, end)
        };
        group
            .filed
            .entry(text.to_owned())
            .or_default()
            .push((rule, WildMatch::new(pattern)));
        if let Err(place) = group.lengths.binary_search(&text.len()) {
            group.lengths.insert(place, text.len());
        }
    }

    fn first_match(&self, path: &str) -> Option<usize> {
        let starts = self.by_start.under(path, |length| path.get(..length));
        let ends = self
            .by_end
            .under(path, |length| path.get(path.len() - length..));
        let first = |patterns: &[(usize, WildMatch)]| {
            patterns
                .iter()
                .find(|(_, pattern)| pattern.matches(path))
                .map(|(rule, _)| *rule)
        };
        starts.chain(ends).filter_map(first).min()
    }
}

impl PatternGroup {
    fn under<'a>(
        &self,
        path: &str,
        part: impl Fn(usize) -> Option<&'a str>,
    ) -> impl Iterator<Item = &[(usize, WildMatch)]> {
        let lengths = self
            .lengths
            .iter()
            .take_while(|length| **length <= path.len());
        lengths
            .filter_map(move |length| self.filed.get(part(*length)?))
            .map(Vec::as_slice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_the_rule_that_trying_each_in_turn_would() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut text = |letters: &[char]| -> String {
            (0..rng.usize(..6))
                .map(|_| letters[rng.usize(..letters.len())])
                .collect()
        };
        let mut matched = 0;
        for _ in 0..300 {
            let listed: Vec<String> = (0..12).map(|_| text(&['/', 'a', 'b', 'é', '*'])).collect();
            let mut patterns = Patterns::default();
            listed
                .iter()
                .enumerate()
                .for_each(|(rule, pattern)| patterns.add(pattern, rule));
            for path in (0..30).map(|_| text(&['/', 'a', 'b', 'é'])) {
                let expected = listed
                    .iter()
                    .position(|pattern| WildMatch::new(pattern).matches(&path));
                assert_eq!(
                    patterns.first_match(&path),
                    expected,
                    "{path} in {listed:?}"
                );
                matched += usize::from(expected.is_some());
            }
        }
        assert!(matched > 3000, "{matched}");
    }
}
