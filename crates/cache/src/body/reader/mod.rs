//! Reads a range of one version, from wherever each part of it is.

mod planning;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use http::HeaderMap;
use ringcdn_fetch::{
    CacheOutcome, CacheStatus, ErrorKind, FetchKind, FetchRequest, Forward, OPEN_END, Role,
    UpstreamCacheStatus, UpstreamError, VersionRef,
};
use ringcdn_net::{Body, FileSpan, Piece};
use ringcdn_store::{
    BLOCK, BlockLease, Content, Hold, Object, SLICE, STRIPE, Slice, SliceIndex, SliceKey,
};
use tokio::time::Instant;

use super::decide::{ReadFailure, Recovery};
use super::range_fetch::without_credentials;
use crate::invalidate;
use crate::state::State;
use crate::transfer::{Cursor, Read, Transfer};

/// One client's way through a body.
pub struct Reader {
    state: Arc<State>,
    /// The request with which missing bytes are fetched.
    request: Arc<FetchRequest>,
    version: VersionRef,
    /// The head, unless only bytes were asked for.
    object: Option<Arc<Object>>,
    /// The whole body, if it is short.
    inline: Option<Bytes>,
    /// What is still to be read.
    range: Range<u64>,
    /// The transfers that will bring it, in order. Between them lie slices that were in the store.
    cursors: VecDeque<Cursor>,
    /// All before this is stored or on its way.
    planned: u64,
    /// False once the store has failed to give the next slice, whatever it says it has.
    trusts_store: bool,
    failures_here: u32,
    began: Instant,
    bytes_read: u64,
    /// The first piece, which is read before the response begins.
    first_piece: Option<Piece>,
    /// `request` has been made to ask as the stored version was asked for.
    asks_as_stored: bool,
    /// For the blocks that wait in the client's connection, which may have left the store and the
    /// spool.
    lease: Option<BlockLease>,
    /// Keeps a purge from freeing the slices in the middle of the download.
    _hold: Option<Hold>,
}

/// How the first bytes of a response were fetched, although its head was stored.
pub(crate) struct PartialMiss {
    pub(crate) cache_status: CacheStatus,
    pub(crate) upstream_cache_status: UpstreamCacheStatus,
}

/// The bytes of a stored slice from `offset` within it, as far as they are in one piece.
pub(crate) fn piece_at(slice: Slice, offset: u64) -> Piece {
    match slice {
        Slice::File { file, length } => Piece::File(FileSpan {
            file,
            range: offset.min(length)..length,
        }),
        Slice::Memory(blocks) => {
            let block = blocks
                .get((offset / BLOCK) as usize)
                .cloned()
                .unwrap_or_default();
            Piece::Bytes(block.slice(block.len().min((offset % BLOCK) as usize)..))
        }
    }
}

impl Reader {
    /// For bytes whose head this node may not have.
    pub(crate) fn new(
        state: &Arc<State>,
        request: &Arc<FetchRequest>,
        version: VersionRef,
        range: Range<u64>,
    ) -> Self {
        let mut hold = None;
        if version.length.is_none_or(|length| length > SLICE) {
            let irreplaceable = if version.validator.is_none() {
                version.length.unwrap_or(0)
            } else {
                0
            };
            hold = Some(
                state
                    .store
                    .hold(&request.key, version.version, irreplaceable),
            );
        }
        Self {
            state: Arc::clone(state),
            request: Arc::clone(request),
            version,
            object: None,
            inline: None,
            cursors: VecDeque::new(),
            planned: range.start,
            range,
            trusts_store: true,
            failures_here: 0,
            began: Instant::now(),
            bytes_read: 0,
            first_piece: None,
            asks_as_stored: false,
            lease: None,
            _hold: hold,
        }
    }

