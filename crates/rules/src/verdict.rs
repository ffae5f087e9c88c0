//! Whether an answer may be stored and shared, and for how long (§3).

use std::time::Duration;

use http::{HeaderMap, HeaderName, StatusCode, header};
use ringcdn_config::{Rule, SetCookie};

use crate::directives::Directives;
use crate::fields::list;
use crate::{Freshness, Timestamp, Variant};

/// The heuristic gives a tenth of the time since the last change (§4.2.2), within these bounds.
const LONGEST_GUESS: Duration = Duration::from_secs(86_400);
/// What is missing now may be published at any moment.
const LONGEST_GUESS_FOR_ERRORS: Duration = Duration::from_secs(10);
/// Above zero, so that a crowd for a file that was published just now still shares one fetch.
const SHORTEST_GUESS: Duration = Duration::from_secs(1);

/// A GET and its answer.
#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub rule: &'a Rule,
    pub request: &'a HeaderMap,
    pub status: StatusCode,
    pub response: &'a HeaderMap,
}

/// The terms on which an answer may be stored.
#[derive(Debug)]
pub struct Storable {
    pub freshness: Freshness,
    pub variant: Variant,
    /// Fields that only the client that caused the fetch may see.
    pub personal_fields: Vec<HeaderName>,
    /// Fields that nobody gets.
    pub dropped_fields: Vec<HeaderName>,
}

/// Why an answer is not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotStored {
    Private,
    NoStore,
    Authorization,
    SetCookie,
    VaryAll,
    Status,
    NoLifetime,
    EventStream,
    TooLarge,
}

impl NotStored {
    /// The word for it in `Cache-Status`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Private => "private",
            Self::NoStore => "no-store",
            Self::Authorization => "authorization",
            Self::SetCookie => "set-cookie",
            Self::VaryAll => "vary-all",
            Self::Status => "status",
            Self::NoLifetime => "no-lifetime",
            Self::EventStream => "event-stream",
            Self::TooLarge => "too-large",
        }
    }
}

