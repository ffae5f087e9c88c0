//! The command line.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::{Parser, Subcommand};
use ringcdn_config::Origin;

/// A whole CDN in one binary and one TOML file. Try `ringcdn up`.
#[derive(Parser)]
#[command(name = "ringcdn", version)]
pub(crate) struct Args {
    /// The topology file [default: $RINGCDN_CONFIG, then ./ringcdn.toml, then the running demo]
    #[arg(long, short, global = true, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run every node of a local topology, or with no file the built-in demo
    Up(Up),
    /// Run one node in the foreground
    Node(Node),
    /// Write a starter file with fresh secrets
    Init(Init),
    /// Validate a file, and show how it was read
    Check(Format),
    /// Show the state of every node
    Status(Format),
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
    /// Print the script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Manual,
    #[command(hide = true)]
    DemoOrigin(DemoOrigin),
}

#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Format {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(clap::Args)]
pub(crate) struct Up {
    /// Put the topology in front of this server instead of its own origin
    #[arg(long, value_name = "URL")]
    pub(crate) origin: Option<Origin>,
    /// Do not delay traffic by the distance between regions
    #[arg(long)]
    pub(crate) no_delay: bool,
}

#[derive(clap::Args)]
pub(crate) struct Node {
    /// The node's name in the file
    pub(crate) name: String,
    // The rest is how `up` talks to its children.
    #[arg(long, hide = true, value_name = "PID")]
    pub(crate) child_of: Option<i32>,
    #[arg(long, hide = true, requires = "child_of")]
    pub(crate) emulate_distance: bool,
    #[arg(long, hide = true, requires = "child_of")]
    pub(crate) shares_terminal: bool,
    #[arg(long, hide = true, requires = "child_of")]
    pub(crate) origin: Option<Origin>,
}

#[derive(clap::Args)]
pub(crate) struct Init {
    /// Replace the file if it exists
    #[arg(long)]
    pub(crate) force: bool,
    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(clap::Args)]
pub(crate) struct Locate {
    /// A URL of one of the sites, or a path on the default site. With --client it may be left out
    #[arg(required_unless_present = "client")]
    pub(crate) url: Option<String>,
    /// The client's address [default: one that no region lists]
    #[arg(long, value_name = "IP")]
    pub(crate) client: Option<IpAddr>,
    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(clap::Args)]
pub(crate) struct Warm {
    /// URLs, or files of them. An HLS playlist brings all that it lists
    #[arg(value_name = "URL", required_unless_present = "file")]
    pub(crate) urls: Vec<String>,
    /// A file with a URL on each line, or - for standard input
    #[arg(long, short)]
    pub(crate) file: Vec<PathBuf>,
    /// The regions to fill, with their parents [default: every edge region]
    #[arg(long, short, value_name = "NAME", value_delimiter = ',')]
    pub(crate) region: Vec<String>,
    /// How many fetches run at once
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u8).range(1..))]
    pub(crate) parallel: u8,
    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(clap::Args)]
pub(crate) struct Named {
    /// The node's name in the file
    pub(crate) name: String,
    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(clap::Args)]
pub(crate) struct Drain {
    #[command(flatten)]
    pub(crate) node: Named,
    /// Bring the node back
    #[arg(long)]
    pub(crate) undo: bool,
    /// Return only once DNS answers with its address have run out, and its transfers have finished
    #[arg(long, conflicts_with = "undo")]
    pub(crate) wait: bool,
}

#[derive(clap::Args)]
pub(crate) struct DemoOrigin {
    pub(crate) address: SocketAddr,
    #[arg(long, value_name = "PID")]
    pub(crate) child_of: Option<i32>,
}
