//! `ringcdn lab`

mod keys;
mod regions;

use std::path::{Path, PathBuf};

use anyhow::ensure;
use ringcdn_lab::placement::{self, Keys, MAX_KEYS, MAX_POINTS, Sweep};
use ringcdn_lab::{MAX_NODES, Report, lookup};
use serde_json::json;

use crate::args::Format;
use crate::output::{self, Page, Table};
use crate::{Usage, topology};

/// The most values that one list on the command line may have.
const MAX_VALUES: usize = 16;
const MAX_REPLICAS: usize = 8;

#[derive(clap::Subcommand)]
pub(crate) enum Lab {
    /// Compare modulo, ranges, ring and rendezvous, on made-up groups or on the regions of --config
    Placement(Box<Placement>),
    /// Simulate a full view, a central index, flooding, supernodes, a successor walk, Kelips and
    /// Chord
    Lookup(Lookup),
}

#[derive(clap::Args)]
pub(crate) struct Common {
    /// The same seed gives the same figures
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Also write a page of plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub(crate) struct Lookup {
    /// One count or several, up to 16384
    #[arg(long, value_name = "N", default_value = "16,64,256,1024", num_args = 1.., value_delimiter = ',', value_parser = up_to::<MAX_NODES>)]
    nodes: Vec<usize>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub(crate) struct Placement {
    /// One count or several, up to 16384 [default: 3,10,30,100]
    #[arg(long, value_name = "N", num_args = 1.., value_delimiter = ',', value_parser = up_to::<MAX_NODES>)]
    nodes: Vec<usize>,
    /// Virtual nodes to try beside the ring's own 1000 [default: 1,10,100]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = up_to::<MAX_POINTS>)]
    points: Vec<usize>,
    /// Weights that the nodes get in turn [default: 1,2,4]
    #[arg(long, value_name = "WEIGHT", value_delimiter = ',', value_parser = weight)]
    weights: Vec<f64>,
    /// Numbers of copies to try [default: 3]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = up_to::<MAX_REPLICAS>)]
    replicas: Vec<usize>,
    /// Load bounds to try, as multiples of a fair share [default: 1.25]
    #[arg(long, value_name = "FACTOR", value_delimiter = ',', value_parser = bound)]
    bound: Vec<f64>,
    /// How many keys to make up [default: 2000 a node, from 100000 to 1000000]
    #[arg(long, value_name = "N", value_parser = up_to::<MAX_KEYS>)]
    keys: Option<usize>,
    /// Take the keys from a file with a URL on each line, or - for standard input
    #[arg(long, value_name = "FILE", conflicts_with = "keys")]
    urls: Option<PathBuf>,
    #[command(flatten)]
    change: regions::Change,
    #[command(flatten)]
    common: Common,
}

fn up_to<const MAX: usize>(text: &str) -> Result<usize, String> {
    let number = text
        .trim()
        .parse()
        .ok()
        .filter(|number| (1..=MAX).contains(number));
    number.ok_or_else(|| format!("it has to be a whole number from 1 to the limit of {MAX}"))
}

fn decimal(text: &str, least: f64, most: f64) -> Result<f64, String> {
    let number = text
        .trim()
        .parse()
        .ok()
        .filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| format!("it has to be a number from {least} to {most}"))
}

fn weight(text: &str) -> Result<f64, String> {
    decimal(
        text,
        *ringcdn_config::WEIGHTS.start(),
        *ringcdn_config::WEIGHTS.end(),
    )
}

fn bound(text: &str) -> Result<f64, String> {
    decimal(text, 1.0, 100.0)
}

/// The values of a flag, each once, or else its defaults.
fn list<T: Copy + PartialEq>(flag: &str, given: &[T], default: &[T]) -> Result<Vec<T>, Usage> {
    if given.len() > MAX_VALUES {
        return Err(Usage(format!("--{flag} takes at most {MAX_VALUES} values")));
    }
    let values = if given.is_empty() { default } else { given };
    Ok((0..values.len())
        .filter(|at| !values[..*at].contains(&values[*at]))
        .map(|at| values[at])
        .collect())
}

impl Placement {
    fn asks_for_a_sweep(&self) -> bool {
        [
            self.nodes.len(),
            self.points.len(),
            self.weights.len(),
            self.replicas.len(),
            self.bound.len(),
        ] != [0; 5]
    }

    fn sweep(&self) -> anyhow::Result<Sweep> {
        let nodes = list("nodes", &self.nodes, &[3, 10, 30, 100])?;
        let points = list("points", &self.points, &[1, 10, 100])?;
        let [most_nodes, most_points] =
            [&nodes, &points].map(|list| list.iter().copied().max().unwrap_or(0));
        ensure!(
            most_nodes * most_points <= MAX_POINTS,
            Usage(format!(
                "{most_nodes} nodes with {most_points} points each are past the limit of {MAX_POINTS} points"
            ))
        );
        Ok(Sweep {
            nodes,
            points: points.into_iter().map(|points| points as u32).collect(),
            weights: if self.weights.is_empty() {
                vec![1.0, 2.0, 4.0]
            } else {
                self.weights.clone()
            },
            replicas: list("replicas", &self.replicas, &[3])?,
            bounds: list("bound", &self.bound, &[1.25])?,
        })
    }
}

pub(crate) fn run(config: Option<&Path>, lab: &Lab) -> anyhow::Result<()> {
    match lab {
        Lab::Placement(args) => place(config, args),
        Lab::Lookup(Lookup { nodes, common }) => {
            let nodes = list("nodes", nodes, &[])?;
            let page = Page::create(common.html.as_deref())?;
            let rows = lookup::run(&nodes, common.seed);
            show(
                &json!(rows),
                &lookup::report(&rows, common.seed),
                common.format,
                page,
            )
        }
    }
}

fn place(config: Option<&Path>, args: &Placement) -> anyhow::Result<()> {
    ensure!(
        !(args.change.is_given() && args.asks_for_a_sweep()),
        Usage(
            "--add, --remove and --region are about the file's regions, so they do not go with --nodes, --points, \
             --weights, --replicas or --bound"
                .into()
        )
    );
    let is_own =
        args.change.is_given() || topology::named(config).is_some() && !args.asks_for_a_sweep();
    let config = if is_own {
        Some(topology::load(config)?)
    } else {
        None
    };
    let regions = config
        .as_ref()
        .map(|config| args.change.regions(config))
        .transpose()?;
    let sweep = args.sweep()?;
    let keys = match &args.urls {
        Some(file) => Keys::Listed(keys::from(file, config.as_ref())?),
        None => args.keys.map_or(Keys::Plenty, Keys::Count),
    };
    let seed = args.common.seed;
    let page = Page::create(args.common.html.as_deref())?;
    let rows = regions.map_or_else(
        || sweep.run(&keys, seed),
        |regions| placement::of_regions(&regions, &keys, seed),
    );
    show(
        &json!(rows),
        &placement::report(&rows, seed),
        args.common.format,
        page,
    )
}

fn show(
    rows: &serde_json::Value,
    report: &Report,
    format: Format,
    page: Page,
) -> anyhow::Result<()> {
    if format.json {
        output::json(rows);
    } else {
        output::print(&report.headline);
        for section in &report.sections {
            output::print(format_args!("\n{}", section.title));
            Table::print_figures(&section.table);
            section
                .notes
                .iter()
                .for_each(|note| output::print(format_args!("  {note}")));
        }
    }
    page.write(|| report.page())
}
