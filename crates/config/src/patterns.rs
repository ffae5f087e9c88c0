//! Finds the first of a site's rules that matches a path, without trying them all.
//!
//! Each pattern is filed under its text before the first `*`, or that after the last. A path then
//! costs a lookup for each length that those texts have, and a match for each pattern that is
//! found.

use foldhash::HashMap;
use wildmatch::WildMatch;

#[derive(Clone, Debug, Default)]
pub(crate) struct Patterns {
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
    /// Rules are to be added in order.
    pub(crate) fn add(&mut self, pattern: &str, rule: usize) {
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

    pub(crate) fn first_match(&self, path: &str) -> Option<usize> {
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
