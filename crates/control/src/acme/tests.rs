//! What is ordered when, and that stored documents of each version can be read.

use std::collections::HashSet;
use std::path::Path;

use rcgen::{CertificateParams, KeyPair};
use ringcdn_config::Config;
use serde::Serialize;
use time::OffsetDateTime;

use super::plan::{Task, early_renewals_after, renewal_time, tasks};
use super::records::*;
use super::serving::failures;
use super::setback::Kind;
use crate::clock::{DAY, HOUR, Time, now};
use crate::documents::{Document, DocumentMap, Documents, Version};

const DIRECTORY: &str = "https://ca.test/directory";

struct World {
    config: Config,
    documents: DocumentMap,
    start: Time,
}

impl World {
    fn new(hosts: &[&str]) -> Self {
        Self::with(hosts, &format!("acme.directory = {DIRECTORY:?}"))
    }

    fn with(hosts: &[&str], acme: &str) -> Self {
        let text = format!(
            "cluster.secret = 'a-secret-for-the-tests'\ndns.zone = 'cdn.test'\n{acme}\n\
             site = {{ name = 'www', hosts = {hosts:?}, origin = 'http://o', tls = 'auto' }}\n\
             region = {{ name = 'eu' }}\n\
             node = {{ name = 'eu-1', ip = '192.0.2.1', region = 'eu', mapper = true }}"
        );
        Self {
            config: ringcdn_config::parse(&text, Path::new("a")).unwrap().config,
            documents: DocumentMap::new(),
            start: now(),
        }
    }

    fn put(&mut self, name: String, body: impl Serialize) {
        let document = Document {
            name: name.clone(),
            version: Version {
                stamp: 1,
                author: "a".into(),
            },
            expires: None,
            body: serde_json::to_value(body).unwrap(),
        };
        self.documents.insert(name, document.into());
    }

    /// A certificate for 90 days from `obtained`.
    fn issue(&mut self, hosts: &[&str], obtained: Time, early_renewals: u32) {
        let hosts: Vec<String> = hosts.iter().map(|it| (*it).into()).collect();
        let mut params = CertificateParams::new(hosts.clone()).unwrap();
        params.not_before = OffsetDateTime::from_unix_timestamp(obtained).unwrap();
        params.not_after = OffsetDateTime::from_unix_timestamp(obtained + 90 * DAY).unwrap();
        let key = KeyPair::generate().unwrap();
        let record = CertificateRecord {
            directory: DIRECTORY.into(),
            chain: params.self_signed(&key).unwrap().pem(),
            key: key.serialize_pem(),
            hosts: hosts.clone(),
            obtained,
            early_renewals,
        };
        self.put(format!("{CERTIFICATE}{}", id_of(&hosts)), record);
        self.advise(&hosts, obtained, None);
    }

    fn advise(&mut self, hosts: &[impl AsRef<str>], obtained: Time, renew_at: Option<Time>) {
        let record = RenewalRecord {
            obtained,
            renew_at,
            ask_again_at: Time::MAX,
        };
        self.put(format!("{RENEWAL}{}", id_of(hosts)), record);
    }

    fn fail(&mut self, host: &str, retry_at: Time) {
        let record = FailureRecord {
            settings: settings_id(&self.config.acme),
            count: 1,
            retry_at,
            is_ordered_alone: true,
            reason: "validation".into(),
            message: "It failed.".into(),
        };
        self.put(format!("{FAILURE}{host}"), record);
    }

    fn records(&self) -> Records {
        Records::read(&self.documents, &self.config.acme, &mut Parsed::new())
    }

    fn tasks_after(&self, seconds: i64) -> Vec<String> {
        let tasks = tasks(
            &self.config,
            &self.records(),
            &HashSet::new(),
            self.start + seconds,
        );
        let describe = |task: Task| match task {
            Task::Order(hosts) => hosts.join(" "),
            Task::Resume(order) => format!("resume {}", order.url),
            Task::AskAboutRenewal(hosts) => format!("ask {}", hosts[0]),
        };
        tasks.into_iter().map(describe).collect()
    }
}

const NOTHING: [&str; 0] = [];

#[test]
fn a_site_gets_one_order_which_leaves_out_what_its_wildcard_covers() {
    let world = World::new(&["b.test", "*.b.test", "www.b.test", "a.test"]);
    assert_eq!(world.tasks_after(0), ["*.b.test a.test b.test"]);
}

#[test]
fn a_certificate_is_renewed_after_two_thirds_or_when_the_authority_says() {
    let mut world = World::new(&["a.test"]);
    world.issue(&["a.test"], world.start, 0);
    assert_eq!(world.tasks_after(60 * DAY - 1), NOTHING);
    assert_eq!(world.tasks_after(60 * DAY), ["a.test"]);

    for (named, due) in [(DAY, DAY), (70 * DAY, 70 * DAY), (400 * DAY, 81 * DAY)] {
        world.advise(&["a.test"], world.start, Some(world.start + named));
        assert_eq!(world.tasks_after(due - 1), NOTHING);
        assert_eq!(world.tasks_after(due), ["a.test"]);
    }
    // Advice on an earlier certificate for the same hosts does not count.
    world.advise(&["a.test"], world.start - 1, Some(0));
    assert_eq!(world.tasks_after(0), ["ask a.test"]);
}

