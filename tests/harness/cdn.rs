//! A cluster of real processes.

use std::collections::HashMap;
use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use futures_util::future::join_all;
use ringcdn_admin::Report;
use ringcdn_cluster::View;
use ringcdn_config::{Config, Node, Tier};
use ringcdn_proxy::Stats;
use ringcdn_rules::{Scheme, Target};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::command::Run;
use super::{BINARY, Call, Got, Origin, Setup, in_time, run, until};

pub(crate) struct Cdn {
    processes: HashMap<String, Child>,
    view: View,
    pub(crate) file: PathBuf,
    pub(crate) folder: TempDir,
    _claim: TcpListener,
}

impl Cdn {
    /// `claim` keeps other tests off its addresses.
    pub(super) fn new(topology: &str, claim: TcpListener) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("cdn.toml");
        fs::write(&file, topology).unwrap();
        let view = View::new(ringcdn_config::load(&file).unwrap().config.into());
        Self {
            processes: HashMap::new(),
            view,
            file,
            folder,
            _claim: claim,
        }
    }

    pub(crate) async fn three_tiers(origin: &Origin) -> Self {
        Setup::new(origin).start().await
    }

    pub(crate) async fn two_regions(origin: &Origin) -> Self {
        Setup::new(origin)
            .regions(&[("eu", 3), ("us", 3), ("core", 2)])
            .start()
            .await
    }

    pub(crate) fn config(&self) -> &Config {
        self.view.config()
    }

    fn node(&self, name: &str) -> &Node {
        self.config().node_named(name).unwrap()
    }

    pub(crate) fn nodes(&self, region: &str) -> Vec<&str> {
        self.config()
            .region_named(region)
            .unwrap()
            .nodes
            .iter()
            .map(|node| self.config()[*node].name.as_str())
            .collect()
    }

    pub(crate) fn edges(&self) -> Vec<&str> {
        let regions = self
            .config()
            .regions
            .iter()
            .filter(|region| region.tier == Tier::Edge);
        regions
            .flat_map(|region| self.nodes(&region.name))
            .collect()
    }

    pub(crate) fn address(&self, node: &str, port: u16) -> SocketAddr {
        (self.node(node).ip, port).into()
    }

    pub(crate) fn http(&self, node: &str) -> SocketAddr {
        self.address(node, self.config().ports.http)
    }

    pub(crate) fn https(&self, node: &str) -> SocketAddr {
        self.address(node, self.config().ports.https)
    }

    /// The nodes of a region in the order in which they own `url`.
    pub(crate) fn owners(&self, region: &str, url: &str) -> Vec<String> {
        let key = Target::new(
            self.config().site_for("www.cdn.test").unwrap(),
            Scheme::Http,
            url,
        )
        .key();
        let owners = self
            .view
            .owners(self.config().region_named(region).unwrap().id, key.as_str());
        owners
            .map(|node| self.config()[node].name.clone())
            .collect()
    }

    pub(crate) fn owner(&self, region: &str, url: &str) -> String {
        self.owners(region, url).remove(0)
    }

    /// A node of `eu` that does not own `url`, if there is one.
    pub(crate) fn entry(&self, url: &str) -> String {
        self.owners("eu", url).pop().unwrap()
    }

    pub(crate) fn get(&self, url: &str) -> Call {
        self.get_at(&self.entry(url), url)
    }

    pub(crate) fn get_at(&self, node: &str, url: &str) -> Call {
        Call::new(self.http(node), url)
    }

    /// Sends `size` requests now, spread over all edge nodes. `each` gets every client's number.
    pub(crate) fn crowd_of(
        &self,
        size: usize,
        url: &str,
        each: impl Fn(usize, Call) -> Call,
    ) -> impl Future<Output = Vec<Got>> {
        let edges = self.edges();
        join_all(
            (0..size)
                .map(|n| each(n, self.get_at(edges[n % edges.len()], url)).spawn())
                .collect::<Vec<_>>(),
        )
    }

    pub(crate) fn crowd(&self, size: usize, url: &str) -> impl Future<Output = Vec<Got>> {
        self.crowd_of(size, url, |_, call| call)
    }

    /// Until a crowd for one URL waits, with each entry node waiting at its owner and each owner at
    /// the core.
    pub(crate) async fn until_waiting(&self, clients: usize) {
        let all = (clients + self.edges().len()) as u64;
        until("the whole crowd waits", async || {
            self.total(|stats| stats.waiting).await >= all
        })
        .await;
    }

    pub(crate) async fn report(&self, node: &str) -> Report {
        let mut report = None;
        until("a node reports", async || {
            report = ringcdn_admin::fetch_report(self.config(), self.node(node).id)
                .await
                .ok();
            report.is_some()
        })
        .await;
        report.unwrap()
    }

    pub(crate) async fn stats(&self, node: &str) -> Stats {
        self.report(node).await.cache.unwrap()
    }

    /// Changes the file. No node knows of that yet.
    pub(crate) fn rewrite(&mut self, change: impl FnOnce(String) -> String) {
        fs::write(&self.file, change(fs::read_to_string(&self.file).unwrap())).unwrap();
        if let Ok(loaded) = ringcdn_config::load(&self.file) {
            self.view = View::new(loaded.config.into());
        }
    }

    pub(crate) fn add_node(&mut self, region: &str, name: &str) {
        let any = self.config().nodes[0].ip.to_string();
        let ip = format!(
            "{}.{}",
            any.rsplit_once('.').unwrap().0,
            200 + self.config().nodes.len()
        );
        self.rewrite(|text| {
            format!("{text}[[node]]\nname = \"{name}\"\nip = \"{ip}\"\nregion = \"{region}\"\n")
        });
    }

    /// Sends SIGHUP, and returns once the node has dealt with it.
    pub(crate) async fn reload(&self, node: &str) {
        let before = self.report(node).await.reload.count;
        self.signal(node, Signal::HUP);
        until("a node has reloaded", async || {
            self.report(node).await.reload.count > before
        })
        .await;
    }

    pub(crate) async fn reload_all(&self) {
        join_all(self.processes.keys().map(|node| self.reload(node))).await;
    }

    /// Sends SIGTERM, and returns once the node has ended well.
    pub(crate) async fn stop(&mut self, node: &str) {
        self.signal(node, Signal::TERM);
        self.until_ended(node).await;
    }

    pub(crate) async fn until_ended(&mut self, node: &str) {
        assert!(
            in_time("a node to end", self.processes.remove(node).unwrap().wait())
                .await
                .unwrap()
                .success()
        );
    }

    /// A figure summed over the cache nodes that run.
    pub(crate) async fn total(&self, figure: impl Fn(&Stats) -> u64) -> u64 {
        let caches = self
            .processes
            .keys()
            .filter(|name| self.node(name).region.is_some());
        join_all(caches.map(|name| self.stats(name)))
            .await
            .iter()
            .map(figure)
            .sum()
    }

    pub(crate) async fn start_all(&mut self) {
        for name in self
            .config()
            .nodes
            .iter()
            .map(|node| node.name.clone())
            .collect::<Vec<_>>()
        {
            self.start(&name).await;
        }
    }

    pub(crate) async fn start(&mut self, node: &str) {
        self.start_with(node, &self.file.clone(), "").await;
    }

    /// `shell` runs first, in the node's process: `ulimit -n 64;`, say.
    pub(crate) async fn start_with(&mut self, node: &str, file: &Path, shell: &str) {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("{shell} exec \"$@\""), "sh", BINARY]);
        command.args(["node", node, "--config"]).arg(file);
        self.start_by(node, command).await;
    }

    /// `command` is some form of `ringcdn node`.
    pub(crate) async fn start_by(&mut self, node: &str, mut command: Command) {
        command
            .arg(format!("--child-of={}", std::process::id()))
            .env_remove("RUST_LOG");
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.log_file(node))
            .unwrap();
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(log)
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut said = String::new();
        in_time(
            "a node to start",
            BufReader::new(child.stdout.take().unwrap()).read_line(&mut said),
        )
        .await
        .unwrap();
        assert_eq!(said, "ready\n", "{}", self.log(node));
        self.processes.insert(node.into(), child);
    }

    pub(crate) fn pid(&self, node: &str) -> u32 {
        self.processes[node].id().unwrap()
    }

    pub(crate) fn signal(&self, node: &str, signal: Signal) {
        kill_process(Pid::from_raw(self.pid(node) as i32).unwrap(), signal).unwrap();
        // Its threads stop one after another.
        let runs = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| !stat.contains(") T "))
        };
        while signal == Signal::STOP
            && fs::read_dir(format!("/proc/{}/task", self.pid(node)))
                .unwrap()
                .flatten()
                .any(runs)
        {
            std::thread::yield_now();
        }
    }

    /// As `kill -9` does.
    pub(crate) async fn kill(&mut self, node: &str) {
        self.processes.remove(node).unwrap().kill().await.unwrap();
    }

    fn log_file(&self, node: &str) -> PathBuf {
        self.folder.path().join(format!("{node}.log"))
    }

    pub(crate) fn log(&self, node: &str) -> String {
        fs::read_to_string(self.log_file(node)).unwrap_or_default()
    }

    pub(crate) fn data_folder(&self, node: &str) -> PathBuf {
        self.folder.path().join("data").join(node)
    }

    /// Runs `ringcdn purge`, which has to succeed, and gives its report.
    pub(crate) async fn purge(&self, args: &str) -> serde_json::Value {
        let run = self
            .run(
                &[
                    &["purge", "--json"][..],
                    &args.split(' ').collect::<Vec<_>>(),
                ]
                .concat(),
            )
            .await;
        assert_eq!(run.code, 0, "{run:?}");
        run.json()
    }

    /// Asks each edge node that runs until it would keep a hot copy.
    pub(crate) async fn all_give(&self, url: &str, text: &str) {
        for node in self
            .edges()
            .into_iter()
            .filter(|node| self.processes.contains_key(*node))
        {
            for _ in 0..4 {
                self.get_at(node, url).await.is(200, text);
            }
        }
    }

    /// A request to the admin port of `node`.
    pub(crate) fn api(&self, node: &str, route: &str) -> Call {
        Call::new(self.address(node, self.config().ports.admin), route).header("host", "localhost")
    }

    /// Runs a command on this cluster's file.
    pub(crate) async fn run(&self, args: &[&str]) -> Run {
        run(
            self.folder.path(),
            &[args, &["--config", "cdn.toml"]].concat(),
        )
        .await
    }
}

impl Drop for Cdn {
    fn drop(&mut self) {
        // A node that still wrote would keep its folder from being removed.
        for child in self.processes.values_mut() {
            let _ = child.start_kill();
            while matches!(child.try_wait(), Ok(None)) {
                std::thread::yield_now();
            }
        }
        for node in &self.config().nodes {
            let log = self.log(&node.name);
            if std::thread::panicking() {
                eprint!(
                    "{}",
                    log.lines()
                        .map(|line| format!("{}: {line}\n", node.name))
                        .collect::<String>()
                );
            } else {
                assert!(!log.contains("panicked"), "{log}");
            }
        }
    }
}
