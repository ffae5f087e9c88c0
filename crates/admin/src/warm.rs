//! `POST /v1/warm?url=…`: this node reads a URL as a client would, which fills its region. The
//! bytes stay in the region, and the caller gets a line of JSON now and then.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, StatusCode, Uri, header};
use ringcdn_net::{Body, LocalReply, Piece};
use ringcdn_proxy::CacheNode;
use tokio::sync::mpsc;

use crate::Admin;
use crate::message::parameter;
use crate::warm_event::WarmEvent;

/// What browsers accept, as the CDN spells it. An object that varies on this is fetched for each.
const CODINGS: [&str; 3] = ["gzip", "gzip, br", "gzip, br, zstd"];
const MAX_PLAYLIST_LENGTH: usize = 16 << 20;
const REPORT_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) fn start(admin: &Admin, request: &Uri) -> Result<Body, LocalReply> {
    let bad = |message| LocalReply::new(StatusCode::BAD_REQUEST, "bad-warm", message);
    let cache = admin
        .parts
        .cache
        .clone()
        .ok_or_else(|| bad("This node is only a mapper."))?;
    let url = parameter(request, "url").and_then(|url| Uri::try_from(url).ok());
    let url = url
        .filter(|url| url.scheme().is_some())
        .ok_or_else(|| bad("Give ?url= and a whole URL, percent-encoded."))?;

    let (events, mut lines) = mpsc::channel(8);
    admin.parts.workers.spawn(admin.warmed.fetch_add(1, Ordering::Relaxed), async move {
        let last = tokio::select! {
            outcome = warm(&cache, &url, &events) => outcome.unwrap_or_else(|cause| WarmEvent::Failed { cause }),
            () = events.closed() => return,
        };
        let _ = events.send(last).await;
    });
    let line = |event: WarmEvent| {
        Ok(Piece::Bytes(
            format!("{}\n", serde_json::json!(event)).into(),
        ))
    };
    Ok(Body::stream(
        None,
        stream::poll_fn(move |cx| lines.poll_recv(cx)).map(line),
    ))
}

async fn warm(
    cache: &CacheNode,
    url: &Uri,
    events: &mpsc::Sender<WarmEvent>,
) -> Result<WarmEvent, String> {
    let (headers, playlist) = read(cache, url, "identity", events).await?;
    let mut varies = headers
        .get_all(header::VARY)
        .iter()
        .filter_map(|line| line.to_str().ok());
    if varies.any(|line| line.to_ascii_lowercase().contains("accept-encoding")) {
        for coding in CODINGS {
            read(cache, url, coding, events).await?;
        }
    }
    Ok(WarmEvent::Done { playlist })
}

async fn read(
    cache: &CacheNode,
    url: &Uri,
    coding: &'static str,
    events: &mpsc::Sender<WarmEvent>,
) -> Result<(HeaderMap, Option<String>), String> {
    let request = Request::get(url)
        .header(header::ACCEPT_ENCODING, coding)
        .header(header::USER_AGENT, "ringcdn-warm");
    let (head, body) = cache
        .fetch(request.body(()).map_err(|error| error.to_string())?)
        .await
        .into_parts();
    let text_of = |name| {
        head.headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
    };
    let cache_status = text_of("cache-status");
    if !head.status.is_success() && !head.status.is_redirection() {
        return Err(format!("it gave {} ({cache_status})", head.status));
    }
    if let Some((_, reason)) = cache_status
        .rsplit(',')
        .next()
        .and_then(|own| own.split_once("detail="))
    {
        return Err(format!("it is not stored: {reason}"));
    }
    let is_playlist = url.path().ends_with(".m3u8")
        || text_of("content-type")
            .to_ascii_lowercase()
            .contains("mpegurl");

    let (length, mut pieces) = match body {
        Body::Whole(bytes) => (
            Some(bytes.len() as u64),
            stream::iter([Ok(Piece::Bytes(bytes))]).boxed(),
        ),
        Body::Stream { length, pieces } => (length, pieces),
    };
    let _ = events.send(WarmEvent::Started { length }).await;
    let mut text = Vec::new();
    let mut unreported = 0;
    let mut reported_at = Instant::now();
    while let Some(piece) = pieces.next().await {
        let piece = piece.map_err(|error| error.to_string())?;
        unreported += piece.size();
        if is_playlist {
            text.extend_from_slice(
                &piece
                    .into_bytes()
                    .await
                    .map_err(|error| error.to_string())?,
            );
            if text.len() > MAX_PLAYLIST_LENGTH {
                return Err("it is too long for a playlist".into());
            }
        }
        if reported_at.elapsed() > REPORT_INTERVAL {
            let _ = events
                .send(WarmEvent::Progress {
                    bytes: std::mem::take(&mut unreported),
                })
                .await;
            reported_at = Instant::now();
        }
        tokio::task::consume_budget().await;
    }
    let _ = events.send(WarmEvent::Progress { bytes: unreported }).await;
    Ok((
        head.headers,
        is_playlist.then(|| String::from_utf8_lossy(&text).into_owned()),
    ))
}
