//! Which requests a stored response fits (§4.1).

use std::collections::BTreeSet;

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::fields::{list, members};

/// The content codings that a client accepts, out of those that a shared response may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Codings(usize);

impl Codings {
    const SPELLINGS: [&'static str; 8] = [
        "identity",
        "gzip",
        "br",
        "gzip, br",
        "zstd",
        "gzip, zstd",
        "br, zstd",
        "gzip, br, zstd",
    ];

    /// None at all.
    pub const IDENTITY: Self = Self(0);
    /// gzip alone.
    pub const GZIP: Self = Self(1);
    /// Brotli alone.
    pub const BROTLI: Self = Self(2);
    /// Zstandard alone.
    pub const ZSTD: Self = Self(4);

    /// Reads a request's `Accept-Encoding`.
    pub fn accepted_by(request: &HeaderMap) -> Self {
        const KNOWN: [(&str, usize); 4] = [("gzip", 1), ("br", 2), ("zstd", 4), ("x-gzip", 1)];
        let mut accepted = 0;
        let mut refused = 0;
        let mut any = 0;
        for member in list(request, header::ACCEPT_ENCODING) {
            let (coding, weight) = member.split_once(';').unwrap_or((member, "q=1"));
            let weight = weight
                .split_once('=')
                .and_then(|(_, q)| q.trim().parse::<f32>().ok());
            let wanted = weight.is_some_and(|weight| weight > 0.0);
            match KNOWN
                .iter()
                .find(|(known, _)| known.eq_ignore_ascii_case(coding.trim_end()))
            {
                Some((_, bit)) if wanted => accepted |= bit,
                Some((_, bit)) => refused |= bit,
                None if wanted && coding.trim_end() == "*" => any = 7,
                None => {}
            }
        }
        Self((accepted | any) & !refused)
    }

    /// The one spelling under which all clients that accept these codings are sent upstream.
    pub fn to_header(self) -> HeaderValue {
        HeaderValue::from_static(Self::SPELLINGS[self.0])
    }

    /// Whether every client that accepts these codings can read `response`.
    pub(crate) fn cover(self, response: &HeaderMap) -> bool {
        let is_accepted = |coding: &str| {
            Self::SPELLINGS[self.0]
                .split(", ")
                .any(|it| it.eq_ignore_ascii_case(coding))
        };
        codings_of(response).all(is_accepted)
    }
}

fn codings_of(response: &HeaderMap) -> impl Iterator<Item = &str> {
    list(response, header::CONTENT_ENCODING)
        .filter(|coding| !coding.eq_ignore_ascii_case("identity"))
}

/// Whether a response has a content coding, such as gzip.
pub fn is_encoded(response: &HeaderMap) -> bool {
    codings_of(response).next().is_some()
}

/// The request headers that a response depends on, with the normalised values that it was made for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Variant(pub Box<[Selector]>);

/// A request header, which may have been absent.
pub type Selector = (HeaderName, Option<Box<[u8]>>);

impl Variant {
    /// Nothing if the response fits no other request, as with `Vary: *`.
    pub fn of(request: &HeaderMap, response: &HeaderMap) -> Option<Self> {
        let mut names = Vec::new();
        let lines = response.get_all(header::VARY).into_iter();
        for name in lines
            .flat_map(|line| members(line.as_bytes()))
            .filter(|name| !name.is_empty())
        {
            names.push(
                HeaderName::from_bytes(name)
                    .ok()
                    .filter(|name| name != "*")?,
            );
        }
        // An origin that compresses and forgets `Vary` must not have gzip sent to a client without
        // it.
        if is_encoded(response) {
            names.push(header::ACCEPT_ENCODING);
        }
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        Some(Self::under(names.iter(), request))
    }

    /// The variant that `request` would get from an origin that varies on the same headers.
    pub fn for_request(&self, request: &HeaderMap) -> Self {
        Self::under(self.0.iter().map(|(name, _)| name), request)
    }

