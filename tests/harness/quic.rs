//! A client for HTTP/3, from the `h3` crate, with which the server shares no code above QUIC.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, Connection, Endpoint};

use super::client::Got;
use super::{Browser, in_time};

/// A QUIC connection, on which a test may also send frames of its own.
pub(crate) struct Quic {
    pub(crate) connection: Connection,
    endpoint: Endpoint,
    name: String,
    sender: Option<h3::client::SendRequest<h3_quinn::OpenStreams, Bytes>>,
}

impl Quic {
    pub(crate) async fn connect(browser: &Browser, to: SocketAddr) -> Option<Self> {
        Self::connect_from(browser, ([127, 0, 0, 1], 0).into(), to).await
    }

    pub(crate) async fn connect_from(
        browser: &Browser,
        from: SocketAddr,
        to: SocketAddr,
    ) -> Option<Self> {
        let tls = QuicClientConfig::try_from(Arc::clone(browser.connector.config())).unwrap();
        let mut transport = quinn::TransportConfig::default();
        transport.max_idle_timeout(None);
        let mut config = ClientConfig::new(Arc::new(tls));
        config.transport_config(transport.into());
        let endpoint = Endpoint::client(from).unwrap();
        let connecting = endpoint.connect_with(config, to, &browser.name).unwrap();
        Some(Self {
            connection: in_time("a QUIC handshake", connecting).await.ok()?,
            endpoint,
            name: browser.name.clone(),
            sender: None,
        })
    }

    /// Goes on from another address, as a phone does that leaves its Wi-Fi.
    pub(crate) fn move_to(&self, ip: &str) {
        self.endpoint
            .rebind(UdpSocket::bind((ip, 0)).unwrap())
            .unwrap();
    }

    /// Reads no further than the head. Nothing if the request fails.
    pub(crate) async fn get(&mut self, path: &str) -> Option<Got> {
        let request = Request::get(format!("https://{}{path}", self.name));
        self.send(request.body(Bytes::new()).unwrap()).await
    }

    pub(crate) async fn send(&mut self, request: Request<Bytes>) -> Option<Got> {
        if self.sender.is_none() {
            let connection = h3_quinn::Connection::new(self.connection.clone());
            let (mut driver, sender) = h3::client::new(connection).await.ok()?;
            tokio::spawn(async move { driver.wait_idle().await });
            self.sender = Some(sender);
        }
        let mut sender = self.sender.clone()?;
        let (head, body) = request.into_parts();
        let stream = sender.send_request(Request::from_parts(head, ())).await;
        let (mut sending, mut receiving) = stream.ok()?.split();
        tokio::spawn(async move {
            if body.is_empty() || sending.send_data(body).await.is_ok() {
                let _ = sending.finish().await;
            }
        });
        let head: Response<()> = in_time("a response", receiving.recv_response())
            .await
            .ok()?;
        // The connection ends with its last sender.
        let body = stream::try_unfold((receiving, sender), |(mut receiving, sender)| async {
            let data = receiving.recv_data().await.map_err(io::Error::other)?;
            let data = data.map(|mut data| data.copy_to_bytes(data.remaining()));
            Ok(data.map(|data| (data, (receiving, sender))))
        });
        Some(Got::new(head.map(|()| body.boxed())))
    }
}
