//! The connection to one other cache node, over which sync messages go until both have the same
//! purges.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderName, Request};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use ringcdn_cluster::{Member, State};
use ringcdn_net::{PeerError, connect_peer};
use serde::de::DeserializeOwned;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::message::{self, Call, Reply, Report};
use super::turns::Turns;
use super::{Purges, Write};
use crate::confirm::{PeerState, Receipt, Relay, SyncError};
use crate::log::{SyncMessage, VersionVector};
use crate::outcome::Findings;

const SYNC_MESSAGE: HeaderName = HeaderName::from_static("ringcdn-letter");
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_MESSAGE_LENGTH: usize = 16 << 20;
/// A node that has just written is running, whatever the membership still says.
const ALIVE_FOR: Duration = Duration::from_secs(1);
/// Of URLs that wait for one peer. Writes to what was not stored get half of it.
const OUTBOX_BYTES: usize = 256 << 10;

/// Whether a request on the peer port is for [`Purges::receive`].
pub fn is_sync_message<B>(request: &Request<B>) -> bool {
    request.headers().contains_key(SYNC_MESSAGE)
}

pub(super) async fn read<A: DeserializeOwned, B: DeserializeOwned>(
    body: Incoming,
) -> Option<(A, Option<B>)> {
    message::decode(
        &Limited::new(body, MAX_MESSAGE_LENGTH)
            .collect()
            .await
            .ok()?
            .to_bytes(),
    )
}

impl SyncError {
    fn of(cause: impl ToString) -> Self {
        Self::Other(cause.to_string())
    }
}

type Connection = SendRequest<Full<Bytes>>;

pub(crate) struct Link {
    pub(super) name: String,
    pub(super) address: SocketAddr,
    /// One that succeeds leaves each side with all that the other had when it began.
    pub(super) syncs: Turns<Result<Receipt, SyncError>>,
    /// Gives up the sync under way, which may be stuck on a dead connection.
    reset: Notify,
    /// The node has left the file.
    pub(super) closed: Notify,
    /// As the membership sees it.
    member: Mutex<Member>,
    /// It was passed over, and has to be tried until it answers.
    pub(super) is_behind: AtomicBool,
    /// The last sync got no answer of any kind.
    pub(super) is_silent: AtomicBool,
    /// The key rules in the last notice for it, if it has not been heard since.
    pub(super) last_notice: Mutex<Option<u32>>,
    /// When the last call went out that it has replied to.
    replied_as_of: Mutex<Option<Instant>>,
    heard: Mutex<Option<(Instant, VersionVector)>>,
    outbox: Mutex<(Vec<Arc<Write>>, usize)>,
}

impl Link {
    pub(super) fn new(name: String, address: SocketAddr, member: Member) -> Self {
        Self {
            name,
            address,
            syncs: Turns::new(Err(SyncError::Refused)),
            reset: Notify::new(),
            closed: Notify::new(),
            member: member.into(),
            is_silent: false.into(),
            replied_as_of: Mutex::default(),
            last_notice: Mutex::default(),
            is_behind: true.into(),
            heard: Mutex::default(),
            outbox: Mutex::default(),
        }
    }

    pub(super) fn follow(&self, member: Member) {
        let old = std::mem::replace(&mut *self.member.lock(), member);
        if old.is_reachable != member.is_reachable {
            self.reset.notify_waiters();
            self.syncs.ask();
        }
    }

    pub(super) fn is_given_up(&self) -> bool {
        let is_down = self.member.lock().state == State::Down;
        is_down
            && self
                .heard
                .lock()
                .as_ref()
                .is_none_or(|(at, _)| at.elapsed() > ALIVE_FOR)
    }

    pub(super) fn state(&self) -> PeerState {
        let Member { has_left, file, .. } = *self.member.lock();
        PeerState {
            name: self.name.clone(),
            is_given_up: self.is_given_up(),
            has_left,
            is_silent: self.is_silent.load(Relaxed),
            file,
        }
    }

    pub(super) fn has_replied_since(&self, moment: Instant) -> bool {
        *self.replied_as_of.lock() >= Some(moment)
    }

    pub(super) fn note_message(&self, sync_message: &SyncMessage) {
        *self.heard.lock() = Some((Instant::now(), sync_message.version_vector.clone()));
        *self.last_notice.lock() = None;
    }

    /// It goes with the next sync, unless too many wait already.
    pub(super) fn post(&self, write: &Arc<Write>, was_stored: bool) {
        let (writes, bytes) = &mut *self.outbox.lock();
        if *bytes
            < if was_stored {
                OUTBOX_BYTES
            } else {
                OUTBOX_BYTES / 2
            }
        {
            *bytes += write.size();
            writes.push(Arc::clone(write));
        }
    }

    pub(super) async fn run(self: Arc<Self>, purges: Purges) {
        tokio::select! {
            () = self.keep_syncing(&purges) => {}
            () = self.closed.notified() => self.syncs.finish(u64::MAX, Err(SyncError::Refused)),
        }
    }

