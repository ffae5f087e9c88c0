//! What a response tells a CDN: `CDN-Cache-Control`, else `Surrogate-Control`, else
//! `Cache-Control`.

use std::borrow::Cow;
use std::time::Duration;

use http::{HeaderMap, HeaderName, header};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use crate::fields::list;
use crate::time::delta_seconds;

const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");
const SURROGATE_CONTROL: HeaderName = HeaderName::from_static("surrogate-control");

/// The name under which `Surrogate-Control` can address this CDN alone.
const SURROGATE_TOKEN: &str = "ringcdn";

#[derive(Debug, Default)]
pub(crate) struct Directives {
    /// They came from a field meant for CDNs, so `Expires` does not count either (RFC 9213 §2.2).
    pub(crate) targeted: bool,
    pub(crate) max_age: Option<Duration>,
    pub(crate) s_maxage: Option<Duration>,
    pub(crate) stale_while_revalidate: Option<Duration>,
    pub(crate) stale_if_error: Option<Duration>,
    pub(crate) no_store: bool,
    pub(crate) no_cache: bool,
    pub(crate) private: bool,
    pub(crate) public: bool,
    pub(crate) must_revalidate: bool,
    pub(crate) proxy_revalidate: bool,
    pub(crate) must_understand: bool,
    /// Named by a qualified `private` or `no-cache`.
    pub(crate) personal_fields: Vec<HeaderName>,
}

/// Splits `name=argument`, and takes the quotes off the argument.
pub(crate) fn split(directive: &str) -> (Cow<'_, str>, Option<&str>) {
    let (name, argument) = directive
        .split_once('=')
        .map_or((directive, None), |(n, a)| (n.trim_end(), Some(a)));
    let has_capitals = name.bytes().any(|byte| byte.is_ascii_uppercase());
    (
        if has_capitals {
            name.to_ascii_lowercase().into()
        } else {
            name.into()
        },
        argument.map(|it| {
            it.strip_prefix('"')
                .and_then(|rest| rest.strip_suffix('"'))
                .unwrap_or(it)
        }),
    )
}

impl Directives {
    pub(crate) fn of(response: &HeaderMap) -> Self {
        if !response
            .keys()
            .any(|name| name == CDN_CACHE_CONTROL || name == SURROGATE_CONTROL)
        {
            return Self::for_any_cache(response);
        }
        Self::for_cdn(response).unwrap_or_else(|| {
            let general = Self::for_any_cache(response);
            match Self::for_surrogate(response) {
                // Surrogate-Control has no word for a personal answer, so it does not overrule one.
                Some(surrogate) => Self {
                    private: general.private,
                    personal_fields: general.personal_fields,
                    public: general.public,
                    ..surrogate
                },
                None => general,
            }
        })
    }

    pub(crate) fn for_any_cache(response: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for directive in list(response, header::CACHE_CONTROL) {
            let (name, argument) = split(directive);
            directives.add(&name, argument);
            // Some applications separate directives with semicolons. Only what forbids is believed
            // then.
            if directive.contains(';') {
                let parts = directive
                    .split(';')
                    .map(|part| part.trim().to_ascii_lowercase());
                for part in
                    parts.filter(|part| ["private", "no-store", "no-cache"].contains(&&**part))
                {
                    directives.add(&part, None);
                }
            }
        }
        directives
    }

    /// A field that is empty or not a valid dictionary is ignored whole (RFC 9213 §2.1).
    fn for_cdn(response: &HeaderMap) -> Option<Self> {
        let lines: Vec<&[u8]> = response
            .get_all(CDN_CACHE_CONTROL)
            .iter()
            .map(|line| line.as_bytes())
            .collect();
        let dictionary: Dictionary = Parser::new(&lines.join(&b',')).parse().ok()?;
        let mut directives = Self {
            targeted: true,
            ..Self::default()
        };
        for (name, entry) in &dictionary {
            let ListEntry::Item(item) = entry else {
                continue;
            };
            match (name.as_str(), &item.bare_item) {
                (name, BareItem::Boolean(true)) => directives.add(name, None),
                (name, BareItem::Integer(seconds)) => {
                    directives.add(name, Some(&seconds.to_string()))
                }
                (name @ ("private" | "no-cache"), BareItem::String(fields)) => {
                    directives.add(name, Some(fields.as_str()))
                }
                (name @ ("private" | "no-cache"), BareItem::Token(field)) => {
                    directives.add(name, Some(field.as_str()))
                }
                _ => {}
            }
        }
        if !dictionary.is_empty() {
            Some(directives)
        } else {
            None
        }
    }

    /// Directives addressed to this CDN win over those addressed to nobody, and others' do not
    /// count.
    fn for_surrogate(response: &HeaderMap) -> Option<Self> {
        [Some(SURROGATE_TOKEN), None]
            .into_iter()
            .find_map(|addressee| {
                let mut directives = Self {
                    targeted: true,
                    ..Self::default()
                };
                for member in list(response, SURROGATE_CONTROL) {
                    let (directive, target) = member
                        .split_once(';')
                        .map_or((member, None), |(d, t)| (d, Some(t.trim())));
                    let (name, argument) = split(directive.trim());
                    match (
                        &*name,
                        argument.and_then(|argument| argument.split_once('+')),
                    ) {
                        _ if target != addressee => {}
                        ("no-store-remote", _) => directives.no_store = true,
                        ("max-age", Some((lifetime, extension))) => {
                            directives.add("max-age", Some(lifetime));
                            directives.add("stale-while-revalidate", Some(extension));
                        }
                        _ => directives.add(&name, argument),
                    }
                }
                if directives.no_store || directives.max_age.is_some() {
                    Some(directives)
                } else {
                    None
                }
            })
    }

    fn add(&mut self, name: &str, argument: Option<&str>) {
        // Of two values the first counts, and an invalid one means stale (§4.2.1).
        let seconds = |slot: &mut Option<Duration>| {
            slot.get_or_insert_with(|| argument.and_then(delta_seconds).unwrap_or_default());
        };
        match name {
            "max-age" => seconds(&mut self.max_age),
            "s-maxage" => seconds(&mut self.s_maxage),
            "stale-while-revalidate" => seconds(&mut self.stale_while_revalidate),
            "stale-if-error" => seconds(&mut self.stale_if_error),
            "no-store" => self.no_store = true,
            "public" => self.public = true,
            "must-revalidate" => self.must_revalidate = true,
            "proxy-revalidate" => self.proxy_revalidate = true,
            "must-understand" => self.must_understand = true,
            "private" | "no-cache" => match argument.and_then(field_names) {
                Some(fields) => self.personal_fields.extend(fields),
                None if name == "private" => self.private = true,
                None => self.no_cache = true,
            },
            _ => {}
        }
    }
}

/// Nothing, if the list is malformed or names a field without which the response would be misread.
/// The directive then applies to the whole response.
fn field_names(argument: &str) -> Option<Vec<HeaderName>> {
    let essential = [
        header::CACHE_CONTROL,
        header::VARY,
        header::CONTENT_ENCODING,
        CDN_CACHE_CONTROL,
    ];
    argument
        .split(',')
        .map(|name| {
            name.trim()
                .parse()
                .ok()
                .filter(|name| !essential.contains(name))
        })
        .collect()
}
