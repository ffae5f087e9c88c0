//! Looks at the first bytes of a connection without taking them.

use std::io;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::sleep;

const LONGEST: usize = 12;
/// The socket stays readable while a part of the bytes waits in it, so the rest cannot be awaited.
const PAUSE: Duration = Duration::from_millis(20);

/// Whether the client's bytes begin with one of `prefaces`. The caller limits the time.
pub(crate) async fn begins_with(stream: &TcpStream, prefaces: &[&[u8]]) -> io::Result<bool> {
    let mut first = [0; LONGEST];
    loop {
        let count = stream.peek(&mut first).await?;
        let first = &first[..count];
        if prefaces.iter().any(|preface| first.starts_with(preface)) {
            return Ok(true);
        }
        if count == 0 || !prefaces.iter().any(|preface| preface.starts_with(first)) {
            return Ok(false);
        }
        sleep(PAUSE).await;
    }
}