    async fn keep_syncing(&self, purges: &Purges) {
        let mut connection = None;
        loop {
            let turn = self.syncs.next().await;
            let outcome = tokio::select! {
                outcome = self.sync(purges, &mut connection) => outcome,
                () = self.reset.notified() => Err(SyncError::of("it fell silent")),
            };
            self.is_behind.store(outcome.is_err(), Relaxed);
            self.is_silent
                .store(matches!(outcome, Err(SyncError::Other(_))), Relaxed);
            purges
                .ledger()
                .change(|log| log.catch_up.note_tried(&self.name));
            self.syncs.finish(turn, outcome);
        }
    }

    async fn sync(
        &self,
        purges: &Purges,
        kept: &mut Option<Connection>,
    ) -> Result<Receipt, SyncError> {
        let goal = purges.ledger().read().version_vector.clone();
        let mut reused = kept.take();
        loop {
            let is_reused = reused.is_some();
            let mut connection = match reused.take() {
                Some(connection) => connection,
                None => self.connect(purges).await?,
            };
            let began = Instant::now();
            let (reply, report) =
                match timeout(REPLY_TIMEOUT, self.exchange(purges, &mut connection)).await {
                    Ok(Ok(reply)) => reply,
                    // It may have been closed for being idle, or by a run of the peer that has
                    // ended.
                    Ok(Err(_)) if is_reused => continue,
                    Ok(Err(error)) => return Err(error),
                    Err(_) => return Err(SyncError::of("it did not answer in time")),
                };
            let has_all = self.take_in(purges, &reply.sync_message);
            *self.replied_as_of.lock() = Some(began);
            if has_all && reply.sync_message.version_vector.covers(&goal) {
                *kept = Some(connection);
                return Ok(Receipt {
                    durability: reply.durability,
                    outlook: report.map(|report| report.outlook),
                });
            }
            reused = Some(connection);
        }
    }

    /// On a connection of its own, since the answer can take seconds.
    pub(super) async fn relay(
        &self,
        purges: &Purges,
        relay: &Relay,
    ) -> Result<Findings, SyncError> {
        let mut connection = self.connect(purges).await?;
        let (reply, report) = self
            .call(purges, &mut connection, Vec::new(), Some(relay))
            .await?;
        if !self.take_in(purges, &reply.sync_message) {
            self.syncs.ask();
        }
        Ok(report
            .ok_or_else(|| SyncError::of("it has just been replaced by an older version"))?
            .findings)
    }

    fn take_in(&self, purges: &Purges, sync_message: &SyncMessage) -> bool {
        self.note_message(sync_message);
        purges.take_in(sync_message)
    }

    async fn connect(&self, purges: &Purges) -> Result<Connection, SyncError> {
        let keyring = purges.0.keyring.lock().clone();
        let stream = match timeout(CONNECT_TIMEOUT, connect_peer(self.address, &keyring)).await {
            Ok(Err(PeerError::Io(error))) if error.kind() == ErrorKind::ConnectionRefused => {
                return Err(SyncError::Refused);
            }
            Ok(Err(
                error
                @ (PeerError::WrongSecret | PeerError::WrongVersion | PeerError::NotEncrypted),
            )) => {
                return Err(SyncError::Rejected(error.to_string()));
            }
            Ok(stream) => stream.map_err(SyncError::of)?,
            Err(_) => return Err(SyncError::of("it takes no connection")),
        };
        let (sender, connection) = handshake(TokioIo::new(stream))
            .await
            .map_err(SyncError::of)?;
        tokio::spawn(connection);
        Ok(sender)
    }

    async fn exchange(
        &self,
        purges: &Purges,
        connection: &mut Connection,
    ) -> Result<(Reply, Option<Report>), SyncError> {
        let writes: Vec<Write> = self
            .outbox
            .lock()
            .0
            .iter()
            .map(|write| Write::clone(write))
            .collect();
        let sent = writes.len();
        let reply = self.call(purges, connection, writes, None).await?;
        let (writes, bytes) = &mut *self.outbox.lock();
        *bytes -= writes
            .drain(..sent)
            .map(|write| write.size())
            .sum::<usize>();
        Ok(reply)
    }

    /// The sync message is written once there is a connection, so it is never older than the run
    /// that reads it.
    async fn call(
        &self,
        purges: &Purges,
        connection: &mut Connection,
        writes: Vec<Write>,
        relay: Option<&Relay>,
    ) -> Result<(Reply, Option<Report>), SyncError> {
        connection.ready().await.map_err(SyncError::of)?;
        let known = self
            .heard
            .lock()
            .as_ref()
            .map(|(_, version_vector)| version_vector.clone());
        let call = Call {
            sync_message: purges.ledger().read().write_message(known.as_ref()),
            writes,
        };
        let body = Full::from(message::encode(&call, relay));
        let request = Request::post("/")
            .header(SYNC_MESSAGE, 1)
            .body(body)
            .map_err(SyncError::of)?;
        let response = connection
            .send_request(request)
            .await
            .map_err(SyncError::of)?;
        let (reply, report): (Reply, _) = read(response.into_body())
            .await
            .ok_or_else(|| SyncError::of("its answer is not understood"))?;
        if reply.sync_message.from != self.name {
            return Err(SyncError::of(format_args!(
                "node {} is at its address",
                reply.sync_message.from
            )));
        }
        Ok((reply, report))
    }
}
