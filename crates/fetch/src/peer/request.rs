//! What one node asks of another.

use std::fmt::Write;
use std::ops::Range;

use http::{HeaderMap, HeaderName, Method, Request};
use ringcdn_purge::{Tag, WriteId};
use ringcdn_route::PeerDecision;
use ringcdn_rules::{Bypass, Handling, Scheme, StrongValidator};
use ringcdn_store::Version;

use super::version_ref::{OPEN_END, VersionRef};
use super::words::{Words, to_header, write_value, write_word};

const PEER_REQUEST: HeaderName = HeaderName::from_static("ringcdn-ask");
const VALIDATOR: HeaderName = HeaderName::from_static("ringcdn-validator");

/// Only an object's first tags free its slices on other nodes. After a purge by a later one they
/// wait for eviction.
const MAX_TAGS: usize = 128;

/// Asks a peer only to show that it is running.
pub const PING: &[u8] = b"OPTIONS / HTTP/1.1\r\n\r\n";

/// Whether a request on the peer port is [`PING`].
pub fn is_ping<B>(request: &Request<B>) -> bool {
    request.method() == Method::OPTIONS && request.headers().is_empty()
}

/// In what role a node is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// As the owner, by an entry node of its own region.
    Owner,
    /// As the owner, by an owner in a region below.
    Parent,
    /// In place of an overloaded owner, from which it is to fill.
    Overflow,
    /// By the owner, to fetch a copy from it. The response has no content.
    Replica,
    /// To answer from its store alone, or with [`Signal::Absent`](crate::Signal::Absent).
    Peek,
}

impl Stage {
    const ALL: [Self; 5] = [
        Self::Owner,
        Self::Parent,
        Self::Overflow,
        Self::Replica,
        Self::Peek,
    ];

    /// Its name on the wire and in the access log.
    pub fn name(self) -> &'static str {
        match self {
            Self::Owner => "owner",
            Self::Parent => "parent",
            Self::Overflow => "overflow",
            Self::Replica => "replica",
            Self::Peek => "peek",
        }
    }
}

/// What a peer adds to the request that it passes on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerRequest {
    /// The role in which it asks the receiver.
    pub stage: Stage,
    /// The scheme that the client used.
    pub scheme: Scheme,
    /// The nodes passed so far. It ends a loop between nodes whose files disagree on the parents.
    pub hops: u8,
    /// What it wants.
    pub kind: FetchKind,
    /// The digest of the purges that the receiver has to have, or zero.
    pub purges: u64,
    /// The last write to the URL that the sender knows of.
    pub written: Option<WriteId>,
}

/// What is wanted from upstream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FetchKind {
    /// The response that the client would get.
    Relay,
    /// The same, without a look in any store.
    Bypass,
    /// The object in a form that can be stored, with an [`ObjectInfo`](crate::ObjectInfo).
    Object(ObjectFetch),
    /// These bytes of one version.
    Bytes(VersionRef, Range<u64>),
    /// That this version be dropped, there and above.
    Forget(Version),
}

/// The terms of [`FetchKind::Object`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ObjectFetch {
    /// How much of it is wanted.
    pub want: Want,
    /// The sender has this version, and needs only a new head if it still stands.
    pub have: Option<Version>,
    /// The sender is refreshing a stale copy in the background, and has no use for another stale
    /// one.
    pub validated: bool,
    /// Others may be waiting at the sender, and should hear at once if they cannot share the
    /// response.
    pub shared: bool,
}

/// How much of an object a fill brings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    /// The head, and the body from its start.
    Body,
    /// The head, with no more body than must come with it. Ranges will follow.
    Head,
}

impl PeerRequest {
    /// Present if the peer wants the object itself, and not a response for a client.
    pub fn object_fetch(&self) -> Option<ObjectFetch> {
        match self.kind {
            FetchKind::Object(fetch) => Some(fetch),
            _ => None,
        }
    }

    /// What the receiver need not work out again.
    pub fn decision(&self) -> PeerDecision {
        let handling = match self.kind {
            FetchKind::Relay => None,
            FetchKind::Bypass => Some(Handling::Bypass(Bypass::Asked)),
            FetchKind::Object(_) | FetchKind::Bytes(..) | FetchKind::Forget(_) => {
                Some(Handling::Lookup)
            }
        };
        PeerDecision {
            scheme: self.scheme,
            handling,
        }
    }

