//! The origin behind the demo: a few small pages, a video in three forms and a large download.
//!
//! All of it is embedded or generated, so it needs no network and no other program. It is an
//! ordinary origin, and the CDN knows nothing of it.

mod capacity;
mod download;
mod file;
mod mp4;
mod noise;
mod video;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use ringcdn_config::{Config, Site, Tier};
use ringcdn_net::{Body, Endpoints, Handler, LocalReply, Reply};
use serde_json::{Value, json};

use capacity::Capacity;
use file::{File, Source};
use video::Video;

/// As the demo's topology has it.
pub const ADDRESS: &str = "127.0.10.1:7900";

const TEXT: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const FOR_A_DAY: &str = "public, max-age=86400";
/// Browsers ask again each time, so that a page never outlives the demo that served it.
const FOR_THE_CDN: &str = "public, max-age=0, s-maxage=600";

static VIDEO: LazyLock<Video> = LazyLock::new(Video::load);

/// Whether the demo's origin serves this site.
pub fn is_demo_site(site: &Site) -> bool {
    site.origin
        .servers
        .iter()
        .any(|origin| origin.authority() == ADDRESS)
}

/// The bytes at `path`, if they never change.
pub fn fixed_content(path: &str) -> Option<impl Iterator<Item = Bytes> + use<>> {
    fixed(
        &path.split('/').skip(1).collect::<Vec<_>>(),
        Duration::from_secs(u32::MAX.into()),
    )?
    .into_pieces_if(FOR_A_DAY)
}

/// All that does not depend on the topology. `on_air` is how long the live stream has run.
fn fixed(path: &[&str], on_air: Duration) -> Option<File> {
    match *path {
        ["bytes", length] => Some(download::of_length(
            length
                .parse()
                .ok()
                .filter(|length| *length <= download::MAX_LENGTH)?,
        )),
        ["item", number] => Some(download::item(number.parse().ok()?)),
        ["download", "big.bin"] => Some(download::of_length(download::BIG)),
        ["video", ref rest @ ..] => VIDEO.find(rest, on_air),
        _ => None,
    }
}

/// The origin of the demo, which makes up all its content.
pub struct DemoOrigin {
    capacity: Capacity,
    /// Tells the player where each region's nodes are.
    regions: Bytes,
    started: Instant,
    requests: AtomicU64,
    bytes: Arc<AtomicU64>,
}

impl DemoOrigin {
    /// An origin for the topology `config`.
    pub fn new(config: &Config) -> Self {
        let url = |node: &ringcdn_config::NodeId| {
            format!(
                "http://{}",
                std::net::SocketAddr::new(config[*node].ip, config.ports.http)
            )
        };
        let edges = config
            .regions
            .iter()
            .filter(|region| region.tier == Tier::Edge && !region.nodes.is_empty())
            .filter(|region| region.nodes.iter().all(|node| config[*node].host.is_none()));
        let edges: Value = edges.map(|region| json!({ "name": region.name, "nodes": region.nodes.iter().map(url).collect::<Value>() })).collect();
        let core = config.nodes.iter().filter(|node| {
            node.region
                .is_some_and(|region| config[region].tier == Tier::Core)
        });
        let regions = json!({ "edges": edges, "core": core.map(|node| node.name.as_str()).collect::<Value>() });
        Self {
            capacity: Capacity::default(),
            regions: regions.to_string().into(),
            started: Instant::now(),
            requests: 0.into(),
            bytes: Arc::default(),
        }
    }

    fn find(&self, path: &str) -> Option<File> {
        let page = |media_type, text: &'static str| {
            File::new(media_type, FOR_THE_CDN, Source::Bytes(text.into()))
        };
        let clock = || {
            format!(
                "The origin made this at {}.\n",
                httpdate::fmt_http_date(SystemTime::now())
            )
        };
        Some(match path.split('/').skip(1).collect::<Vec<_>>()[..] {
            [""] => page(
                "text/html; charset=utf-8",
                include_str!("../site/index.html"),
            ),
            ["style.css"] => page("text/css; charset=utf-8", include_str!("../site/style.css")),
            ["page.js"] => page(SCRIPT, include_str!("../site/page.js")),
            ["player.js"] => page(SCRIPT, include_str!("../site/player.js")),
            ["hls.js"] => page(SCRIPT, include_str!("../site/hls.js")),
            ["regions.json"] => File::new(
                "application/json",
                FOR_THE_CDN,
                Source::Bytes(self.regions.clone()),
            ),
            ["hello"] => File::new(
                TEXT,
                "public, max-age=60",
                Source::Bytes(format!("Hello from ringcdn. {}", clock()).into()),
            ),
            ["clock"] => File::new(
                TEXT,
                "public, max-age=5, stale-while-revalidate=5",
                Source::Bytes(clock().into()),
            ),
            ["private"] => File::new(TEXT, "private", Source::Bytes(clock().into())),
            ["ticker"] => File::new(TEXT, "public, max-age=2", Source::Bytes(clock().into())),
            ref other => fixed(other, self.started.elapsed())?,
        })
    }

    fn stats(&self) -> File {
        let stats = json!({ "requests": self.requests.load(Ordering::Relaxed), "bytes": self.bytes.load(Ordering::Relaxed) });
        File::new(
            "application/json",
            "no-store",
            Source::Bytes(format!("{stats}\n").into()),
        )
    }
}

impl Handler for DemoOrigin {
    fn handle(&self, request: Request<Incoming>, _: Endpoints) -> Reply {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let mut page = LocalReply::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "method",
                "The demo origin can only be read.",
            )
            .page();
            page.headers_mut()
                .insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return Reply::Now(page);
        }
        if request.uri().path() == "/stats" {
            return Reply::Now(self.stats().respond(&request, &Arc::default()));
        }
        self.requests.fetch_add(1, Ordering::Relaxed);
        let sent = Arc::clone(&self.bytes);
        if request.uri().path() == "/download/big.bin.sha256" {
            return Reply::later(async move {
                download::checksum_of_big().await.respond(&request, &sent)
            });
        }
        self.capacity.admit(|| {
            self.find(request.uri().path())
                .map_or_else(not_found, |file| file.respond(&request, &sent))
        })
    }
}

/// Kept for a second, since a player may ask for a live segment just before it exists.
fn not_found() -> Response<Body> {
    let mut page = LocalReply::new(
        StatusCode::NOT_FOUND,
        "no-page",
        "The demo origin has no such page. Its front page lists them.",
    )
    .page();
    page.headers_mut()
        .insert(header::CACHE_CONTROL, HeaderValue::from_static("max-age=1"));
    file::allow_any_page(page.headers_mut());
    page
}
