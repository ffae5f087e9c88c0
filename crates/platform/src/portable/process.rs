//! This process, and others on the machine.

use std::ffi::OsStr;
use std::io;
use std::os::unix::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use rustix::process::{Pid, Signal, getpid, getppid, kill_process};

const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// A thread watches for the process to get another parent.
pub fn end_with_parent() -> io::Result<()> {
    let parent = getppid();
    let watch = move || {
        while getppid() == parent {
            std::thread::sleep(LOOK_INTERVAL);
        }
        kill_process(getpid(), Signal::KILL)
    };
    let thread = std::thread::Builder::new().name("parent-watch".into());
    thread.spawn(watch).map(drop)
}

/// Files have no capabilities.
pub fn use_right_to_low_ports() {}

/// The path that this process was started from, which may have another binary by now.
pub fn running_binary() -> PathBuf {
    std::env::current_exe().unwrap_or_default()
}

/// It asks `ps`, so a word with a space in it comes as two.
pub fn command_line(pid: Pid) -> Vec<String> {
    let pid = pid.to_string();
    let ps = Command::new("ps")
        .args(["-ww", "-o", "args=", "-p", &pid])
        .output();
    let line = ps.map(|it| it.stdout).unwrap_or_default();
    let line = String::from_utf8_lossy(&line);
    line.split_whitespace().map(str::to_owned).collect()
}

/// The thread keeps its priority, since a niceness would hold for the whole process.
pub fn lower_thread_priority() {}

/// There are no control groups.
pub fn memory_limit() -> Option<u64> {
    None
}

/// A file, which stays when its process has ended. It is not under `TMPDIR`, whose path may be too
/// long for a socket.
pub fn local_socket(name: &str) -> PathBuf {
    format!("/tmp/{name}").into()
}

/// It has to be a path.
pub fn systemd_socket(name: &OsStr) -> io::Result<SocketAddr> {
    SocketAddr::from_pathname(name)
}
