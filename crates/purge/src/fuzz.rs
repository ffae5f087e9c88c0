//! The log's file and the sync messages between nodes, for the fuzzer.

use twox_hash::XxHash3_64;

use crate::Purge;
use crate::confirm::Relay;
use crate::driver::message::{Call, decode};
use crate::log::{Log, Start};

/// Puts right the checksums of the frames after the heading, so that what is in them gets read.
fn with_checksums(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    let heading = bytes
        .iter()
        .position(|byte| *byte == b'\n')
        .map_or(0, |end| end + 1);
    let mut rest = &mut bytes[heading..];
    while let Some((head, tail)) = rest.split_first_chunk_mut::<12>()
        && let Some((record, tail)) = tail
            .split_at_mut_checked(u32::from_le_bytes([head[0], head[1], head[2], head[3]]) as usize)
    {
        head[4..].copy_from_slice(&XxHash3_64::oneshot(record).to_le_bytes());
        rest = tail;
    }
    bytes
}

/// Reads the bytes as the log's file, and as a sync message.
pub fn log(bytes: &[u8]) {
    let start = Start {
        name: "eu-1".into(),
        peers: vec!["a".into()],
        history: 4,
        seed: 1,
        position: 0,
    };
    let mut log = Log::resume(start, &with_checksums(bytes)).0;
    if let Some((call, _)) = decode::<Call, Relay>(bytes) {
        log.read_message(&call.sync_message);
        log.write_message(Some(&call.sync_message.version_vector));
    }
    let before = log.position;
    log.issue(&[Purge::everything(None)]);
    assert_eq!(
        log.purge_state(before, "www http://a/", Vec::new),
        crate::PurgeState::Dead
    );
    log.write_message(Some(&Default::default()));
    log.unsaved(None);
}
