//! `apply`, `rollback` and `history`, on the operator's machine.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use ringcdn_config::Config;
use ringcdn_config::bundle::{Bundle, HostSettings, changes};
use serde::Serialize;

use super::fleet::{Absence, Fleet};
use super::protocol::{self, Candidate, Commit, Committed, Hello, InForce, Verdict, nodes_of};
use super::version::{Applied, BEFORE_THE_FIRST, HistoryEntry, Version};
use crate::clock::since_1970;
use crate::message::{MAX_MESSAGE_LENGTH, encode};

/// Two of them have to fit a message, and the history.
const MAX_BUNDLE_LENGTH: usize = MAX_MESSAGE_LENGTH / 8 * 3;
const MAX_CHANGES_IN_HISTORY: usize = 100;

/// What an apply has done, or would do. It is what `--json` prints.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The version that has this content. It is absent until the nodes have been given it.
    pub version: Option<u64>,
    /// The id of that version.
    pub id: Option<String>,
    /// Whether the nodes ran that version already.
    pub unchanged: bool,
    /// What differs from the file that most nodes ran.
    pub changes: Vec<String>,
    /// The nodes that have checked the file, and found no fault.
    pub validated: Vec<String>,
    /// The nodes that run it now.
    pub confirmed: Vec<String>,
    /// The nodes that will fetch it when they are back.
    pub down: Vec<String>,
    /// The nodes of an older release, which need the file by hand.
    pub manual: Vec<String>,
    /// The running nodes that the file does not have. They drain and stop.
    pub removed: Vec<String>,
    /// By node, why it does not take the file.
    pub refused: BTreeMap<String, String>,
    /// By node, the keys whose new values wait for its restart.
    pub needs_restart: BTreeMap<String, Vec<String>>,
    /// A sentence on the apply that has won over this one.
    pub lost: Option<String>,
    /// A sentence for each other thing that its author should know.
    pub warnings: Vec<String>,
}

/// A file that every running node has been asked about.
pub struct Plan {
    /// What would happen.
    pub outcome: Outcome,
    fleet: Fleet,
    candidate: Candidate,
    /// The file that most nodes run, and its digest.
    before: (Bundle, u32),
    rollback_to: Option<u64>,
}

/// The versions that the cluster of `config` has, newest first.
pub async fn history(config: &Config) -> anyhow::Result<Vec<HistoryEntry>> {
    let mut fleet = Fleet::reach(config).await?;
    fleet
        .best_informed()
        .call(protocol::HISTORY, Bytes::new())
        .await
}

impl Plan {
    /// For putting `bundle` in force, which reads as `config`. `file` is its path.
    pub async fn to_apply(config: &Config, bundle: Bundle, file: String) -> anyhow::Result<Self> {
        let fleet = Fleet::reach(config).await?;
        Self::new(fleet, config, Candidate { file, bundle }, None).await
    }

    /// For going back to the version with that number or id, or else to the one before the current.
    /// `config` only says how to reach the nodes.
    pub async fn to_roll_back(config: &Config, wanted: Option<&str>) -> anyhow::Result<Self> {
        let mut fleet = Fleet::reach(config).await?;
        let member = fleet.best_informed();
        let history: Vec<HistoryEntry> = member.call(protocol::HISTORY, Bytes::new()).await?;
        let id = &find(&history, wanted)?.id;
        let version: Option<Version> = member.call(protocol::VERSION, encode(id)).await?;
        let Version { applied, bundle } = version.context("that version is no longer kept")?;
        let target = bundle.parse(applied.file.as_ref(), "".as_ref())?.0.config;
        ensure!(
            target.cluster.keyring.meets(&config.cluster.keyring),
            "version {} has another secret, and would cut the cluster off from this command",
            applied.version
        );
        let file = applied.file;
        Self::new(
            fleet,
            &target,
            Candidate { file, bundle },
            Some(applied.version),
        )
        .await
    }

