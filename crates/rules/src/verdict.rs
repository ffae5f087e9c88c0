//! Whether a response may be stored and shared, and for how long (§3).

use std::time::Duration;

use http::{HeaderMap, HeaderName, StatusCode, header};
use ringcdn_config::{Rule, SetCookie};

use crate::directives::Directives;
use crate::fields::list;
use crate::selector::key_cookies;
use crate::{Codings, Credentials, Freshness, Timestamp, Variant};

/// The heuristic gives a tenth of the time since the last change (§4.2.2), within these bounds.
const MAX_GUESSED_TTL: Duration = Duration::from_secs(86_400);
/// What is missing now may be published at any moment.
const MAX_GUESSED_TTL_FOR_ERRORS: Duration = Duration::from_secs(10);
/// Above zero, so that a crowd for a file that was published just now still shares one fetch.
const MIN_GUESSED_TTL: Duration = Duration::from_secs(1);

/// A GET and its response.
#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    /// The rule for the URL.
    pub rule: &'a Rule,
    /// The request's headers.
    pub request: &'a HeaderMap,
    /// The response's status.
    pub status: StatusCode,
    /// The response's headers.
    pub response: &'a HeaderMap,
}

/// The terms on which a response may be stored.
#[derive(Debug)]
pub struct Storable {
    /// How long it may be served, and for what.
    pub freshness: Freshness,
    /// Which requests it fits.
    pub variant: Variant,
    /// Fields that only the client that caused the fetch may see.
    pub personal_fields: Vec<HeaderName>,
    /// Fields that nobody gets.
    pub dropped_fields: Vec<HeaderName>,
}

