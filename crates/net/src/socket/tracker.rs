//! Follows a connection through its requests, to time it out, refuse it and close it properly.

use std::io::{self, IoSlice};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, StatusCode, Version, header};
use hyper::body::{Body as _, Incoming};
use parking_lot::Mutex;
use ringcdn_config::Limits;
use tokio::net::TcpStream;
use tokio::sync::Notify;

use super::Wire;
use super::input::Input;
use super::zero_copy::Files;
use crate::connections::Tracked;
use crate::permit::Permit;
use crate::streams::Streams;
use crate::{FileSpan, Listening, LocalReply};
use ringcdn_platform::clock::monotonic as now;

/// A client that closes its sending side this soon after a request still wants the response, as
/// `nc` does. One that closes later has gone away.
const HALF_CLOSE_WITHIN: Duration = Duration::from_millis(250);
/// How long such a client then waits for a response to its credentials. It may as well have left a
/// long poll.
const HALF_CLOSED_POLL: Duration = Duration::from_secs(2);
/// What the method, the version and the line end may add to a URL.
const REQUEST_LINE_EXTRA: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Idle,
    /// Part of a request's head has come.
    Head,
    PendingResponse,
    /// The whole response is with hyper, and not yet with the kernel.
    Flushing,
    Tunnel,
}

/// What is left to do with a connection once hyper has finished with it.
pub(crate) enum Ending {
    Close,
    /// Between two requests, which TLS is told with a last message.
    Quit,
    Linger,
    Reset,
    Refuse(LocalReply),
    /// hyper has refused a URL, and is to start again with these bytes in which it is escaped.
    Reread(Vec<u8>),
}

pub(crate) struct Tracker {
    /// Apart from a rare census, only the connection's own task takes this lock.
    pub(super) state: Mutex<State>,
    limits: Limits,
    /// The connection's time has been cut short.
    hurry: Notify,
    is_for_clients: bool,
    pub(crate) listening: Listening,
    /// On HTTP/2, these take the place of `state`.
    pub(crate) streams: OnceLock<Arc<Streams>>,
    _permit: Permit,
}

impl Tracked for Tracker {
    fn idle_for(&self) -> Option<Duration> {
        Tracker::idle_for(self)
    }

    fn listening(&self) -> &Listening {
        &self.listening
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.listening.remove(self);
    }
}

pub(super) struct State {
    phase: Phase,
    since: Duration,
    input: Input,
    /// hyper could not parse the request.
    is_malformed: bool,
    refusal: Option<LocalReply>,
    may_have_unread_input: bool,
    is_http_10: bool,
    /// The request has credentials, and its response has not begun.
    may_be_a_poll: bool,
    /// hyper has been given a response, and has not yet written its head.
    pub(super) has_new_head: bool,
    /// Set while the end of the input is kept from hyper, which would abandon the response.
    half_closed: Option<Waker>,
    pub(super) files: Files,
    pub(super) returned: Option<Wire>,
}

impl State {
    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        self.since = now();
        if let Some(reader) = self.half_closed.take() {
            reader.wake();
        }
    }

    fn refuse(&mut self, refusal: LocalReply) -> io::Error {
        self.refusal = Some(refusal);
        io::ErrorKind::InvalidData.into()
    }
}

impl Tracker {
    pub(crate) fn new(
        limits: Limits,
        is_for_clients: bool,
        permit: Permit,
        listening: Listening,
    ) -> Arc<Self> {
        let state = State {
            // A client that connects and says nothing has only as long as one that is slow to ask.
            phase: if is_for_clients {
                Phase::Head
            } else {
                Phase::Idle
            },
            since: now(),
            input: Input::default(),
            is_malformed: false,
            refusal: None,
            may_have_unread_input: false,
            is_http_10: false,
            may_be_a_poll: false,
            has_new_head: false,
            half_closed: None,
            files: Files::default(),
            returned: None,
        };
        let tracker = Arc::new(Self {
            state: Mutex::new(state),
            limits,
            hurry: Notify::new(),
            is_for_clients,
            listening,
            streams: OnceLock::new(),
            _permit: permit,
        });
        tracker.listening.add(&tracker);
        tracker
    }