#[test]
fn an_authority_that_always_says_renew_now_gets_five_orders_in_a_week() {
    let mut world = World::new(&["a.test"]);
    let (mut time, mut early_renewals, mut issued) = (world.start, 0, 0);
    while time < world.start + 7 * DAY {
        world.issue(&["a.test"], time, early_renewals);
        world.advise(&["a.test"], time, Some(0));
        issued += 1;
        let records = world.records();
        let (certificate, held) = records.certificates.get("a.test").unwrap();
        time = renewal_time(certificate, held).max(time + 1);
        early_renewals = early_renewals_after(certificate, held, time);
    }
    assert_eq!(issued, 5);
}

#[test]
fn a_host_that_never_validates_is_tried_four_times_in_its_worst_hour() {
    let pauses = (1..).map(|count| Kind::Validation.pause(count));
    let retries = pauses.scan(0, |time, pause| {
        *time += pause;
        Some(*time)
    });
    assert_eq!(1 + retries.take_while(|time| *time <= HOUR).count(), 4);
}

#[test]
fn a_bad_host_waits_alone_and_holds_up_no_other() {
    let mut world = World::new(&["a.test", "bad.test", "*.c.test", "www.c.test"]);
    world.fail("bad.test", world.start + 60);
    world.fail("*.c.test", world.start + 60);
    assert_eq!(world.tasks_after(0), ["a.test www.c.test"]);
    assert_eq!(
        world.tasks_after(60),
        ["a.test www.c.test", "bad.test", "*.c.test"]
    );

    world.issue(&["a.test", "www.c.test"], world.start, 0);
    let failing = failures(&world.config, &world.records(), world.start);
    assert_eq!(
        failing.iter().map(|it| &*it.host).collect::<Vec<_>>(),
        ["bad.test", "*.c.test"]
    );
}

#[test]
fn a_pause_of_the_authority_holds_everything_until_the_settings_change() {
    let mut world = World::new(&["a.test"]);
    world.fail(EVERY_HOST, world.start + HOUR);
    assert_eq!(world.tasks_after(0), NOTHING);
    world.config.acme.email = Some("ops@a.test".into());
    assert_eq!(world.tasks_after(0), ["a.test"]);
}

#[test]
fn another_authoritys_certificate_is_served_until_it_is_replaced() {
    let mut world = World::with(&["a.test"], "acme.directory = 'https://other.test/'");
    world.issue(&["a.test"], world.start, 0);
    assert!(world.records().certificates.get("a.test").is_some());
    assert_eq!(world.tasks_after(0), ["a.test"]);
}

#[test]
fn orders_are_paced_and_lets_encrypt_is_not_asked_for_a_private_name() {
    let mut world = World::new(&["a.test"]);
    let name = recent_orders_name(&world.config.acme);
    world.put(name, vec![world.start; 200]);
    let failure = &failures(&world.config, &world.records(), world.start)[0];
    assert_eq!(failure.reason, "rate-limit");
    assert_eq!(world.tasks_after(3 * HOUR - 1), NOTHING);
    assert_eq!(world.tasks_after(3 * HOUR), ["a.test"]);
    world.config.acme.directory = "https://another.test/directory".into();
    assert_eq!(world.tasks_after(0), ["a.test"]);

    let world = World::with(&["a.test", "localhost", "www.example.com"], "");
    assert_eq!(world.tasks_after(0), NOTHING);
    assert_eq!(
        failures(&world.config, &world.records(), 0)[0].reason,
        "not-public"
    );
}

/// A node wrote these files. Their keys were made for the sample, and are good for nothing else.
#[test]
fn the_documents_of_version_1_are_read_whole() {
    let mut world = World::with(
        &["www.cdn.test", "bad.test", "slow.test"],
        "acme.directory = 'https://127.81.0.20:14001/dir'",
    );
    let (sender, receiver) = std::sync::mpsc::channel();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("samples/v1");
    let documents = Documents::open(&folder, "a");
    documents.observe(move |all| sender.send(all.clone()).unwrap());
    world.documents = receiver.recv().unwrap();

    let account = format!("{ACCOUNT}{}", id_of(&[&world.config.acme.directory]));
    assert!(
        documents
            .read::<AccountRecord>(&account)
            .unwrap()
            .url
            .is_some()
    );
    let failure = documents.read::<FailureRecord>(&format!("{FAILURE}bad.test"));
    assert_eq!(failure.unwrap().reason, "validation");
    let records = world.records();
    let (_, held) = records.certificates.get("www.cdn.test").unwrap();
    assert!(held.renewal.as_ref().unwrap().renew_at.is_some());
    assert_eq!(records.orders[0].hosts, ["slow.test"]);
    assert!(!records.recent_orders.is_empty());
}
