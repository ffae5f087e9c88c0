//! Moves an address with the operator's program, as for a cloud's floating address.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::Command;

use super::Place;

const TIME_LIMIT: Duration = Duration::from_secs(30);

pub(super) fn check(words: &[String]) -> io::Result<()> {
    let Some(program) = words.first().filter(|program| program.contains('/')) else {
        return Ok(());
    };
    rustix::fs::access(program, rustix::fs::Access::EXEC_OK).map_err(|error| {
        io::Error::other(format!(
            "cannot run the takeover_command {program}: {error}"
        ))
    })
}

/// Runs `words`, with `action` and the address added, once for each address of the place.
pub(super) async fn run(words: &[String], action: &str, place: &Place) -> io::Result<()> {
    let Some((program, arguments)) = words.split_first() else {
        return Ok(());
    };
    let failed = |cause: String| io::Error::other(format!("`{program} {action}` {cause}"));
    for ip in place.ips() {
        let mut command = Command::new(program);
        command.args(arguments).arg(action).arg(ip.to_string());
        command
            .env("RINGCDN_NODE", &place.config[place.taker].name)
            .env("RINGCDN_OWNER", &place.config[place.owner].name);
        command
            .stdin(Stdio::null())
            .stdout(io::stderr())
            .process_group(0);
        let mut child = command
            .spawn()
            .map_err(|error| failed(format!("cannot be run: {error}")))?;
        let outcome = tokio::time::timeout(TIME_LIMIT, child.wait()).await;
        if let Some(group) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
            // Its whole process group is killed, since a child could otherwise move the address
            // long afterwards.
            let _ = kill_process_group(group, Signal::KILL);
        }
        match outcome {
            Ok(Ok(status)) if status.success() => {}
            Ok(Ok(status)) => return Err(failed(format!("ended with {status}"))),
            Ok(Err(error)) => return Err(failed(format!("cannot be run: {error}"))),
            Err(_) => {
                return Err(failed(format!(
                    "did not end within {} s",
                    TIME_LIMIT.as_secs()
                )));
            }
        }
    }
    Ok(())
}
