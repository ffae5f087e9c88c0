//! Finds the topology that a command is about.

use std::path::{Path, PathBuf};

use ringcdn_cluster::AddressBook;
use ringcdn_config::{Config, Node};

use crate::{Usage, running_folder};

pub(crate) const DEFAULT_FILE: &str = "ringcdn.toml";

/// The file that `--config` or `RINGCDN_CONFIG` names.
pub(crate) fn named(flag: Option<&Path>) -> Option<PathBuf> {
    flag.map(Path::to_owned).or_else(|| {
        std::env::var_os("RINGCDN_CONFIG")
            .filter(|path| !path.is_empty())
            .map(PathBuf::from)
    })
}

/// The user's own file, if there is one.
pub(crate) fn own(flag: Option<&Path>) -> Option<PathBuf> {
    named(flag).or_else(|| {
        Some(PathBuf::from(DEFAULT_FILE)).filter(|path| path.symlink_metadata().is_ok())
    })
}

pub(crate) fn find(flag: Option<&Path>) -> Result<PathBuf, Usage> {
    own(flag).or_else(running_folder::running).ok_or_else(|| {
        Usage(format!(
            "there is no ./{DEFAULT_FILE}, and no demo is running, nor `serve`. \
             Name a file with --config, write one with `ringcdn init`, or start the demo with `ringcdn up`."
        ))
    })
}

pub(crate) fn load(flag: Option<&Path>) -> anyhow::Result<Config> {
    let mut config = ringcdn_config::load(&find(flag)?)?.config;
    AddressBook::default().resolve(&mut config);
    Ok(config)
}

pub(crate) fn node<'a>(config: &'a Config, name: &str) -> Result<&'a Node, Usage> {
    config.node_named(name).ok_or_else(|| {
        let names: Vec<&str> = config.nodes.iter().map(|node| node.name.as_str()).collect();
        Usage(format!(
            "the file has no node {name:?}. Its nodes are {}.",
            names.join(", ")
        ))
    })
}

/// Fails if the nodes at the file's addresses belong to another.
pub(crate) async fn ensure_no_stranger(config: &Config) -> anyhow::Result<()> {
    let refusal = ringcdn_admin::why_refused(config).await;
    anyhow::ensure!(
        refusal.is_empty(),
        "no node answers{refusal}. If another topology has these addresses, such as the demo, \
         stop it or name its file with --config."
    );
    Ok(())
}

/// The error for a command that needs running nodes, and has found none.
pub(crate) async fn why_nobody_answers(config: &Config) -> anyhow::Error {
    let advice = "no node answers. Start them with `ringcdn up`, or with `ringcdn node NAME` on each server.";
    ensure_no_stranger(config)
        .await
        .err()
        .unwrap_or_else(|| anyhow::anyhow!(advice))
}
