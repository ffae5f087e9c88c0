//! What is read from disk, for the fuzzer.

use std::io::Write;

use super::format::Trailer;
use super::format_v1;
use super::record::{self, Record};
use super::segment::{Serial, parse_list};
use crate::Object;
use ringcdn_purge::Ledger;

/// Reads the bytes as a whole file of `key`, as a segment's list, and as a payload and a record whose
/// checksums hold.
pub fn record(key: &str, bytes: &[u8]) {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    if let Ok(trailer) = Trailer::of(key, &file, bytes.len() as u64) {
        trailer.label();
        let verified = trailer.verify(&file, 0..u64::MAX, |_| ());
        assert!(verified.unwrap_or_default().end <= bytes.len() as u64);
    }
    let _ = parse_list(bytes, Serial(2));

    let horizon = Ledger::alone(1, 1).horizon();
    let objects_in = |bytes: &[u8]| {
        let objects = Record::parse(bytes).ok()?.objects_of(key)?;
        objects.first()?.to_object(horizon, None)
    };
    for object in [format_v1::take_object(&mut &*bytes), objects_in(bytes)] {
        let Some(object) = object else { continue };
        let now = ringcdn_rules::Timestamp::from_millis(1 << 40);
        object.head.freshness.reuse(now, &Default::default());
        object.head.freshness.ttl(now);
        let essence = |object: &Object| (object.head.fields.to_map(), object.length());
        for written in record::encode(key, &[object.clone()].into(), |_| false) {
            assert_eq!(
                essence(&objects_in(&written.bytes).unwrap()),
                essence(&object)
            );
        }
    }
}
