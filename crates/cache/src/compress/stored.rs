//! Makes the compressed variant of an object from its plain one, once for all who want it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use ringcdn_fetch::{FetchRequest, NextHop, OPEN_END, ResponseBody, VersionRef, debug_step};
use ringcdn_route::{Coding, MAX_COMPRESSED_LENGTH, is_compressible, set_varies_on_coding};
use ringcdn_store::{BLOCK, Content, Fields, Head, Holding, Object, Version};
use tokio::sync::SetOnce;
use tokio::time::{Instant, timeout_at};

use super::encoder::{Effort, Encoder};
use super::threads::FOR_OBJECTS;
use crate::body::{PendingObject, Reader, TransferPlan};
use crate::compressions::{Compressed, Compression};
use crate::lock::WritePermit;
use crate::state::State;
use crate::transfer::Transfer;

/// How long clients wait for the plain body to arrive, before they get that as it comes.
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(2);
/// How long they wait in all.
const COMPRESSION_TIMEOUT: Duration = Duration::from_secs(10);

/// Gives the origin's response the `Vary` of the variants that will be made of it. The origin was
/// asked for no coding, so its own `Accept-Encoding` there would only store one image many times.
pub(crate) fn mark_variants(status: StatusCode, headers: &mut HeaderMap, length: Option<u64>) {
    if !ringcdn_rules::is_encoded(headers) {
        set_varies_on_coding(headers, is_compressible(status, headers, length));
    }
}

/// A plain object that is to be compressed.
pub(crate) struct Source {
    pub(crate) object: Arc<Object>,
    /// The fetch that is bringing its body.
    pub(crate) transfer: Option<Arc<Transfer>>,
    /// The request that it was looked up with.
    pub(crate) request: Arc<FetchRequest>,
    /// It dates from before that lookup, so a purge that the lookup missed takes the new variant
    /// too.
    pub(crate) permit: WritePermit,
}

impl Source {
    /// Whether there is a variant to be made of it.
    pub(crate) fn is_compressible(&self) -> bool {
        let head = &self.object.head;
        head.variant.names(&header::ACCEPT_ENCODING)
            && is_compressible(head.status, &head.fields.to_map(), self.object.length())
    }

    /// Its variant for `request`. `old` is the one in the store. Nothing if it cannot be had soon.
    pub(crate) async fn compressed(
        self,
        state: &Arc<State>,
        request: &Arc<FetchRequest>,
        coding: Coding,
        old: Option<Arc<Object>>,
    ) -> Option<Compressed> {
        let source_version = self.object.head.version;
        if let Some(old) = old
            && old
                .head
                .version
                .is_derived_from(source_version, coding as u8)
        {
            // The origin has only confirmed the source, so the bytes stand.
            let head = self.head_for(request, coding, old.head.version);
            let object = Object::new(head, old.content.clone());
            if object.head.freshness != old.head.freshness {
                store(state, request, &self.permit, &object);
            }
            return Some(Compressed {
                object,
                transfer: None,
            });
        }

        let compression = self.join_or_start(state, request, coding);
        let began = compression.began;
        timeout_at(began + ARRIVAL_TIMEOUT, compression.has_arrived.wait())
            .await
            .ok()?;
        let outcome = timeout_at(began + COMPRESSION_TIMEOUT, compression.outcome.wait());
        outcome.await.ok()?.clone()
    }

    /// The work gets a task of its own, and so goes on if its first client leaves.
    fn join_or_start(
        self,
        state: &Arc<State>,
        request: &Arc<FetchRequest>,
        coding: Coding,
    ) -> Arc<Compression> {
        let id = (self.object.head.version, coding);
        let mut running = state.compressions.running.lock();
        if let Some(compression) = running.get(&id) {
            return Arc::clone(compression);
        }
        let compression = Arc::new(Compression {
            began: Instant::now(),
            has_arrived: SetOnce::new(),
            outcome: SetOnce::new(),
        });
        running.insert(id, Arc::clone(&compression));
        let state = Arc::clone(state);
        let request = Arc::clone(request);
        let own = Arc::clone(&compression);
        tokio::spawn(async move {
            let outcome = self.compress(&state, &request, coding, &own).await;
            let _ = own.has_arrived.set(());
            let _ = own.outcome.set(outcome.clone());
            // Until a long variant is in the store, this is where a request finds it.
            if let Some(transfer) = outcome.and_then(|compressed| compressed.transfer) {
                transfer.length(&state.store).await;
            }
            state.compressions.running.lock().remove(&id);
        });
        compression
    }

