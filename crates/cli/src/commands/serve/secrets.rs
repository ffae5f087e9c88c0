//! The secret and the admin token of `serve`. They are kept, so that a link to the dashboard and a
//! script that purges outlast a restart.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::Context;

use crate::commands::init::fresh_secret;

/// No node can have these names, so they are no node's folder.
const SECRET_FILE: &str = ".serve-secret";
const TOKEN_FILE: &str = ".serve-admin-token";

pub(super) struct Secrets {
    pub(super) secret: String,
    pub(super) admin_token: String,
}

impl Secrets {
    /// Makes up those that the folder does not have.
    pub(super) fn read(data_dir: &Path) -> anyhow::Result<Self> {
        let read = |name| match fs::read_to_string(data_dir.join(name)) {
            Ok(text) if !text.trim().is_empty() => Ok(text.trim().to_owned()),
            _ => fresh_secret(),
        };
        Ok(Self {
            secret: read(SECRET_FILE)?,
            admin_token: read(TOKEN_FILE)?,
        })
    }

    pub(super) fn save(&self, data_dir: &Path) -> anyhow::Result<()> {
        let write = |name, secret: &str| -> io::Result<()> {
            fs::create_dir_all(data_dir)?;
            let mut options = OpenOptions::new();
            options.write(true).create(true).truncate(true).mode(0o600);
            writeln!(options.open(data_dir.join(name))?, "{secret}")
        };
        write(SECRET_FILE, &self.secret)
            .and_then(|()| write(TOKEN_FILE, &self.admin_token))
            .with_context(|| {
                format!(
                    "cannot write to {}. Give another --data-dir",
                    data_dir.display()
                )
            })
    }
}
