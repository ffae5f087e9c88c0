//! The one spelling of a host name.

use crate::problem::Problem;

/// Splits `host:port`. An IPv6 address keeps its brackets.
pub fn split_port(authority: &str) -> (&str, Option<&str>) {
    match authority
        .bytes()
        .rposition(|byte| byte == b':' || byte == b']')
    {
        Some(at) if authority.as_bytes()[at] == b':' => {
            (&authority[..at], Some(&authority[at + 1..]))
        }
        _ => (authority, None),
    }
}

pub(crate) fn is_label(label: &str) -> bool {
    (1..=63).contains(&label.len())
        && !label.starts_with('-')
        && label
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_')
}

/// A host name in lower case with no final dot.
pub(crate) fn host_name(text: &str) -> Result<String, Problem> {
    let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    if name.contains('*') {
        Err(Problem::new(
            "has a wildcard",
            "List each host by its name.",
        ))
    } else if !name.is_ascii() {
        Err(Problem::new(
            "is not ASCII",
            "Write the name as DNS has it, in its xn-- form.",
        ))
    } else if name.len() > 253 || !name.split('.').all(is_label) {
        Err(Problem::new(
            "is not a host name",
            "Write it like \"www.example.com\".",
        ))
    } else {
        Ok(name)
    }
}

/// A host name whose first label may be `*`.
pub(crate) fn host_pattern(text: &str) -> Result<String, Problem> {
    let parent = text.strip_prefix("*.");
    if parent.unwrap_or(text).contains('*') {
        return Err(Problem::new(
            "has a wildcard that is not its whole first label",
            "Write it like \"*.example.com\", where * stands for one label.",
        ));
    }
    match parent {
        Some(parent) => Ok(format!("*.{}", host_name(parent)?)),
        None => host_name(text),
    }
}

/// What follows the first label, if that is one that a `*` can stand for.
pub(crate) fn parent_of(host: &str) -> Option<&str> {
    let (label, parent) = host.split_once('.')?;
    if is_label(label) { Some(parent) } else { None }
}

/// Whether `pattern` is `host`, or a wildcard that stands for it. Both are in lower case.
pub(crate) fn covers(pattern: &str, host: &str) -> bool {
    match pattern.strip_prefix("*.") {
        Some(parent) => pattern == host || parent_of(host) == Some(parent),
        None => pattern == host,
    }
}

/// A host that `pattern` stands for.
pub(crate) fn example_of(pattern: &str) -> String {
    pattern.replacen('*', "default", 1)
}
