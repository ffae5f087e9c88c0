//! The commands.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::args::{
    Apply, DemoOrigin, Drain, Explain, Format, Init, Locate, Named, Node, Rollback, Tail, Up, Warm,
};

/// A whole CDN in one binary and one TOML file. Try `ringcdn up` or `ringcdn serve`.
#[derive(Parser)]
#[command(name = "ringcdn", version)]
pub(crate) struct Args {
    /// The topology file [default: $RINGCDN_CONFIG, then ./ringcdn.toml, then the running demo or `serve`]
    #[arg(long, short, global = true, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run every node of a local topology, or with no file the built-in demo
    Up(Up),
    /// Cache one origin on this server, with HTTPS and no file
    Serve(Box<crate::commands::serve::Serve>),
    /// Run one node in the foreground
    Node(Node),
    /// Write a starter file with fresh secrets
    Init(Init),
    /// Validate a file, and show how it was read
    Check(Format),
    /// Show the state of every node
    Status(Format),
    /// Put the file in force on every node, or on none
    Apply(Apply),
    /// List the files that have been applied
    History(Format),
    /// Go back to a file that was applied before
    Rollback(Rollback),
    /// Ask for a URL through the CDN, and say why it is or is not cached
    Explain(Explain),
    /// Show the requests of all nodes, as they happen
    Tail(Tail),
    /// Explain the region, rule, key and owners for a URL
    Locate(Locate),
    /// Remove URLs, a prefix, a tag or everything from every node, for good
    Purge(crate::commands::purge::Purge),
    /// Make a link that opens a signed URL, or all below a prefix, for a time
    Sign(crate::commands::sign::Sign),
    /// Fill regions with URLs, a list of URLs or a whole HLS stream, ahead of demand
    Warm(Warm),
    /// Throw a flash crowd at the running demo, or at a URL of your own CDN
    Crowd(Box<crate::commands::crowd::Crowd>),
    /// Measure the ways to place an object among nodes, and to find it
    #[command(subcommand)]
    Lab(crate::commands::lab::Lab),
    /// Have a node on this machine read its file again, and fail if it refuses that
    Reload(Named),
    /// Take a node out of DNS and off the ring, while its transfers go on
    Drain(Drain),
    /// End a node of `ringcdn up` as a crash would, and watch its buddy take over
    Kill(Named),
    /// Start a node of `ringcdn up` again
    Revive(Named),
    /// Succeed if the server of this container is running and answers
    Health,
    /// Print the script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Manual,
    #[command(hide = true)]
    DemoOrigin(DemoOrigin),
    #[command(hide = true)]
    Relay { pid: i32 },
}
