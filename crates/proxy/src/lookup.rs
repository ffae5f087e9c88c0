//! Step two: what the store has for a request.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, Method, header};
use ringcdn_net::{FileSpan, Piece};
use ringcdn_rules::{Credentials, Handling, RequestTraits, Reuse, Timestamp, Variant};
use ringcdn_store::{Content, Object, SliceIndex, SliceKey, Variants};

use crate::admit::{Admitted, Envelope};
use crate::fill::Ticket;
use crate::job::Job;
use crate::node::Node;
use crate::protocol::Errand;
use crate::respond::Forward;
use crate::{forwarding, invalidate, now};

/// A fresh object that goes out in one piece, for a request that wants all of it.
pub(crate) struct PlainHit {
    pub(crate) object: Arc<Object>,
    pub(crate) body: Piece,
    pub(crate) now: Timestamp,
}

/// The hit path: one lookup, with nothing to wait for. All that it passes over is decided by [`find`].
pub(crate) fn plain_hit(
    node: &Node,
    envelope: &Envelope,
    admitted: &Admitted<'_>,
    request: &Parts,
) -> Option<PlainHit> {
    thread_local! {
        static KEY: RefCell<String> = const { RefCell::new(String::new()) };
    }
    let Admitted { target, traits, handling, .. } = admitted;
    if *handling != Handling::Lookup || request.method != Method::GET || traits.conditional || traits.ranged {
        return None;
    }
    if envelope
        .ask
        .as_ref()
        .is_some_and(|ask| !ask.is_plain() || !node.purges.ledger().has_been_at(ask.purges))
    {
        return None;
    }
    KEY.with_borrow_mut(|key| {
        key.clear();
        target.write_key(key);
        let variants = node.store.get(key)?;
        let (object, now) = (select(&variants, &request.headers, traits)?, now());
        // A client's headers are still its own, so they are no guide to such a variant.
        let is_rewritten = |(name, _): &(_, _)| {
            *name != header::ACCEPT_ENCODING
                && (*name == header::HOST
                    || forwarding::is_for_proxies(name)
                    || forwarding::describes_the_client(name))
        };
        if object.head.freshness.reuse(now, &traits.wishes) != Reuse::Fresh
            || !node.purges.is_awake(now)
            || object.head.variant.0.iter().any(is_rewritten)
        {
            return None;
        }
        let body = match &object.content {
            Content::Inline(bytes) => Piece::Bytes(bytes.clone()),
            // A peer may want only the head of it.
            Content::Sliced { .. } if envelope.ask.is_some() => return None,
            Content::Sliced { length, .. } => {
                Piece::File(FileSpan { file: node.store.whole_file(key, object)?, range: 0..(*length)? })
            }
        };
        node.store.note_hit(key, object);
        Some(PlainHit { object: Arc::clone(object), body, now })
    })
}

/// Whether the store may be used for a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CatchUp {
    Done,
    /// The peer that asks has to pass on its purges first.
    BehindTheAsker,
    /// This node is still reading a backlog of purges.
    Unfinished,
}

/// Sees to it that the store gives nothing that has been invalidated, as far as this node or the asker can know.
pub(crate) async fn catch_up(job: &Job) -> CatchUp {
    let purges = &job.node.purges;
    // These name one version, so no purge can make them wrong.
    let is_for_a_version =
        job.ask().is_some_and(|ask| matches!(ask.errand, Errand::Bytes(..) | Errand::Forget(_)));
    if !purges.is_awake(now()) {
        Box::pin(purges.until_awake()).await;
        if !purges.is_awake(now()) && !is_for_a_version {
            return CatchUp::Unfinished;
        }
    }
    let is_caught_up = job.ask().is_none_or(|ask| {
        ask.written.map(|id| invalidate::written(&job.node, job.site_host(), job.key.path_and_query(), id));
        purges.ledger().has_been_at(ask.purges)
    });
    job.heard_up_to.get_or_init(|| purges.ledger().position());
    if is_caught_up { CatchUp::Done } else { CatchUp::BehindTheAsker }
}