    /// How long the connection has been idle, or `None` while a request or its response is on its
    /// way.
    pub(crate) fn idle_for(&self) -> Option<Duration> {
        if let Some(streams) = self.streams.get() {
            let awaits_client = self.listening.is_closed() && streams.may_be_unread();
            return if awaits_client {
                None
            } else {
                streams.idle_for()
            };
        }
        let state = self.state.lock();
        if matches!(state.phase, Phase::Idle | Phase::Head) {
            Some(now().saturating_sub(state.since))
        } else {
            None
        }
    }

    pub(super) fn received(&self, bytes: &[u8], cx: &Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state.lock();
        let is_half_close = |state: &State| {
            let is_early = state.phase == Phase::Flushing
                || state.half_closed.is_some()
                || now() - state.since < HALF_CLOSE_WITHIN;
            self.is_for_clients && is_early
        };
        match state.phase {
            Phase::PendingResponse | Phase::Flushing
                if bytes.is_empty() && is_half_close(&state) =>
            {
                state.half_closed = Some(cx.waker().clone());
                if state.may_be_a_poll {
                    self.hurry.notify_one();
                }
                return Poll::Pending;
            }
            Phase::Idle | Phase::Head if !bytes.is_empty() => {
                if state.phase == Phase::Idle {
                    state.enter(Phase::Head);
                }
                let line_limit = self.limits.url_size + REQUEST_LINE_EXTRA;
                let was_within = state.input.head().len() <= line_limit;
                state.input.push(bytes, true);
                let start = state.input.head().get(..=line_limit);
                if was_within && start.is_some_and(|start| !start.contains(&b'\n')) {
                    return Poll::Ready(Err(
                        state.refuse(LocalReply::url_too_long(self.limits.url_size))
                    ));
                }
            }
            Phase::Tunnel => {}
            _ => state.input.push(bytes, false),
        }
        Poll::Ready(Ok(()))
    }

    /// Notes that hyper has parsed a request, and checks it against the limits.
    pub(crate) fn begin(&self, request: &Request<Incoming>) -> Result<(), LocalReply> {
        let mut state = self.state.lock();
        let verdict = self.check(request, state.input.head());
        state.input.end_head(request.body().size_hint().exact());
        state.may_be_a_poll = [header::AUTHORIZATION, header::COOKIE]
            .iter()
            .any(|name| request.headers().contains_key(name));
        state.may_have_unread_input = verdict.is_err() || !request.body().is_end_stream();
        state.is_http_10 = request.version() == Version::HTTP_10;
        state.enter(Phase::PendingResponse);
        verdict
    }

    fn check(&self, request: &Request<Incoming>, head: &[u8]) -> Result<(), LocalReply> {
        LocalReply::unless_within(request, &self.limits)?;
        if request.body().is_end_stream() {
            return Ok(());
        }
        // hyper drops a Content-Length that stands beside Transfer-Encoding, so it is looked for in
        // the raw head. After a chunked request it may not be there; hyper then goes by the coding
        // and closes afterwards.
        let lines = head
            .trim_ascii_start()
            .split(|byte| *byte == b'\n')
            .take_while(|line| !line.trim_ascii().is_empty());
        let mut names = lines.filter_map(|line| line.split(|byte| *byte == b':').next());
        match request
            .headers()
            .get_all(header::TRANSFER_ENCODING)
            .iter()
            .collect::<Vec<_>>()[..]
        {
            [] => Ok(()),
            _ if names.any(|name| name.eq_ignore_ascii_case(b"content-length")) => Err(
                LocalReply::malformed("The request has both Content-Length and Transfer-Encoding."),
            ),
            [coding] if coding.as_bytes().eq_ignore_ascii_case(b"chunked") => Ok(()),
            _ => Err(LocalReply::malformed(
                "The only transfer coding that a request may have is chunked.",
            )),
        }
    }

