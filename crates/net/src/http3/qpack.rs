//! Field sections in QPACK (RFC 9204).
//!
//! The server allows no dynamic table, so a section depends on no other, and a connection keeps
//! nothing between them. What it writes has no Huffman coding, which would cost more time than the
//! rest of a hit.

use std::sync::LazyLock;

use bytes::{Buf, Bytes};
use foldhash::HashMap;
use httlib_huffman::DecoderSpeed;

use super::static_table::STATIC_TABLE;

/// For each name in the static table, the numbers of its rows.
static ROWS: LazyLock<HashMap<&str, Vec<usize>>> = LazyLock::new(|| {
    let mut rows = HashMap::<_, Vec<_>>::default();
    for (row, (name, _)) in STATIC_TABLE.iter().enumerate() {
        rows.entry(*name).or_default().push(row);
    }
    rows
});

/// A section is not valid, or refers to a dynamic table.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Undecodable;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Field {
    pub(super) name: Bytes,
    pub(super) value: Bytes,
}

pub(super) struct Decoder(Bytes);

impl Decoder {
    pub(super) fn new(section: Bytes) -> Result<Self, Undecodable> {
        let mut decoder = Self(section);
        let required_insert_count = decoder.number(8)?;
        let _base = decoder.number(7)?;
        if required_insert_count == 0 {
            Ok(decoder)
        } else {
            Err(Undecodable)
        }
    }

    pub(super) fn next_field(&mut self) -> Result<Option<Field>, Undecodable> {
        let field = match self.0.first() {
            None => return Ok(None),
            // A whole row of the static table.
            Some(0b1100_0000..) => self.row(6)?,
            // The name of a row, and a value.
            Some(first) if first & 0b1101_0000 == 0b0101_0000 => Field {
                name: self.row(4)?.name,
                value: self.string(7)?,
            },
            // A name and a value.
            Some(0b0010_0000..=0b0011_1111) => Field {
                name: self.string(3)?,
                value: self.string(7)?,
            },
            Some(_) => return Err(Undecodable),
        };
        Ok(Some(field))
    }

    fn row(&mut self, bits: u8) -> Result<Field, Undecodable> {
        let (name, value) = STATIC_TABLE.get(self.number(bits)?).ok_or(Undecodable)?;
        Ok(Field {
            name: Bytes::from_static(name.as_bytes()),
            value: Bytes::from_static(value.as_bytes()),
        })
    }

    /// The bit above the `bits` of its length says whether it has Huffman coding.
    fn string(&mut self, bits: u8) -> Result<Bytes, Undecodable> {
        let is_coded = self.0.first().is_some_and(|first| first >> bits & 1 == 1);
        let length = self.number(bits)?;
        if length > self.0.len() {
            return Err(Undecodable);
        }
        let text = self.0.split_to(length);
        if !is_coded {
            return Ok(text);
        }
        // The shortest code has five bits.
        let mut decoded = Vec::with_capacity(length * 8 / 5);
        httlib_huffman::decode(&text, &mut decoded, DecoderSpeed::FiveBits)
            .map_err(|_| Undecodable)?;
        Ok(decoded.into())
    }

    /// A number that begins in the low `bits` of a byte (RFC 7541 §5.1).
    fn number(&mut self, bits: u8) -> Result<usize, Undecodable> {
        let full = (1 << bits) - 1;
        let mut number = usize::from(self.0.try_get_u8().map_err(|_| Undecodable)?) & full;
        if number < full {
            return Ok(number);
        }
        for shift in [0, 7, 14, 21] {
            let byte = self.0.try_get_u8().map_err(|_| Undecodable)?;
            number += usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(Undecodable)
    }
}

/// Appends a section with these fields to `out`.
pub(super) fn encode<'a>(fields: impl Iterator<Item = (&'a str, &'a [u8])>, out: &mut Vec<u8>) {
    out.extend([0, 0]);
    for (name, value) in fields {
        let rows = ROWS.get(name).map_or(&[][..], Vec::as_slice);
        if let Some(row) = rows
            .iter()
            .find(|it| STATIC_TABLE[**it].1.as_bytes() == value)
        {
            write_number(0b1100_0000, 6, *row, out);
            continue;
        }
        match rows.first() {
            Some(row) => write_number(0b0101_0000, 4, *row, out),
            None => {
                write_number(0b0010_0000, 3, name.len(), out);
                out.extend_from_slice(name.as_bytes());
            }
        }
        write_number(0, 7, value.len(), out);
        out.extend_from_slice(value);
    }
}

fn write_number(flags: u8, bits: u8, number: usize, out: &mut Vec<u8>) {
    let full = (1 << bits) - 1;
    out.push(flags | number.min(full) as u8);
    let Some(mut rest) = number.checked_sub(full) else {
        return;
    };
    while rest >= 0x80 {
        out.push(0x80 | rest as u8);
        rest >>= 7;
    }
    out.push(rest as u8);
}

#[cfg(test)]
mod tests {
    use super::*;

    type Pair = (Vec<u8>, Vec<u8>);

    fn decode(section: &[u8]) -> Result<Vec<Pair>, Undecodable> {
        let mut decoder = Decoder::new(Bytes::copy_from_slice(section))?;
        let mut fields = Vec::new();
        while let Some(Field { name, value }) = decoder.next_field()? {
            fields.push((name.into(), value.into()));
        }
        Ok(fields)
    }

    #[test]
    fn the_examples_of_the_rfcs_are_read() {
        // RFC 9204, appendix B.1.
        let path = (b":path".to_vec(), b"/index.html".to_vec());
        assert_eq!(decode(b"\0\0\x51\x0b/index.html"), Ok(vec![path]));
        // The string is that of RFC 7541, appendix C.4.1.
        let coded = b"\0\0\x50\x8c\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff";
        let authority = (b":authority".to_vec(), b"www.example.com".to_vec());
        assert_eq!(decode(coded), Ok(vec![authority]));
        // RFC 9204, appendix B.2, which uses the dynamic table.
        assert_eq!(decode(b"\x03\x81\x10\x11"), Err(Undecodable));
    }

    #[test]
    fn what_is_written_is_read_again_and_no_damage_to_it_causes_a_panic() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut field = || {
                let (name, value) = STATIC_TABLE[rng.usize(..STATIC_TABLE.len())];
                let name = if rng.bool() {
                    name
                } else {
                    "x-a-name-of-its-own"
                };
                let noise = (0..rng.usize(..300)).map(|_| rng.u8(..)).collect();
                (name, if rng.bool() { value.into() } else { noise })
            };
            let fields: [(&str, Vec<u8>); 3] = std::array::from_fn(|_| field());
            let mut section = Vec::new();
            encode(
                fields.iter().map(|(name, value)| (*name, &value[..])),
                &mut section,
            );
            let expected = fields.map(|(name, value)| (name.into(), value));
            assert_eq!(decode(&section), Ok(expected.into()));

            let at = rng.usize(2..section.len());
            section[at] = rng.u8(..);
            let _ = decode(&section);
            let length = rng.u8(..40);
            let coded: Vec<u8> = (0..length).map(|_| rng.u8(..) | rng.u8(..)).collect();
            let _ = decode(&[&[0, 0, 0x50, 0x80 | length], &coded[..]].concat());
        }
    }
}
