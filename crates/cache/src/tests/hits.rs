//! What is answered at once.

use ringcdn_fetch::CacheOutcome::Hit;
use ringcdn_rules::ContentRange;
use ringcdn_store::SLICE;

use super::kit::{Got, Rig, pause};
use crate::{CacheResult, Portion};

#[tokio::test(start_paused = true)]
async fn a_304_a_head_and_one_range_take_the_hit_path() {
    for length in [500, 2 * SLICE] {
        let rig = Rig::new(length);
        rig.get("").await;
        let last_bytes = Portion::Range(ContentRange {
            part: length - 100..length,
            length,
        });
        for (method, headers, portion) in [
            ("HEAD", "", Portion::HeadOnly),
            ("GET", "if-none-match: \"0\"", Portion::NotModified),
            ("GET", "range: bytes=-100", last_bytes),
            (
                "GET",
                "range: bytes=99999999-",
                Portion::Unsatisfiable { length },
            ),
        ] {
            assert_eq!(
                rig.try_hit(method, headers).map(|hit| hit.portion),
                Some(portion)
            );
        }
        let hit = rig.try_hit("GET", "range: bytes=-100").unwrap();
        Got::read(CacheResult::Object(hit), 0)
            .await
            .is(Hit, 0, length - 100..length);
    }
}

#[tokio::test(start_paused = true)]
async fn whatever_needs_a_decision_or_a_wait_does_not() {
    let rig = Rig::new(500);
    assert!(rig.try_hit("GET", "").is_none());
    rig.get("").await;
    for headers in [
        "if-match: \"other\"",
        "range: bytes=1-2,5-9",
        "authorization: Basic a",
    ] {
        assert!(rig.try_hit("GET", headers).is_none(), "{headers}");
    }
    assert!(rig.try_hit("GET", "").is_some());
    pause(61_000).await;
    assert!(rig.try_hit("GET", "").is_none());
}
