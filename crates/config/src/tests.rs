use std::path::Path;
use std::time::Duration;

use crate::{Config, Origin, RecordData, load, parse, units};

const VALID: &str = r#"[cluster]
secret = "sixteen-characters-or-more"
[dns]
zone = "CDN.test."
[[site]]
name = "www"
hosts = ["WWW.cdn.test.", "https://shop.example.com/"]
origin = "127.0.0.1:9000/"
default = true
[[region]]
name = "eu"
clients = "198.51.100.7/24"
parents = ["Core"]
[[region]]
name = "core"
tier = "core"
[[node]]
name = "eu-1"
ip = "127.0.1.1"
region = "eu"
mapper = true
memory = "1g"
[[node]]
name = "core-1"
ip = "127.0.9.1"
region = "core"
"#;

fn config(text: &str) -> Config {
    parse(text, Path::new("cdn.toml")).unwrap().config
}

fn mistakes(text: &str) -> Vec<String> {
    parse(text, Path::new("cdn.toml"))
        .unwrap_err()
        .0
        .iter()
        .map(ToString::to_string)
        .collect()
}

#[test]
fn spellings_are_normalised_and_defaults_filled_in() {
    let config = config(VALID);
    assert_eq!(config.dns.zone.as_deref(), Some("cdn.test"));
    assert_eq!(config.sites[0].hosts, ["www.cdn.test", "shop.example.com"]);
    assert_eq!(
        config.sites[0].origin.servers[0].to_string(),
        "http://127.0.0.1:9000"
    );
    assert_eq!(config.regions[0].clients[0].to_string(), "198.51.100.0/24");
    assert_eq!(config[config.regions[0].parents[0]].name, "core");
    assert_eq!(
        (config.nodes[0].memory, config.nodes[1].memory),
        (1 << 30, 256 << 20)
    );
    assert_eq!((config.ports.http, config.ports.redirect), (80, None));
}

#[test]
fn every_mistake_is_reported_at_once_with_line_cause_and_fix() {
    let text = VALID
        .replace("sixteen-characters-or-more", "hunter2")
        .replace("default = true", "defualt = true")
        .replace("[\"Core\"]", "[\"croe\"]")
        .replace("127.0.9.1", "127.0.1.1")
        .replace("core-1", "EU-1")
        + "[[region]]\nname = \"a\"\nparents = [\"b\"]\nclients = [\"198.51.100.0/24\"]\n"
        + "[[region]]\nname = \"b\"\nparents = [\"a\"]\n[[node]]\nname = \"x\"\nip = \"::1\"\nregion = \"mars\"\n";
    let expected = [
        "cdn.toml:2: secret is too short: it has 7 characters. Use 16",
        "cdn.toml:9: unknown key \"defualt\" in [[site]]. Did you mean \"default\"?",
        "cdn.toml:13: region \"eu\" has parent \"croe\", which does not exist. Did you mean \"core\"?",
        "cdn.toml:24: node name \"EU-1\" is used twice, first on line 18. Rename",
        "cdn.toml:25: address 127.0.1.1 is used twice, by node \"EU-1\" and by \"eu-1\" on line 19. Give",
        "cdn.toml:30: network 198.51.100.0/24 is given to two regions, \"a\" here and \"eu\" on line 12. Remove",
        "cdn.toml:33: the parents form a cycle: a -> b -> a. Remove",
        "cdn.toml:37: node \"x\" is in region \"mars\", which does not exist. Add",
    ];
    let found = mistakes(&text);
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for (found, expected) in found.iter().zip(expected) {
        assert!(found.starts_with(expected), "{found}");
        assert!(!found.contains("hunter2"));
    }
}

#[test]
fn a_syntax_error_does_not_hide_other_mistakes() {
    let found = mistakes(&VALID.replace("\"1g\"", "1g").replace("tier =", "teir ="));
    assert_eq!(found.len(), 2, "{found:#?}");
    assert!(found[0].starts_with("cdn.toml:16: unknown key \"teir\""));
    assert!(
        found[1].starts_with("cdn.toml:22: ") && found[1].contains("in quotes"),
        "{}",
        found[1]
    );
}

