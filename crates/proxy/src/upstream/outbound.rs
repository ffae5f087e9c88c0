//! A request on its way upstream, which takes one form for a peer and another for the origin.

use std::ops::Range;

use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use ringcdn_config::{Origin, OriginHost};
use ringcdn_rules::{Credentials, Handling, StrongValidator, ask_if_changed};
use ringcdn_store::{Object, SLICE};

use super::Upload;
use super::http1::Outline;
use crate::fault::Fault;
use crate::forwarding::CDN_LOOP;
use crate::job::{Job, Role};
use crate::protocol::{Ask, Errand, OPEN_END, ObjectAsk, Stage, Want};

const SURROGATE_CAPABILITY: HeaderName = HeaderName::from_static("surrogate-capability");

/// What one client asks of an answer, and a fill must not.
fn is_particular(name: &HeaderName) -> bool {
    matches!(
        *name,
        header::RANGE
            | header::IF_RANGE
            | header::IF_NONE_MATCH
            | header::IF_MODIFIED_SINCE
            | header::IF_MATCH
            | header::IF_UNMODIFIED_SINCE
            | header::CONTENT_LENGTH
            | header::EXPECT
    )
}

pub(crate) struct Outbound<'a> {
    pub(super) job: &'a Job,
    pub(super) errand: Errand,
    url: &'a str,
    /// The copy whose validators go to the origin.
    stale: Option<&'a Object>,
    pub(super) upload: Option<Upload>,
    /// Some server may have acted on it.
    pub(super) was_sent: bool,
    /// Asked for in place of the client's own range and conditions.
    rest: Option<(Range<u64>, StrongValidator)>,
    pub(super) is_repeatable: bool,
    /// For bytes, ask the origin for the whole object and not for their range.
    pub(crate) without_range: bool,
}

impl<'a> Outbound<'a> {
    /// The client's request as it is.
    pub(crate) fn pass(job: &'a Job, errand: Errand, upload: Option<Upload>) -> Self {
        let is_repeatable = job.method.is_safe() && !job.has_body;
        Self {
            rest: None,
            job,
            errand,
            url: &job.url,
            stale: None,
            upload,
            was_sent: false,
            without_range: false,
            is_repeatable,
        }
    }

    /// The client's request again, for the rest of an answer that broke off.
    pub(crate) fn rest(job: &'a Job, range: Range<u64>, validator: StrongValidator) -> Self {
        Self { rest: Some((range, validator)), ..Self::pass(job, Errand::Bypass, None) }
    }

    /// A GET of this node's own, which asks for no more than is in the key.
    pub(crate) fn errand(job: &'a Job, errand: Errand) -> Self {
        Self {
            job,
            errand,
            url: job.key.path_and_query(),
            stale: None,
            upload: None,
            was_sent: false,
            without_range: false,
            rest: None,
            is_repeatable: true,
        }
    }

    pub(crate) fn object(job: &'a Job, ask: ObjectAsk, stale: Option<&'a Object>) -> Self {
        Self { stale, ..Self::errand(job, Errand::Object(ask)) }
    }

    pub(super) fn may_try_again(&self) -> bool {
        self.is_repeatable || !self.was_sent
    }

    fn is_passed(&self) -> bool {
        matches!(self.errand, Errand::Relay | Errand::Bypass)
    }

    /// Whether it begins an answer, as opposed to going on with one or telling of something.
    pub(super) fn is_new(&self) -> bool {
        matches!(self.errand, Errand::Object(_)) || self.is_passed() && self.rest.is_none()
    }

    /// Whether it is for content that can be stored.
    pub(super) fn is_fill(&self) -> bool {
        matches!(self.errand, Errand::Object(_) | Errand::Bytes(..))
    }

    /// Whether its response is expected to be for one client alone, as that of a long poll is.
    pub(super) fn is_for_one_client(&self) -> bool {
        match self.errand {
            Errand::Object(ask) => !ask.shared || self.job.credentials == Credentials::Token,
            _ => self.is_passed(),
        }
    }

    /// A client that may insist on a new answer is not put off with a neighbour's.
    pub(super) fn may_peek(&self) -> bool {
        self.is_fill() && (matches!(self.errand, Errand::Bytes(..)) || !self.job.traits.wishes.is_demanding())
    }

