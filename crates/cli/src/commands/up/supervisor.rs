//! What `up` does while it runs: it carries out orders, and passes reloads on.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use ringcdn_admin::{Order, Outcome, Post};
use ringcdn_cluster::AddressBook;
use ringcdn_config::{Changes, Config, ConfigErrors};
use ringcdn_demo::is_demo_site;
use rustix::process::Signal;
use serde_json::Value;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinHandle;

use super::children::Children;
use super::host_probe::takes_any_host;
use crate::args::Up;
use crate::commands::child::UP_KEY;
use crate::commands::init::fresh_secret;
use crate::output;

const DEMO_ORIGIN_NAME: &str = "the demo origin";

/// A node's name, an order for it, and the channel for the result.
type Ordered = (String, Order, oneshot::Sender<Outcome>);

pub(super) struct Supervisor<'a> {
    pub(super) config: Config,
    path: PathBuf,
    args: &'a Up,
    /// The origin in `args` is sent the client's own host and port.
    client_host: bool,
    children: Children,
    /// The task that takes each node's orders.
    posts: HashMap<String, JoinHandle<()>>,
    orders: (mpsc::Sender<Ordered>, mpsc::Receiver<Ordered>),
    /// Nodes that are down by order, and may be revived.
    killed: HashSet<String>,
    had_terminal: bool,
    /// Opens the dashboard's buttons, where the file has no token.
    pub(super) key: String,
    crowd_turn: Arc<Semaphore>,
}

fn load(path: &std::path::Path, args: &Up, client_host: bool) -> Result<Config, ConfigErrors> {
    let mut loaded = ringcdn_config::load(path)?;
    loaded
        .warnings
        .iter()
        .for_each(|warning| output::note(format_args!("warning: {warning}")));
    AddressBook::default().resolve(&mut loaded.config);
    if let Some(origin) = args.origin.clone() {
        loaded.config.replace_origin_and_host(origin, client_host);
    }
    Ok(loaded.config)
}

/// For the dashboard's button. One runs at a time, each within its scenario's own limits.
async fn run_crowd(
    file: PathBuf,
    scenario: String,
    url: Option<String>,
    turn: Arc<Semaphore>,
) -> anyhow::Result<Value> {
    let _turn = turn.try_acquire().context("a crowd is running already")?;
    let mut command = tokio::process::Command::new(std::env::current_exe()?);
    command
        .args([
            "crowd",
            "--json",
            &format!("--scenario={scenario}"),
            "--config",
        ])
        .arg(file)
        .arg("--")
        .args(url);
    let said = command.kill_on_drop(true).output().await?;
    let complaint = String::from_utf8_lossy(&said.stderr);
    serde_json::from_slice(&said.stdout).ok().with_context(|| {
        complaint
            .lines()
            .next()
            .unwrap_or_default()
            .trim_start_matches("error: ")
            .to_owned()
    })
}

fn has_terminal() -> bool {
    File::open("/dev/tty").is_ok()
}

impl<'a> Supervisor<'a> {
    pub(super) async fn new(path: PathBuf, args: &'a Up) -> anyhow::Result<Self> {
        let mut client_host = false;
        if let Some(origin) = &args.origin {
            let config = ringcdn_config::load(&path)?.config;
            client_host = takes_any_host(origin, &config.main_site().main_host).await;
        }
        Ok(Self {
            config: load(&path, args, client_host)?,
            path,
            args,
            client_host,
            children: Children::default(),
            posts: HashMap::new(),
            orders: mpsc::channel(1),
            killed: HashSet::new(),
            had_terminal: has_terminal(),
            key: fresh_secret()?,
            crowd_turn: Semaphore::new(1).into(),
        })
    }

    /// Starts what the file has and has not been started yet.
    pub(super) async fn start_all(&mut self) -> anyhow::Result<()> {
        if self.config.sites.iter().any(|site| is_demo_site(site))
            && !self.children.has(DEMO_ORIGIN_NAME)
        {
            self.children.spawn(DEMO_ORIGIN_NAME, |command| {
                command
                    .args(["demo-origin", ringcdn_demo::ADDRESS, "--config"])
                    .arg(&self.path)
            })?;
        }
        let new = self
            .config
            .nodes
            .iter()
            .filter(|node| !self.posts.contains_key(&node.name));
        let new: Vec<_> = new.map(|node| (node.id, node.name.clone())).collect();
        new.iter().try_for_each(|(_, name)| self.spawn(name))?;
        // If the post is taken then so are the node's ports, which makes the clearer error.
        let started = self.children.until_ready().await;
        for (id, name) in new {
            let Ok(post) = Post::open(&self.config, id) else {
                continue;
            };
            let orders = self.orders.0.clone();
            let addressee = name.clone();
            let pass_on = move |order| {
                let orders = orders.clone();
                let name = addressee.clone();
                let (done, outcome) = oneshot::channel();
                async move {
                    let _ = orders.send((name, order, done)).await;
                    outcome
                        .await
                        .unwrap_or_else(|_| Err("`ringcdn up` is stopping".into()))
                }
            };
            self.posts.insert(name, tokio::spawn(post.serve(pass_on)));
        }
        started
    }

