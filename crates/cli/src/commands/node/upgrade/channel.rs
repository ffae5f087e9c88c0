//! The messages between the two processes, version 1. They pass between two releases, so new fields
//! need a default.
//!
//! The new process has a Unix socket as its standard input. Each message is JSON, behind its length as a
//! big-endian u32. After
//! `released` comes one byte for each of its sockets, with that socket attached.

use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, ensure};
use ringcdn_config::{Config, NodeId, Takeover};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::UnixStream;

/// It is set for the new process, and has the version of these messages.
pub(super) const VARIABLE: &str = "RINGCDN_HANDOVER";
pub(super) const VERSION: &str = "1";
/// It is set if the new process is to end with the old one, which then stays as a relay.
pub(super) const RELAY_VARIABLE: &str = "RINGCDN_HANDOVER_RELAY";

/// It has the path of the old process's own file.
pub(super) const FILE_VARIABLE: &str = "RINGCDN_HANDOVER_FILE";

/// By key, what cannot change while sockets and a folder are handed over.
pub(super) type Place = BTreeMap<String, Value>;

#[derive(Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub(super) enum FromNew {
    Checked { place: Place },
    Joining,
    Ready,
    Failed { why: String },
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub(super) enum FromOld {
    /// The first of the sockets gives what only memory has.
    Released {
        sockets: usize,
        has_all_purges: bool,
        /// Why the binary at the path has failed, if this is the old one in its place.
        failure: Option<String>,
    },
    Membership {
        state: Value,
    },
}

pub(super) fn place_of(config: &Config, own: NodeId) -> Place {
    let node = &config[own];
    let region = node.region.map(|region| &config[region]);
    let takeover = region.map(|region| match &region.takeover {
        Takeover::Off => json!("off"),
        Takeover::Bind => json!("bind"),
        Takeover::Interface => json!("interface"),
        Takeover::Command(words) => json!(words),
    });
    let ports = config.ports;
    let keys = [
        (
            "[ports]",
            json!([
                ports.http,
                ports.https,
                ports.dns,
                ports.redirect,
                ports.peer,
                ports.admin
            ]),
        ),
        (
            "addresses",
            json!([
                Vec::from_iter(node.public_ips()),
                Vec::from_iter(node.public_binds()),
                node.private_bind()
            ]),
        ),
        ("interface", json!(node.interface)),
        ("region", json!(region.map(|region| &region.name))),
        ("mapper", json!(node.mapper)),
        ("takeover", json!(takeover)),
        ("data_dir", json!(config.cluster.data_dir.to_string_lossy())),
    ];
    keys.into_iter()
        .map(|(key, value)| (key.to_owned(), value))
        .collect()
}

pub(super) struct Channel(UnixStream);

impl Channel {
    pub(super) fn new(socket: std::os::unix::net::UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        UnixStream::from_std(socket).map(Self)
    }

    pub(super) async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let bytes = serde_json::to_vec(message)?;
        self.0.write_u32(bytes.len() as u32).await?;
        self.0.write_all(&bytes).await
    }

    pub(super) async fn receive<T: for<'de> Deserialize<'de>>(&mut self) -> anyhow::Result<T> {
        let length = self.0.read_u32().await?;
        ensure!(length < 64 << 20, "it does not speak as ringcdn does");
        let mut bytes = vec![0; length as usize];
        self.0.read_exact(&mut bytes).await?;
        serde_json::from_slice(&bytes).context("its message is not understood")
    }

    pub(super) async fn send_socket(&self, socket: impl AsFd) -> io::Result<()> {
        let send = || {
            let sockets = [socket.as_fd()];
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut attached = SendAncillaryBuffer::new(&mut space);
            attached.push(SendAncillaryMessage::ScmRights(&sockets));
            Ok(sendmsg(
                &self.0,
                &[IoSlice::new(&[0])],
                &mut attached,
                SendFlags::empty(),
            )?)
        };
        self.0.async_io(Interest::WRITABLE, send).await.map(drop)
    }

    pub(super) async fn receive_socket(&self) -> io::Result<OwnedFd> {
        let receive = || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut attached = RecvAncillaryBuffer::new(&mut space);
            recvmsg(
                &self.0,
                &mut [IoSliceMut::new(&mut [0])],
                &mut attached,
                RecvFlags::empty(),
            )?;
            let socket = attached.drain().find_map(|message| match message {
                RecvAncillaryMessage::ScmRights(mut sockets) => sockets.next(),
                _ => None,
            });
            let socket = socket.ok_or_else(|| io::Error::other("a socket has not arrived"))?;
            rustix::io::fcntl_setfd(&socket, rustix::io::FdFlags::CLOEXEC)?;
            Ok(socket)
        };
        self.0.async_io(Interest::READABLE, receive).await
    }
}