    async fn compress(
        mut self,
        state: &Arc<State>,
        request: &Arc<FetchRequest>,
        coding: Coding,
        compression: &Compression,
    ) -> Option<Compressed> {
        let headers = self.object.head.fields.to_map();
        let whole = 0..self.object.length().unwrap_or(OPEN_END);
        let mut reader = Reader::of(
            state,
            &self.request,
            &self.object,
            &headers,
            whole,
            self.transfer.take(),
        );
        let mut lease = state.store.buffers().lease(0);
        let mut plain = Vec::new();
        while let Some(piece) = reader.next().await.ok()? {
            plain.extend_from_slice(&piece.into_bytes().await.ok()?);
            let length = plain.len() as u64;
            if length > MAX_COMPRESSED_LENGTH || !(lease.try_set(length) || length <= BLOCK) {
                return None;
            }
        }
        drop(reader);
        let _ = compression.has_arrived.set(());
        // A body that came with no length may have turned out to be short.
        if !is_compressible(self.object.head.status, &headers, Some(plain.len() as u64)) {
            return None;
        }

        let source_version = self.object.head.version;
        let encoding = FOR_OBJECTS.run(move || {
            let bytes = Encoder::whole(coding, Effort::Object, &plain)?;
            Ok((source_version.derive(coding as u8, &bytes), bytes))
        });
        let (version, bytes) = encoding.await.ok()?;
        state.compressions.done.fetch_add(1, Ordering::Relaxed);
        debug_step!(
            request,
            "compressed with {} to {} bytes",
            coding.name(),
            bytes.len()
        );
        let head = self.head_for(request, coding, version);
        Some(store_new(state, request, self.permit, head, bytes))
    }

    fn head_for(&self, request: &FetchRequest, coding: Coding, version: Version) -> Head {
        let source = &self.object.head;
        let mut headers = source.fields.to_map();
        // With no tag, its date would pass for a validator by which the origin could be asked for
        // these bytes.
        if !headers.contains_key(header::ETAG) && headers.contains_key(header::LAST_MODIFIED) {
            headers.extend(
                HeaderValue::try_from(format!("\"{version}\"")).map(|it| (header::ETAG, it)),
            );
        }
        coding.apply_to(&mut headers);
        Head {
            status: source.status,
            fields: Fields::pack(&headers),
            freshness: source.freshness,
            variant: source.variant.for_request(&request.headers),
            version,
            stamp: self.permit.stamp,
        }
    }
}

fn store(state: &State, request: &Arc<FetchRequest>, permit: &WritePermit, object: &Arc<Object>) {
    state.store_object(
        request,
        permit,
        Arc::clone(object),
        Holding::Owned,
        NextHop::Parent,
    );
}

/// A long body goes the way of one that arrives from upstream.
fn store_new(
    state: &Arc<State>,
    request: &Arc<FetchRequest>,
    permit: WritePermit,
    head: Head,
    bytes: Bytes,
) -> Compressed {
    let length = bytes.len() as u64;
    if length <= BLOCK {
        let object = Object::new(head, Content::Inline(bytes));
        store(state, request, &permit, &object);
        return Compressed {
            object,
            transfer: None,
        };
    }
    let content = Content::Sliced {
        length: Some(length),
        striped: false,
    };
    let object = Object::new(head, content);
    let plan = TransferPlan {
        version: VersionRef::of(&object, &object.head.fields.to_map()),
        next_hop: NextHop::Parent,
        holding: Some(Holding::Owned),
        span: 0..length,
        goal: length,
    };
    let pending = PendingObject {
        permit,
        object: Arc::clone(&object),
        is_refresh: false,
    };
    let transfer = plan.start_with(state, request, ResponseBody::whole(bytes), Some(pending));
    Compressed {
        object,
        transfer: Some(transfer),
    }
}