#[test]
fn the_peer_port_takes_the_next_one_too() {
    let found = mistakes(&format!("{VALID}[ports]\npeer = 7499\n"));
    assert!(
        found[0].starts_with("cdn.toml:28: port 7500 is used twice, for peer and for admin"),
        "{found:?}"
    );
}

#[test]
fn a_secret_that_stands_where_a_path_should_is_not_repeated() {
    let secret = "secret = \"sixteen-characters-or-more\"";
    let pem = "'-----BEGIN PRIVATE KEY----- hunter2'";
    for (place, lines) in [
        (secret, "secret_file = 'hunter2'".to_owned()),
        (secret, format!("{secret}\nsecret_file = 'hunter2'")),
        (
            secret,
            format!("{secret}\nprevious_secret_file = 'hunter2'\nadmin_token_file = 'hunter2'"),
        ),
        (
            "default = true",
            "signing_key_file = 'hunter2'\nprevious_signing_key_file = 'hunter2'".to_owned(),
        ),
        (
            "default = true",
            format!("tls = {{ cert = 'a.pem', key = {pem} }}"),
        ),
        ("default = true", format!("origin_ca = {pem}")),
    ] {
        let found = mistakes(&VALID.replace(place, &lines)).join("\n");
        assert!(!found.is_empty() && !found.contains("hunter2"), "{found}");
    }
}

#[test]
fn a_dns_ttl_that_outlasts_a_drain_gets_a_warning() {
    for (ttl, is_warned) in [(30, false), (31, true)] {
        let loaded = parse(
            &VALID.replace("[dns]", &format!("[dns]\nttl = {ttl}")),
            Path::new("cdn.toml"),
        )
        .unwrap();
        let warnings: String = loaded.warnings.iter().map(ToString::to_string).collect();
        assert_eq!(
            warnings.contains("cdn.toml:4: the DNS ttl"),
            is_warned,
            "{warnings}"
        );
    }
}

#[test]
fn authorization_is_a_credential_unless_it_is_spelled_out_which_gets_a_warning() {
    for (listed, is_spelled_out) in [("*", false), ("Authorization", true)] {
        let text = VALID.replace("default = true", &format!("not_credentials = '{listed}'"));
        let loaded = parse(&text, Path::new("cdn.toml")).unwrap();
        let rule = loaded.config.sites[0].rule_for("/");
        let has_warning = loaded
            .warnings
            .iter()
            .any(|it| it.cause.contains("served to all"));
        assert_eq!(
            rule.is_not_a_credential(&http::header::AUTHORIZATION),
            is_spelled_out
        );
        assert_eq!(has_warning, is_spelled_out);
    }
}

#[test]
fn the_file_reads_the_same_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cdn.toml");
    let windows = format!("\u{feff}# Zürich\n{VALID}").replace('\n', "\r\n");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let files = [
        windows.clone().into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(VALID, u16::to_le_bytes),
        [b"# Z\xfcrich\n", VALID.as_bytes()].concat(),
        VALID.replace('\n', "\r").into_bytes(),
        VALID.replace(" = ", "\u{a0}=\u{a0}").into_bytes(),
    ];
    for bytes in files {
        std::fs::write(&path, bytes).unwrap();
        let config = load(&path).unwrap().config;
        assert_eq!(
            config.cluster.keyring.secrets()[0].expose(),
            "sixteen-characters-or-more"
        );
        assert_eq!(config.nodes[0].memory, 1 << 30);
    }
}

