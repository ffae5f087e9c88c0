//! The arguments of the simpler commands. The others have theirs in their own modules.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use ringcdn_config::Origin;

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
    /// Offer the demo on this machine's other addresses too, as a container has to. Whoever reaches them can use it
    #[arg(long)]
    pub(crate) expose: bool,
}

#[derive(clap::Args)]
pub(crate) struct Node {
    /// The node's name in the file
    pub(crate) name: String,
    /// Reload whenever the file changes, also behind a symbolic link
    #[arg(long, conflicts_with = "join")]
    pub(crate) watch: bool,
    /// Start with no file, and get it from the node at this address and peer port. The secret is in $RINGCDN_SECRET
    #[arg(long, value_name = "IP:PORT")]
    pub(crate) join: Option<String>,
    /// With --join: the folder for its data [default: the data_dir of the cluster's file]
    #[arg(long, value_name = "DIR", requires = "join")]
    pub(crate) data_dir: Option<PathBuf>,
    // The rest is how `up` talks to its children.
    #[arg(long, hide = true, value_name = "PID")]
    pub(crate) child_of: Option<i32>,
    #[arg(long, hide = true, requires = "child_of")]
    pub(crate) emulate_distance: bool,
    #[arg(long, hide = true, requires = "child_of")]
    pub(crate) shares_terminal: bool,
    #[arg(long, hide = true, requires = "child_of")]
    pub(crate) origin: Option<Origin>,
    #[arg(long, hide = true, requires = "origin")]
    pub(crate) client_host: bool,
}

impl Node {
    /// A node that no `up` has started.
    pub(crate) fn named(name: &str) -> Self {
        Self {
            name: name.into(),
            watch: false,
            join: None,
            data_dir: None,
            child_of: None,
            emulate_distance: false,
            shares_terminal: false,
            origin: None,
            client_host: false,
        }
    }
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
    /// A URL of one of the sites, or a path on the default site [default: the front page of that site]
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

#[derive(clap::Args)]
pub(crate) struct Apply {
    /// Show the changes and have every node check the file, and change nothing
    #[arg(long)]
    pub(crate) dry_run: bool,
    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(clap::Args)]
pub(crate) struct Rollback {
    /// Its number or its id, as `history` shows them [default: the one before the current]
    #[arg(value_name = "VERSION")]
    pub(crate) target: Option<String>,
    #[command(flatten)]
    pub(crate) apply: Apply,
}

#[derive(clap::Args)]
pub(crate) struct Explain {
    /// A URL of one of the sites, or a path on the default site
    pub(crate) url: String,
    /// A header for the request, like "Cookie: a=b"
    #[arg(long, short = 'H', value_name = "LINE")]
    pub(crate) header: Vec<String>,
    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(clap::Args)]
pub(crate) struct Tail {
    /// Only the requests for this site
    #[arg(long, value_name = "NAME")]
    pub(crate) site: Option<String>,
    /// Only those with this status, like 404 or 5xx
    #[arg(long, value_name = "CODE")]
    pub(crate) status: Option<String>,
    /// Only those whose path matches, as with a rule's path
    #[arg(long, value_name = "PATTERN")]
    pub(crate) path: Option<String>,
    #[command(flatten)]
    pub(crate) format: Format,
}
