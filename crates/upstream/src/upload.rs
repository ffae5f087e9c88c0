//! The body of a client's request, on its way upstream.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::{FutureExt, Stream, stream};
use http::{HeaderMap, header};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame};
use parking_lot::Mutex;
use ringcdn_fetch::{ErrorKind, FetchRequest, Role, UpstreamError};
use ringcdn_net::{Duplex, RequestBody};
use ringcdn_route::{is_grpc, is_replaced_at_entry, remove_all};
use ringcdn_rules::remove_hop_by_hop;
use ringcdn_store::{BLOCK, Buffers, Lease};
use tokio::io::{AsyncWriteExt, WriteHalf};
use tokio::sync::SetOnce;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// How long a body waits for a `100 Continue` that an older server will never send.
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);
/// PHP, Django and others read a chunked body as empty. So one that ends within this size and this
/// time gets a length.
const MAX_GATHERED: usize = 1 << 20;
const GATHER_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) type Writer = WriteHalf<Box<dyn Duplex>>;

/// The body of a request that has yet to be sent.
pub struct Upload(Box<Unsent>);

struct Unsent {
    /// The start of the body, read before anything was sent.
    gathered: Vec<u8>,
    gathered_lease: Option<Lease>,
    is_all_here: bool,
    body: RequestBody,
    progress: Arc<Progress>,
    stall_timeout: Duration,
    /// How many more bytes `max_body_size` allows.
    allowance: u64,
    /// The fields that have followed the body. It is `None` if they are not passed on.
    trailers: Option<HeaderMap>,
    /// It is a gRPC call, each of whose messages has to go on at once.
    is_a_call: bool,
}

/// What the sender of a request can see of its body.
pub(crate) struct Progress {
    /// Whether upstream wants the body. It does not if its final response comes first.
    is_wanted: SetOnce<bool>,
    /// When the body last moved. It is `None` while the upload waits for the client.
    last_moved: Mutex<Option<Instant>>,
    /// A failure is the client's doing.
    outcome: SetOnce<Result<(), UpstreamError>>,
}

impl Upload {
    /// The client may pause for up to `idle_timeout`.
    pub fn new(request: &FetchRequest, body: RequestBody, idle_timeout: Duration) -> Self {
        let expects_continue = request
            .headers
            .get(header::EXPECT)
            .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
        let progress = Arc::new(Progress {
            is_wanted: if expects_continue {
                SetOnce::new()
            } else {
                SetOnce::new_with(Some(true))
            },
            last_moved: Mutex::new(Some(Instant::now())),
            outcome: SetOnce::new(),
        });
        let is_a_call = is_grpc(&request.headers);
        let stall_timeout = match request.role() {
            // The messages of a call may be far apart, and it has a deadline of its own.
            _ if is_a_call => Duration::MAX,
            // The entry node times out first, since only it can tell the client.
            Role::Entry => idle_timeout,
            _ => 2 * idle_timeout,
        };
        Self(Box::new(Unsent {
            gathered: Vec::new(),
            gathered_lease: None,
            is_all_here: false,
            body,
            progress,
            stall_timeout,
            allowance: request.rule.max_body_size.unwrap_or(u64::MAX),
            trailers: request.takes_trailers.then(HeaderMap::new),
            is_a_call,
        }))
    }

    /// Reads ahead in a body of unknown length, to see whether it is short.
    pub async fn find_length(&mut self, buffers: &Arc<Buffers>) -> Result<(), UpstreamError> {
        if self.length().is_some() || self.0.is_a_call {
            return Ok(());
        }
        let deadline = Instant::now() + GATHER_TIMEOUT;
        let mut gathered = Vec::new();
        let mut lease = buffers.lease(0);
        let mut has_room = true;
        while has_room {
            let Ok(next) = timeout_at(deadline, self.next()).await else {
                break;
            };
            let Some(bytes) = next? else {
                self.0.is_all_here = true;
                let _ = self.0.progress.is_wanted.set(true);
                break;
            };
            gathered.extend_from_slice(&bytes);
            // A form is let through however short memory is.
            let size = gathered.len() as u64;
            has_room = gathered.len() <= MAX_GATHERED && (lease.try_set(size) || size <= BLOCK);
        }
        *self.0.progress.last_moved.lock() = Some(Instant::now());
        self.0.gathered = gathered;
        self.0.gathered_lease = Some(lease);
        Ok(())
    }

    /// Whether the client has sent all of it already, so that it waits for no `100 Continue`.
    pub(crate) fn is_all_here(&self) -> bool {
        self.0.is_all_here
    }

    pub(crate) fn length(&self) -> Option<u64> {
        match self.0.gathered.len() as u64 {
            _ if self.0.trailers.as_ref().is_some_and(|it| !it.is_empty()) => None,
            length if self.0.is_all_here => Some(length),
            0 => self.0.body.size_hint().exact(),
            _ => None,
        }
    }

    pub(crate) fn progress(&self) -> Arc<Progress> {
        Arc::clone(&self.0.progress)
    }

    /// It gets a task, so that it goes on whether or not the response is being read.
    pub(crate) fn start(self, writer: Writer) -> Uploading {
        Uploading {
            progress: self.progress(),
            task: tokio::spawn(self.send(writer)),
        }
    }

