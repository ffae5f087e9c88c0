//! DNS over TCP. hickory's own listener takes any number of connections, and spins when the process
//! runs out of file descriptors.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::QueryCtx;
use super::full::{self, Transport};
use crate::Mapper;

/// The time that a query gets to arrive, and its answer to leave.
const TURN_TIMEOUT: Duration = Duration::from_secs(5);
/// The oldest makes way for a new one, so that idle connections cannot lock resolvers out.
const MAX_CONNECTIONS: usize = 2048;
const MAX_QUERY_LENGTH: u16 = 4096;

pub(super) async fn serve(listener: TcpListener, mapper: Arc<Mapper>) {
    let mut acceptor = ringcdn_net::Acceptor::new(listener);
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let (stream, client) = tokio::select! {
            accepted = acceptor.next() => accepted,
            _ = mapper.retired.wait() => return,
        };
        let mapper = Arc::clone(&mapper);
        if open.len() >= MAX_CONNECTIONS {
            open.retain(|task| !task.is_finished());
            open.drain(..open.len().saturating_sub(MAX_CONNECTIONS / 8 * 7))
                .for_each(|oldest| oldest.abort());
        }
        open.push_back(tokio::spawn(async move {
            let mut stream = BufReader::with_capacity(1024, stream);
            while let Ok(Ok(())) = timeout(TURN_TIMEOUT, turn(&mut stream, client, &mapper)).await {
                tokio::task::consume_budget().await;
            }
        }));
    }
}

/// Queries that come together are answered in their order.
async fn turn(
    stream: &mut BufReader<TcpStream>,
    client: SocketAddr,
    mapper: &Mapper,
) -> io::Result<()> {
    let length = Some(stream.read_u16().await?)
        .filter(|length| *length <= MAX_QUERY_LENGTH)
        .ok_or(io::ErrorKind::InvalidData)?;
    let mut query = vec![0; length.into()];
    stream.read_exact(&mut query).await?;
    mapper.counters.queries.fetch_add(1, Relaxed);
    let answer = {
        let region_map = &mapper.region_map.load();
        let rng = &mut fastrand::Rng::new();
        full::answer(
            &mut QueryCtx {
                region_map,
                counters: &mapper.counters,
                challenges: mapper.challenges(),
                rng,
                now: Instant::now(),
            },
            &query,
            client,
            Transport::Tcp,
        )
    };
    let answer = answer.ok_or(io::ErrorKind::InvalidData)?;
    stream
        .write_all(&[&(answer.len() as u16).to_be_bytes()[..], &answer].concat())
        .await
}
