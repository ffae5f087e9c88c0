//! The tags by which an origin lets its responses be purged together.

use http::{HeaderName, HeaderValue};

use crate::fields::members;

/// What the origin says to the CDN alone.
pub const FOR_THE_CDN: [HeaderName; 3] = [
    HeaderName::from_static("surrogate-control"),
    HeaderName::from_static("surrogate-key"),
    HeaderName::from_static("cache-tag"),
];

/// Calls `found` with each tag in one field. Origins mix up which of the headers takes spaces and
/// which commas, and a tag that is missed cannot be purged. So both readings count.
pub fn tags_in(name: &HeaderName, value: &HeaderValue, mut found: impl FnMut(&[u8])) {
    let line = value.as_bytes();
    let mut found = |tag: &[u8]| {
        if !tag.is_empty() {
            found(tag);
        }
    };
    match name.as_str() {
        "surrogate-key" | "cache-tag" => {
            line.split(|byte| b", \t".contains(byte))
                .for_each(&mut found);
            let words = line
                .split(u8::is_ascii_whitespace)
                .filter(|word| word.contains(&b','));
            let items = line
                .split(|byte| *byte == b',')
                .map(<[u8]>::trim_ascii)
                .filter(|item| item.contains(&b' '));
            words.chain(items).for_each(&mut found);
        }
        "cache-groups" => members(line).for_each(|member| found(&unquoted(member))),
        _ => {}
    }
}

/// A structured string without its parameters (RFC 9875), or a bare word.
fn unquoted(member: &[u8]) -> Vec<u8> {
    let Some(quoted) = member.strip_prefix(b"\"") else {
        return member
            .iter()
            .copied()
            .take_while(|byte| *byte != b';')
            .collect();
    };
    let mut bytes = quoted.iter().copied();
    std::iter::from_fn(|| match bytes.next()? {
        b'"' => None,
        b'\\' => bytes.next(),
        byte => Some(byte),
    })
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::headers;

    #[test]
    fn tags_are_found_however_they_are_separated() {
        for (fields, present, absent) in [
            (
                "Surrogate-Key: a  b,c\nSurrogate-Key: é",
                &["a", "b", "c", "b,c", "é"][..],
                "A",
            ),
            ("Cache-Tag: a,b, two words", &["a", "b", "two words"], ""),
            (
                r#"Cache-Groups: "a, b";x=1, "c\"d", e;f"#,
                &["a, b", "c\"d", "e"],
                "a",
            ),
            ("X-Tag: a", &[], "a"),
        ] {
            let mut tags = Vec::new();
            headers(fields)
                .iter()
                .for_each(|(name, value)| tags_in(name, value, |tag| tags.push(tag.to_vec())));
            assert!(
                present
                    .iter()
                    .all(|tag| tags.contains(&tag.as_bytes().to_vec())),
                "{fields}"
            );
            assert!(!tags.contains(&absent.as_bytes().to_vec()), "{fields}");
        }
    }
}
