//! `ringcdn lab`

use std::fs;

use serde_json::Value;

use crate::harness::*;

fn first<'a>(rows: &'a Value, scheme: &str) -> &'a Value {
    rows.as_array()
        .unwrap()
        .iter()
        .find(|row| row["scheme"] == scheme)
        .unwrap()
}

fn assert_near(figure: &Value, expected: f64, share: f64) {
    assert!(
        (figure.as_f64().unwrap() / expected - 1.0).abs() < share,
        "{figure} is not near {expected}"
    );
}

#[tokio::test]
async fn both_labs_need_no_file_and_give_rows_and_a_page() {
    let folder = tempfile::tempdir().unwrap();
    let lab = async |args: &str| run(folder.path(), &args.split(' ').collect::<Vec<_>>()).await;

    let placed = lab("lab placement --nodes 9 --keys 20000 --json --html placed.html")
        .await
        .json();
    let found = lab("lab lookup --nodes 36,4 --json --html found.html")
        .await
        .json();

    for (scheme, moved) in [
        ("modulo", 0.9),
        ("ranges", 0.5),
        ("ring", 0.1),
        ("rendezvous", 0.1),
    ] {
        assert_near(&first(&placed, scheme)["moved_on_join"], moved, 0.15);
        assert_near(&first(&placed, scheme)["peak_load"], 1.05, 0.06);
    }
    assert_eq!(first(&found, "kelips")["mean_state"], 5.0 + 2.0 * 5.0);
    assert_near(&first(&found, "successor")["mean_hops"], 17.0, 0.2);
    for page in ["placed.html", "found.html"] {
        let html = fs::read_to_string(folder.path().join(page)).unwrap();
        assert!(
            html.contains("<svg") && html.contains("theory") && !html.contains("NaN"),
            "{page}"
        );
    }
}

#[tokio::test]
async fn a_size_past_the_limit_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    for args in [
        "lookup --nodes 16385",
        "placement --nodes 0",
        "placement --nodes 9000 --points 9000",
    ] {
        let refused = run(
            folder.path(),
            &["lab"]
                .into_iter()
                .chain(args.split(' '))
                .collect::<Vec<_>>(),
        )
        .await;
        assert!(
            refused.code == 2 && refused.stderr.contains("limit of"),
            "{refused:?}"
        );
    }
}

#[tokio::test]
async fn the_lab_places_listed_urls_as_the_nodes_would() {
    let cdn = Setup::new(&Origin::start().await).write();
    let list = cdn.file.with_file_name("urls.txt");
    for path in ["/a", "/b", "/c", "/d"] {
        fs::write(
            &list,
            format!("# one key\r\n{path}\r\nhttp://WWW.cdn.test:80{path}\r\n"),
        )
        .unwrap();
        let rows = cdn
            .run(&[
                "lab",
                "placement",
                "--region=eu",
                "--urls",
                list.to_str().unwrap(),
                "--json",
            ])
            .await
            .json();
        let located = cdn.run(&["locate", path, "--json"]).await.json();

        let members = first(&rows, "ring")["members"].as_array().unwrap();
        assert_eq!(
            members
                .iter()
                .find(|member| member["share"] == 1.0)
                .unwrap()["name"],
            located["owner"]
        );
    }
}

#[tokio::test]
async fn a_planned_node_takes_its_share_from_the_others_alone() {
    let cdn = Setup::new(&Origin::start().await).write();

    let rows = cdn
        .run(&[
            "lab",
            "placement",
            "--add",
            "eu-new=2",
            "--keys=20000",
            "--json",
        ])
        .await
        .json();
    let heavier = cdn
        .run(&[
            "lab",
            "placement",
            "--add",
            "eu-1=3",
            "--keys=20000",
            "--json",
        ])
        .await
        .json();
    assert_near(&first(&heavier, "ring")["change"]["moved"], 0.75 - 0.5, 0.2);
    let twice = cdn.run(&["lab", "placement", "--add", "EU-1"]).await;

    let ring = first(&rows, "ring");
    assert_near(
        &ring["change"]["moved"],
        2.0 / (ring["nodes"].as_f64().unwrap() + 2.0),
        0.1,
    );
    assert_eq!(
        (&ring["change"]["between_old"], &ring["change"]["takers"]),
        (&0.0.into(), &1.into())
    );
    assert!(
        twice.code == 2 && twice.stderr.contains("already"),
        "{twice:?}"
    );
}
