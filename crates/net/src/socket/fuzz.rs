//! A connection's raw input and output, for the fuzzer.

use super::input::Input;
use crate::spelling::spell_head;

/// As requests whose bodies have the length in the first byte, and as the head of a response.
pub fn connection(bytes: &[u8]) {
    let Some((body_length, requests)) = bytes.split_first() else {
        return;
    };
    let mut input = Input::default();
    for read in requests.chunks(64) {
        input.push(read, true);
        if let Some(escaped) = input.take_escaped() {
            input.push(&escaped, true);
            assert_eq!(
                input.take_escaped(),
                None,
                "a request would be read again for ever"
            );
        }
        input.end_head(Some(u64::from(*body_length)));
    }

    let mut head = bytes.to_vec();
    spell_head(&mut head);
    assert!(head.eq_ignore_ascii_case(bytes));
}
