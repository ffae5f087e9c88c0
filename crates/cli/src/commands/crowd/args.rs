//! The flags of `ringcdn crowd`.

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use clap::builder::RangedU64ValueParser;
use ringcdn_config::parse_duration;

use crate::args::Format;

pub(super) const LONGEST: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Kind {
    /// A cold object goes viral: each client asks for it once
    Viral,
    /// A steady stream of requests for an object that keeps expiring
    Expiry,
    /// Each client downloads one large file
    Release,
    /// Each client plays an HLS stream, and stalls are counted
    Live,
    /// A catalogue with a few favourites and a long tail. The URL has an n in braces for the
    /// object's number
    Zipf,
    /// The requests of --replay
    Replay,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Via {
    Dns,
    Redirect,
}

#[derive(clap::Args)]
pub(crate) struct Crowd {
    /// A URL of one of the sites, or a path on the default site [default: one that suits the
    /// scenario]
    pub(super) url: Option<String>,
    /// What the clients do [default: viral, or replay with --replay]
    #[arg(long, short, value_enum)]
    pub(super) scenario: Option<Kind>,
    /// How many clients, each with a connection of its own
    #[arg(long, short = 'n', value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=100_000))]
    pub(super) clients: Option<usize>,
    /// The time over which the requests begin, up to 1h; 0 is all at once
    #[arg(long, short, value_name = "TIME", value_parser = time)]
    pub(super) duration: Option<Duration>,
    /// How much longer they have to finish
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub(super) timeout: Option<Duration>,
    /// Requests a second, for expiry, zipf and replay
    #[arg(long, value_name = "N", value_parser = number(0.01, 1e6))]
    pub(super) rate: Option<f64>,
    /// Where the clients sit [default: every edge region]
    #[arg(long, short, value_name = "NAME", value_delimiter = ',')]
    pub(super) region: Vec<String>,
    /// How clients find their edge
    #[arg(long, value_enum, default_value = "dns")]
    pub(super) via: Via,
    /// Speak HTTP/2 to the edges, over HTTPS
    #[arg(long)]
    pub(super) http2: bool,
    /// Speak HTTP/3 to the edges
    #[arg(long, conflicts_with = "http2")]
    pub(super) http3: bool,
    /// How many resolvers each region's clients share [default: 50]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=10_000), conflicts_with = "via")]
    pub(super) resolvers: Option<usize>,
    /// Add a parameter to every URL, so that no cache has it yet
    #[arg(long)]
    pub(super) cold: bool,
    /// A file with the bytes that the URL has to give
    #[arg(long, value_name = "FILE")]
    pub(super) expect: Option<PathBuf>,
    /// Kill a node of `ringcdn up` during the run, as in eu-2@1.5s
    #[arg(long, value_name = "NAME@TIME", value_parser = kill, conflicts_with = "compare")]
    pub(super) kill: Vec<(String, Duration)>,
    /// Run it three times from cold: straight to the origin, through edges alone, and through edges
    /// and core
    #[arg(long)]
    pub(super) compare: bool,
    /// Also write the report as one page, with plots
    #[arg(long, value_name = "FILE")]
    pub(super) html: Option<PathBuf>,
    #[command(flatten)]
    pub(super) format: Format,

    /// The size of the catalogue [default: 2000]
    #[arg(long, value_name = "N", help_heading = "Zipf", value_parser = RangedU64ValueParser::<usize>::new().range(1..=10_000_000))]
    pub(super) objects: Option<usize>,
    /// How much the favourites lead; with 0 all objects are alike [default: 0.8]
    #[arg(long, value_name = "X", help_heading = "Zipf", value_parser = number(0.0, 10.0))]
    pub(super) exponent: Option<f64>,
    /// A share of the requests, such as 0.9, that all go to the first object
    #[arg(long, value_name = "SHARE", help_heading = "Zipf", value_parser = share)]
    pub(super) hot: Option<f64>,
    /// Decides the order of the requests [default: 1]
    #[arg(long, value_name = "N", help_heading = "Zipf")]
    pub(super) seed: Option<u64>,

    /// An access log or a list of URLs, or - for standard input
    #[arg(long, value_name = "FILE", help_heading = "Replay")]
    pub(super) replay: Option<PathBuf>,
    /// How many times faster than the log [default: 1]
    #[arg(long, value_name = "X", help_heading = "Replay", value_parser = number(0.001, 1e6), conflicts_with = "rate")]
    pub(super) speed: Option<f64>,

    /// Failed requests; a wrong body always fails the run [default: 0, or any number with --kill]
    #[arg(long, value_name = "N", help_heading = "Thresholds")]
    pub(super) max_errors: Option<u64>,
    /// Of the latency, as in 250ms
    #[arg(long, value_name = "TIME", help_heading = "Thresholds", value_parser = latency)]
    pub(super) max_p99: Option<Duration>,
    /// As in 0.95 or 95%
    #[arg(long, value_name = "SHARE", help_heading = "Thresholds", value_parser = share)]
    pub(super) min_hit_ratio: Option<f64>,
    /// As the nodes count them
    #[arg(long, value_name = "N", help_heading = "Thresholds")]
    pub(super) max_origin_requests: Option<u64>,
    /// Of all viewers together
    #[arg(long, value_name = "N", help_heading = "Thresholds")]
    pub(super) max_stalls: Option<u64>,
}

fn time(text: &str) -> Result<Duration, String> {
    Some(parse_duration(text)?)
        .filter(|time| *time <= LONGEST)
        .ok_or("it is longer than an hour".into())
}

fn latency(text: &str) -> Result<Duration, String> {
    match text.trim().parse::<f64>() {
        Ok(_) => Err(format!(
            "it could mean seconds or milliseconds. Write {text}ms or {text}s."
        )),
        Err(_) => time(text),
    }
}

fn number(least: f64, most: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        text.trim()
            .parse()
            .ok()
            .filter(|n| (least..=most).contains(n))
            .ok_or(format!("it is not a number from {least} to {most}"))
    }
}

fn share(text: &str) -> Result<f64, String> {
    let share = text.strip_suffix('%').map_or_else(
        || number(0.0, 1.0)(text),
        |percent| Ok(number(0.0, 100.0)(percent)? / 100.0),
    );
    share.map_err(|_: String| "it is not a share. Write it like 0.9 or 90%.".into())
}

fn kill(text: &str) -> Result<(String, Duration), String> {
    let (name, when) = text
        .split_once('@')
        .ok_or("it has no time. Write it like eu-2@1.5s.")?;
    Ok((name.to_owned(), time(when)?))
}