    fn spawn(&mut self, name: &str) -> anyhow::Result<()> {
        self.children.spawn(name, |command| {
            command
                .arg("node")
                .arg(name)
                .arg("--shares-terminal")
                .arg("--config")
                .arg(&self.path)
                .env(UP_KEY, &self.key);
            if !self.args.no_delay {
                command.arg("--emulate-distance");
            }
            if self.client_host {
                command.arg("--client-host");
            }
            command.args(
                self.args
                    .origin
                    .iter()
                    .map(|origin| format!("--origin={origin}")),
            )
        })
    }

    pub(super) async fn supervise(
        &mut self,
        mut hangups: tokio::signal::unix::Signal,
    ) -> anyhow::Result<()> {
        let mut rotations = signal(SignalKind::user_defined1())?;
        let mut upgrades = signal(SignalKind::user_defined2())?;
        while !self.children.is_empty() || !self.killed.is_empty() {
            tokio::select! {
                (name, status) = self.children.next_exit() => {
                    output::note(format_args!("{name} has ended ({status}); the others carry on."));
                }
                Some((name, order, done)) = self.orders.1.recv() => {
                    let outcome = match order {
                        Order::Kill => self.kill(&name).await,
                        Order::Revive => self.revive(&name).await,
                        Order::Crowd { scenario, url } => {
                            let crowd = run_crowd(self.path.clone(), scenario, url, Arc::clone(&self.crowd_turn));
                            tokio::spawn(async move { done.send(crowd.await.map_err(|error| format!("{error:#}"))) });
                            continue;
                        }
                    };
                    let _ = done.send(outcome.map(|()| Value::Null).map_err(|error| format!("{error:#}")));
                }
                _ = rotations.recv() => self.children.signal(Signal::USR1, |child| child != DEMO_ORIGIN_NAME),
                _ = upgrades.recv() => self.children.signal(Signal::USR2, |child| child != DEMO_ORIGIN_NAME),
                _ = hangups.recv() => {
                    // The signal has its old meaning too.
                    if self.had_terminal && !has_terminal() {
                        return Ok(());
                    }
                    if let Err(error) = self.reload().await {
                        output::note(format_args!("{error:#}"));
                    }
                }
            }
        }
        bail!("every process has ended")
    }

    async fn kill(&mut self, name: &str) -> anyhow::Result<()> {
        ensure!(
            self.children.has(name),
            "{name} is not running. `ringcdn revive {name}` starts it."
        );
        self.children.end(name, Signal::KILL).await;
        self.killed.insert(name.to_owned());
        output::note(format_args!("{name} has been killed."));
        Ok(())
    }

    async fn revive(&mut self, name: &str) -> anyhow::Result<()> {
        ensure!(!self.children.has(name), "{name} is running already");
        self.spawn(name)?;
        self.children.until_ready().await?;
        self.killed.remove(name);
        output::note(format_args!("{name} runs again."));
        Ok(())
    }

    /// Each node reloads if it can and is restarted if not, and those that have left the file
    /// drain.
    async fn reload(&mut self) -> anyhow::Result<()> {
        let new = load(&self.path, self.args, self.client_host)
            .map_err(|mistakes| anyhow::anyhow!("{mistakes}\nThe old file stays in force."))?;
        let old = std::mem::replace(&mut self.config, new);
        for node in &old.nodes {
            let name = &node.name;
            let new = self.config.node_named(&node.name);
            if new.is_some_and(|new| {
                Changes::between((&old, node), (&self.config, new))
                    .blocking
                    .is_empty()
            }) {
                self.children.signal(Signal::HUP, |child| child == name);
                continue;
            }
            if let Some(post) = self.posts.remove(name) {
                post.abort();
                let _ = post.await;
            }
            if new.is_some() || self.config.nodes.iter().any(|other| other.ip == node.ip) {
                self.children.end(name, Signal::INT).await
            } else {
                self.children.signal(Signal::TERM, |child| child == name)
            }
        }
        self.start_all().await?;
        output::note(format_args!("Reloaded {}.", self.path.display()));
        Ok(())
    }

    pub(super) async fn stop(self) {
        self.children.stop().await;
    }
}
