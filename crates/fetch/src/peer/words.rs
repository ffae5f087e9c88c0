//! The syntax of the nodes' headers.

use std::fmt::Write;

use http::HeaderValue;
use ringcdn_store::Version;

/// Words separated by spaces, some of the form `name=value`.
pub(super) struct Words<'a>(pub(super) &'a str);

impl<'a> Words<'a> {
    pub(super) fn has(&self, word: &str) -> bool {
        self.0.split(' ').any(|other| other == word)
    }

    pub(super) fn values(&self, name: &str) -> impl Iterator<Item = &'a str> {
        self.0
            .split(' ')
            .filter_map(move |word| word.strip_prefix(name)?.strip_prefix('='))
    }

    pub(super) fn value(&self, name: &str) -> Option<&'a str> {
        self.values(name).next()
    }

    pub(super) fn number(&self, name: &str) -> Option<u64> {
        self.value(name)?.parse().ok()
    }

    pub(super) fn version(&self) -> Option<Version> {
        Version::parse(self.value("version")?)
    }
}

pub(super) fn write_word(out: &mut String, word: &str, is_set: bool) {
    if is_set {
        out.extend([" ", word]);
    }
}

pub(super) fn write_value(out: &mut String, name: &str, value: Option<impl std::fmt::Display>) {
    if let Some(value) = value {
        let _ = write!(out, " {name}={value}");
    }
}

pub(super) fn to_header(words: String) -> HeaderValue {
    HeaderValue::try_from(words).expect("the words are ASCII")
}
