//! Which coding a client gets, which responses are compressed, and what that does to their headers.

use http::{HeaderMap, HeaderValue, StatusCode, header};
use ringcdn_rules::{Codings, is_encoded, list};

use crate::headers::{extend_list, remove_all};

/// A shorter body fits in one packet anyway.
const MIN_COMPRESSED_LENGTH: u64 = 512;
/// A longer body is a download, which clients want to fetch in ranges and to resume.
pub const MAX_COMPRESSED_LENGTH: u64 = 8 << 20;

/// A content coding that ringcdn can make.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Coding {
    /// `br`.
    Brotli,
    /// `zstd`.
    Zstd,
    /// `gzip`.
    Gzip,
}

impl Coding {
    /// Of several with one weight, the first is chosen. Every browser has Brotli, so that keeps the
    /// number of stored copies down.
    const ALL: [Self; 3] = [Self::Brotli, Self::Zstd, Self::Gzip];

    /// Its name in headers.
    pub fn name(self) -> &'static str {
        match self {
            Self::Brotli => "br",
            Self::Zstd => "zstd",
            Self::Gzip => "gzip",
        }
    }

    /// What a request is taken to accept once `choice` has been made for it.
    pub fn as_accepted(choice: Option<Self>) -> Codings {
        match choice {
            Some(Self::Brotli) => Codings::BROTLI,
            Some(Self::Zstd) => Codings::ZSTD,
            Some(Self::Gzip) => Codings::GZIP,
            None => Codings::IDENTITY,
        }
    }

    /// The one with the highest weight in `Accept-Encoding` (RFC 9110 §12.5.3). Nothing if the
    /// client would rather have none.
    pub fn preferred_by(request: &HeaderMap) -> Option<Self> {
        let mut weights = [None; 3];
        let mut identity = None;
        let mut any = None;
        for member in list(request, header::ACCEPT_ENCODING) {
            let (name, weight) = match member.split_once(';') {
                Some((name, parameter)) => (name.trim_end(), weight_in(parameter)),
                None => (member, 1.0),
            };
            let is = |known: &str| name.eq_ignore_ascii_case(known);
            if let Some(place) = Self::ALL.iter().position(|coding| is(coding.name())) {
                weights[place] = Some(weight);
            } else if is("x-gzip") {
                weights[Self::Gzip as usize].get_or_insert(weight);
            } else if is("identity") {
                identity = Some(weight);
            } else if name == "*" {
                any = Some(weight);
            }
        }
        let mut best = None;
        let mut best_weight = 0.0;
        for (coding, weight) in Self::ALL.into_iter().zip(weights) {
            let weight = weight.or(any).unwrap_or(0.0);
            if weight > best_weight {
                best = Some(coding);
                best_weight = weight;
            }
        }
        if identity.or(any).is_some_and(|weight| weight > best_weight) {
            return None;
        }
        best
    }

    /// Makes the headers of a plain response those of the same response in this coding.
    pub fn apply_to(self, headers: &mut HeaderMap) {
        // These describe the plain bytes.
        remove_all(headers, |name| {
            matches!(
                name.as_str(),
                "accept-ranges"
                    | "content-digest"
                    | "content-length"
                    | "content-md5"
                    | "digest"
                    | "repr-digest"
            )
        });
        headers.insert(
            header::CONTENT_ENCODING,
            HeaderValue::from_static(self.name()),
        );
        // A weak tag still gets a 304, from the origin too, and joins no range to other bytes.
        if let Some(etag) = headers.get(header::ETAG)
            && !etag.as_bytes().starts_with(b"W/")
            && let Ok(weak) = HeaderValue::try_from([b"W/", etag.as_bytes()].concat())
        {
            headers.insert(header::ETAG, weak);
        }
    }
}

/// A weight that cannot be read counts as a refusal.
fn weight_in(parameter: &str) -> f32 {
    let weight = parameter.split_once('=').map(|(_, weight)| weight.trim());
    weight.and_then(|it| it.parse().ok()).unwrap_or(0.0)
}

