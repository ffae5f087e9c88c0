//! What a node asks of another.

use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use http::{HeaderMap, HeaderName};
use ringcdn_purge::{Tag, WriteId};
use ringcdn_rules::{Scheme, StrongValidator, Variant, is_encoded};
use ringcdn_store::{Object, Version};

use super::OPEN_END;
use super::words::{Words, to_header, write_value, write_word};

const ASK: HeaderName = HeaderName::from_static("ringcdn-ask");
const VALIDATOR: HeaderName = HeaderName::from_static("ringcdn-validator");

/// Slices on other nodes are freed by an object's first tags alone, and otherwise wait for eviction.
const MOST_TAGS: usize = 128;

/// In what role a node is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// By an entry node of its own region.
    Owner,
    /// By an owner in a region below.
    Parent,
    /// In place of an overloaded owner, from which it is to fill.
    Overflow,
    /// By the owner, to fetch a copy from it. The answer has no content.
    Replica,
    /// To answer from its store alone, or with [`super::Signal::Absent`].
    Peek,
}

impl Stage {
    const NAMES: [(Self, &str); 5] = [
        (Self::Owner, "owner"),
        (Self::Parent, "parent"),
        (Self::Overflow, "overflow"),
        (Self::Replica, "replica"),
        (Self::Peek, "peek"),
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }
}

