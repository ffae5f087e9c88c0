//! The old process's half of an upgrade.

use std::io::BufWriter;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use futures_util::future::select_all;
use ringcdn_cluster::Continuation;
use ringcdn_platform::process::running_binary;
use rustix::process::Pid;
use tokio::process::{Child, Command};
use tokio::signal::unix::Signal;
use tokio::time::{Instant, sleep, timeout};

use super::super::running::Running;
use super::super::systemd::tell_systemd;
use super::channel::{
    Channel, FILE_VARIABLE, FromNew, FromOld, RELAY_VARIABLE, VARIABLE, VERSION, place_of,
};
use super::program::Program;
use super::relay;

/// Nobody waits for the check, and it may have to read a large GeoIP database.
const CHECK_TIMEOUT: Duration = Duration::from_secs(30);
/// Clients wait for each later step.
const STEP_TIMEOUT: Duration = Duration::from_secs(15);
/// How long the disk gets to catch up with memory, while the old process still serves.
const WRITE_BACK_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a client's idle connection is kept after the handover, and how long the API's requests
/// get to finish.
const IDLE_TIME: Duration = Duration::from_secs(5);
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// A new process that has found the file to be usable.
struct Successor {
    process: Child,
    channel: Channel,
}

/// What the old process has let go of.
struct Released {
    sockets: Vec<OwnedFd>,
    has_all_purges: bool,
    membership: Option<Continuation>,
}

/// Gives the process that serves from now on, or nothing if this one still does. An error means that
/// neither does. With `is_relayed`, the new process ends when this one does.
pub(crate) async fn hand_over(
    running: &Running,
    program: &Program,
    is_relayed: bool,
) -> anyhow::Result<Option<Child>> {
    let (name, path) = (running.name(), program.0.display());
    let describe = |error: anyhow::Error| format!("{path} has failed to start: {error:#}");
    tracing::info!("{name} is handing over to {path}");
    let successor = match Successor::start(running, &program.0, program, is_relayed).await {
        Ok(successor) => successor,
        Err(error) => {
            let why = describe(error);
            tracing::error!("{name} serves on as it is, since {why}");
            running.admin.note_failed_upgrade(why);
            return Ok(None);
        }
    };
    let mut released = release(running).await?;
    let process = match successor.take_over(running, &mut released, None).await {
        Ok(process) => process,
        Err(error) => {
            let why = describe(error);
            tracing::error!("{name} starts its old binary again, since {why}");
            let again = Successor::start(running, &running_binary(), program, is_relayed).await?;
            again.take_over(running, &mut released, Some(why)).await?
        }
    };
    if let Some(mapper) = &running.mapper {
        mapper.retire();
    }
    let pid = process.id().unwrap_or_default();
    if !is_relayed {
        tell_systemd(&format!("MAINPID={pid}"));
    }
    tracing::info!("{name} is now process {pid}, and this one ends with its last transfer");
    Ok(Some(process))
}

async fn release(running: &Running) -> anyhow::Result<Released> {
    let mut sockets = vec![running.cluster.socket()?];
    for socket in &running.dns_sockets {
        sockets.push(socket.try_clone()?);
    }
    if let Some(cache) = &running.cache {
        let _ = timeout(WRITE_BACK_TIMEOUT, cache.node.write_back()).await;
    }
    running.control.retire().await;
    running.save_measurements().await;

    sockets.extend(running.other_servers.iter().flat_map(|it| it.hand_over()));
    let mut has_all_purges = false;
    if let Some(cache) = &running.cache {
        sockets.extend(
            [&cache.clients, &cache.peers]
                .into_iter()
                .flat_map(|it| it.hand_over()),
        );
        let (config, own) = &running.first;
        let peer_port = SocketAddr::new(config[*own].private_bind(), config.ports.peer);
        has_all_purges = cache.node.retire(peer_port).await?;
    }
    Ok(Released {
        sockets,
        has_all_purges,
        membership: None,
    })
}