    /// Gives `writer` back if all has been sent. A server that stops reading may still answer, so
    /// that is no error.
    async fn send(mut self, mut writer: Writer) -> Option<Writer> {
        let progress = self.progress();
        let is_chunked = self.length().is_none();
        // hyper sends the client `100 Continue` when the body is first read. Not reading until
        // upstream has sent one lets the origin refuse an upload before it starts.
        if timeout(CONTINUE_TIMEOUT, progress.is_wanted.wait()).await == Ok(&false) {
            std::future::pending::<()>().await;
        }
        loop {
            let bytes = match self.next().await {
                Ok(Some(bytes)) => bytes,
                Ok(None) => break,
                Err(error) => {
                    let _ = progress.outcome.set(Err(error));
                    return None;
                }
            };
            let (size, end) = if is_chunked {
                (format!("{:x}\r\n", bytes.len()), "\r\n")
            } else {
                (String::new(), "")
            };
            writer
                .write_all_buf(&mut Buf::chain(size.as_bytes(), bytes).chain(end.as_bytes()))
                .await
                .ok()?;
            writer.flush().await.ok()?;
        }
        if is_chunked {
            let mut end = b"0\r\n".to_vec();
            for (name, value) in self.0.trailers.iter().flatten() {
                end.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
            }
            end.extend(b"\r\n");
            writer.write_all(&end).await.ok()?;
            writer.flush().await.ok()?;
        }
        let _ = progress.outcome.set(Ok(()));
        Some(writer)
    }

    /// Its frames, for HTTP/2. A failure is also left for [`Progress::failure`].
    pub(crate) fn into_frames(self) -> impl Stream<Item = Result<Frame<Bytes>, UpstreamError>> {
        stream::try_unfold(self, |mut upload| async move {
            let frame = match upload.next().await {
                Ok(Some(bytes)) => Some(Frame::data(bytes)),
                Ok(None) => {
                    let trailers = upload.0.trailers.take();
                    trailers.filter(|it| !it.is_empty()).map(Frame::trailers)
                }
                Err(error) => {
                    let _ = upload.0.progress.outcome.set(Err(error.clone()));
                    return Err(error);
                }
            };
            Ok(frame.map(|frame| (frame, upload)))
        })
    }

    /// At least one byte.
    async fn next(&mut self) -> Result<Option<Bytes>, UpstreamError> {
        let Unsent {
            gathered,
            gathered_lease,
            is_all_here,
            body,
            progress,
            stall_timeout,
            allowance,
            trailers,
            ..
        } = &mut *self.0;
        if !gathered.is_empty() {
            return Ok(Some(std::mem::take(gathered).into()));
        }
        *gathered_lease = None;
        while !*is_all_here && !body.is_end_stream() {
            *progress.last_moved.lock() = None;
            let frame = timeout(*stall_timeout, body.frame())
                .await
                .map_err(|_| ErrorKind::UploadStalled)?;
            *progress.last_moved.lock() = Some(Instant::now());
            let frame = frame
                .transpose()
                .map_err(|cause| UpstreamError::caused_by(ErrorKind::UploadBroken, cause))?;
            match frame.map(|frame| frame.into_data()) {
                Some(Ok(bytes)) if bytes.is_empty() => {}
                Some(Ok(bytes)) => {
                    let left = allowance.checked_sub(bytes.len() as u64);
                    *allowance = left.ok_or(ErrorKind::UploadTooLarge)?;
                    return Ok(Some(bytes));
                }
                Some(Err(frame)) => {
                    if let (Some(trailers), Ok(fields)) = (&mut *trailers, frame.into_trailers()) {
                        *trailers = without_what_belongs_in_a_head(fields);
                    }
                }
                None => break,
            }
        }
        Ok(None)
    }
}

/// Some servers merge trailers into the head, where these would undo what the entry node has seen.
fn without_what_belongs_in_a_head(mut trailers: HeaderMap) -> HeaderMap {
    remove_hop_by_hop(&mut trailers);
    remove_all(&mut trailers, |name| {
        let is_of_the_head = [
            header::AUTHORIZATION,
            header::CONTENT_LENGTH,
            header::COOKIE,
        ];
        is_replaced_at_entry(name) || is_of_the_head.contains(name)
    });
    trailers
}

/// An upload that has started. Dropping this ends it.
pub(crate) struct Uploading {
    progress: Arc<Progress>,
    task: JoinHandle<Option<Writer>>,
}

impl Uploading {
    pub(crate) fn go_on(&self) {
        let _ = self.progress.is_wanted.set(true);
    }

    pub(crate) fn answered(&self) {
        let _ = self.progress.is_wanted.set(false);
    }

    pub(crate) async fn until_failed(&self) -> UpstreamError {
        match self.progress.outcome.wait().await {
            Err(error) => error.clone(),
            Ok(()) => std::future::pending().await,
        }
    }

    pub(crate) fn finish(mut self) -> Option<Writer> {
        (&mut self.task).now_or_never()?.ok()?
    }
}

impl Drop for Uploading {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Progress {
    /// What the client has done wrong, if its body has failed.
    pub(crate) fn failure(&self) -> Option<UpstreamError> {
        self.outcome.get()?.clone().err()
    }

    /// Returns after `limit`, not counting the time in which `upload` moves or waits for its
    /// client.
    pub(crate) async fn silence(upload: Option<&Self>, limit: Duration) {
        let mut left = limit;
        while !left.is_zero() {
            sleep(left).await;
            left = upload.map_or(Duration::ZERO, |upload| {
                upload
                    .last_moved
                    .lock()
                    .map_or(limit, |at| limit.saturating_sub(at.elapsed()))
            });
        }
    }
}
