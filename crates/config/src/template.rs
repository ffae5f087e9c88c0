//! The targets of `redirect` and `rewrite`, with their placeholders.
//!
//! A placeholder is filled with the client's own bytes. So the result is checked: nothing that a
//! client sends may climb out of the target's folder, or turn a redirect to another host.

use std::fmt;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::problem::Problem;

/// What a browser encodes before it sends a URL, besides all that is not ASCII.
const NOT_IN_URLS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
/// What would end a value in a query, or change its meaning.
const NOT_IN_VALUES: &AsciiSet = &CONTROLS.add(b'&').add(b'+').add(b';').add(b'=');

/// A URL or a path, in which `{path}`, `{host}` and `{1}` to `{9}` stand for parts of a request's.
#[derive(Clone, Debug)]
pub struct Template {
    text: String,
    parts: Vec<Part>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Part {
    Text(String),
    Host,
    Path,
    /// What a `*` of the rule's path has matched. The first is number 1.
    Star(usize),
}

/// A [`Template`] that has been filled in.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Expansion {
    /// The URL or the path.
    pub url: String,
    /// How many bytes at its end are the end of the client's path, unchanged.
    pub kept_length: usize,
}

/// Percent-encodes what cannot stand in a URL as it is.
pub(crate) fn encode_for_url(text: &str) -> String {
    utf8_percent_encode(text, NOT_IN_URLS).to_string()
}

impl Template {
    pub(crate) fn read(text: &str) -> Result<Self, Problem> {
        let has_nginx_variable = text
            .split('$')
            .skip(1)
            .any(|rest| rest.starts_with(|c: char| c.is_ascii_alphanumeric()));
        let fix = "Write {path}, {host}, or {1} for what the first * of path has matched.";
        if has_nginx_variable {
            return Err(Problem::new("has a variable with $", fix));
        }
        let unknown = || Problem::new("has a placeholder that is not known", fix);
        let mut parts = Vec::new();
        let mut rest = text;
        while !rest.is_empty() {
            let (before, after) = rest.split_at(rest.find(['{', '}']).unwrap_or(rest.len()));
            if !before.is_empty() {
                parts.push(Part::Text(encode_for_url(before)));
                rest = after;
                continue;
            }
            let inside = after.strip_prefix('{').and_then(|it| it.split_once('}'));
            let (name, after) = inside.ok_or_else(unknown)?;
            parts.push(match (name, name.parse()) {
                ("host", _) => Part::Host,
                ("path", _) => Part::Path,
                (_, Ok(number @ 1..=9)) => Part::Star(number),
                _ => return Err(unknown()),
            });
            rest = after;
        }
        Ok(Self {
            text: text.to_owned(),
            parts,
        })
    }

    /// Whether it gives a path, with no scheme and no host.
    pub(crate) fn is_path(&self) -> bool {
        (self.text.starts_with('/') && !self.text.starts_with("//"))
            || self.text.starts_with("{path}")
    }

    /// Whether a `*` could add to its host, as in `https://example.com{1}`.
    pub(crate) fn has_star_in_its_host(&self) -> bool {
        let Some((_, rest)) = self.text.split_once("//") else {
            return false;
        };
        let rest = rest.replace("{path}", "/").replace("{host}", "");
        let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
        !self.is_path() && authority.contains('{')
    }

    /// How many `*` a pattern needs to have for it.
    pub(crate) fn stars_needed(&self) -> usize {
        let numbers = self.parts.iter().map(|part| match part {
            Part::Star(number) => *number,
            _ => 0,
        });
        numbers.max().unwrap_or(0)
    }

