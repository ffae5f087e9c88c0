//! Records on disk, for the fuzzer.

use std::fs::File;
use std::io::Write;

use rustix::fs::{MemfdFlags, memfd_create};

use super::format::{self, Trailer};

/// Reads the bytes as a whole record of `key`, and as a payload whose checksum holds.
pub fn record(key: &str, bytes: &[u8]) {
    let mut file = File::from(memfd_create("record", MemfdFlags::CLOEXEC).unwrap());
    file.write_all(bytes).unwrap();
    if let Ok(trailer) = Trailer::of(key, &file, bytes.len() as u64) {
        trailer.label();
        assert!(trailer.verify(&file, |_| ()).unwrap_or(0) <= bytes.len() as u64);
    }
    if let Some(object) = format::take_object(&mut &*bytes) {
        let now = ringcdn_rules::Timestamp::from_millis(1 << 40);
        object.head.freshness.reuse(now, &Default::default());
        object.head.freshness.ttl(now);
        let again =
            format::take_object(&mut &format::encode(&[object.clone()].into())[..]).unwrap();
        assert_eq!(
            (again.head.fields.to_map(), again.length()),
            (object.head.fields.to_map(), object.length())
        );
    }
}
