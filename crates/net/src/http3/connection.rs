//! One HTTP/3 connection: its requests, its two control streams, and its timeouts.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use quinn::{Connection, RecvStream, SendStream, VarInt};
use tokio::time::{Instant, sleep};

use super::frames::{
    CANCEL_PUSH, Code, Error, FrameReader, GOAWAY, MAX_PUSH_ID, RESERVED, SETTINGS,
    frame_of_numbers,
};
use super::request;
use crate::connections::Tracked;
use crate::dormant::dormant;
use crate::multiplexed::max_head_size;
use crate::permit::Permit;
use crate::service::Service;
use crate::streams::{Stream, Streams, Verdict};
use crate::{Endpoints, Http3Handler, Listening, Server};

/// What a connection may have waiting on a node that is short of memory. Here that includes what is
/// on its way, so it allows 2.5 MiB/s at 100 ms.
const SHARE: usize = 256 << 10;

/// The types of one-way streams (RFC 9114 §6.2, RFC 9204 §4.2).
const CONTROL_STREAM: u64 = 0x00;
const PUSH_STREAM: u64 = 0x01;
const QPACK_STREAMS: [u64; 2] = [0x02, 0x03];
const MAX_FIELD_SECTION_SIZE: u64 = 0x06;
/// The highest ID that a request can have.
const LAST_REQUEST: u64 = (1 << 62) - 4;

/// While a request is open, something is sent this often. Otherwise the client, or a NAT on the
/// way, might give up on a slow origin or a quiet event stream.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(10);

struct State {
    streams: Arc<Streams>,
    listening: Listening,
    /// The ID after that of the last request that was accepted.
    next_request: AtomicU64,
    /// Whether the client has been told that no further request is taken.
    is_closed_to_requests: AtomicBool,
    _permit: Permit,
}

impl Tracked for State {
    fn idle_for(&self) -> Option<Duration> {
        self.streams.idle_for()
    }

    fn listening(&self) -> &Listening {
        &self.listening
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.listening.remove(self);
    }
}

pub(super) async fn serve<H: Http3Handler>(
    server: &Server<H>,
    listening: &Listening,
    quic: &Connection,
    ends: Endpoints,
) {
    // The limits count only now, since anyone can begin a handshake in another's name.
    let permit = match server.permit(ends.client.ip()) {
        Ok(permit) => permit,
        Err(refusal) => return quic.close(Code::ExcessiveLoad.into(), refusal.message.as_bytes()),
    };
    server.measure(ends.client.ip(), || Some(quic.min_rtt()));
    let state = Arc::new(State {
        streams: Streams::new(SHARE).into(),
        listening: listening.clone(),
        next_request: 0.into(),
        is_closed_to_requests: false.into(),
        _permit: permit,
    });
    listening.add(&state);
    let service = &server.service;
    let reading = pin!(read_one_way_streams(quic));
    let watching = pin!(watch(service, quic, &state));
    let code = tokio::select! {
        biased;
        code = serve_requests(service, quic, ends, &state) => code,
        code = dormant(reading) => code,
        _ = dormant(watching) => Code::NoError,
    };
    quic.close(code.into(), b"");
}

async fn serve_requests<H: Http3Handler>(
    service: &Service<H>,
    quic: &Connection,
    ends: Endpoints,
    state: &State,
) -> Code {
    let mut requests = FuturesUnordered::new();
    let mut accepting = pin!(quic.accept_bi());
    loop {
        let accepted = tokio::select! {
            biased;
            Some(outcome) = requests.next() => match outcome {
                Ok(()) => continue,
                Err(code) => return code,
            },
            accepted = &mut accepting => accepted,
        };
        accepting.set(quic.accept_bi());
        let Ok((mut sending, mut receiving)) = accepted else {
            return Code::NoError;
        };
        if state.is_closed_to_requests.load(Ordering::Relaxed) {
            let _ = sending.reset(Code::RequestRejected.into());
            let _ = receiving.stop(Code::RequestRejected.into());
            continue;
        }
        let id = VarInt::from(sending.id()).into_inner();
        state.next_request.store(id + 4, Ordering::Relaxed);
        let stream = Stream::begin(&state.streams, state.listening.is_winding_down());
        requests.push(request::serve(service, ends, (sending, receiving), stream));
    }
}