    /// Fills it in by the first of `patterns` that matches `path`. Nothing if the result would
    /// climb out of its folder.
    pub(crate) fn expand(
        &self,
        mut patterns: impl Iterator<Item = String>,
        host: &str,
        path: &str,
    ) -> Option<Expansion> {
        let path = if path.starts_with('/') { path } else { "/" };
        let mut stars = Vec::new();
        if self.stars_needed() > 0 {
            let decoded = DecodedPath::of(path);
            stars = patterns.find_map(|pattern| decoded.stars(&pattern))?;
        }

        let mut url = String::new();
        let mut kept_length = 0;
        for part in &self.parts {
            kept_length = 0;
            let range = match part {
                Part::Text(text) => {
                    url.push_str(text);
                    continue;
                }
                Part::Host => {
                    url.push_str(&host.to_ascii_lowercase());
                    continue;
                }
                Part::Path => 0..path.len(),
                Part::Star(number) => stars.get(number - 1)?.clone(),
            };
            let mut value = path.get(range.clone())?;
            if url.contains('?') {
                url.extend(utf8_percent_encode(value, NOT_IN_VALUES));
                continue;
            }
            // A path that began with two slashes would name another host.
            if url.is_empty() || url == "/" {
                url = "/".into();
                value = value.trim_start_matches(['/', '\\']);
            }
            url.push_str(value);
            if range.end == path.len() {
                kept_length = value.len();
            }
        }
        let has_become_a_host = self.is_path() && url[1..].starts_with(['/', '\\']);
        if has_become_a_host || climbs(&url) {
            return None;
        }
        Some(Expansion { url, kept_length })
    }
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Whether some server would find a `..` in the path of `url`.
pub(crate) fn climbs(url: &str) -> bool {
    let path = url.split('?').next().unwrap_or_default();
    percent_decode_str(path)
        .decode_utf8_lossy()
        .split(['/', '\\'])
        .any(|segment| segment.split(';').next() == Some(".."))
}

/// A path as rules see it: decoded, and with single slashes.
struct DecodedPath {
    bytes: Vec<u8>,
    /// Where each of those bytes begins in the client's spelling, and then where that ends.
    offsets: Vec<usize>,
}

impl DecodedPath {
    fn of(path: &str) -> Self {
        let spelled = path.as_bytes();
        let digit = |at: usize| char::from(*spelled.get(at)?).to_digit(16);
        let mut bytes = Vec::new();
        let mut offsets = Vec::new();
        let mut at = 0;
        while at < spelled.len() {
            let (byte, length) = match (spelled[at], digit(at + 1), digit(at + 2)) {
                (b'%', Some(high), Some(low)) => ((high * 16 + low) as u8, 3),
                (byte, ..) => (byte, 1),
            };
            let byte = if byte == b'\\' { b'/' } else { byte };
            if byte != b'/' || bytes.last() != Some(&b'/') {
                bytes.push(byte);
                offsets.push(at);
            }
            at += length;
        }
        offsets.push(spelled.len());
        Self { bytes, offsets }
    }

    /// Where in the client's spelling each `*` of `pattern` matches. Each takes as little as it
    /// can.
    fn stars(&self, pattern: &str) -> Option<Vec<std::ops::Range<usize>>> {
        let texts: Vec<&[u8]> = pattern.split('*').map(str::as_bytes).collect();
        let [first, middle @ .., last] = &texts[..] else {
            return None;
        };
        let mut rest = self.bytes.strip_prefix(*first)?.strip_suffix(*last)?;
        let mut start = first.len();
        let mut stars = Vec::new();
        for text in middle {
            let length = (0..=rest.len()).find(|at| rest[*at..].starts_with(text))?;
            stars.push(self.offsets[start]..self.offsets[start + length]);
            start += length + text.len();
            rest = &rest[length + text.len()..];
        }
        stars.push(self.offsets[start]..self.offsets[start + rest.len()]);
        Some(stars)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expand(pattern: &str, template: &str, path: &str) -> Option<String> {
        let template = Template::read(template).ok().unwrap();
        let expansion = template.expand([pattern.to_owned()].into_iter(), "A.test", path)?;
        Some(expansion.url)
    }

    #[test]
    fn a_star_is_filled_in_as_the_client_spelled_it() {
        for (pattern, template, path, expected) in [
            ("/blog/*", "/news/{1}", "/blog/a%20b+c", "/news/a%20b+c"),
            ("/blog/*", "/news/{1}", "/%62log//a%2Fb", "/news/a%2Fb"),
            ("/blog/*", "/news/{1}", "/blog/", "/news/"),
            ("/*/x/*.png", "/{2}/{1}", "/a/x/b/x/c.png", "/b/x/c/a"),
            ("/ü/*", "/ö/{1}", "/%C3%BC/%C3%A4", "/%C3%B6/%C3%A4"),
            ("/*", "https://b.test{path}", "//c/", "https://b.test//c/"),
            ("/*", "/{host}{path}", "/c", "/a.test/c"),
            ("/p/*", "/?p={1}", "/p/a&b=c", "/?p=a%26b%3Dc"),
        ] {
            assert_eq!(expand(pattern, template, path).unwrap(), expected);
        }
    }

    #[test]
    fn a_star_neither_climbs_nor_names_another_host() {
        for path in [
            "/s../x",
            "/s%2e%2e/x",
            "/s/a%2f..%2f..",
            "/s..;/x",
            "/s..\\x",
        ] {
            assert_eq!(expand("/s*", "/assets/{1}", path), None, "{path}");
        }
        assert_eq!(expand("/s.*", "/a/.{1}", "/s../x"), None);
        for path in ["/go/b.test", "/go//b.test", "/go\\b.test", "/go/\\b.test"] {
            assert_eq!(expand("/go*", "/{1}", path).unwrap(), "/b.test");
        }
        assert_eq!(expand("/*", "{path}/", "//b.test").unwrap(), "/b.test/");
        assert_eq!(expand("/a*-*", "/{1}/{2}", "/a-b.test"), None);
    }
}