    /// Adds it to a request's headers.
    pub fn write(&self, headers: &mut HeaderMap) {
        let mut out = String::with_capacity(96);
        out.push_str(self.stage.name());
        let _ = write!(out, " {} {} ", self.scheme.as_str(), self.hops);
        match &self.kind {
            FetchKind::Relay => out.push_str("relay"),
            FetchKind::Bypass => out.push_str("bypass"),
            FetchKind::Object(fetch) => {
                out.push_str("object");
                write_word(&mut out, "head", fetch.want == Want::Head);
                write_word(&mut out, "validated", fetch.validated);
                write_word(&mut out, "shared", fetch.shared);
                write_value(&mut out, "version", fetch.have);
            }
            FetchKind::Bytes(version, range) => {
                let _ = write!(
                    out,
                    "bytes from={} to={} version={}",
                    range.start, range.end, version.version
                );
                write_value(&mut out, "length", version.length);
                write_word(&mut out, "striped", version.striped);
                write_value(&mut out, "varies", Some(version.varies));
                write_word(&mut out, "plain", version.is_plain);
                for tag in version.tags.iter().take(MAX_TAGS) {
                    write_value(&mut out, "tag", Some(tag.0));
                }
                if let Some(validator) = &version.validator {
                    headers.insert(VALIDATOR, validator.0.clone());
                }
            }
            FetchKind::Forget(version) => {
                out.push_str("forget");
                write_value(&mut out, "version", Some(version));
            }
        }
        if self.purges != 0 {
            write_value(&mut out, "purges", Some(self.purges));
        }
        write_value(&mut out, "written", self.written.map(|id| id.0));
        headers.insert(PEER_REQUEST, to_header(out));
    }

    /// Removes it from a request's headers. Nothing if it is absent or not understood.
    pub fn take(headers: &mut HeaderMap) -> Option<Self> {
        let header = headers.remove(PEER_REQUEST)?;
        let mut parts = header.to_str().ok()?.splitn(5, ' ');
        let stage_name = parts.next()?;
        let stage = Stage::ALL
            .into_iter()
            .find(|stage| stage.name() == stage_name)?;
        let scheme = Scheme::parse(parts.next()?)?;
        let hops = parts.next()?.parse().ok()?;
        let kind_name = parts.next()?;
        let words = Words(parts.next().unwrap_or_default());
        let kind = match kind_name {
            "relay" => FetchKind::Relay,
            "bypass" => FetchKind::Bypass,
            "object" => FetchKind::Object(ObjectFetch {
                want: if words.has("head") {
                    Want::Head
                } else {
                    Want::Body
                },
                have: words.version(),
                validated: words.has("validated"),
                shared: words.has("shared"),
            }),
            "bytes" => take_bytes(&words, headers)?,
            "forget" => FetchKind::Forget(words.version()?),
            _ => return None,
        };
        let purges = words.number("purges").unwrap_or(0);
        let written = words.number("written").map(WriteId);
        Some(Self {
            stage,
            scheme,
            hops,
            kind,
            purges,
            written,
        })
    }
}

fn take_bytes(words: &Words<'_>, headers: &mut HeaderMap) -> Option<FetchKind> {
    let version = VersionRef {
        validator: headers.remove(VALIDATOR).map(StrongValidator),
        version: words.version()?,
        length: words.number("length"),
        striped: words.has("striped"),
        varies: words.number("varies")? as u32,
        is_plain: words.has("plain"),
        tags: words
            .values("tag")
            .filter_map(|tag| tag.parse().ok().map(Tag))
            .collect(),
    };
    let start = words.number("from")?;
    let end = words.number("to")?.min(version.length.unwrap_or(OPEN_END));
    if start < end {
        Some(FetchKind::Bytes(version, start..end))
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;

    use super::*;

    /// The text is version 1 of the peer protocol. A node ignores words that it does not know, so
    /// one may be added. Any other change needs a new version.
    #[test]
    fn requests_have_a_fixed_form_and_survive_the_trip() {
        let version = Version::parse("abc").unwrap();
        let validator = Some(StrongValidator(HeaderValue::from_static("\"v\"")));
        let version_ref = VersionRef {
            version,
            length: Some(90),
            striped: true,
            validator,
            varies: 7,
            is_plain: true,
            tags: [Tag(8), Tag(9)].into(),
        };
        let object = ObjectFetch {
            want: Want::Head,
            have: Some(version),
            validated: true,
            shared: true,
        };
        for (kind, text) in [
            (FetchKind::Relay, "relay"),
            (FetchKind::Bypass, "bypass"),
            (
                FetchKind::Object(object),
                "object head validated shared version=abc",
            ),
            (
                FetchKind::Bytes(version_ref, 5..90),
                "bytes from=5 to=90 version=abc length=90 striped varies=7 plain tag=8 tag=9",
            ),
            (FetchKind::Forget(version), "forget version=abc"),
        ] {
            let request = PeerRequest {
                stage: Stage::Parent,
                scheme: Scheme::Https,
                hops: 2,
                kind,
                purges: 3,
                written: Some(WriteId(4)),
            };
            let mut headers = HeaderMap::new();
            request.write(&mut headers);
            assert_eq!(
                headers[PEER_REQUEST],
                format!("parent https 2 {text} purges=3 written=4")
            );
            assert_eq!(PeerRequest::take(&mut headers), Some(request));
            assert!(headers.is_empty());
        }
    }
}
