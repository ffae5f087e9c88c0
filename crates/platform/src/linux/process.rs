//! This process, and others on the machine.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::SocketAddr;
use std::path::{Path, PathBuf};

use rustix::process::{Pid, Signal, set_parent_process_death_signal};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

/// Has this process killed when its parent ends, in whatever way.
pub fn end_with_parent() -> io::Result<()> {
    Ok(set_parent_process_death_signal(Some(Signal::KILL))?)
}

/// Puts to use the right to open ports below 1024, if the binary's file permits that. The image's
/// does no more than permit it, since a file that demands it cannot be run where it is withheld.
/// Call it before there is a second thread.
pub fn use_right_to_low_ports() {
    if let Ok(mut sets) = capabilities(None) {
        let unused = (sets.permitted - sets.effective) & CapabilitySet::NET_BIND_SERVICE;
        if !unused.is_empty() {
            sets.effective |= unused;
            let _ = set_capabilities(None, sets);
        }
    }
}

/// The binary of this process, even if its file has been replaced or removed.
pub fn running_binary() -> PathBuf {
    "/proc/self/exe".into()
}

/// The words of a process's command line. There are none if there is no such process.
pub fn command_line(pid: Pid) -> Vec<String> {
    let line = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    let line = String::from_utf8_lossy(&line);
    line.split_terminator('\0').map(str::to_owned).collect()
}

/// Has the calling thread yield to the others of this process.
pub fn lower_thread_priority() {
    // On Linux, each thread has a niceness of its own.
    let _ = rustix::process::nice(10);
}

/// The most memory that this process's control group, such as its container, may use.
pub fn memory_limit() -> Option<u64> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    groups.lines().filter_map(memory_limit_of).min()
}

/// `line` is like `0::/path` with cgroup v2, and like `7:memory:/path` with v1.
fn memory_limit_of(line: &str) -> Option<u64> {
    let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
    let (root, file) = match controllers {
        "" => ("/sys/fs/cgroup", "memory.max"),
        "memory" => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
        _ => return None,
    };
    // A parent's limit holds too, and a container may see its own group as the root.
    let limits = Path::new(path).ancestors().filter_map(|group| {
        let limit = std::fs::read_to_string(Path::new(root).join(group).join(file));
        limit.ok()?.trim().parse::<u64>().ok()
    });
    // Version 1 has a huge number for no limit.
    limits.filter(|limit| *limit < 1 << 60).min()
}

/// The path of a Unix socket that other processes can find by `name`. It is in the abstract namespace,
/// where a name belongs to one network namespace and goes with its process.
pub fn local_socket(name: &str) -> PathBuf {
    format!("\0{name}").into()
}

/// The socket that systemd has named in `NOTIFY_SOCKET`.
pub fn systemd_socket(name: &OsStr) -> io::Result<SocketAddr> {
    match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(name),
    }
}
