//! What the scripted origin answers.

use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode};

use super::{Seen, noise};

#[derive(Clone)]
pub(super) enum Content {
    Bytes(Bytes),
    Noise { seed: u64, length: u64 },
}

impl Content {
    pub(super) fn length(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Noise { length, .. } => *length,
        }
    }

    pub(super) fn read(&self, range: Range<u64>) -> Bytes {
        match self {
            Self::Bytes(bytes) => bytes.slice(range.start as usize..range.end as usize),
            Self::Noise { seed, .. } => noise(*seed, range),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Reply {
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) content: Content,
    takes_ranges: bool,
    pub(super) is_held: bool,
    pub(super) is_chunked: bool,
    pub(super) hangs_up: bool,
    pub(super) pause_at: Option<u64>,
    pub(super) cut_at: Option<u64>,
}

impl Reply {
    pub(crate) fn status(status: u16, text: &str) -> Self {
        Self {
            status: StatusCode::from_u16(status).unwrap(),
            headers: HeaderMap::new(),
            content: Content::Bytes(text.to_owned().into()),
            takes_ranges: false,
            is_held: false,
            is_chunked: false,
            hangs_up: false,
            pause_at: None,
            cut_at: None,
        }
    }

    pub(crate) fn ok(text: &str) -> Self {
        Self::status(200, text)
    }

    /// `length` bytes of [`noise`], with no validator.
    pub(crate) fn noise(seed: u64, length: u64) -> Self {
        Self {
            content: Content::Noise { seed, length },
            ..Self::ok("")
        }
    }

    /// The same as a file server gives it: fresh, with a strong validator and ranges.
    pub(crate) fn file(seed: u64, length: u64) -> Self {
        Self::noise(seed, length)
            .fresh()
            .etag(&format!("\"{seed}\""))
            .taking_ranges()
    }

    /// A file from a server that states no lifetime, so that one is guessed from its age.
    pub(crate) fn old_file(seed: u64, length: u64) -> Self {
        Self::file(seed, length)
            .without("cache-control")
            .modified_long_ago()
    }

    pub(crate) fn with_status(self, status: u16) -> Self {
        Self {
            status: StatusCode::from_u16(status).unwrap(),
            ..self
        }
    }

    pub(crate) fn modified_long_ago(self) -> Self {
        self.header("last-modified", "Tue, 14 Nov 2023 22:13:20 GMT")
    }

    pub(crate) fn taking_ranges(self) -> Self {
        Self {
            takes_ranges: true,
            ..self.header("accept-ranges", "bytes")
        }
    }

    /// Closes the connection instead of answering.
    pub(crate) fn redirect(location: &str) -> Self {
        Self::status(302, "").header("location", location)
    }

    pub(crate) fn hang_up() -> Self {
        Self {
            hangs_up: true,
            ..Self::ok("")
        }
    }

    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.headers
            .insert(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        self
    }

    pub(crate) fn without(mut self, name: &str) -> Self {
        self.headers.remove(name);
        self
    }

    pub(crate) fn cache_control(self, directives: &str) -> Self {
        self.header("cache-control", directives)
    }

    pub(crate) fn etag(self, etag: &str) -> Self {
        self.header("etag", etag)
    }

    pub(crate) fn fresh(self) -> Self {
        self.cache_control("max-age=600")
    }

    /// Arrives just past its lifetime, so that no test has to wait for that.
    pub(crate) fn expired(self) -> Self {
        self.fresh().header("age", "601")
    }

    pub(crate) fn ignoring_ranges(self) -> Self {
        Self {
            takes_ranges: false,
            ..self
        }
    }

    /// Not sent until [`super::Origin::release`].
    pub(crate) fn held(self) -> Self {
        Self {
            is_held: true,
            ..self
        }
    }

    /// Stops before this byte of the object until [`super::Origin::release`].
    pub(crate) fn pausing_at(self, offset: u64) -> Self {
        Self {
            pause_at: Some(offset),
            ..self
        }
    }

    /// Breaks the connection before this byte of the object.
    pub(crate) fn cut_at(self, offset: u64) -> Self {
        Self {
            cut_at: Some(offset),
            ..self
        }
    }

    pub(crate) fn chunked(self) -> Self {
        Self {
            is_chunked: true,
            ..self
        }
    }

    /// Applies the request's condition and range, and gives the bytes to send.
    pub(super) fn fit_to(&mut self, request: &Seen) -> Range<u64> {
        let length = self.content.length();
        let etag = self
            .headers
            .get("etag")
            .map(|etag| etag.to_str().unwrap().to_owned());
        if self.status == 200
            && request
                .header("if-match")
                .is_some_and(|tag| Some(tag) != etag.as_deref())
        {
            self.status = StatusCode::PRECONDITION_FAILED;
            return 0..0;
        }
        let modified = self
            .headers
            .get("last-modified")
            .map(|date| date.to_str().unwrap());
        let is_unchanged = match request.header("if-none-match") {
            Some(tag) => Some(tag) == etag.as_deref(),
            None => modified.is_some() && request.header("if-modified-since") == modified,
        };
        if self.status == 200 && is_unchanged {
            self.status = StatusCode::NOT_MODIFIED;
            return 0..0;
        }
        let applies = self.takes_ranges
            && self.status == 200
            && request
                .header("if-range")
                .is_none_or(|tag| Some(tag) == etag.as_deref() && !tag.starts_with("W/"));
        let range = request
            .header("range")
            .filter(|range| applies && !range.contains(','));
        let Some((first, last)) =
            range.and_then(|range| range.strip_prefix("bytes=")?.split_once('-'))
        else {
            return 0..length;
        };
        let part = match (first.parse::<u64>(), last.parse::<u64>()) {
            (Ok(first), Ok(last)) => first..length.min(last + 1),
            (Ok(first), _) => first..length,
            (_, count) => length.saturating_sub(count.unwrap())..length,
        };
        let (status, spelling) = if part.is_empty() {
            (416, "*".into())
        } else {
            (206, format!("{}-{}", part.start, part.end - 1))
        };
        self.status = StatusCode::from_u16(status).unwrap();
        self.headers.insert(
            "content-range",
            format!("bytes {spelling}/{length}").parse().unwrap(),
        );
        if part.is_empty() { 0..0 } else { part }
    }
}
