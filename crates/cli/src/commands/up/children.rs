//! The processes of `up`.

use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, bail};
use futures_util::future::select_all;
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::time::{Instant, timeout_at};

use crate::commands::child::READY;

const STOP_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Children(Vec<(String, Child)>);

impl Children {
    /// Runs this binary again, with the arguments that `arguments` adds.
    pub(super) fn spawn(
        &mut self,
        name: &str,
        arguments: impl FnOnce(&mut Command) -> &mut Command,
    ) -> anyhow::Result<()> {
        let mut command =
            Command::new(std::env::current_exe().context("cannot find this program's file")?);
        arguments(&mut command).arg(format!("--child-of={}", std::process::id()));
        // In a group of its own, a child does not get the terminal's Ctrl-C before `up` has seen
        // it.
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .process_group(0);
        self.0.push((
            name.to_owned(),
            command
                .spawn()
                .with_context(|| format!("cannot start {name}"))?,
        ));
        Ok(())
    }

    /// Waits for the new ones. Fails with the reasons of those that could not start, without
    /// repeating one for every node.
    pub(super) async fn until_ready(&mut self) -> anyhow::Result<()> {
        let mut failures = Vec::new();
        for (name, child) in &mut self.0 {
            let Some(mut stdout) = child.stdout.take().map(BufReader::new) else {
                continue;
            };
            let mut said = String::new();
            stdout.read_line(&mut said).await?;
            if said.trim() != READY {
                stdout.read_to_string(&mut said).await?;
                failures.push(if said.is_empty() {
                    format!("{name} ended before it was ready")
                } else {
                    said.trim().to_owned()
                });
            } else {
                // An access log may follow.
                tokio::spawn(async move {
                    let mut lines = stdout.lines();
                    while let Ok(Some(line)) = lines.next_line().await {
                        crate::output::print(line);
                    }
                });
            }
        }
        // A node's port says more to the user than the demo origin's.
        failures.sort_by_key(|failure| !failure.starts_with("node "));
        match &failures[..] {
            [] => Ok(()),
            [only] => bail!("{only}"),
            [first, rest @ ..] => {
                bail!(
                    "{} processes could not start. Is this topology running already?\n{first}",
                    rest.len() + 1
                )
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(other, _)| other == name)
    }

    pub(super) async fn next_exit(&mut self) -> (String, ExitStatus) {
        if self.0.is_empty() {
            return std::future::pending().await;
        }
        let (status, index, _) =
            select_all(self.0.iter_mut().map(|(_, child)| Box::pin(child.wait()))).await;
        (self.0.remove(index).0, status.unwrap_or_default())
    }

    pub(super) fn signal(&self, signal: Signal, is_meant: impl Fn(&str) -> bool) {
        let meant = self.0.iter().filter(|(name, _)| is_meant(name));
        for pid in meant.filter_map(|(_, child)| Pid::from_raw(child.id()? as i32)) {
            let _ = kill_process(pid, signal);
        }
    }

    /// Returns once it has ended. One that does not heed `signal` in time is killed.
    pub(super) async fn end(&mut self, name: &str, signal: Signal) {
        self.signal(signal, |child| child == name);
        for (_, mut child) in self
            .0
            .extract_if(.., |(child, _)| child == name)
            .collect::<Vec<_>>()
        {
            if tokio::time::timeout(STOP_TIMEOUT, child.wait())
                .await
                .is_err()
            {
                let _ = child.kill().await;
            }
        }
    }

    pub(super) async fn stop(self) {
        // Each node would otherwise drain, toward others that are going too.
        self.signal(Signal::INT, |_| true);
        let deadline = Instant::now() + STOP_TIMEOUT;
        for (_, mut child) in self.0 {
            if timeout_at(deadline, child.wait()).await.is_err() {
                let _ = child.kill().await;
            }
        }
    }
}