    /// Notes a write. When hyper cannot parse a request it sends a bare 400, 414 or 431 by itself;
    /// that one is stopped here, so that a page which names the cause can take its place.
    pub(super) fn sending(&self, state: &mut State, bufs: &[IoSlice<'_>]) -> io::Result<()> {
        if state.half_closed.is_some() {
            state.since = now();
        }
        if state.phase != Phase::Head {
            return Ok(());
        }
        match bufs
            .first()
            .and_then(|line| line.strip_prefix(b"HTTP/1.")?.get(2..5))
        {
            Some(b"400") => {
                state.is_malformed = true;
                Err(state.refuse(LocalReply::malformed(
                    "The request is not valid HTTP/1.1, or its length is unclear.",
                )))
            }
            Some(b"414") => Err(state.refuse(LocalReply::url_too_long(self.limits.url_size))),
            Some(b"431") => {
                Err(state.refuse(LocalReply::headers_too_large(self.limits.header_size)))
            }
            _ => Ok(()),
        }
    }

    /// Queues a file piece, and gives the buffer that hyper is to carry in its place.
    pub(crate) fn stand_in_for(&self, span: FileSpan) -> Bytes {
        self.state.lock().files.push(span)
    }

    /// The body has nothing more for now.
    pub(crate) fn paused(&self) {
        self.state.lock().files.expect_no_more();
    }

    /// hyper is about to get a response.
    pub(crate) fn responding(&self) {
        let mut state = self.state.lock();
        // Peers read names in any case.
        state.has_new_head = self.is_for_clients;
        state.may_be_a_poll = false;
    }

    pub(crate) fn answered(&self) {
        let mut state = self.state.lock();
        state.phase = Phase::Flushing;
        state.files.expect_no_more();
    }

    pub(crate) fn upgraded(&self) {
        self.state.lock().enter(Phase::Tunnel);
    }

    pub(super) fn flushed(&self, stream: &TcpStream) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.phase == Phase::Flushing {
            let next = if state.input.has_more() {
                Phase::Head
            } else {
                Phase::Idle
            };
            state.enter(next);
        }
        state.files.set_cork(stream)
    }

    /// Returns once the client has taken too long.
    pub(crate) async fn until_timeout(&self) {
        let Limits {
            header_timeout,
            idle_timeout,
            ..
        } = self.limits;
        // No phase that begins during a sleep this long can time out before the sleep ends.
        let longest_sleep = header_timeout.min(idle_timeout);
        loop {
            let left = {
                let mut state = self.state.lock();
                let allowed = match state.phase {
                    Phase::Idle => idle_timeout,
                    Phase::Head => header_timeout,
                    Phase::PendingResponse
                        if state.half_closed.is_some() && state.may_be_a_poll =>
                    {
                        HALF_CLOSED_POLL
                    }
                    Phase::PendingResponse if state.half_closed.is_some() => idle_timeout,
                    Phase::PendingResponse | Phase::Flushing | Phase::Tunnel => Duration::MAX,
                };
                let left = allowed.saturating_sub(now() - state.since);
                if left.is_zero() {
                    // A browser that connected ahead of need would take a 408 for the response to
                    // its request.
                    if state.phase == Phase::Head && !state.input.head().is_empty() {
                        let message = "The request's headers did not arrive in time.";
                        state.refuse(LocalReply::new(
                            StatusCode::REQUEST_TIMEOUT,
                            "header-timeout",
                            message,
                        ));
                    }
                    return;
                }
                left
            };
            let _ = tokio::time::timeout(left.min(longest_sleep), self.hurry.notified()).await;
        }
    }

    /// Takes the stream back. There is none after an upgrade.
    pub(crate) fn end(&self, failed: bool) -> Option<(Wire, Ending)> {
        let mut state = self.state.lock();
        let escaped = if std::mem::take(&mut state.is_malformed) {
            state.input.take_escaped()
        } else {
            None
        };
        let ending = match state.refusal.take() {
            Some(refusal) => escaped.map_or(Ending::Refuse(refusal), Ending::Reread),
            // To an HTTP/1.0 client an orderly close is the end of the body, so a cut needs a
            // reset.
            None if failed && state.is_http_10 && state.phase == Phase::Flushing => Ending::Reset,
            None if state.may_have_unread_input => Ending::Linger,
            None if matches!(state.phase, Phase::Idle | Phase::Head) => Ending::Quit,
            None => Ending::Close,
        };
        Some((state.returned.take()?, ending))
    }
}
