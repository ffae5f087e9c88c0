//! The answer to a malformed query.
//!
//! If only its EDNS options are at fault, the answer has the question and an OPT record. Otherwise
//! a resolver would conclude that this server knows no EDNS, or would not match the answer to its
//! query (RFC 6891 §7).

use hickory_proto::op::{Edns, Header, Message, Metadata, OpCode, Query, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

use super::UDP_PAYLOAD;
use super::quick::CLIENT_SUBNET;

/// As much of a query as can be read.
struct Outline<'a> {
    metadata: Metadata,
    question: Option<Query>,
    /// The data of its OPT record.
    options: Option<&'a [u8]>,
}

impl<'a> Outline<'a> {
    fn of(query: &'a [u8]) -> Option<Self> {
        let mut decoder = BinDecoder::new(query);
        let Header { metadata, counts } = Header::read(&mut decoder).ok()?;
        let question = if counts.queries == 1 {
            Query::read(&mut decoder).ok()
        } else {
            None
        };
        let mut options = None;
        if question.is_some() {
            let count = u32::from(counts.answers)
                + u32::from(counts.authorities)
                + u32::from(counts.additionals);
            let mut records = (0..count).map_while(|_| read_record(&mut decoder));
            options = records
                .find(|(kind, _)| *kind == RecordType::OPT)
                .map(|(_, data)| data);
        }
        Some(Self {
            metadata,
            question,
            options,
        })
    }
}

/// Its type and its data, even if that is cut off.
fn read_record<'a>(decoder: &mut BinDecoder<'a>) -> Option<(RecordType, &'a [u8])> {
    Name::read(decoder).ok()?;
    let [type_high, type_low, .., length_high, length_low] =
        *decoder.read_slice(10).ok()?.unverified()
    else {
        return None;
    };
    let length = usize::from(u16::from_be_bytes([length_high, length_low]));
    let data = decoder
        .read_slice(length.min(decoder.len()))
        .ok()?
        .unverified();
    Some((u16::from_be_bytes([type_high, type_low]).into(), data))
}

/// hickory overlooks an option that is cut off, and a subnet with spare bytes (RFC 7871 §6).
pub(super) fn has_bad_option(query: &[u8]) -> bool {
    let mut options = Outline::of(query)
        .and_then(|outline| outline.options)
        .unwrap_or_default();
    while let [code_high, code_low, length_high, length_low, ref rest @ ..] = *options {
        let Some((data, rest)) =
            rest.split_at_checked(u16::from_be_bytes([length_high, length_low]).into())
        else {
            return true;
        };
        let fits_its_prefix = matches!(data, [_, _, bits, _, address @ ..] if address.len() == usize::from(bits.div_ceil(8)));
        if u16::from_be_bytes([code_high, code_low]) == CLIENT_SUBNET && !fits_its_prefix {
            return true;
        }
        options = rest;
    }
    !options.is_empty()
}

pub(super) fn answer(query: &[u8]) -> Option<Vec<u8>> {
    let Outline {
        metadata,
        question,
        options,
    } = Outline::of(query)?;
    let mut response = Message::response(metadata.id, metadata.op_code);
    response.metadata = Metadata::response_from_request(&metadata);
    response.metadata.response_code = if metadata.op_code == OpCode::Query {
        ResponseCode::FormErr
    } else {
        ResponseCode::NotImp
    };
    response.queries.extend(question);
    if options.is_some() {
        response
            .edns
            .insert(Edns::new())
            .set_max_payload(UDP_PAYLOAD);
    }
    response.to_vec().ok()
}