    async fn new(
        mut fleet: Fleet,
        config: &Config,
        candidate: Candidate,
        rollback_to: Option<u64>,
    ) -> anyhow::Result<Self> {
        let message = encode(&candidate);
        ensure!(
            message.len() <= MAX_BUNDLE_LENGTH,
            "the file and those that it names take more than {} MiB when packed",
            MAX_BUNDLE_LENGTH >> 20
        );
        let typical = fleet.most_typical();
        let digest = typical.hello.digest;
        let in_force: InForce = typical.call(protocol::IN_FORCE, Bytes::new()).await?;
        fleet
            .add([nodes_of(config), in_force.nodes.clone()].concat())
            .await;
        let stays = |name: &str| config.node_named(name).is_some();
        ensure!(
            fleet.members.iter().any(|it| stays(&it.hello.name)),
            "this file has none of the running nodes, and would cut the cluster off from this command"
        );

        let mut outcome = Outcome {
            changes: changes(&in_force.bundle, &candidate.bundle),
            ..Outcome::default()
        };
        for name in fleet.out_of_reach(&in_force.nodes).await {
            let why = "the other nodes hear it, but it does not answer this command";
            outcome.refused.insert(name, why.into());
        }
        for absentee in &fleet.absentees {
            let name = absentee.name.clone();
            match &absentee.why {
                Absence::TooOld => outcome.manual.push(name),
                Absence::Refusing(why) => drop(outcome.refused.insert(name, why.clone())),
                _ if stays(&name) && !outcome.refused.contains_key(&name) => {
                    outcome.down.push(name)
                }
                _ => {}
            }
        }
        let verdicts = fleet.call_all::<Verdict>(protocol::CHECK, message).await;
        for (member, verdict) in fleet.members.iter().zip(verdicts) {
            let name = member.hello.name.clone();
            match verdict.unwrap_or_else(|error| Err(error.to_string())) {
                Err(why) => drop(outcome.refused.insert(name, why)),
                Ok(_) if !stays(&name) => outcome.removed.push(name),
                Ok(keys) => {
                    if !keys.is_empty() {
                        outcome.needs_restart.insert(name.clone(), keys);
                    }
                    outcome.validated.push(name);
                }
            }
        }
        // A new name at a running node's address has not been looked for.
        for node in &config.nodes {
            let lists = [&outcome.validated, &outcome.manual, &outcome.down];
            let is_it = |name: &String| name.eq_ignore_ascii_case(&node.name);
            if !lists
                .into_iter()
                .flatten()
                .chain(outcome.refused.keys())
                .any(is_it)
            {
                outcome.down.push(node.name.clone());
            }
        }
        outcome.down.dedup();
        if outcome.refused.is_empty() {
            outcome.warn_of_what_the_changes_hide(&fleet, config, digest);
        }
        Ok(Self {
            outcome,
            fleet,
            candidate,
            before: (in_force.bundle, digest),
            rollback_to,
        })
    }

    /// Gives the file to every node, unless one has refused it. `from` says who does that.
    pub async fn carry_out(mut self, from: &str) -> Outcome {
        if !self.outcome.refused.is_empty() {
            return self.outcome;
        }
        let newest = self.fleet.best_informed().hello.newest.clone();
        let runs_newest = |id: &String| {
            let mut members = self.fleet.members.iter();
            members.all(|it| it.hello.in_force.as_ref() == Some(id))
        };
        if let Some(newest) = newest.as_ref().filter(|it| runs_newest(&it.id))
            && self.before.0 == self.candidate.bundle
        {
            self.outcome.version = Some(newest.version);
            self.outcome.id = Some(newest.id.clone());
            self.outcome.unchanged = true;
            self.outcome.confirmed = self.outcome.validated.clone();
            return self.outcome;
        }

        let (commit, applied) = self.versions(newest, from);
        let answers = self
            .fleet
            .call_all::<Committed>(protocol::COMMIT, encode(&commit))
            .await;
        let mut outcome = self.outcome;
        for (member, answer) in self.fleet.members.iter().zip(answers) {
            outcome.note(&member.hello.name, answer, &applied);
        }
        outcome.version = Some(applied.version);
        outcome.id = Some(applied.id);
        outcome
    }

    /// The new version. The first one brings the file before it along, so that a rollback can undo it.
    fn versions(&self, newest: Option<Applied>, from: &str) -> (Commit, Applied) {
        let hellos = self.fleet.members.iter().map(|it| &it.hello);
        let highest = hellos.map(|it| it.highest_version).max().unwrap_or(0);
        let now = since_1970().as_millis() as u64;
        let mut changes = self.outcome.changes.clone();
        if changes.len() > MAX_CHANGES_IN_HISTORY {
            let more = changes.len() - MAX_CHANGES_IN_HISTORY;
            changes.truncate(MAX_CHANGES_IN_HISTORY);
            changes.push(format!("… and {more} more lines"));
        }
        let (bundle_before, digest_before) = &self.before;
        let id_before = format!("{digest_before:08x}");
        let applied = Applied {
            version: highest + 1,
            // The letter keeps an id from being read as a number.
            id: format!("a{:07x}", fastrand::u32(..1 << 28)),
            time: newest.as_ref().map_or(now, |it| now.max(it.time + 1)),
            parent: Some(
                newest
                    .as_ref()
                    .map_or(id_before.clone(), |it| it.id.clone()),
            ),
            from: from.to_owned(),
            file: self.candidate.file.clone(),
            rollback_to: self.rollback_to,
            changes,
        };
        let mut commit = vec![Version {
            applied: applied.clone(),
            bundle: self.candidate.bundle.clone(),
        }];
        if newest.is_none() {
            let applied = Applied {
                version: BEFORE_THE_FIRST,
                id: id_before,
                time: applied.time - 1,
                parent: None,
                file: "the nodes' own file".into(),
                changes: Vec::new(),
                ..applied.clone()
            };
            let bundle = bundle_before.clone();
            commit.push(Version { applied, bundle });
        }
        (commit, applied)
    }
}

