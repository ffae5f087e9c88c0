//! Runs the target that `TARGET` names under libFuzzer. Start it with `crates/fuzz/run`.

#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<ringcdn_fuzz::Target> = LazyLock::new(|| {
    let name = std::env::var("TARGET").unwrap_or_default();
    ringcdn_fuzz::TARGETS
        .iter()
        .find(|(known, _)| *known == name)
        .expect("TARGET names no target")
        .1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
