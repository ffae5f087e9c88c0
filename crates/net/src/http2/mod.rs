//! One HTTP/2 connection: hyper, with the timeouts and the limit on resets that it leaves to its
//! user.

mod at_once;
mod batch;

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, ready};

use http::{Method, Request};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use crate::dormant::dormant;
use crate::multiplexed::{MAX_STREAMS, max_head_size, prepare, without_forbidden_body};
use crate::outgoing::{Follower, Outgoing};
use crate::service::Service;
use crate::socket::{Tracker, Wire};
use crate::streams::{Stream, Streams, Verdict};
use crate::unsent::CHUNK;
use crate::{Endpoints, Handler, Reply};
use at_once::AtOnce;
use batch::Batch;

pub(crate) async fn serve<H: Handler>(
    server: &Service<H>,
    wire: Wire,
    ends: Endpoints,
    tracker: Arc<Tracker>,
) {
    let limits = &server.limits;
    let streams = tracker.streams.get_or_init(|| Streams::new(CHUNK).into());
    let service = service_fn(|mut request: Request<Incoming>| {
        let is_head = request.method() == Method::HEAD;
        let mut reply = match prepare(&mut request, limits) {
            Ok(()) => server.handler.handle(request, ends),
            Err(refusal) => Reply::Now(server.handler.refuse(refusal)),
        };
        let mut stream = Some(Stream::begin(streams, tracker.listening.is_winding_down()));
        std::future::poll_fn(move |cx| {
            let answer = reply.poll(cx);
            if let Some(stream) = &mut stream {
                stream.note_waiting(answer.is_pending());
                stream.is_answered = answer.is_ready();
            }
            let response = without_forbidden_body(ready!(answer), is_head);
            if let Some(stream) = &mut stream {
                stream.body_length = response.body().length();
            }
            Poll::Ready(Ok::<_, Infallible>(Outgoing::wrap(response, stream.take())))
        })
    });
    let (executor, waker) = AtOnce::for_this_task().await;
    let mut builder = Builder::new(executor);
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_send_buf_size(CHUNK);
    builder.max_header_list_size(max_head_size(limits) as u32);
    let batch = Batch::new(wire);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(batch.clone()), service));
    let mut has_ended = false;
    let mut traffic = 0;
    loop {
        // After GOAWAY, a client that still takes buffered frames shows that only on the socket.
        if std::mem::replace(&mut traffic, batch.traffic()) != traffic {
            streams.note_traffic();
        }
        let left = match streams.judge(server) {
            Verdict::Keep(left) => left,
            Verdict::Drop => return,
            Verdict::Idle => {
                streams.begin_ending();
                continue;
            }
        };
        let is_ending = streams.is_ending();
        if is_ending && !has_ended {
            connection.as_mut().graceful_shutdown();
        }
        let due = pin!(timeout(left, async {
            tokio::select! {
                () = streams.changed.notified() => {}
                () = tracker.listening.until_closed(), if !is_ending => streams.begin_ending(),
            }
        }));
        tokio::select! {
            biased;
            () = batch.drive(&mut connection, &waker), if !has_ended => {
                if !is_ending {
                    return;
                }
                has_ended = true;
            }
            // Its next frame would meet a closed socket, and the reset would destroy what it has
            // yet to read.
            () = batch.until_closed_by_client(), if has_ended => return,
            _ = dormant(due) => {}
        }
    }
}
