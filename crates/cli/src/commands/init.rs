//! `ringcdn init`

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, bail};
use serde_json::json;

use crate::args::Init;
use crate::{output, topology};

const STARTER: &str = include_str!("../../starter.toml");

pub(crate) fn run(config: Option<&Path>, args: &Init) -> anyhow::Result<()> {
    let path = topology::named(config).unwrap_or_else(|| topology::DEFAULT_FILE.into());
    let text = STARTER
        .replace("{secret}", &fresh_secret()?)
        .replace("{admin_token}", &fresh_secret()?);
    let write = || {
        if let Some(folder) = path.parent() {
            std::fs::create_dir_all(folder)?;
        }
        // Only its owner may read it, since it holds the secrets.
        let mut options = OpenOptions::new();
        options
            .write(true)
            .mode(0o600)
            .create_new(!args.force)
            .create(true)
            .truncate(true);
        options.open(&path)?.write_all(text.as_bytes())
    };
    match write() {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!(
                "{} exists already. Name another file with --config, or replace it with --force.",
                path.display()
            )
        }
        written => written.with_context(|| format!("cannot write {}", path.display()))?,
    }
    if args.format.json {
        output::json(&json!({ "file": path.display().to_string() }));
    } else {
        let flag = config
            .map(|path| format!(" --config {}", path.display()))
            .unwrap_or_default();
        output::print(format_args!(
            "Wrote {}. Set its origin, then run `ringcdn up{flag}`.",
            path.display()
        ));
    }
    Ok(())
}

pub(super) fn fresh_secret() -> anyhow::Result<String> {
    (0..3)
        .map(|_| {
            Ok(format!(
                "{:016x}",
                getrandom::u64().context("the system has no random numbers")?
            ))
        })
        .collect()
}
