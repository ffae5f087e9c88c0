//! Orders to the `ringcdn up` that runs a node. It has a socket for each node, named after the
//! node's address, which only the same user can use.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use anyhow::{anyhow, bail};
use ringcdn_config::{Config, NodeId};
use ringcdn_platform::process::local_socket;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

const MAX_LINE_LENGTH: u64 = 1 << 20;

/// The report of a crowd, or nothing; or else why the order was not carried out.
pub type Outcome = Result<serde_json::Value, String>;

/// What `up` can be told to do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// End the node as a crash would.
    Kill,
    /// Start it again.
    Revive,
    /// Run `ringcdn crowd` with this scenario.
    Crowd {
        /// The scenario's name.
        scenario: String,
        /// The URL, if not the scenario's own.
        url: Option<String>,
    },
}

fn socket_name(config: &Config, node: NodeId) -> PathBuf {
    local_socket(&format!("ringcdn-up {}", config.control_address(node)))
}

async fn read_line<T: for<'de> Deserialize<'de>>(stream: &mut UnixStream) -> io::Result<T> {
    let mut line = String::new();
    BufReader::new(stream.take(MAX_LINE_LENGTH))
        .read_line(&mut line)
        .await?;
    Ok(serde_json::from_str(&line)?)
}

async fn write_line(stream: &mut UnixStream, value: &impl Serialize) -> io::Result<()> {
    stream
        .write_all(format!("{}\n", serde_json::json!(value)).as_bytes())
        .await
}

/// Whether `up` takes orders for this node.
pub async fn is_run_by_up(config: &Config, node: NodeId) -> bool {
    UnixStream::connect(socket_name(config, node)).await.is_ok()
}

/// Returns once `order` has been carried out on `node`.
pub async fn give_order(
    config: &Config,
    node: NodeId,
    order: Order,
) -> anyhow::Result<serde_json::Value> {
    let mut stream = match UnixStream::connect(socket_name(config, node)).await {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::ConnectionRefused | ErrorKind::NotFound
            ) =>
        {
            bail!(
                "no `ringcdn up` on this machine runs {}. A node that runs by itself is stopped and started like any process.",
                config[node].name
            )
        }
        connected => connected?,
    };
    write_line(&mut stream, &order).await?;
    read_line::<Outcome>(&mut stream)
        .await?
        .map_err(|cause| anyhow!(cause))
}

/// Where `up` takes the orders for one node.
pub struct Post(UnixListener);

impl Post {
    /// Begins to take orders for `node`.
    pub fn open(config: &Config, node: NodeId) -> io::Result<Self> {
        let name = socket_name(config, node);
        // Where such a socket is a file, an earlier `up` has left it behind.
        if name.exists() && std::os::unix::net::UnixStream::connect(&name).is_err() {
            std::fs::remove_file(&name)?;
        }
        UnixListener::bind(name).map(Self)
    }

    /// Has `carry_out` deal with each order that comes.
    pub async fn serve<F: Future<Output = Outcome> + Send>(
        self,
        carry_out: impl Fn(Order) -> F + Clone + Send + 'static,
    ) {
        let own_user = rustix::process::getuid().as_raw();
        while let Ok((mut stream, _)) = self.0.accept().await {
            let carry_out = carry_out.clone();
            tokio::spawn(async move {
                let order =
                    tokio::time::timeout(std::time::Duration::from_secs(2), read_line(&mut stream))
                        .await;
                let outcome = match (order, stream.peer_cred()) {
                    (Ok(Ok(order)), Ok(caller)) if [own_user, 0].contains(&caller.uid()) => {
                        carry_out(order).await
                    }
                    (Ok(Ok(_)), _) => Err("that `ringcdn up` is another user's".into()),
                    _ => return,
                };
                let _ = write_line(&mut stream, &outcome).await;
            });
        }
    }
}