#[test]
fn a_secret_file_is_found_beside_the_topology_and_trimmed() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("s.txt"),
        "\u{feff}from-a-file-with-a-newline\r\n",
    )
    .unwrap();
    let text = VALID.replace(
        "secret = \"sixteen-characters-or-more\"",
        "secret_file = \"s.txt\"",
    );
    let config = parse(&text, &folder.path().join("cdn.toml"))
        .unwrap()
        .config;
    assert_eq!(
        config.cluster.keyring.secrets()[0].expose(),
        "from-a-file-with-a-newline"
    );
    std::fs::write(folder.path().join("s.txt"), "the-next-one-in-that-file").unwrap();
    assert_ne!(
        parse(&text, &folder.path().join("cdn.toml"))
            .unwrap()
            .config
            .digest,
        config.digest
    );
    assert!(!format!("{config:?}").contains("from-a-file"));
}

#[test]
fn sizes_are_read_as_typed_and_refused_when_ambiguous() {
    let size = |text| units::size(text, 1_000_000).map_err(|problem| problem.cause);
    for (text, bytes) in [
        ("256MB", 256_000_000),
        ("256 MiB", 256 << 20),
        ("1g", 1 << 30),
        ("1,5 Gi", 3 << 29),
        ("2 gigabytes", 2_000_000_000),
        ("268,435,456", 256 << 20),
        ("0", 0),
    ] {
        assert_eq!(size(text), Ok(bytes), "{text}");
    }
    assert!(size("256").unwrap_err().contains("no unit"));
    assert!(size("1,024MB").unwrap_err().contains("1024 or 1.024"));
    for text in ["", "-1g", "50%", "20s", "1é", "9999999999t"] {
        assert!(size(text).is_err(), "{text}");
    }
}

#[test]
fn durations_are_read_as_typed() {
    for (text, millis) in [
        ("20", 20_000),
        ("20s", 20_000),
        ("5 Min", 300_000),
        ("1h 30m", 5_400_000),
        ("0.25", 250),
    ] {
        assert_eq!(
            units::duration(text).unwrap(),
            Duration::from_millis(millis),
            "{text}"
        );
    }
    for text in ["", "soon", "1h 30", "-5s", "1:30", "99y"] {
        assert!(units::duration(text).is_err(), "{text}");
    }
}

#[test]
fn origins_are_read_as_typed() {
    for (text, read) in [
        ("Example.COM.", "http://example.com"),
        ("example.com:443", "https://example.com"),
        (
            "HTTPS://example.com:8443/Files/",
            "https://example.com:8443/Files",
        ),
        ("[::1]:9000", "http://[::1]:9000"),
    ] {
        assert_eq!(text.parse::<Origin>().unwrap().to_string(), read);
    }
    for text in [
        "ftp://example.com",
        "http://",
        "a:99999",
        "http://a/?x",
        "http://u:p@a",
    ] {
        assert!(text.parse::<Origin>().is_err(), "{text}");
    }
}

#[test]
fn aliases_stand_for_the_first_host() {
    let config = config(VALID);
    let host = |authority| config.site_for(authority).map(|found| found.host);
    for alias in [
        "Www.Cdn.Test.:7080",
        "127.0.1.1:7080",
        "[::1]:80",
        "",
        "EU-1.www.cdn.test",
    ] {
        assert_eq!(host(alias), Some("www.cdn.test"), "{alias}");
    }
    assert_eq!(host("shop.example.com"), Some("shop.example.com"));
    assert_eq!(host("eu-9.www.cdn.test"), None);
    assert_eq!(host("other.test"), None);
}

#[test]
fn the_first_matching_rule_applies_and_inherits_from_its_site() {
    let rules = "default = true\nnot_found_ttl = 5\nset_response_headers = { A = \"1\", B = \"1\" }\n\
        [[site.rule]]\npath = [\"/admin\", \"/\"]\nbypass = true\n\
        [[site.rule]]\npath = \"*.css\"\nforce_ttl = \"1d\"\nremove_response_headers = \"b\"\n\
        [[site.rule]]\npath = \"/admin/x*\"\n";
    let loaded = parse(
        &VALID.replace("default = true\n", rules),
        Path::new("cdn.toml"),
    )
    .unwrap();
    let site = &loaded.config.sites[0];
    let bypassed = |path| site.rule_for(path).bypass;
    assert!(bypassed("/") && bypassed("/admin") && bypassed("/admin/a.css"));
    assert!(!bypassed("/administrator") && !bypassed("/x"));
    let css = site.rule_for("/a/b.css");
    assert_eq!(
        (css.force_ttl, css.not_found_ttl),
        (
            Some(Duration::from_secs(86_400)),
            Some(Duration::from_secs(5))
        )
    );
    assert_eq!(
        (
            css.response_headers.set.len(),
            css.response_headers.remove.len()
        ),
        (1, 1)
    );
    assert!(
        loaded.warnings[0]
            .to_string()
            .starts_with("cdn.toml:19: this rule never applies")
    );
}

