//! DNS over TCP. hickory's own listener takes any number of connections, and spins when the process
//! runs out of file descriptors.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::MessageType;
use hickory_proto::rr::Record;
use hickory_proto::serialize::binary::BinEncoder;
use hickory_server::net::NetError;
use hickory_server::net::runtime::TokioTime;
use hickory_server::net::xfer::Protocol;
use hickory_server::server::{Request, RequestHandler, ResponseHandler, ResponseInfo};
use hickory_server::zone_handler::MessageResponse;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// For a query to arrive and its answer to leave.
const TURN_TIMEOUT: Duration = Duration::from_secs(5);
const MOST_CONNECTIONS: usize = 2048;

pub(crate) async fn serve(listener: TcpListener, handler: impl RequestHandler + Clone) {
    let (mut acceptor, room) =
        (ringcdn_net::Acceptor::new(listener), Arc::new(Semaphore::new(MOST_CONNECTIONS)));
    while let Ok(place) = Arc::clone(&room).acquire_owned().await {
        let ((mut stream, client), handler) = (acceptor.next().await, handler.clone());
        tokio::spawn(async move {
            while let Ok(Ok(())) = timeout(TURN_TIMEOUT, turn(&mut stream, client, &handler)).await {}
            drop(place);
        });
    }
}

async fn turn(stream: &mut TcpStream, client: SocketAddr, handler: &impl RequestHandler) -> io::Result<()> {
    let (length, mut query) = (stream.read_u16().await?, Vec::new());
    stream.take(length.into()).read_to_end(&mut query).await?;
    let request = Request::from_bytes(query, client, Protocol::Tcp).ok();
    let request = request
        .filter(|request| request.metadata.message_type == MessageType::Query)
        .ok_or(io::ErrorKind::InvalidData)?;
    let answer = Collected::default();
    handler.handle_request::<_, TokioTime>(&request, answer.clone()).await;
    let answer = std::mem::take(&mut *answer.0.lock());
    stream.write_all(&[&(answer.len() as u16).to_be_bytes()[..], &answer].concat()).await
}

/// Keeps the bytes of the answer.
#[derive(Clone, Default)]
struct Collected(Arc<Mutex<Vec<u8>>>);

#[async_trait::async_trait]
impl ResponseHandler for Collected {
    async fn send_response<'a>(
        &mut self,
        response: MessageResponse<
            '_,
            'a,
            impl Iterator<Item = &'a Record> + Send + 'a,
            impl Iterator<Item = &'a Record> + Send + 'a,
            impl Iterator<Item = &'a Record> + Send + 'a,
            impl Iterator<Item = &'a Record> + Send + 'a,
        >,
    ) -> Result<ResponseInfo, NetError> {
        Ok(response.destructive_emit(&mut BinEncoder::new(&mut self.0.lock()))?)
    }
}
