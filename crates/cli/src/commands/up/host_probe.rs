//! Asks an origin for its front page, to find out which `Host` it can be sent.

use std::time::Duration;

use ringcdn_config::Origin;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HEAD_LENGTH: u64 = 64 << 10;
/// A host and a port like those that a browser will name.
const BROWSERS_HOST: &str = "127.0.1.1";
const BROWSERS_AUTHORITY: &str = "127.0.1.1:7080";

struct FrontPage {
    status: u16,
    location: Option<String>,
}

/// An installed WordPress does. Given the client's host and port, it redirects every page to itself
/// without end.
pub(crate) async fn is_own_port_insisted_on(origin: &Origin) -> bool {
    let page = front_page(origin, BROWSERS_AUTHORITY).await;
    let Some(location) = page.and_then(|page| page.location) else {
        return false;
    };
    let same_host = format!("http://{BROWSERS_HOST}:{}{}/", origin.port, origin.prefix);
    let without_default_port = same_host.replacen(":80/", "/", 1);
    [same_host, without_default_port, format!("{origin}/")].contains(&location)
}

/// Whether it answers a browser's host no worse than `site_host`. An application that checks hosts
/// may have been told to allow only the site's.
pub(super) async fn takes_any_host(origin: &Origin, site_host: &str) -> bool {
    let Some(for_browser) = front_page(origin, BROWSERS_AUTHORITY).await else {
        return false;
    };
    let Some(for_site) = front_page(origin, site_host).await else {
        return true;
    };
    match (for_browser.status, for_site.status) {
        (one, other) if one == other => true,
        (400 | 403 | 421, _) | (300.., 200..300) => false,
        _ => true,
    }
}

/// Nothing if there is no answer. An origin with TLS is not asked.
async fn front_page(origin: &Origin, host: &str) -> Option<FrontPage> {
    if origin.tls {
        return None;
    }
    timeout(TIMEOUT, ask(origin, host)).await.ok()?
}

async fn ask(origin: &Origin, host: &str) -> Option<FrontPage> {
    let mut stream = TcpStream::connect((&*origin.host, origin.port))
        .await
        .ok()?;
    let request = format!(
        "HEAD {}/ HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n",
        origin.prefix
    );
    stream.write_all(request.as_bytes()).await.ok()?;
    let mut lines = BufReader::new(stream.take(MAX_HEAD_LENGTH)).lines();
    let status_line = lines.next_line().await.ok()??;
    let mut page = FrontPage {
        status: status_line.split(' ').nth(1)?.parse().ok()?,
        location: None,
    };
    while let Ok(Some(line)) = lines.next_line().await
        && let Some((name, value)) = line.split_once(':')
    {
        if name.eq_ignore_ascii_case("location") {
            page.location = Some(value.trim().to_owned());
        }
    }
    Some(page)
}
