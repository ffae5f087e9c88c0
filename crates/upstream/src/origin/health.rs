//! Decides whether an origin is up, from what requests and probes have shown. It does no I/O.

use std::time::{Duration, Instant};

use http::StatusCode;

/// How long an origin that has failed is left alone, before one request may try it.
const REST_TIME: Duration = Duration::from_secs(3);
/// How long that request has to itself.
const TRIAL_TIME: Duration = Duration::from_secs(10);
/// This many responses in a row with 502, 503 or 504 count as a failure.
const MAX_GATEWAY_ERRORS: u32 = 3;
/// This many probes in a row take an origin out, or bring it back.
const PROBES_TO_CHANGE: u32 = 2;
/// The share of its requests that a returning origin begins with.
const FIRST_SHARE: f64 = 0.1;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Health {
    state: State,
    gateway_errors: u32,
    failed_probes: u32,
    passed_probes: u32,
}

#[derive(Clone, Copy, Debug, Default)]
enum State {
    #[default]
    Up,
    Down {
        trial_at: Instant,
        /// Until `trial_at`, only probes can bring it back. It may well answer requests while it
        /// asks to be drained.
        is_held_by_probes: bool,
    },
    Returned(Instant),
}

/// What an origin may be given now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Standing {
    Up,
    /// It is back, and takes this fraction of its requests.
    Returning(f64),
    /// It is down, and the next request is to find out whether it still is.
    DueForTrial,
    /// It is asked only after all others.
    Down,
}

impl Health {
    pub(super) fn standing(&self, now: Instant, slow_start: Duration) -> Standing {
        match self.state {
            State::Down { trial_at, .. } if now >= trial_at => Standing::DueForTrial,
            State::Down { .. } => Standing::Down,
            State::Returned(at) if now - at < slow_start => {
                Standing::Returning((now - at).div_duration_f64(slow_start).max(FIRST_SHARE))
            }
            State::Returned(_) | State::Up => Standing::Up,
        }
    }

    pub(super) fn is_down(&self) -> bool {
        matches!(self.state, State::Down { .. })
    }

    /// Keeps other requests from trying it too.
    pub(super) fn begin_trial(&mut self, now: Instant) {
        if self.is_down() {
            self.state = State::Down {
                trial_at: now + TRIAL_TIME,
                is_held_by_probes: false,
            };
        }
    }

    pub(super) fn note_response(&mut self, status: StatusCode, now: Instant) {
        if matches!(status.as_u16(), 502..=504) {
            self.gateway_errors = self.gateway_errors.saturating_add(1);
            if self.gateway_errors >= MAX_GATEWAY_ERRORS || self.is_down() {
                self.note_failure(now);
            }
            return;
        }
        self.gateway_errors = 0;
        if self.is_down() && !self.is_held(now) {
            self.state = State::Returned(now);
        }
    }

    /// For a request that got no response.
    pub(super) fn note_failure(&mut self, now: Instant) {
        self.passed_probes = 0;
        if !self.is_held(now) {
            self.state = State::Down {
                trial_at: now + REST_TIME,
                is_held_by_probes: false,
            };
        }
    }

    /// The next probe will have ended within `next_within`, unless this node stops probing.
    pub(super) fn note_failed_probe(&mut self, now: Instant, next_within: Duration) {
        self.passed_probes = 0;
        self.failed_probes = self.failed_probes.saturating_add(1);
        if self.failed_probes >= PROBES_TO_CHANGE || self.is_down() {
            self.state = State::Down {
                trial_at: now + next_within * PROBES_TO_CHANGE + REST_TIME,
                is_held_by_probes: true,
            };
        }
    }

    pub(super) fn note_passed_probe(&mut self, now: Instant) {
        self.failed_probes = 0;
        self.passed_probes = self.passed_probes.saturating_add(1);
        if self.is_down() && self.passed_probes >= PROBES_TO_CHANGE {
            self.gateway_errors = 0;
            self.state = State::Returned(now);
        }
    }

    fn is_held(&self, now: Instant) -> bool {
        matches!(self.state, State::Down { trial_at, is_held_by_probes: true } if now < trial_at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOW_START: Duration = Duration::from_secs(10);
    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn an_origin_that_failed_gets_one_trial_and_then_returns_gently() {
        let mut health = Health::default();
        let start = Instant::now();
        health.note_failure(start);
        assert_eq!(health.standing(start + SECOND, SLOW_START), Standing::Down);

        let rested = start + REST_TIME;
        assert_eq!(health.standing(rested, SLOW_START), Standing::DueForTrial);
        health.begin_trial(rested);
        assert_eq!(health.standing(rested, SLOW_START), Standing::Down);

        health.note_response(StatusCode::NOT_FOUND, rested);
        let standings = [0, 5, 10].map(|it| health.standing(rested + it * SECOND, SLOW_START));
        let expected = [
            Standing::Returning(0.1),
            Standing::Returning(0.5),
            Standing::Up,
        ];
        assert_eq!(standings, expected);
        assert_eq!(health.standing(rested, Duration::ZERO), Standing::Up);
    }

    #[test]
    fn only_a_run_of_gateway_errors_takes_an_origin_out() {
        let mut health = Health::default();
        let now = Instant::now();
        for status in [503, 502, 200, 503, 504, 500, 500, 500, 503, 503] {
            health.note_response(StatusCode::from_u16(status).unwrap(), now);
            assert!(!health.is_down());
        }
        health.note_response(StatusCode::BAD_GATEWAY, now);
        assert!(health.is_down());
    }

    #[test]
    fn what_probes_took_out_only_probes_bring_back_while_they_go_on() {
        let mut health = Health::default();
        let now = Instant::now();
        health.note_failed_probe(now, SECOND);
        assert!(!health.is_down());
        health.note_failed_probe(now, SECOND);
        health.note_response(StatusCode::OK, now);
        health.note_passed_probe(now);
        assert_eq!(
            health.standing(now + 4 * SECOND, SLOW_START),
            Standing::Down
        );
        assert_eq!(
            health.standing(now + 5 * SECOND, SLOW_START),
            Standing::DueForTrial
        );
        health.note_passed_probe(now);
        assert!(!health.is_down());
    }
}