    pub(super) fn is_head(&self) -> bool {
        self.is_passed() && self.job.method == Method::HEAD
    }

    fn request(&self, prefix: &'a str) -> Outline<'a> {
        let (given, is_as_given) = (&self.job.headers, self.is_passed() && self.rest.is_none());
        let mut request = Outline {
            method: if self.is_passed() { &self.job.method } else { &Method::GET },
            url: [prefix, self.url],
            given,
            left_out: given.keys().filter(|name| !is_as_given && is_particular(name)).cloned().collect(),
            added: HeaderMap::new(),
        };
        if let Some((range, validator)) = &self.rest {
            ask_for_range(&mut request.added, range);
            request.added.insert(header::IF_RANGE, validator.0.clone());
        }
        if self.upload.as_ref().is_some_and(Upload::is_all_here) {
            request.left_out.push(header::EXPECT);
        }
        self.job.node.identity.add_via(request.with_list(header::VIA));
        request
    }

    /// `has_purges` if the peer is known to have all that this node had when the fetch began.
    pub(super) fn for_peer(&self, stage: Stage, has_purges: bool) -> Outline<'a> {
        let mut request = self.request("");
        let hops = self.job.ask().map_or(1, |ask| ask.hops + 1);
        let mut errand = self.errand.clone();
        if let (Stage::Peek, Errand::Object(ask)) = (stage, &mut errand) {
            // A replica keeps whatever the owner has, and an owner would have to validate a stale copy anyway.
            ask.validated = self.job.role() != Role::Replica;
        }
        let reads_heads =
            matches!(errand, Errand::Object(_) | Errand::Relay) && self.job.handling == Handling::Lookup;
        let known = &self.job.node.purges;
        let purges = if reads_heads && !has_purges { known.ledger().digest() } else { 0 };
        let written = reads_heads.then(|| known.last_write(&self.job.key)).flatten();
        Ask { stage, scheme: self.job.scheme, hops, errand, purges, written }.write(&mut request.added);
        request
    }

    pub(super) fn for_origin(&self, origin: &'a Origin) -> Result<Outline<'a>, Fault> {
        let job = self.job;
        if job.hides_dot_segments && !origin.prefix.is_empty() {
            return Err(Fault::BadPath);
        }
        let mut request = self.request(if self.url == "*" { "" } else { &origin.prefix });
        job.node.identity.add_cdn_loop(request.with_list(CDN_LOOP));
        let headers = &mut request.added;
        let host = match &job.site.origin.host {
            OriginHost::Site => None,
            OriginHost::Origin => Some(origin.authority()),
            OriginHost::Fixed(host) => Some(host.clone()),
        };
        if let Some(host) = host.and_then(|host| HeaderValue::try_from(host).ok()) {
            headers.insert(header::HOST, host);
        }
        headers.insert(SURROGATE_CAPABILITY, HeaderValue::from_static("ringcdn=\"Surrogate/1.0\""));
        match &self.errand {
            Errand::Object(ask) => {
                if let Some(stale) = self.stale {
                    ask_if_changed(headers, &stale.head.fields.to_map());
                    // It may be one person's, and a date does not tell it from another's.
                    if !stale.head.freshness.suits_waiters() && headers.contains_key(header::IF_NONE_MATCH) {
                        headers.remove(header::IF_MODIFIED_SINCE);
                    }
                }
                if ask.want == Want::Head {
                    ask_for_range(headers, &(0..SLICE));
                }
            }
            Errand::Bytes(pin, range) if !self.without_range => {
                ask_for_range(headers, range);
                headers.extend(pin.validator.clone().map(|validator| (header::IF_RANGE, validator.0)));
            }
            _ => {}
        }
        let edits = &job.rule.request_headers;
        edits.remove.iter().for_each(|name| drop(headers.remove(name)));
        edits.set.iter().for_each(|(name, value)| drop(headers.insert(name, value.clone())));
        request.left_out.extend(edits.remove.iter().cloned());
        Ok(request)
    }
}

fn ask_for_range(headers: &mut HeaderMap, range: &Range<u64>) {
    let last = if range.end == OPEN_END { String::new() } else { (range.end - 1).to_string() };
    headers.insert(
        header::RANGE,
        HeaderValue::try_from(format!("bytes={}-{last}", range.start)).expect("digits are ASCII"),
    );
}
