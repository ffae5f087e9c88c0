//! The header that tells a client on HTTPS that it can use HTTP/3.

use std::sync::atomic::{AtomicBool, Ordering};

use http::HeaderValue;

pub(crate) struct AltSvc {
    value: HeaderValue,
    is_announced: AtomicBool,
}

impl AltSvc {
    pub(crate) fn new(port: u16) -> Self {
        // A static value is copied with no count of references for the workers to contend over.
        let text = format!("h3=\":{port}\"; ma=86400").leak();
        Self {
            value: HeaderValue::from_static(text),
            is_announced: false.into(),
        }
    }

    pub(crate) fn announce(&self, is_announced: bool) {
        self.is_announced.store(is_announced, Ordering::Relaxed);
    }

    /// Nothing while the node lacks its UDP port.
    pub(crate) fn get(&self) -> Option<HeaderValue> {
        if self.is_announced.load(Ordering::Relaxed) {
            Some(self.value.clone())
        } else {
            None
        }
    }
}