/// Returns when the connection has to end.
async fn read_one_way_streams(quic: &Connection) -> Code {
    let seen = AtomicU64::new(0);
    let mut streams = FuturesUnordered::new();
    loop {
        tokio::select! {
            accepted = quic.accept_uni() => match accepted {
                Ok(stream) => streams.push(read_one_way_stream(stream, &seen)),
                Err(_) => return Code::NoError,
            },
            Some(outcome) = streams.next() => {
                if let Some(code) = outcome {
                    return code;
                }
            }
        }
    }
}

/// Nothing in these streams matters to a server with no push and no dynamic table, so they are only
/// checked. `seen` has a bit for each type of which there may be only one.
async fn read_one_way_stream(stream: RecvStream, seen: &AtomicU64) -> Option<Code> {
    let mut reader = FrameReader::new(stream);
    let kind = reader.number().await.ok()?;
    if kind != CONTROL_STREAM && kind != PUSH_STREAM && !QPACK_STREAMS.contains(&kind) {
        return None;
    }
    let is_second = seen.fetch_or(1 << kind, Ordering::Relaxed) & 1 << kind != 0;
    if is_second || kind == PUSH_STREAM {
        return Some(Code::StreamCreationError);
    }
    if kind != CONTROL_STREAM {
        let _ = reader.skip(u64::MAX).await;
    } else if let Err(Error::Connection(code)) = read_control_stream(&mut reader).await {
        return Some(code);
    }
    Some(Code::ClosedCriticalStream)
}

async fn read_control_stream(reader: &mut FrameReader) -> Result<(), Error> {
    let mut is_first = true;
    while let Some(frame) = reader.next_frame().await? {
        match (frame.kind, std::mem::take(&mut is_first)) {
            (SETTINGS, true) | (GOAWAY | CANCEL_PUSH | MAX_PUSH_ID, false) => {}
            (_, true) => return Err(Error::Connection(Code::MissingSettings)),
            (_, false) => return Err(Error::Connection(Code::FrameUnexpected)),
        }
        reader.skip(frame.length).await?;
    }
    Ok(())
}

/// Writes the server's control stream, and returns when the connection's time is up.
async fn watch<H>(service: &Service<H>, quic: &Connection, state: &State) -> Option<()> {
    let streams = &state.streams;
    let opening = tokio::time::timeout(service.limits.header_timeout, quic.open_uni());
    let mut control = opening.await.ok()?.ok()?;
    let settings = [
        MAX_FIELD_SECTION_SIZE,
        max_head_size(&service.limits) as u64,
    ];
    let start = [
        vec![CONTROL_STREAM as u8],
        frame_of_numbers(SETTINGS, &settings),
    ]
    .concat();
    write(service, &mut control, &start).await?;

    let mut pinged_at = Instant::now();
    let mut frames_sent = 0;
    loop {
        // The windows hold enough for a slow client to take long over it, with no stream moving.
        let sent_now = quic.stats().frame_tx.stream;
        if std::mem::replace(&mut frames_sent, sent_now) + 1 < sent_now {
            streams.note_sending();
        }
        let left = match streams.judge(service) {
            Verdict::Keep(left) => left,
            Verdict::Drop => return None,
            Verdict::Idle => {
                streams.begin_ending();
                continue;
            }
        };
        let is_ending = streams.is_ending();
        if is_ending && !state.is_closed_to_requests.load(Ordering::Relaxed) {
            // The first GOAWAY lets the requests that are on their way arrive (RFC 9114 §5.2).
            write(
                service,
                &mut control,
                &frame_of_numbers(GOAWAY, &[LAST_REQUEST]),
            )
            .await?;
            sleep(2 * quic.rtt() + Duration::from_millis(100)).await;
            state.is_closed_to_requests.store(true, Ordering::Relaxed);
            let first_refused = state.next_request.load(Ordering::Relaxed);
            write(
                service,
                &mut control,
                &frame_of_numbers(GOAWAY, &[first_refused]),
            )
            .await?;
        } else if streams.idle_for().is_none() && pinged_at.elapsed() >= KEEP_ALIVE_INTERVAL {
            write(service, &mut control, &frame_of_numbers(RESERVED, &[])).await?;
            pinged_at = Instant::now();
        }
        tokio::select! {
            () = sleep(left.min(KEEP_ALIVE_INTERVAL)) => {}
            () = streams.changed.notified() => {}
            () = state.listening.until_closed(), if !is_ending => streams.begin_ending(),
        }
    }
}

/// It gives up on a client that leaves no room for the frame.
async fn write<H>(service: &Service<H>, control: &mut SendStream, frame: &[u8]) -> Option<()> {
    let writing = tokio::time::timeout(service.stall_timeout(), control.write_all(frame));
    writing.await.ok()?.ok()
}
