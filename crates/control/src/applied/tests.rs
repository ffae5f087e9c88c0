use std::path::Path;

use ringcdn_config::bundle::Bundle;

use super::command::find;
use super::own_file::Marker;
use super::version::{self, Applied, Version};
use crate::documents::Documents;

fn version(number: u64, id: &str, time: u64, parent: &str) -> Version {
    Version {
        applied: Applied {
            version: number,
            id: id.into(),
            time,
            parent: Some(parent.into()),
            from: "ops@laptop".into(),
            file: "cdn.toml".into(),
            rollback_to: None,
            changes: Vec::new(),
        },
        bundle: Bundle::default(),
    }
}

fn documents_with(versions: &[Version]) -> Documents {
    let documents = Documents::open(Path::new("/nonexistent"), "a");
    for version in versions {
        documents.merge([version.to_document()]);
    }
    documents
}

#[test]
fn versions_that_come_in_any_order_give_one_history() {
    let mut versions = [
        version(0, "own", 9, ""),
        version(1, "first", 10, "own"),
        version(2, "left", 20, "first"),
        version(3, "left-again", 21, "left"),
        version(2, "right", 22, "first"),
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20 {
        rng.shuffle(&mut versions);
        let history = version::history(version::all(&documents_with(&versions)));
        let lines: Vec<_> = history
            .iter()
            .map(|it| format!("{} {}", it.applied.id, it.state))
            .collect();
        assert_eq!(
            lines,
            [
                "right current",
                "left-again lost",
                "left lost",
                "first replaced",
                "own replaced"
            ]
        );
        let found = |wanted| find(&history, wanted).map(|it| it.id.as_str()).ok();
        assert_eq!(
            [
                None,
                Some("2"),
                Some("3"),
                Some("left"),
                Some("0"),
                Some("4")
            ]
            .map(found),
            [
                Some("first"),
                Some("right"),
                Some("left-again"),
                Some("left"),
                Some("own"),
                None
            ]
        );
    }
}

#[test]
fn the_file_from_before_the_first_apply_is_never_in_force() {
    assert_eq!(
        version::newest(&documents_with(&[version(0, "own", 9, "")])),
        None
    );
}

#[test]
fn the_history_is_bounded_in_count_and_in_size() {
    let mut versions: Vec<_> = (1..=40)
        .rev()
        .map(|n| version(n, &n.to_string(), n, ""))
        .collect();
    let kept = |versions: &[Version]| -> Vec<u64> {
        let all = version::all(&documents_with(versions));
        all.iter().map(|it| it.version).collect()
    };
    assert_eq!(kept(&versions), (11..=40).rev().collect::<Vec<_>>());
    versions.truncate(4);
    for version in &mut versions {
        version.bundle.text = " ".repeat(12 << 20);
    }
    assert_eq!(kept(&versions), [40, 39]);
}

#[test]
fn applied_files_of_format_1_still_open() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("samples/v1-applied");
    let documents = Documents::open(&folder, "a");
    let newest = version::newest(&documents).unwrap();
    assert_eq!((newest.version, version::all(&documents).len()), (1, 2));
    let bundle = Version::read(&documents, &newest.id).unwrap().bundle;
    let (loaded, _) = bundle.parse("cdn.toml".as_ref(), "pem".as_ref()).unwrap();
    assert_eq!(loaded.config.sites[0].name, "www");
    assert_eq!(bundle.files["gone.html"].0, b"Gone.\n");
    assert_eq!(Marker::read(&folder).unwrap().overrides, Some(newest.id));
}
