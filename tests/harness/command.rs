//! Running a command of the binary.

use std::path::Path;

use tokio::process::Command;

use super::in_time;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_ringcdn");

/// What a command did.
#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) code: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Run {
    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("{self:?}"))
    }
}

/// Runs `ringcdn` in `folder`, where it finds neither the user's file nor a running demo.
pub(crate) async fn run(folder: &Path, args: &[&str]) -> Run {
    let mut command = Command::new(BINARY);
    command
        .args(args)
        .current_dir(folder)
        .env_remove("RINGCDN_CONFIG")
        .env("TMPDIR", folder)
        .kill_on_drop(true);
    let output = in_time("a command", command.output()).await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run {
        code: output.status.code().unwrap(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}
