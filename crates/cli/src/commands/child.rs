//! Being a process of `ringcdn up`.

use std::path::Path;

use anyhow::ensure;
use ringcdn_config::Limits;
use ringcdn_net::{Protocols, Server, Workers, bind_tcp, raise_file_limit};
use rustix::process::{Pid, getppid};

use crate::args::DemoOrigin;
use crate::{output, topology};

/// What a child prints once it serves. Anything else is the reason why it does not.
pub(super) const READY: &str = "ready";

/// The variable in which `up` gives its nodes the key to the dashboard's buttons.
pub(super) const UP_KEY: &str = "RINGCDN_UP_KEY";

/// Runs `start`. With a `parent`, this process dies with it, and tells it how the start went.
pub(super) async fn report_to<T>(
    parent: Option<i32>,
    start: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let Some(parent) = parent else {
        return start.await;
    };
    ringcdn_platform::process::end_with_parent()?;
    ensure!(
        getppid() == Pid::from_raw(parent.max(0)),
        "the process that started this one has ended"
    );
    match start.await {
        Ok(started) => {
            output::print(READY);
            Ok(started)
        }
        Err(error) => {
            output::print(format_args!("{error:#}"));
            std::process::exit(1)
        }
    }
}

pub(crate) async fn demo_origin(config: Option<&Path>, args: DemoOrigin) -> anyhow::Result<()> {
    let start = async {
        raise_file_limit();
        let listener = bind_tcp("demo origin", args.address)?;
        let origin = ringcdn_demo::DemoOrigin::new(&topology::load(config)?);
        Ok(Server::public(origin, Limits::default()).listen(
            listener,
            Protocols::PLAIN,
            &Workers::start()?,
        )?)
    };
    report_to(args.child_of, start).await?;
    if args.child_of.is_none() {
        super::health::begin_to_answer();
    }
    std::future::pending().await
}
