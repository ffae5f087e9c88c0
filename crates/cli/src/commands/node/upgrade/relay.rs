//! What is left of an old process that somebody waits for: a node of `up`, or process 1 of a container.
//! It passes signals to the new process, and ends as that does.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Context;
use futures_util::future::select_all;
use ringcdn_platform::process::running_binary;
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use tokio::signal::unix::{SignalKind, signal};

/// Those that a node takes. The two that stop it come first.
pub(super) const SIGNALS: [Signal; 5] = [
    Signal::INT,
    Signal::TERM,
    Signal::HUP,
    Signal::USR1,
    Signal::USR2,
];

/// Starting anew gives back all the memory of the cache. It returns only if that fails.
pub(super) fn become_one(successor: Pid) -> anyhow::Error {
    let mut command = Command::new(running_binary());
    let pid = successor.as_raw_nonzero().to_string();
    command.arg0("ringcdn").args(["relay", &pid]).exec().into()
}

/// `pid` is a child of this process.
pub(crate) async fn run(pid: i32) -> anyhow::Result<()> {
    let pid = Pid::from_raw(pid.max(0)).context("that is no process")?;
    let mut listeners = Vec::new();
    for kind in SIGNALS {
        listeners.push(signal(SignalKind::from_raw(kind.as_raw()))?);
    }
    let mut ended = tokio::task::spawn_blocking(move || {
        rustix::io::retry_on_intr(|| waitpid(Some(pid), WaitOptions::empty()))
    });
    loop {
        let next_signal = select_all(listeners.iter_mut().map(|it| Box::pin(it.recv())));
        tokio::select! {
            (_, place, _) = next_signal => drop(kill_process(pid, SIGNALS[place])),
            outcome = &mut ended => {
                let code = outcome??.and_then(|(_, status)| status.exit_status());
                std::process::exit(code.unwrap_or(1));
            }
        }
    }
}