    /// `headers` are those of `object`, and `first` is the transfer that came with its head if that
    /// is just fetched.
    pub(crate) fn of(
        state: &Arc<State>,
        request: &Arc<FetchRequest>,
        object: &Arc<Object>,
        headers: &HeaderMap,
        range: Range<u64>,
        first: Option<Arc<Transfer>>,
    ) -> Self {
        let mut reader = Self::new(state, request, VersionRef::of(object, headers), range);
        reader.object = Some(Arc::clone(object));
        if let Content::Inline(bytes) = &object.content {
            reader.inline = Some(bytes.clone());
        } else if let Some(first) = first {
            // The later stripes have other owners.
            let until = if reader.version.striped {
                first.span.end.min(STRIPE)
            } else {
                first.span.end
            };
            if reader.range.start < until {
                reader
                    .cursors
                    .push_back(Cursor::new(&first, reader.range.start, until));
                reader.planned = until;
            }
        }
        reader
    }

    /// The role in which it asks for missing bytes. Whoever makes a response for a client puts the
    /// stripes together, as an entry node does.
    fn role(&self) -> Role {
        match self.request.peer_kind() {
            Some(FetchKind::Relay) => Role::Entry,
            _ => self.request.role(),
        }
    }

    /// Reads the first piece now, so that a failure can still be answered as one. Says how, if that
    /// had to be fetched.
    pub(crate) async fn prime(&mut self) -> Result<Option<PartialMiss>, UpstreamError> {
        // The bytes that come with a head may be slow to start, and the head should not wait for
        // them.
        if !self.cursors.is_empty() {
            return Ok(None);
        }
        let start = self.range.start;
        self.first_piece = self.read().await?;
        let is_at_start =
            |cursor: &&Cursor| cursor.transfer.span.start <= start && cursor.offset <= start;
        let Some(cursor) = self.cursors.front().filter(is_at_start) else {
            return Ok(None);
        };
        let outcome = if cursor.is_own {
            CacheOutcome::Miss
        } else {
            CacheOutcome::Collapsed
        };
        Ok(Some(PartialMiss {
            cache_status: CacheStatus {
                outcome,
                ..CacheStatus::miss(Forward::Partial)
            },
            upstream_cache_status: cursor
                .transfer
                .upstream_status
                .get()
                .cloned()
                .unwrap_or_default(),
        }))
    }

    /// Goes on with another range.
    pub fn seek(&mut self, range: Range<u64>) {
        self.cursors.truncate(1);
        // A transfer of the whole object may be all that there is to read from.
        self.cursors.retain(|cursor| {
            cursor.transfer.span.contains(&range.start) && cursor.until > range.start
        });
        self.planned = range.start;
        if let Some(cursor) = self.cursors.front_mut() {
            cursor.move_to(range.start);
            self.planned = cursor.until;
        }
        self.range = range;
    }

    /// All that is left of its range.
    pub fn into_body(mut self) -> Body {
        let unread = self.range.end.saturating_sub(self.range.start);
        if unread == 0 {
            return self
                .first_piece
                .take()
                .map_or_else(Body::default, Piece::into_body);
        }
        let length = match self.range.end {
            OPEN_END => None,
            _ => Some(unread + self.first_piece.as_ref().map_or(0, Piece::size)),
        };
        let pieces = stream::try_unfold(self, |mut reader| async move {
            Ok(reader.next().await?.map(|piece| (piece, reader)))
        });
        Body::stream(length, pieces)
    }

    /// The next piece of its range, or nothing at the end.
    pub async fn next(&mut self) -> Result<Option<Piece>, UpstreamError> {
        match self.first_piece.take() {
            Some(piece) => Ok(Some(piece)),
            None => self.read().await,
        }
    }