impl Outcome {
    /// The changes are those from the file that most nodes run, which has the digest `typical`.
    fn warn_of_what_the_changes_hide(&mut self, fleet: &Fleet, config: &Config, typical: u32) {
        let kept = HostSettings::of(config).keys_in_use();
        let mut effects: BTreeMap<String, Vec<&str>> = BTreeMap::new();
        for Hello {
            name,
            digest,
            in_force,
            host_settings,
            ..
        } in fleet.members.iter().map(|it| &it.hello)
        {
            if *digest == typical || *digest == config.digest {
                continue;
            }
            if in_force.is_none() {
                let effect = "This replaces a file that differs from the other nodes'".into();
                effects.entry(effect).or_default().push(name);
            }
            for key in host_settings.iter().filter(|key| !kept.contains(key)) {
                effects
                    .entry(format!("This turns off {key}"))
                    .or_default()
                    .push(name);
            }
        }
        for (effect, nodes) in effects {
            self.warnings
                .push(format!("{effect}, on {}.", nodes.join(", ")));
        }
        let ends_rotation = |line: &String| line.trim_start().starts_with("- previous_secret");
        if !self.down.is_empty() && self.changes.iter().any(ends_rotation) {
            self.warnings.push(format!(
                "A node that has missed the new secret cannot catch up without previous_secret. It may have to be \
                 put in the own file of {}.",
                self.down.join(", ")
            ));
        }
    }

    /// Takes in what one node has made of `applied`.
    fn note(&mut self, name: &str, answer: anyhow::Result<Committed>, applied: &Applied) {
        let committed = match answer {
            Ok(committed) => committed,
            Err(error) => {
                self.warnings
                    .push(format!("{name} has failed meanwhile: {error}."));
                self.down.push(name.to_owned());
                return;
            }
        };
        if let Some(why) = committed.unstored {
            self.warnings.push(format!(
                "{name} would have to fetch it again after a restart: {why}."
            ));
        }
        if let Some(other) = committed.newest.filter(|it| it.id != applied.id) {
            self.lost = Some(format!(
                "{:?} has applied version {} ({}) at the same time, and that one is in force. This one is in the history as {}.",
                other.from, other.version, other.id, applied.id
            ));
            return;
        }
        if let Some(rival) = committed.rival {
            let warning = format!(
                "This replaces what {:?} has applied at the same time, which is in the history as {}.",
                rival.from, rival.id
            );
            if !self.warnings.contains(&warning) {
                self.warnings.push(warning);
            }
        }
        match committed.refusal {
            Some(why) => drop(self.refused.insert(name.to_owned(), why)),
            None if self.removed.iter().any(|it| it == name) => {}
            None => self.confirmed.push(name.to_owned()),
        }
    }
}

/// Of several versions with one number, it is the one that was not lost.
pub(super) fn find<'a>(
    history: &'a [HistoryEntry],
    wanted: Option<&str>,
) -> anyhow::Result<&'a Applied> {
    let Some(current) = history.first() else {
        bail!("nothing has been applied yet, so there is nothing to go back to");
    };
    let with_id = |id: &str| history.iter().find(|it| it.applied.id == id);
    let Some(wanted) = wanted else {
        let before = current.applied.parent.as_deref().and_then(with_id);
        return Ok(&before
            .context("the version before the current one is no longer kept")?
            .applied);
    };
    let number = wanted.trim_start_matches('v').parse().ok();
    let numbered = history
        .iter()
        .filter(|it| Some(it.applied.version) == number);
    let found = with_id(wanted).or(numbered.min_by_key(|it| it.state == "lost"));
    let found = found.with_context(|| {
        format!("there is no version {wanted:?}. `ringcdn history` lists them.")
    })?;
    Ok(&found.applied)
}