impl Exchange<'_> {
    /// Decides for an answer that is `age` old at `now`.
    pub fn verdict(&self, now: Timestamp, age: Duration) -> Result<Storable, NotStored> {
        let directives = Directives::of(self.response);
        let public = directives.public || directives.s_maxage.is_some() || directives.must_revalidate;
        self.check_permission(&directives, public)?;
        let variant = Variant::of(self.request, self.response).ok_or(NotStored::VaryAll)?;

        let forced = self.rule.force_ttl.filter(|_| is_content(self.status));
        let lifetime = forced.map_or_else(|| self.lifetime(&directives, now), Ok)?;
        let never_stale = forced.is_none()
            && (directives.no_cache || directives.must_revalidate || directives.proxy_revalidate);
        // `s-maxage` forbids stale answers too (§5.2.2.10), but yields to an explicit window beside it.
        // An answer to a cookie that is stale from birth is likely to be personal.
        let stale_by_default = !never_stale
            && (forced.is_some() || directives.s_maxage.is_none())
            && !(lifetime.is_zero() && self.request.contains_key(header::COOKIE));
        let stated = |window: Option<Duration>| window.filter(|_| !never_stale);
        let by_default = Some(self.rule.stale_if_error).filter(|_| stale_by_default);
        let freshness = Freshness {
            born: now.minus(age),
            lifetime,
            while_revalidate: stated(directives.stale_while_revalidate).unwrap_or_default(),
            if_error: stated(directives.stale_if_error).or(by_default).unwrap_or_default(),
            stale_on_request: stale_by_default,
            public,
            is_purged: false,
        };

        let has_validator =
            [header::ETAG, header::LAST_MODIFIED].iter().any(|name| self.response.contains_key(name));
        if !(freshness.suits_waiters() || stated(directives.stale_if_error).is_some() || has_validator) {
            return Err(NotStored::NoLifetime);
        }
        let sets_cookie = self.response.contains_key(header::SET_COOKIE)
            && !directives.personal_fields.contains(&header::SET_COOKIE);
        let dropped_fields = match self.rule.set_cookie {
            SetCookie::Bypass if sets_cookie => return Err(NotStored::SetCookie),
            // An answer that is never shared unasked, such as a login page, is no reason to lose a cookie.
            SetCookie::Strip if sets_cookie && !freshness.suits_waiters() => {
                return Err(NotStored::SetCookie);
            }
            SetCookie::Strip if sets_cookie => vec![header::SET_COOKIE],
            _ => Vec::new(),
        };
        Ok(Storable { freshness, variant, personal_fields: directives.personal_fields, dropped_fields })
    }

    /// Whether this answer, which holds part of a stored object, says that it is for this client alone.
    pub fn is_personal_part(&self) -> bool {
        let directives = Directives::of(self.response);
        let sets_cookie = self.response.contains_key(header::SET_COOKIE)
            && !directives.personal_fields.contains(&header::SET_COOKIE);
        directives.private
            || directives.no_store && !directives.must_understand
            || sets_cookie && self.rule.set_cookie == SetCookie::Bypass
    }

    /// What no rule of a site can overrule.
    fn check_permission(&self, directives: &Directives, public: bool) -> Result<(), NotStored> {
        let code = self.status.as_u16();
        let is_understood = self.status.canonical_reason().is_some();
        let media_type =
            || list(self.response, header::CONTENT_TYPE).next().and_then(|text| text.split(';').next());
        if directives.private {
            Err(NotStored::Private)
        } else if directives.no_store && !directives.must_understand {
            Err(NotStored::NoStore)
        // Some statuses answer a header of one request, and RFC 6585 forbids storing those that it adds.
        } else if matches!(code, ..200 | 206 | 304 | 408 | 412 | 416 | 417 | 428 | 429 | 431 | 511)
            || directives.must_understand && !is_understood
        {
            Err(NotStored::Status)
        } else if self.request.contains_key(header::AUTHORIZATION) && !public {
            Err(NotStored::Authorization)
        } else if media_type()
            .is_some_and(|media_type| media_type.trim().eq_ignore_ascii_case("text/event-stream"))
        {
            Err(NotStored::EventStream)
        } else {
            Ok(())
        }
    }

    fn lifetime(&self, directives: &Directives, now: Timestamp) -> Result<Duration, NotStored> {
        let date = Timestamp::in_header(self.response, header::DATE).unwrap_or(now);
        let expires = (!directives.targeted && self.response.contains_key(header::EXPIRES)).then(|| {
            // An invalid date, such as 0, lies in the past (§5.3).
            Timestamp::in_header(self.response, header::EXPIRES)
                .map_or(Duration::ZERO, |expires| expires.since(date))
        });
        let by_rule = match self.status {
            StatusCode::NOT_FOUND | StatusCode::GONE => self.rule.not_found_ttl,
            status => self.rule.default_ttl.filter(|_| is_content(status)),
        };
        let lifetime = match directives.s_maxage.or(directives.max_age).or(expires).or(by_rule) {
            Some(lifetime) => lifetime,
            None if directives.public || is_heuristically_cacheable(self.status) => self.guess(date),
            None => return Err(NotStored::Status),
        };
        Ok(if directives.no_cache { Duration::ZERO } else { lifetime })
    }

    fn guess(&self, date: Timestamp) -> Duration {
        let Some(modified) = Timestamp::in_header(self.response, header::LAST_MODIFIED) else {
            return Duration::ZERO;
        };
        // A page made for one cookie often gives the present as its last change.
        let shortest =
            if self.request.contains_key(header::COOKIE) { Duration::ZERO } else { SHORTEST_GUESS };
        let longest = if self.status.as_u16() < 400 { LONGEST_GUESS } else { LONGEST_GUESS_FOR_ERRORS };
        Duration::from_secs(date.since(modified).as_secs() / 10).clamp(shortest, longest)
    }
}

/// The statuses that a rule's lifetime applies to.
fn is_content(status: StatusCode) -> bool {
    status.as_u16() < 400 && is_heuristically_cacheable(status)
}

/// RFC 9110 §15.1.
fn is_heuristically_cacheable(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}

/// Whether a status says that the origin is in trouble, and not what the resource is.
pub fn is_failure(status: StatusCode) -> bool {
    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
}

/// Whether the page of a failure may be shown to the others that waited for the same fetch. Error pages
/// tend to quote the request, so one made for credentials may not.
pub fn may_share_failure(request: &HeaderMap, response: &HeaderMap) -> bool {
    let directives = Directives::for_any_cache(response);
    let for_cdn = Directives::of(response);
    let is_personal = |d: &Directives| d.private || d.no_store || !d.personal_fields.is_empty();
    !(is_personal(&directives)
        || is_personal(&for_cdn)
        || response.contains_key(header::SET_COOKIE)
        || request.contains_key(header::COOKIE)
        || request.contains_key(header::AUTHORIZATION))
}

#[cfg(test)]
mod tests;
