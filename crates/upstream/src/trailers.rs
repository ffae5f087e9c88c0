//! Passes on the fields that follow a response's body, for a client that has said `TE: trailers`.
//!
//! Nodes speak HTTP/1.1 to each other, where hyper sends only the trailers that the head has
//! announced. gRPC announces none. So between nodes all travel packed in one field.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};
use ringcdn_fetch::{FetchRequest, Source};
use ringcdn_net::Trailers;
use ringcdn_route::{is_peer_header, remove_all};
use ringcdn_rules::{list, remove_hop_by_hop};

/// The field in which the others travel, as `name:value` with spaces between them.
pub const PACKED_TRAILERS: HeaderName = HeaderName::from_static("ringcdn-trailers");

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
const MAX_FIELDS: usize = 100;

/// Takes the trailers of one response from its upstream to whoever has asked this node.
pub(crate) struct TrailerRelay {
    pub(crate) trailers: Trailers,
    /// The names that the origin has announced. A client on HTTP/1.1 gets only those.
    announced: Option<HeaderValue>,
    is_from_peer: bool,
    is_for_peer: bool,
}

impl TrailerRelay {
    /// `response` still has its hop-by-hop headers. Nothing if the client takes no trailers.
    pub(crate) fn new(
        request: &FetchRequest,
        source: Source,
        response: &HeaderMap,
    ) -> Option<Self> {
        if !request.takes_trailers {
            return None;
        }
        let names: Vec<&str> = list(response, header::TRAILER)
            .filter(|name| *name != PACKED_TRAILERS)
            .collect();
        let announced = HeaderValue::try_from(names.join(", ")).ok();
        Some(Self {
            trailers: Trailers::default(),
            announced: announced.filter(|names| !names.is_empty()),
            is_from_peer: matches!(source, Source::Peer { .. }),
            is_for_peer: request.peer.is_some(),
        })
    }

    /// Puts `Trailer` back, once the hop-by-hop headers have been removed.
    pub(crate) fn announce(&self, response: &mut HeaderMap) {
        if let Some(names) = &self.announced {
            response.insert(header::TRAILER, names.clone());
        }
    }

    pub(crate) fn pass_on(&self, mut fields: HeaderMap) {
        if self.is_from_peer {
            fields = unpack(&fields);
        }
        remove_hop_by_hop(&mut fields);
        remove_all(&mut fields, is_peer_header);
        if self.is_for_peer {
            fields = pack(&fields);
        }
        self.trailers.set(fields);
    }
}

/// Reads the lines after the last chunk, with the empty line that ends them.
pub(crate) fn parse(lines: &[u8]) -> HeaderMap {
    let mut fields = [httparse::EMPTY_HEADER; MAX_FIELDS];
    let Ok(httparse::Status::Complete((_, fields))) = httparse::parse_headers(lines, &mut fields)
    else {
        return HeaderMap::new();
    };
    fields
        .iter()
        .filter_map(|it| field(it.name.as_bytes(), it.value))
        .collect()
}

fn field(name: &[u8], value: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    Some((name.try_into().ok()?, value.try_into().ok()?))
}

fn pack(fields: &HeaderMap) -> HeaderMap {
    let words: Vec<String> = fields
        .iter()
        .map(|(name, value)| format!("{name}:{}", percent_encode(value.as_bytes(), ESCAPED)))
        .collect();
    let packed = HeaderValue::try_from(words.join(" "));
    packed.into_iter().map(|it| (PACKED_TRAILERS, it)).collect()
}

fn unpack(fields: &HeaderMap) -> HeaderMap {
    let packed = fields.get(PACKED_TRAILERS).and_then(|it| it.to_str().ok());
    let words = packed.unwrap_or_default().split(' ').take(MAX_FIELDS);
    words
        .filter_map(|word| {
            let (name, value) = word.split_once(':')?;
            let value: Vec<u8> = percent_decode(value.as_bytes()).collect();
            field(name.as_bytes(), &value)
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trailers_are_the_same_after_their_way_between_two_nodes() {
        let fields = parse(b"grpc-message: 50%25: a b\r\nx-a: \xff\r\nx-a: 2\r\nx-none:\r\n\r\n");
        assert_eq!(fields.len(), 4);
        assert_eq!(unpack(&pack(&fields)), fields);
    }
}