#[test]
fn dns_records_are_read_as_zone_files_have_them_and_conflicts_are_named() {
    let with = |name, kind, value| {
        format!("{VALID}[[dns.record]]\nname = '{name}'\ntype = '{kind}'\nvalue = {value}\n")
    };
    for (name, kind, value, owner, data) in [
        (
            "@",
            "txt",
            r#"'"a b" "c"'"#,
            "cdn.test",
            RecordData::Text("a bc".into()),
        ),
        (
            "_acme-challenge.WWW",
            "TXT",
            "['x', 'x']",
            "_acme-challenge.www.cdn.test",
            RecordData::Text("x".into()),
        ),
        (
            "m.cdn.test.",
            "MX",
            "'10  mx'",
            "m.cdn.test",
            RecordData::Mail {
                preference: 10,
                host: "mx.cdn.test".into(),
            },
        ),
        (
            "old",
            "CNAME",
            "'Example.com.'",
            "old.cdn.test",
            RecordData::Alias("example.com".into()),
        ),
    ] {
        let records = config(&with(name, kind, value)).dns.records;
        assert_eq!(
            records
                .iter()
                .map(|it| (&*it.name, &it.data))
                .collect::<Vec<_>>(),
            [(owner, &data)]
        );
    }
    for (name, kind, value, cause) in [
        (
            "www",
            "CNAME",
            "'a.test'",
            "has its addresses from the mapper",
        ),
        ("@", "CNAME", "'a.test'", "is the zone itself"),
        (
            "old",
            "CNAME",
            "['a.test', 'b.test']",
            "has a CNAME and another record",
        ),
        ("example.com.", "TXT", "'x'", "is outside the zone"),
        (
            "@",
            "MX",
            "'mail.example.com'",
            "is not a preference and a host",
        ),
        (
            "@",
            "CAA",
            "'issue ca.example'",
            "is not flags, a tag and a value",
        ),
        ("a", "A", "'::1'", "is not an IPv4 address"),
    ] {
        let found = mistakes(&with(name, kind, value));
        assert!(
            matches!(&found[..], [only] if only.contains(cause)),
            "{found:?}"
        );
    }
}

#[test]
fn a_site_can_be_limited_only_to_edge_regions_that_exist() {
    let with = |regions| VALID.replace("default = true", &format!("regions = {regions}"));
    let limited = config(&with("'EU'"));
    assert!(limited.sites[0].is_carried_by(limited.regions[0].id));
    for (regions, cause) in [("'ue'", "eu"), ("'core'", "core"), ("[]", "regions")] {
        let found = mistakes(&with(regions));
        assert!(found[0].contains(cause), "{found:?}");
    }
}

#[test]
fn names_in_the_zone_cannot_collide_or_go_round() {
    let alias =
        |from, to| format!("[[dns.record]]\nname = '{from}'\ntype = 'CNAME'\nvalue = '{to}'\n");
    let found = mistakes(&format!(
        "{VALID}{}{}{}",
        alias("a", "b"),
        alias("b", "c"),
        alias("c", "a")
    ));
    assert!(
        matches!(&found[..], [only] if only.contains("c.cdn.test closes a loop")),
        "{found:?}"
    );
    let found = mistakes(&VALID.replace("WWW.cdn.test.", "eu-1.cdn.test"));
    assert!(found[0].contains("that of the mapper"), "{found:?}");
    assert!(config(VALID).node_for_name("core-1.www.cdn.test").is_none());
}