    fn under<'a>(names: impl Iterator<Item = &'a HeaderName>, request: &HeaderMap) -> Self {
        Self(
            names
                .map(|name| (name.clone(), normalised(name, request)))
                .collect(),
        )
    }

    /// Whether a request has the same values for the headers that it varies on.
    pub fn fits(&self, request: &HeaderMap) -> bool {
        self.fits_with(request, || Codings::accepted_by(request))
    }

    /// Like [`Self::fits`], for a request that is taken to accept what `codings` gives.
    pub fn fits_with(&self, request: &HeaderMap, codings: impl Fn() -> Codings) -> bool {
        self.0.iter().all(|(name, value)| match *name {
            // Nearly every page varies on this one, so it is compared without an allocation.
            header::ACCEPT_ENCODING => {
                value.as_deref() == Some(Codings::SPELLINGS[codings().0].as_bytes())
            }
            _ => *value == normalised(name, request),
        })
    }

    /// A number for the headers in a response's `Vary`, besides `Accept-Encoding`, which servers
    /// name on some answers and not on others. It is 0 for none.
    pub fn fingerprint(response: &HeaderMap) -> u32 {
        let names = list(response, header::VARY)
            .filter(|name| !name.eq_ignore_ascii_case("accept-encoding"));
        let names: BTreeSet<String> = names.map(str::to_ascii_lowercase).collect();
        names
            .iter()
            .flat_map(|name| name.bytes())
            .fold(0, |sum, byte| {
                sum.wrapping_mul(31).wrapping_add(byte.into())
            })
    }

    /// Whether the response depends on this request header.
    pub fn names(&self, header: &HeaderName) -> bool {
        self.0.iter().any(|(name, _)| name == header)
    }

    /// Whether the two vary on the same headers.
    pub fn varies_like(&self, other: &Self) -> bool {
        self.0
            .iter()
            .map(|(name, _)| name)
            .eq(other.0.iter().map(|(name, _)| name))
    }
}

fn normalised(name: &HeaderName, request: &HeaderMap) -> Option<Box<[u8]>> {
    if name == header::ACCEPT_ENCODING {
        return Some(Codings::accepted_by(request).to_header().as_bytes().into());
    }
    request.get(name)?;
    let lines = request.get_all(name).into_iter().map(HeaderValue::as_bytes);
    let value = match *name {
        // These are not lists, so a space after a comma may mean something.
        header::COOKIE | header::AUTHORIZATION | header::USER_AGENT => {
            lines.collect::<Vec<_>>().join(&b'\n')
        }
        // Order is left alone: servers take the first of equally weighted languages.
        header::ACCEPT_LANGUAGE | header::ACCEPT_CHARSET => {
            let mut value = lines.collect::<Vec<_>>().join(&b',').to_ascii_lowercase();
            value.retain(|byte| !byte.is_ascii_whitespace());
            value
        }
        _ => lines.flat_map(members).collect::<Vec<_>>().join(&b','),
    };
    Some(value.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::headers;

    fn fits(response: &str, first: &str, second: &str) -> bool {
        Variant::of(&headers(first), &headers(response))
            .is_some_and(|variant| variant.fits(&headers(second)))
    }

    #[test]
    fn accept_encoding_has_one_spelling_for_each_meaning() {
        for (sent, spelling) in [
            ("deflate, GZIP", "gzip"),
            ("br;q=1.0, gzip ; q=0.8, *;q=0", "gzip, br"),
            ("gzip;q=0, br;q=0.000", "identity"),
            ("*, gzip;q=0", "br, zstd"),
            ("", "identity"),
        ] {
            assert_eq!(
                Codings::accepted_by(&headers(&format!("Accept-Encoding: {sent}"))).to_header(),
                spelling
            );
        }
    }

    #[test]
    fn requests_match_after_normalising() {
        assert!(fits(
            "Vary: Foo",
            "Foo: 1,2\nBar: 1",
            "Foo: 1\nFoo: 2\nBar: 2"
        ));
        assert!(fits(
            "Vary: accept-language",
            "Accept-Language: en, de",
            "Accept-Language: EN,de"
        ));
        assert!(!fits("Vary: Foo", "Foo:", ""));
        assert!(!fits(
            "Vary: Foo\nVary: Bar",
            "Foo: 1\nBar: 1",
            "Foo: 1\nBar: 2"
        ));
        assert!(!fits("Vary: Cookie", "Cookie: a=1,2", "Cookie: a=1, 2"));
        assert!(!fits("Vary: Foo, *", "", ""));
    }

    #[test]
    fn a_coded_answer_varies_on_codings_even_if_it_does_not_say_so() {
        assert!(fits(
            "Content-Encoding: gzip",
            "Accept-Encoding: gzip",
            "Accept-Encoding: gzip, deflate"
        ));
        assert!(!fits("Content-Encoding: gzip", "Accept-Encoding: gzip", ""));
    }
}
