//! `ringcdn health`, which is an image's health check.
//!
//! The check does not know which command the container runs, nor its file or its ports. So the server
//! answers at a Unix socket, whose path both find in the environment.

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use crate::{Usage, output};

const VARIABLE: &str = "RINGCDN_HEALTH_SOCKET";
const ANSWER: &str = "ok";
const TIMEOUT: Duration = Duration::from_secs(3);

fn socket() -> Option<PathBuf> {
    let path = std::env::var_os(VARIABLE).filter(|path| !path.is_empty());
    path.map(PathBuf::from)
}

/// Call it once the server is ready. It answers from the thread that `/healthz` is answered from.
pub(super) fn begin_to_answer() {
    let Some(path) = socket() else { return };
    match listen(&path) {
        Ok(listener) => drop(tokio::spawn(answer(listener))),
        Err(error) => tracing::warn!("cannot answer health checks at {}: {error}", path.display()),
    }
}

/// It takes the place of an earlier process's socket.
fn listen(path: &Path) -> io::Result<UnixListener> {
    if path.metadata().is_ok_and(|it| it.file_type().is_socket()) {
        std::fs::remove_file(path)?;
    }
    UnixListener::bind(path)
}

async fn answer(listener: UnixListener) {
    loop {
        match listener.accept().await {
            Ok((mut stream, _)) => drop(stream.write_all(ANSWER.as_bytes()).await),
            // The process has no file descriptor left for now.
            Err(_) => tokio::time::sleep(TIMEOUT / 10).await,
        }
    }
}

pub(crate) async fn run() -> anyhow::Result<()> {
    let path = socket().ok_or_else(|| {
        Usage(format!(
            "health needs the path of a socket in {VARIABLE}, and the server has to be started with the same. \
             Outside a container, ask for /healthz on the admin port."
        ))
    })?;
    let ask = async {
        let mut said = String::new();
        let stream = UnixStream::connect(&path).await?;
        stream.take(64).read_to_string(&mut said).await?;
        io::Result::Ok(said)
    };
    let said = tokio::time::timeout(TIMEOUT, ask).await;
    let said = said
        .context("the server has not answered in time")?
        .with_context(|| format!("no server is ready at {}", path.display()))?;
    ensure!(
        said == ANSWER,
        "what answers at {} is not ringcdn",
        path.display()
    );
    output::print(ANSWER);
    Ok(())
}
