//! Finds out whether an origin insists on its own port, as WordPress does once it is installed.
//!
//! Given the client's host and port, such an origin redirects every page to itself without end.

use std::time::Duration;

use ringcdn_config::Origin;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HEAD_LENGTH: u64 = 64 << 10;
/// A host and a port like those that a browser will name.
const OTHER_HOST: &str = "127.0.1.1";
const OTHER_PORT: u16 = 7080;

pub(crate) async fn is_own_port_insisted_on(origin: &Origin) -> bool {
    if origin.tls {
        return false;
    }
    let Ok(Some(location)) = timeout(TIMEOUT, redirect_of_front_page(origin)).await else {
        return false;
    };
    let same_host = format!("http://{OTHER_HOST}:{}{}/", origin.port, origin.prefix);
    let without_default_port = same_host.replacen(":80/", "/", 1);
    [same_host, without_default_port, format!("{origin}/")].contains(&location)
}

async fn redirect_of_front_page(origin: &Origin) -> Option<String> {
    let mut stream = TcpStream::connect((&*origin.host, origin.port))
        .await
        .ok()?;
    let request = format!(
        "HEAD {}/ HTTP/1.1\r\nHost: {OTHER_HOST}:{OTHER_PORT}\r\nConnection: close\r\n\r\n",
        origin.prefix
    );
    stream.write_all(request.as_bytes()).await.ok()?;
    let mut lines = BufReader::new(stream.take(MAX_HEAD_LENGTH)).lines();
    loop {
        let line = lines.next_line().await.ok()??;
        match line.split_once(':') {
            Some((name, value)) if name.eq_ignore_ascii_case("location") => {
                return Some(value.trim().to_owned());
            }
            None if line.is_empty() => return None,
            _ => {}
        }
    }
}