pub(crate) enum Found {
    Usable(Arc<Object>, Reuse),
    /// Good only for validating, and perhaps for covering a failure.
    Stale(Arc<Object>),
    /// There are variants, such as this one, and none fits.
    OtherVariant(Variant),
    Nothing,
}

impl Found {
    /// Why the request has to go on, if it does.
    pub(crate) fn forward(&self) -> Forward {
        match self {
            Self::Stale(object) if object.head.freshness.ttl(now()) > 0 => Forward::Request,
            Self::Usable(..) | Self::Stale(_) => Forward::Stale,
            Self::OtherVariant(_) => Forward::VaryMiss,
            Self::Nothing => Forward::UriMiss,
        }
    }
}

pub(crate) async fn find(job: &Arc<Job>) -> Found {
    let store = &job.node.store;
    let variants = match store.get(job.key.as_str()) {
        None if store.may_be_on_disk(job.key.as_str()) => Box::pin(load(job)).await,
        in_memory => in_memory,
    };
    let Some(variants) = variants else { return Found::Nothing };
    if let Some(object) = select(&variants, &job.headers, &job.traits) {
        store.look_for(needed_slices(job, object)).await;
    }
    let found = judge(job, &variants);
    if let Found::Usable(object, _) | Found::Stale(object) = &found {
        store.note_hit(job.key.as_str(), object);
    }
    found
}

async fn load(job: &Job) -> Option<Variants> {
    let ticket = Ticket::new(job);
    let variants = job.node.store.load(&job.key).await?;
    ticket.commit(|| job.node.store.restore(&job.key, Arc::clone(&variants))).map(|()| variants)
}

pub(crate) fn judge(job: &Job, variants: &Variants) -> Found {
    let Some(object) = select(variants, &job.headers, &job.traits) else {
        return variants
            .first()
            .map_or(Found::Nothing, |other| Found::OtherVariant(other.head.variant.clone()));
    };
    if !needed_slices(job, object).all(|slice| job.node.store.has_slice(&slice)) {
        return Found::Nothing;
    }
    match object.head.freshness.reuse(now(), &job.traits.wishes) {
        Reuse::StaleUsable if job.object_ask().is_some_and(|ask| ask.validated) => {
            Found::Stale(Arc::clone(object))
        }
        Reuse::MustValidate if !may_validate(job, object) => Found::Nothing,
        Reuse::MustValidate => Found::Stale(Arc::clone(object)),
        reuse => Found::Usable(Arc::clone(object), reuse),
    }
}

/// A page with no lifetime may be made for each visitor under one validator. So a request with credentials
/// validates only what could have been stored for it.
fn may_validate(job: &Job, object: &Object) -> bool {
    if job.credentials == Credentials::None || object.head.freshness.suits_waiters() {
        return true;
    }
    job.exchange(object.head.status, &object.head.fields.to_map()).verdict(now(), Duration::ZERO).is_ok()
}

/// The slices without which an object is of no use: all of them, unless missing ones can be fetched.
fn needed_slices(job: &Job, object: &Object) -> impl Iterator<Item = SliceKey> {
    let length = match object.content {
        Content::Sliced { length, striped: false } => length.unwrap_or_default(),
        _ => 0,
    };
    SliceIndex::covering(0..length).map(|index| SliceKey::new(&job.key, object.head.version, index))
}

fn select<'a>(
    variants: &'a Variants,
    request: &HeaderMap,
    traits: &RequestTraits,
) -> Option<&'a Arc<Object>> {
    variants.iter().find(|object| fits(object, request, traits))
}

/// Someone who sends credentials gets only what is marked as the same for everyone. The RFC would allow
/// more, but origins rarely say `Vary: Authorization` where they should.
pub(crate) fn fits(object: &Object, request: &HeaderMap, traits: &RequestTraits) -> bool {
    (!traits.authorized || object.head.freshness.public) && object.head.variant.fits(request)
}
