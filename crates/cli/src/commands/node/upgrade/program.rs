//! Which binary an upgrade starts.

use std::env;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// The path by which this process was started. Symbolic links are left in it, so that an upgrade can
/// be a change to one.
pub(crate) struct Program(pub(super) PathBuf);

impl Program {
    pub(crate) fn this_one() -> Self {
        let name = PathBuf::from(env::args_os().next().unwrap_or_default());
        let is_executable = |path: &Path| {
            path.metadata()
                .is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0)
        };
        let found = if name.components().count() > 1 {
            Some(name)
        } else {
            let folders = env::var_os("PATH").unwrap_or_default();
            let mut paths = env::split_paths(&folders).map(|folder| folder.join(&name));
            paths.find(|path| is_executable(path))
        };
        let path = found.or_else(|| env::current_exe().ok());
        Self(path.unwrap_or_default())
    }
}
