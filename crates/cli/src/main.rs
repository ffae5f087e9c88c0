//! The `ringcdn` command: arguments, wiring a node together, and printing.

mod allocator;
mod args;
mod command_line;
mod commands;
mod lists;
mod logging;
mod output;
mod running_folder;
mod topology;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use ringcdn_config::ConfigErrors;
use ringcdn_rules::NotAUrl;

use command_line::{Args, Command};

/// A mistake in how a command was called.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

fn main() -> ExitCode {
    ringcdn_platform::heap::set_up();
    ringcdn_platform::process::use_right_to_low_ports();
    let args = Args::parse();
    logging::start(matches!(&args.command, Command::Node(node) if node.shares_terminal));
    let Err(error) = run(args) else {
        return ExitCode::SUCCESS;
    };
    match error.downcast_ref::<ConfigErrors>() {
        Some(mistakes) => output::note(mistakes),
        None => output::note(format_args!("error: {error:#}")),
    }
    ExitCode::from(
        if error.is::<ConfigErrors>() || error.is::<Usage>() || error.is::<NotAUrl>() {
            2
        } else {
            1
        },
    )
}

fn run(Args { config, command }: Args) -> anyhow::Result<()> {
    let config = config.as_deref();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Up(args) => commands::up::run(config, args).await,
            Command::Serve(args) => commands::serve::run(config, *args).await,
            Command::Node(args) => commands::node::run(config, args).await,
            Command::Init(args) => commands::init::run(config, &args),
            Command::Check(format) => commands::check::run(config, format),
            Command::Status(format) => commands::status::run(config, format).await,
            Command::Apply(args) => commands::apply::apply(config, &args).await,
            Command::History(format) => commands::apply::history(config, format).await,
            Command::Rollback(args) => commands::apply::rollback(config, &args).await,
            Command::Explain(args) => commands::explain::run(config, &args).await,
            Command::Tail(args) => commands::tail::run(config, args).await,
            Command::Relay { pid } => commands::node::upgrade::relay::run(pid).await,
            Command::Locate(args) => commands::locate::run(config, &args).await,
            Command::Warm(args) => commands::warm::run(config, &args).await,
            Command::Crowd(args) => commands::crowd::run(config, &args).await,
            Command::Lab(args) => commands::lab::run(config, &args),
            Command::Purge(args) => commands::purge::run(config, &args).await,
            Command::Sign(args) => commands::sign::run(config, &args),
            Command::Completions { shell } => {
                commands::help_files::completions(Args::command(), shell)
            }
            Command::Health => commands::health::run().await,
            Command::Manual => commands::help_files::manual(Args::command()),
            Command::Reload(args) => commands::reload::run(config, &args).await,
            Command::Drain(args) => commands::drain::run(config, &args).await,
            Command::Kill(args) => commands::kill::kill(config, &args).await,
            Command::Revive(args) => commands::kill::revive(config, &args).await,
            Command::DemoOrigin(args) => commands::child::demo_origin(config, args).await,
        }
    });
    runtime.shutdown_background();
    outcome
}
