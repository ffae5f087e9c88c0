//! JSON messages on the second peer port. They may hold secrets, so no error quotes one.

use std::net::SocketAddr;

use anyhow::{anyhow, ensure};
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use ringcdn_config::Keyring;
use ringcdn_net::{Body, LocalReply, PeerError, connect_peer};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) const MAX_MESSAGE_LENGTH: usize = 32 << 20;

/// The node does not know a message, and so runs an older version.
#[derive(Debug, thiserror::Error)]
#[error("it runs a version of ringcdn that cannot do this")]
pub(crate) struct Unsupported;

pub(crate) struct Connection(SendRequest<Full<Bytes>>);

impl Connection {
    /// The caller sets the time limit.
    pub(crate) async fn open(address: SocketAddr, keyring: &Keyring) -> Result<Self, PeerError> {
        let stream = connect_peer(address, keyring).await?;
        let opened = http1::handshake(TokioIo::new(stream)).await;
        let (sender, connection) = opened.map_err(std::io::Error::other)?;
        tokio::spawn(connection);
        Ok(Self(sender))
    }

    pub(crate) async fn call<T: DeserializeOwned>(
        &mut self,
        path: &str,
        message: Bytes,
    ) -> anyhow::Result<T> {
        let request = Request::post(path).header("host", "localhost");
        self.0.ready().await?;
        let response = self.0.send_request(request.body(message.into())?).await?;
        let status = response.status();
        ensure!(status != StatusCode::NOT_FOUND, Unsupported);
        ensure!(status.is_success(), "it answered {status}");
        read(response.into_body()).await
    }
}

pub(crate) fn encode(message: &impl Serialize) -> Bytes {
    let bytes = serde_json::to_vec(message);
    bytes.expect("a message has only text for keys").into()
}

pub(crate) async fn read<T: DeserializeOwned>(body: Incoming) -> anyhow::Result<T> {
    let whole = Limited::new(body, MAX_MESSAGE_LENGTH).collect().await;
    let bytes = whole.map_err(anyhow::Error::from_boxed)?.to_bytes();
    serde_json::from_slice(&bytes).map_err(|_| anyhow!("its message is not understood"))
}

pub(crate) fn respond(outcome: anyhow::Result<Bytes>) -> Response<Body> {
    match outcome {
        Ok(answer) => Response::new(answer.into()),
        Err(error) => {
            LocalReply::new(StatusCode::BAD_REQUEST, "malformed", error.to_string()).page()
        }
    }
}
