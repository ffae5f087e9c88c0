//! Where the figures and the lines of all requests go.

use ringcdn_net::Hottest;

use super::access_log::AccessLog;
use super::counters::Counters;
use super::tail::Tail;

pub(crate) struct Observer {
    pub(crate) counters: Counters,
    pub(crate) hottest: Hottest<String>,
    pub(crate) access_log: AccessLog,
    pub(crate) tail: Tail,
}

impl Observer {
    pub(crate) fn new(workers: usize) -> Self {
        Self {
            counters: Counters::new(workers),
            hottest: Hottest::default(),
            access_log: AccessLog::default(),
            tail: Tail::default(),
        }
    }
}