/// Why a response is not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotStored {
    /// It is marked `private`.
    Private,
    /// It is marked `no-store`.
    NoStore,
    /// The request had `Authorization`, and the response is not marked as being for everyone.
    Authorization,
    /// It sets a cookie.
    SetCookie,
    /// It has `Vary: *`.
    VaryAll,
    /// Its status is not one that is stored.
    Status,
    /// Nothing gives it a lifetime.
    NoLifetime,
    /// It is a stream of server-sent events.
    EventStream,
    /// The store has no room for it in one piece.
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
    /// Decides for a response that is `age` old at `now`.
    ///
    /// A response to a request with credentials is shared only for a lifetime that the origin gave
    /// it. See [`Self::needs_anonymous_fetch`] for the other lifetimes.
    pub fn verdict(&self, now: Timestamp, age: Duration) -> Result<Storable, NotStored> {
        let directives = Directives::of(self.response);
        let storable = self.terms(&directives, now, age)?;
        if self.credentials_besides(&storable.variant).next().is_none() {
            return Ok(storable);
        }
        let Freshness {
            lifetime,
            while_revalidate,
            if_error,
            ..
        } = storable.freshness;
        let may_be_stored = if lifetime.is_zero() {
            // The origin is asked for every use of it. But two people's responses can have one
            // validator: nginx makes even a strong ETag of a date and a size. And a 304 brings one
            // person's headers to the next.
            let has_stale_window = !while_revalidate.is_zero() || !if_error.is_zero();
            has_stale_window || directives.public
        } else {
            let given = self.given_lifetime(&directives, now).unwrap_or_default();
            lifetime <= given && !directives.no_cache
        };
        if may_be_stored {
            Ok(storable)
        } else {
            Err(NotStored::NoLifetime)
        }
    }

    /// The verdict for a response that is known not to depend on the credentials in the request.
    pub fn anonymous_verdict(&self, now: Timestamp, age: Duration) -> Result<Storable, NotStored> {
        self.terms(&Directives::of(self.response), now, age)
    }

    /// Whether a guess or a rule would give this response a lifetime, had the request been
    /// anonymous. The origin is then worth asking again with [`Self::anonymous_request`].
    pub fn needs_anonymous_fetch(&self, now: Timestamp) -> bool {
        if self.verdict(now, Duration::ZERO).is_ok() {
            return false;
        }
        let Ok(Storable { freshness, .. }) = self.anonymous_verdict(now, Duration::ZERO) else {
            return false;
        };
        // A page that is made for each visitor often gives the present as its last change.
        let looks_generated = freshness.lifetime <= MIN_GUESSED_TTL
            && self.rule.force_ttl.or(self.lifetime_by_rule()).is_none()
            && !self.response.contains_key(header::ETAG);
        !freshness.lifetime.is_zero() && !looks_generated
    }

    /// The request without its credentials. Nothing if it has none, or if the response varies on a
    /// cookie or a token, so that what a stranger gets would be of no use to this client.
    pub fn anonymous_request(&self) -> Option<HeaderMap> {
        let variant = Variant::of(self.request, self.response)?;
        let credentials: Vec<&HeaderName> = self.credentials_besides(&variant).collect();
        if credentials.is_empty() || credentials.iter().any(|name| variant.names(name)) {
            return None;
        }
        let mut request = self.request.clone();
        for name in credentials {
            request.remove(name);
        }
        if !request.contains_key(header::COOKIE)
            && let Some(cookies) = key_cookies(self.request, self.rule)
        {
            request.insert(header::COOKIE, cookies);
        }
        request.insert(
            header::ACCEPT_ENCODING,
            Codings::accepted_by(self.request).to_header(),
        );
        Some(request)
    }

    /// The word in `Cache-Status` for a verdict against storing.
    pub fn detail(&self, reason: NotStored, now: Timestamp) -> &'static str {
        if reason == NotStored::NoLifetime && self.anonymous_verdict(now, Duration::ZERO).is_ok() {
            "credentials"
        } else {
            reason.as_str()
        }
    }

    /// The request's credentials. An unknown header that the response varies on is just a choice of
    /// variant.
    fn credentials_besides(&self, variant: &Variant) -> impl Iterator<Item = &HeaderName> {
        self.request.keys().filter(|name| {
            match Credentials::in_request(name, self.request, self.rule) {
                Credentials::None => false,
                Credentials::Possible => !variant.names(name),
                Credentials::Cookie | Credentials::Token => true,
            }
        })
    }

    fn terms(
        &self,
        directives: &Directives,
        now: Timestamp,
        age: Duration,
    ) -> Result<Storable, NotStored> {
        let public =
            directives.public || directives.s_maxage.is_some() || directives.must_revalidate;
        self.check_permission(directives, public)?;
        let variant = Variant::of(self.request, self.response).ok_or(NotStored::VaryAll)?;
        // A request that kept its own `Accept-Encoding` may get a coding that others of its variant
        // cannot read.
        let codings = Codings::accepted_by(self.request);
        if !codings.cover(self.response)
            && self.request.get(header::ACCEPT_ENCODING) != Some(&codings.to_header())
        {
            return Err(NotStored::VaryAll);
        }

        let forced = if is_content(self.status) {
            self.rule.force_ttl
        } else {
            None
        };
        let lifetime = forced.map_or_else(|| self.lifetime(directives, now), Ok)?;
        let never_stale = forced.is_none()
            && (directives.no_cache || directives.must_revalidate || directives.proxy_revalidate);
        // `s-maxage` forbids stale responses too (§5.2.2.10), but yields to an explicit window
        // beside it. A response that never had a lifetime may be personal, so it is not served
        // without validation.
        let may_be_stale = !never_stale && (forced.is_some() || directives.s_maxage.is_none());
        let stale_by_default = may_be_stale && !lifetime.is_zero();
        let covers_failures = stale_by_default
            || may_be_stale && self.has_lifetime_without_rule(directives, &variant, now);
        let stated = |window: Option<Duration>| if never_stale { None } else { window };
        let by_default = if covers_failures {
            Some(self.rule.stale_if_error)
        } else {
            None
        };
        let freshness = Freshness {
            born: now.minus(age),
            lifetime,
            while_revalidate: stated(directives.stale_while_revalidate).unwrap_or_default(),
            if_error: stated(directives.stale_if_error)
                .or(by_default)
                .unwrap_or_default(),
            stale_on_request: stale_by_default,
            public,
            is_purged: false,
        };

        let has_validator = [header::ETAG, header::LAST_MODIFIED]
            .iter()
            .any(|name| self.response.contains_key(name));
        if !(freshness.suits_waiters()
            || stated(directives.stale_if_error).is_some()
            || has_validator)
        {
            return Err(NotStored::NoLifetime);
        }
        let sets_cookie = self.response.contains_key(header::SET_COOKIE)
            && !directives.personal_fields.contains(&header::SET_COOKIE);
        let dropped_fields = match self.rule.set_cookie {
            SetCookie::Bypass if sets_cookie => return Err(NotStored::SetCookie),
            // A response that is never shared unasked, such as a login page, is no reason to lose a
            // cookie.
            SetCookie::Strip if sets_cookie && !freshness.suits_waiters() => {
                return Err(NotStored::SetCookie);
            }
            SetCookie::Strip if sets_cookie => vec![header::SET_COOKIE],
            _ => Vec::new(),
        };
        Ok(Storable {
            freshness,
            variant,
            personal_fields: directives.personal_fields.clone(),
            dropped_fields,
        })
    }

    /// Whether this answer, which holds part of a stored object, says that it is for this client
    /// alone.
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
        let media_type = || {
            list(self.response, header::CONTENT_TYPE)
                .next()
                .and_then(|text| text.split(';').next())
        };
        if directives.private {
            Err(NotStored::Private)
        } else if directives.no_store && !directives.must_understand {
            Err(NotStored::NoStore)
        // Some statuses answer a header of one request, and RFC 6585 forbids storing those that it
        // adds.
        } else if matches!(
            code,
            ..200 | 206 | 304 | 408 | 412 | 416 | 417 | 428 | 429 | 431 | 511
        ) || directives.must_understand && !is_understood
        {
            Err(NotStored::Status)
        } else if self.request.contains_key(header::AUTHORIZATION)
            && !public
            && !self.rule.is_not_a_credential(&header::AUTHORIZATION)
        {
            Err(NotStored::Authorization)
        } else if media_type()
            .is_some_and(|media_type| media_type.trim().eq_ignore_ascii_case("text/event-stream"))
        {
            Err(NotStored::EventStream)
        } else {
            Ok(())
        }
    }

    /// The lifetime that the origin stated.
    fn given_lifetime(&self, directives: &Directives, now: Timestamp) -> Option<Duration> {
        let stated = directives.s_maxage.or(directives.max_age);
        if stated.is_some() || directives.targeted || !self.response.contains_key(header::EXPIRES) {
            return stated;
        }
        // An invalid date, such as 0, lies in the past (§5.3).
        let expires = Timestamp::in_header(self.response, header::EXPIRES);
        Some(expires.map_or(Duration::ZERO, |expires| expires.since(self.date(now))))
    }

    /// A rule's lifetime of zero has each request validate the response, and need not take its
    /// cover for failures.
    fn has_lifetime_without_rule(
        &self,
        directives: &Directives,
        variant: &Variant,
        now: Timestamp,
    ) -> bool {
        let lifetime = self
            .given_lifetime(directives, now)
            .unwrap_or_else(|| self.guess(now));
        !lifetime.is_zero()
            && !directives.no_cache
            && self.credentials_besides(variant).next().is_none()
    }

    fn lifetime_by_rule(&self) -> Option<Duration> {
        match self.status {
            StatusCode::NOT_FOUND | StatusCode::GONE => self.rule.not_found_ttl,
            status => {
                if is_content(status) {
                    self.rule.default_ttl
                } else {
                    None
                }
            }
        }
    }

    fn lifetime(&self, directives: &Directives, now: Timestamp) -> Result<Duration, NotStored> {
        let lifetime = match self
            .given_lifetime(directives, now)
            .or(self.lifetime_by_rule())
        {
            Some(lifetime) => lifetime,
            None if directives.public || is_heuristically_cacheable(self.status) => self.guess(now),
            None => return Err(NotStored::Status),
        };
        Ok(if directives.no_cache {
            Duration::ZERO
        } else {
            lifetime
        })
    }

    fn date(&self, now: Timestamp) -> Timestamp {
        Timestamp::in_header(self.response, header::DATE).unwrap_or(now)
    }

    fn guess(&self, now: Timestamp) -> Duration {
        let Some(modified) = Timestamp::in_header(self.response, header::LAST_MODIFIED) else {
            return Duration::ZERO;
        };
        let longest = if self.status.as_u16() < 400 {
            MAX_GUESSED_TTL
        } else {
            MAX_GUESSED_TTL_FOR_ERRORS
        };
        Duration::from_secs(self.date(now).since(modified).as_secs() / 10)
            .clamp(MIN_GUESSED_TTL, longest)
    }
}

/// The statuses that a rule's lifetime applies to.
fn is_content(status: StatusCode) -> bool {
    status.as_u16() < 400 && is_heuristically_cacheable(status)
}

/// RFC 9110 §15.1.
fn is_heuristically_cacheable(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    )
}

/// Whether a status says that the origin is in trouble, and not what the resource is.
pub fn is_failure(status: StatusCode) -> bool {
    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
}

/// Whether the origin says that a response is for one client alone.
pub fn is_marked_private(response: &HeaderMap) -> bool {
    Directives::for_any_cache(response).private || Directives::of(response).private
}

/// Whether the page of a failure may be shown to the others that waited for the same fetch. Error
/// pages tend to quote the request, so one made for credentials may not.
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