impl Successor {
    async fn start(
        running: &Running,
        binary: &Path,
        program: &Program,
        is_relayed: bool,
    ) -> anyhow::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        let mut command = Command::new(binary);
        command.arg0(&program.0).args(std::env::args_os().skip(1));
        command.env(VARIABLE, VERSION).stdin(OwnedFd::from(theirs));
        command.env(FILE_VARIABLE, running.keeper.own_path());
        if is_relayed {
            command.env(RELAY_VARIABLE, "1");
        }
        let mut successor = Self {
            process: command.spawn()?,
            channel: Channel::new(ours)?,
        };
        // It has the other end of the channel, whose closing shows that the process has ended.
        drop(command);
        let checking = async {
            let FromNew::Checked { place } = successor.next(CHECK_TIMEOUT).await? else {
                bail!("it has skipped a step");
            };
            let own = place_of(&running.first.0, running.first.1);
            let changed = own
                .iter()
                .filter(|(key, value)| place.get(*key).is_some_and(|it| it != *value));
            let changed: Vec<&str> = changed.map(|(key, _)| key.as_str()).collect();
            ensure!(
                changed.is_empty(),
                "the file changes this node's {}, which takes a restart",
                changed.join(", ")
            );
            Ok(())
        };
        match checking.await {
            Ok(()) => Ok(successor),
            Err(error) => Err(successor.end(error).await),
        }
    }

    async fn next(&mut self, limit: Duration) -> anyhow::Result<FromNew> {
        let late = |_| anyhow!("it has not answered within {} s", limit.as_secs());
        match timeout(limit, self.channel.receive()).await.map_err(late)? {
            Ok(FromNew::Failed { why }) => bail!("{why}"),
            Ok(message) => Ok(message),
            Err(error) => match timeout(Duration::from_secs(1), self.process.wait()).await {
                Ok(Ok(status)) => {
                    bail!(
                        "it has ended with {status}. If it gave a reason, that is in the node's log."
                    )
                }
                _ => Err(error),
            },
        }
    }

    /// Returns once it has let go of everything.
    async fn end(mut self, error: anyhow::Error) -> anyhow::Error {
        let _ = self.process.kill().await;
        error
    }

    async fn take_over(
        mut self,
        running: &Running,
        released: &mut Released,
        failure: Option<String>,
    ) -> anyhow::Result<Child> {
        match self.run_steps(running, released, failure).await {
            Ok(()) => Ok(self.process),
            Err(error) => Err(self.end(error).await),
        }
    }

    async fn run_steps(
        &mut self,
        running: &Running,
        released: &mut Released,
        failure: Option<String>,
    ) -> anyhow::Result<()> {
        let (memory_out, memory_in) = UnixStream::pair()?;
        if let Some(cache) = running.cache.as_ref().map(|it| it.node.clone()) {
            tokio::task::spawn_blocking(move || cache.store().export(BufWriter::new(memory_out)));
        }
        let message = FromOld::Released {
            sockets: 1 + released.sockets.len(),
            has_all_purges: released.has_all_purges,
            failure,
        };
        let sending = async {
            self.channel.send(&message).await?;
            self.channel.send_socket(memory_in).await?;
            for socket in &released.sockets {
                self.channel.send_socket(socket).await?;
            }
            std::io::Result::Ok(())
        };
        // If it has ended, the next step tells how.
        let _ = timeout(STEP_TIMEOUT, sending).await;
        ensure!(
            matches!(self.next(STEP_TIMEOUT).await?, FromNew::Joining),
            "it has skipped a step"
        );

        let membership = match released.membership.take() {
            Some(used) => used.for_next_attempt(),
            None => running.cluster.retire().await,
        };
        let state = serde_json::to_value(released.membership.insert(membership))?;
        let _ = self.channel.send(&FromOld::Membership { state }).await;
        ensure!(
            matches!(self.next(STEP_TIMEOUT).await?, FromNew::Ready),
            "it has skipped a step"
        );
        Ok(())
    }
}

/// Lets the transfers finish, for as long as they take. `signals` are those of [`relay::SIGNALS`]. If
/// the process `has_to_stay`, it passes them on, and then becomes a relay.
pub(crate) async fn wind_down(
    running: &Running,
    mut successor: Child,
    mut signals: [Signal; 5],
    has_to_stay: bool,
) -> anyhow::Result<()> {
    let pid = successor
        .id()
        .and_then(|id| Pid::from_raw(id as i32))
        .context("the new process has ended")?;
    let began = Instant::now();
    let mut stop_at = None;
    while !is_finished(running, began.elapsed()) && stop_at.is_none_or(|at| Instant::now() < at) {
        let next_signal = select_all(signals.iter_mut().map(|it| Box::pin(it.recv())));
        tokio::select! {
            () = sleep(LOOK_INTERVAL) => {}
            status = successor.wait(), if has_to_stay => std::process::exit(status?.code().unwrap_or(1)),
            (_, place, _) = next_signal => {
                let signal = relay::SIGNALS[place];
                if has_to_stay {
                    let _ = rustix::process::kill_process(pid, signal);
                }
                let limit = running.cluster.view().0.config().cluster.drain_timeout;
                if signal == rustix::process::Signal::TERM && stop_at.is_none() {
                    stop_at = Some(Instant::now() + limit);
                } else if relay::SIGNALS[..2].contains(&signal) {
                    break;
                }
            }
        }
    }
    if let Some(cache) = &running.cache {
        cache.node.flush_log().await;
    }
    if has_to_stay {
        return Err(relay::become_one(pid));
    }
    Ok(())
}

fn is_finished(running: &Running, time: Duration) -> bool {
    let has_had_time = time > IDLE_TIME;
    let is_cache_quiet = running.cache.as_ref().is_none_or(|cache| {
        let clients = cache.clients.activity();
        clients.lively + cache.peers.activity().busy == 0 && (clients.open == 0 || has_had_time)
    });
    let are_others_quiet = running
        .other_servers
        .iter()
        .all(|it| it.activity().lively == 0);
    // A connection counts only once its handshake is over.
    time > Duration::from_secs(1) && is_cache_quiet && (are_others_quiet || has_had_time)
}