    async fn read(&mut self) -> Result<Option<Piece>, UpstreamError> {
        while !self.range.is_empty() {
            let offset = self.range.start;
            if let Some(bytes) = &self.inline {
                return Ok(self.take(Piece::Bytes(
                    bytes.slice(bytes.len().min(offset as usize)..),
                )));
            }
            if self.role() == Role::Peek {
                let piece = self.read_store(false).await.ok_or(ErrorKind::Cut)?;
                return Ok(self.take(piece));
            }
            while self
                .cursors
                .pop_front_if(|cursor| cursor.until <= offset)
                .is_some()
            {}
            self.plan().await;
            if self.inline.is_some() || self.range.is_empty() {
                // Planning has found the whole body in the store, or its end.
                continue;
            }
            let cursor = self
                .cursors
                .front_mut()
                .filter(|cursor| cursor.offset <= offset);
            let is_hit = cursor.is_none();
            let mut error = None;
            if let Some(cursor) = cursor {
                cursor.move_to(offset);
                match cursor.read().await {
                    Read::Bytes(bytes) => return Ok(self.take(Piece::Bytes(bytes))),
                    Read::Behind => {}
                    // Only a body of unknown length can end well before the place that was asked
                    // for.
                    Read::Ended(Ok(_)) => return Ok(None),
                    Read::Ended(Err(failure)) => error = Some(failure),
                }
            }
            if let Some(piece) = self.read_store(is_hit).await {
                return Ok(self.take(piece));
            }
            Box::pin(self.recover(error)).await?;
        }
        Ok(None)
    }

    /// Moves past as much of `piece` as is wanted. An empty piece is the end of the object.
    fn take(&mut self, piece: Piece) -> Option<Piece> {
        let size = piece.size().min(self.range.end - self.range.start);
        self.range.start += size;
        self.bytes_read += size;
        self.failures_here = 0;
        let holds_blocks = self.bytes_read >= BLOCK && matches!(piece, Piece::Bytes(_));
        if holds_blocks && self.lease.is_none() && !self.range.is_empty() {
            let buffers = self.state.store.buffers();
            self.lease = Some(buffers.lease_blocks(self.version.version, self.version.length));
        }
        if size == 0 {
            None
        } else {
            Some(piece.slice(0..size))
        }
    }

    async fn read_store(&self, is_hit: bool) -> Option<Piece> {
        let index = SliceIndex::containing(self.range.start);
        let wanted = self.range.start - index.start()..self.range.end - index.start();
        let key = self.slice_key(index);
        let slice = self.state.store.slice_part(&key, wanted.clone(), is_hit);
        Some(piece_at(slice.await?, wanted.start))
    }

    fn slice_key(&self, index: SliceIndex) -> SliceKey {
        SliceKey::new(&self.request.key, self.version.version, index)
    }

    /// Prepares a new start at the current offset, if that can help.
    async fn recover(&mut self, error: Option<UpstreamError>) -> Result<(), UpstreamError> {
        self.failures_here += 1;
        let anonymous = self
            .object
            .as_ref()
            .and_then(|object| without_credentials(&self.request, object));
        let read_failure = ReadFailure {
            error: error.as_ref().map(UpstreamError::kind),
            count: self.failures_here,
            role: self.role(),
            can_go_on_anonymously: self.bytes_read > 0 && anonymous.is_some(),
            was_anothers: self.cursors.front().is_some_and(|cursor| !cursor.is_own),
        };
        let error = error.unwrap_or(ErrorKind::Cut.into());
        match read_failure.recovery() {
            Recovery::Retry => {}
            Recovery::RetryAnonymously => self.request = anonymous.ok_or(error)?,
            Recovery::RetryUnstriped => self.version.striped = false,
            Recovery::ForgetVersion => {
                match self.role() {
                    Role::Entry => {
                        invalidate::forget(&self.state, &self.request, self.version.version).await
                    }
                    // The entry node hears of the change, and tells all tiers.
                    _ => invalidate::drop_replaced(
                        &self.state,
                        &self.request.key,
                        self.version.version,
                    ),
                }
                return Err(error);
            }
            Recovery::Fail => return Err(error),
        }
        self.cursors.clear();
        self.planned = self.range.start;
        self.trusts_store = false;
        Ok(())
    }
}