/// Whether a request or a response has `Cache-Control: no-transform`.
pub(crate) fn forbids_transforms(headers: &HeaderMap) -> bool {
    list(headers, header::CACHE_CONTROL).any(|it| it.eq_ignore_ascii_case("no-transform"))
}

/// Whether a response with a body of `length` bytes is worth compressing, and may be.
pub fn is_compressible(status: StatusCode, headers: &HeaderMap, length: Option<u64>) -> bool {
    let media_type = headers.get(header::CONTENT_TYPE);
    length.is_none_or(|length| (MIN_COMPRESSED_LENGTH..=MAX_COMPRESSED_LENGTH).contains(&length))
        && !matches!(status.as_u16(), ..200 | 204..=206 | 304)
        && media_type
            .and_then(|it| it.to_str().ok())
            .is_some_and(is_text_like)
        && !is_encoded(headers)
        && !forbids_transforms(headers)
}

fn is_text_like(content_type: &str) -> bool {
    let media_type = content_type.split(';').next().unwrap_or_default();
    let media_type = media_type.trim().to_ascii_lowercase();
    let Some((kind, subtype)) = media_type.split_once('/') else {
        return false;
    };
    // gRPC has a compression of its own.
    if subtype.starts_with("grpc") {
        return false;
    }
    kind == "text"
        || matches!(
            subtype
                .rsplit('+')
                .next()
                .unwrap_or_default()
                .trim_start_matches("x-"),
            "bmp"
                | "ecmascript"
                | "font-opentype"
                | "font-ttf"
                | "icon"
                | "javascript"
                | "json"
                | "jsonl"
                | "mpegurl"
                | "ndjson"
                | "otf"
                | "toml"
                | "ttf"
                | "vnd.apple.mpegurl"
                | "vnd.microsoft.icon"
                | "vnd.ms-fontobject"
                | "wasm"
                | "xml"
                | "yaml"
        )
}

/// Makes `Vary` name `Accept-Encoding` or not, and leaves the rest of it alone.
pub fn set_varies_on_coding(headers: &mut HeaderMap, varies: bool) {
    let is_coding = |name: &str| name.eq_ignore_ascii_case("accept-encoding");
    if list(headers, header::VARY).any(is_coding) == varies {
        return;
    }
    if varies {
        let name = HeaderValue::from_static("Accept-Encoding");
        return extend_list(headers, header::VARY, name);
    }
    let others: Vec<&str> = list(headers, header::VARY)
        .filter(|it| !is_coding(it))
        .collect();
    match HeaderValue::try_from(others.join(", ")) {
        Ok(others) if others.is_empty() => drop(headers.remove(header::VARY)),
        Ok(others) => drop(headers.insert(header::VARY, others)),
        Err(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_coding_with_the_highest_weight_is_chosen() {
        for (accepted, expected) in [
            ("", None),
            ("deflate", None),
            ("gzip, deflate", Some("gzip")),
            ("X-GZIP", Some("gzip")),
            ("gzip, deflate, br, zstd", Some("br")),
            ("gzip, zstd", Some("zstd")),
            ("br;q=0.5, gzip", Some("gzip")),
            ("br ; q=0.2, zstd;Q=0.9, gzip;q=0.8", Some("zstd")),
            ("gzip;q=0", None),
            ("gzip;q=oops", None),
            ("gzip;q=0.5, identity", None),
            ("gzip, identity", Some("gzip")),
            ("gzip;q=0.1, identity;q=0", Some("gzip")),
            ("*", Some("br")),
            ("br;q=0, *", Some("zstd")),
            ("*;q=0", None),
        ] {
            let request = [(header::ACCEPT_ENCODING, accepted.parse().unwrap())];
            let chosen = Coding::preferred_by(&request.into_iter().collect());
            assert_eq!(chosen.map(Coding::name), expected, "{accepted}");
        }
    }

    #[test]
    fn only_types_that_shrink_are_text_like() {
        let text = "text/HTML;charset=x application/json image/svg+xml application/x-mpegURL";
        let other = "image/png video/mp4 font/woff2 application/zip application/grpc+json json";
        assert!(text.split(' ').all(is_text_like));
        assert!(!other.split(' ').any(is_text_like));
    }
}