/// A peer's request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Ask {
    pub(crate) stage: Stage,
    pub(crate) scheme: Scheme,
    /// Nodes passed so far. It ends a loop between nodes whose files disagree on the parents.
    pub(crate) hops: u8,
    pub(crate) errand: Errand,
    /// The digest of the purges that the node asked has to have, or zero.
    pub(crate) purges: u64,
    /// The last write to the URL that the asker knows of.
    pub(crate) written: Option<WriteId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Errand {
    /// Answer as if to the client.
    Relay,
    /// The same, without looking in the store.
    Bypass,
    /// Give the object in a form that can be stored, with a [`super::Description`].
    Object(ObjectAsk),
    /// Give these bytes of one version.
    Bytes(Pin, Range<u64>),
    /// Drop this version, here and above.
    Forget(Version),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ObjectAsk {
    pub(crate) want: Want,
    /// The asker has this version, and needs only a new head if it still stands.
    pub(crate) have: Option<Version>,
    /// The asker is refreshing a stale copy in the background, and has no use for another stale one.
    pub(crate) validated: bool,
    /// Others may be waiting at the asker, and should hear at once if they cannot share the answer.
    pub(crate) shared: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Want {
    /// The head, and the body from its start.
    Body,
    /// The head, with no more body than must come with it. Ranges will follow.
    Head,
}

/// All that a node needs to fetch part of a version without having its head.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pin {
    pub(crate) version: Version,
    pub(crate) length: Option<u64>,
    pub(crate) striped: bool,
    /// Without one, the origin cannot be asked for these bytes again.
    pub(crate) validator: Option<StrongValidator>,
    /// The fingerprint of the head's `Vary`.
    pub(crate) varies: u32,
    /// It is known to have no content coding. Older nodes do not say so.
    pub(crate) is_plain: bool,
    pub(crate) tags: Arc<[Tag]>,
}

impl Pin {
    pub(crate) fn of(object: &Object, headers: &HeaderMap) -> Self {
        // Without a length to compare, a coding applied on the fly could differ under one validator.
        let validator =
            StrongValidator::of(headers).filter(|_| object.length().is_some() && object.head.status == 200);
        Self {
            version: object.head.version,
            length: object.length(),
            striped: object.is_striped(),
            validator,
            varies: Variant::fingerprint(headers),
            is_plain: !is_encoded(headers),
            tags: Tag::all_in(headers).into(),
        }
    }
}

impl Ask {
    /// Whether it is for an object that the asker has no copy of, with no news of a write to act on first.
    pub(crate) fn is_plain(&self) -> bool {
        matches!(self.stage, Stage::Owner | Stage::Parent | Stage::Overflow)
            && matches!(self.errand, Errand::Object(ObjectAsk { have: None, .. }))
            && self.written.is_none()
    }

    pub(crate) fn write(&self, headers: &mut HeaderMap) {
        let mut out = String::with_capacity(96);
        out.push_str(self.stage.name());
        let _ = write!(out, " {} {} ", self.scheme.as_str(), self.hops);
        match &self.errand {
            Errand::Relay => out.push_str("relay"),
            Errand::Bypass => out.push_str("bypass"),
            Errand::Object(ObjectAsk { want, have, validated, shared }) => {
                out.push_str("object");
                write_word(&mut out, "head", *want == Want::Head);
                write_word(&mut out, "validated", *validated);
                write_word(&mut out, "shared", *shared);
                write_value(&mut out, "version", *have);
            }
            Errand::Bytes(pin, range) => {
                let _ = write!(out, "bytes from={} to={} version={}", range.start, range.end, pin.version);
                write_value(&mut out, "length", pin.length);
                write_word(&mut out, "striped", pin.striped);
                write_value(&mut out, "varies", Some(pin.varies));
                write_word(&mut out, "plain", pin.is_plain);
                pin.tags.iter().take(MOST_TAGS).for_each(|tag| write_value(&mut out, "tag", Some(tag.0)));
                headers.extend(pin.validator.clone().map(|validator| (VALIDATOR, validator.0)));
            }
            Errand::Forget(version) => {
                out.push_str("forget");
                write_value(&mut out, "version", Some(version));
            }
        }
        write_value(&mut out, "purges", Some(self.purges).filter(|digest| *digest != 0));
        write_value(&mut out, "written", self.written.map(|id| id.0));
        headers.insert(ASK, to_header(out));
    }

    /// Takes the ask out of `headers`.
    pub(crate) fn take(headers: &mut HeaderMap) -> Option<Self> {
        let header = headers.remove(ASK)?;
        let mut parts = header.to_str().ok()?.splitn(5, ' ');
        let word = parts.next()?;
        let (stage, _) = Stage::NAMES.into_iter().find(|(_, name)| *name == word)?;
        let (scheme, hops) = (Scheme::parse(parts.next()?)?, parts.next()?.parse().ok()?);
        let (kind, words) = (parts.next()?, Words(parts.next().unwrap_or_default()));
        let errand = match kind {
            "relay" => Errand::Relay,
            "bypass" => Errand::Bypass,
            "object" => Errand::Object(ObjectAsk {
                want: if words.has("head") { Want::Head } else { Want::Body },
                have: words.version(),
                validated: words.has("validated"),
                shared: words.has("shared"),
            }),
            "bytes" => {
                let validator = headers.remove(VALIDATOR).map(StrongValidator);
                let pin = Pin {
                    version: words.version()?,
                    length: words.number("length"),
                    striped: words.has("striped"),
                    validator,
                    varies: words.number("varies")? as u32,
                    is_plain: words.has("plain"),
                    tags: words.values("tag").filter_map(|tag| tag.parse().ok().map(Tag)).collect(),
                };
                let range = words.number("from")?..words.number("to")?.min(pin.length.unwrap_or(OPEN_END));
                Errand::Bytes(pin, Some(range).filter(|range| !range.is_empty())?)
            }
            "forget" => Errand::Forget(words.version()?),
            _ => return None,
        };
        let (purges, written) = (words.number("purges").unwrap_or(0), words.number("written").map(WriteId));
        Some(Self { stage, scheme, hops, errand, purges, written })
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;

    use super::*;

    /// The text is version 1 of the peer protocol. A node ignores words that it does not know, so one may be
    /// added. Any other change needs a new version.
    #[test]
    fn asks_have_a_fixed_form_and_survive_the_trip() {
        let version = Version::parse("abc").unwrap();
        let validator = Some(StrongValidator(HeaderValue::from_static("\"v\"")));
        let pin = Pin {
            version,
            length: Some(90),
            striped: true,
            validator,
            varies: 7,
            is_plain: true,
            tags: [Tag(8), Tag(9)].into(),
        };
        let object = ObjectAsk { want: Want::Head, have: Some(version), validated: true, shared: true };
        for (errand, text) in [
            (Errand::Relay, "relay"),
            (Errand::Bypass, "bypass"),
            (Errand::Object(object), "object head validated shared version=abc"),
            (
                Errand::Bytes(pin, 5..90),
                "bytes from=5 to=90 version=abc length=90 striped varies=7 plain tag=8 tag=9",
            ),
            (Errand::Forget(version), "forget version=abc"),
        ] {
            let ask = Ask {
                stage: Stage::Parent,
                scheme: Scheme::Https,
                hops: 2,
                errand,
                purges: 3,
                written: Some(WriteId(4)),
            };
            let mut headers = HeaderMap::new();
            ask.write(&mut headers);
            assert_eq!(headers[ASK], format!("parent https 2 {text} purges=3 written=4"));
            assert_eq!(Ask::take(&mut headers), Some(ask));
            assert!(headers.is_empty());
        }
    }
}
