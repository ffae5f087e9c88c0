//! The keys about routes and origins.

use std::path::Path;

use crate::{Balance, Config, OriginHost, parse};

const S3: &str = "s3 = { region = 'r', access_key_id = 'id', secret_access_key = 'the-secret' }";

/// `site` begins on line 5.
fn read(site: &str) -> Result<Config, String> {
    let text = format!(
        "cluster.secret = 'sixteen-characters-or-more'\nregion = {{ name = 'eu' }}\n\
         node = {{ name = 'a', ip = '127.0.0.1', region = 'eu' }}\n[[site]]\n{site}\n"
    );
    let loaded = parse(&text, Path::new("cdn.toml"));
    loaded
        .map(|it| it.config)
        .map_err(|errors| errors.to_string())
}

/// `rules` begins on line 9, within a rule that has begun on line 8.
fn with_rules(rules: &str) -> Result<Config, String> {
    read(&format!(
        "name = 'www'\nhosts = ['a.test', '*.a.test']\norigin = '10.0.0.1'\n[[site.rule]]\n{rules}"
    ))
}

#[test]
fn a_bad_rule_gets_its_line_and_a_reason() {
    for (rule, line, words) in [
        ("bypass = true", 8, "has no path"),
        ("host = 'b.test'", 9, "is not a host of this site"),
        ("host = 'a*.a.test'", 9, "not its whole first label"),
        (
            "path = '/a'\nredirect = '/b/{1}'",
            10,
            "path has no * for it",
        ),
        (
            "path = '/a/*'\nredirect = '/b/$1'",
            10,
            "has a variable with $",
        ),
        (
            "path = '/a/*'\nredirect = '/b/{rest}'",
            10,
            "placeholder that is not known",
        ),
        (
            "path = '/a*'\nredirect = 'https://b.test{1}'",
            10,
            "choose the host",
        ),
        (
            "path = '/a'\nredirect = 'b.test'",
            10,
            "neither a URL nor a path",
        ),
        ("path = '/a'\nredirect = ''", 10, "neither a URL nor a path"),
        (
            "path = '/a'\nredirect = '/b'\nredirect_status = 200",
            11,
            "not one of the choices",
        ),
        (
            "path = '/a'\nredirect_status = 301",
            10,
            "no effect without redirect",
        ),
        (
            "path = '/a'\nredirect = '/b'\nrewrite = '/c'",
            11,
            "no effect beside redirect",
        ),
        (
            "path = '/a'\nrewrite = 'http://b.test/'",
            10,
            "is not a path",
        ),
        ("path = '/a'\nrewrite = '/b/../c'", 10, "has .. in it"),
        ("path = '/a'\nrespond = 'ok'", 10, "is not a table"),
        (
            "path = '/a'\nrespond = { status = 204, body = 'x' }",
            10,
            "cannot have a body",
        ),
        (
            "path = '/a'\nerror_pages = { 200 = 'a.html' }",
            10,
            "which is not an error",
        ),
        (
            "path = '/a'\nerror_pages = { 404 = 'no-such.html' }",
            10,
            "cannot be read",
        ),
        (
            "path = '/a'\nkey_headers = 'Range'",
            10,
            "cannot count in the key",
        ),
        (
            "path = '/a'\nkey_cookies = 'a*'",
            10,
            "not the name of a cookie",
        ),
        ("path = '/a'\nallow_countries = 'DE'", 8, "no database"),
        ("path = '/a'\ndeny_countries = 'UK'", 10, "Write \"GB\""),
        (
            "path = '/a'\nbalance = 'random'",
            10,
            "not one of the choices",
        ),
        (
            "path = '/a'\nbalance = 'hash'\nprefer_stale = true",
            11,
            "no origin is a backup",
        ),
        (
            "path = '/a'\nhealth_check = { pth = '/' }",
            10,
            "Did you mean \"path\"?",
        ),
        (
            "path = '/a'\ns3 = { region = 'r', access_key_id = 'id' }",
            10,
            "has no secret_access_key",
        ),
        (
            "path = '/a'\ncompress_personal = true",
            8,
            "no effect without compress",
        ),
    ] {
        let error = with_rules(rule).expect_err(rule);
        assert!(
            error.contains(&format!("cdn.toml:{line}: ")) && error.contains(words),
            "{rule}: {error}"
        );
    }
}

#[test]
fn a_redirect_that_never_ends_is_refused_and_one_that_ends_is_not() {
    let and = "\n[[site.rule]]\n";
    for (rules, loops) in [
        ("path = '/a'\nredirect = '/a'".to_owned(), true),
        ("path = '/a'\nredirect = '/a/'".into(), true),
        ("path = '/a/*'\nredirect = '/a/b/{1}'".into(), true),
        (
            "path = '/*'\nredirect = 'https://a.test{path}'".into(),
            true,
        ),
        (
            "host = '*.a.test'\nredirect = 'https://www.a.test{path}'".into(),
            true,
        ),
        ("path = '/*'\nredirect = '{path}?x'".into(), true),
        (
            format!("path = '/a'\nredirect = '/b'{and}path = '/b'\nredirect = '/a'"),
            true,
        ),
        (
            format!("path = '/a'\nredirect = '/b'{and}path = '/b'\nredirect = '/c'"),
            false,
        ),
        (
            format!("path = '/a/b'{and}path = '/a/*'\nredirect = '/a/b/{{1}}'"),
            false,
        ),
        (
            "host = '*.a.test'\nredirect = 'https://a.test{path}'".into(),
            false,
        ),
        (
            "path = '/*'\nredirect = 'https://a.test:8443{path}'".into(),
            false,
        ),
        ("path = '/'\nredirect = '/home'".into(), false),
    ] {
        let error = with_rules(&rules).err().unwrap_or_default();
        assert_eq!(
            error.contains("leads back to itself"),
            loops,
            "{rules}: {error}"
        );
        assert_eq!(error.is_empty(), !loops, "{rules}: {error}");
    }
}

#[test]
fn a_rule_with_its_own_origin_has_the_sites_limits_but_nothing_that_describes_its_servers() {
    let config = read(&format!(
        "name = 'www'\nhosts = 'a.test'\norigin = '10.0.0.1/b'\n{S3}\nfallback = '/index.html'\n\
         balance = 'hash'\nstall_timeout = 7\nhealth_check = {{}}\n\
         rule = [{{ path = '/api', origin = '10.0.0.2' }}, {{ path = '/slow', stall_timeout = 9 }}, {{ path = '/x' }}]"
    ))
    .unwrap();
    let site = &config.sites[0];
    let api = site.origin_of(site.rule_for("/api"));
    assert!(
        api.s3.is_none() && api.health_check.is_none() && site.rule_for("/api").fallback.is_none()
    );
    assert_eq!(
        (api.balance, api.stall_timeout.as_secs(), &api.host),
        (Balance::Hash, 7, &OriginHost::Site)
    );
    let slow = site.origin_of(site.rule_for("/slow"));
    assert_eq!(
        (&slow.s3, &slow.servers),
        (&site.origin.s3, &site.origin.servers)
    );
    assert_eq!(
        (slow.stall_timeout.as_secs(), site.origins().count()),
        (9, 3)
    );
    assert!(!format!("{config:?}").contains("the-secret"));
}

#[test]
fn the_first_rule_that_fits_both_the_host_and_the_path_applies() {
    let rules = "host = 'x.a.test'\npath = '/p'\n[[site.rule]]\npath = '/p/q'\n[[site.rule]]\nhost = '*.a.test'";
    let config = with_rules(rules).unwrap();
    for (host, path, line) in [
        ("X.a.test", "/p/q", Some(8)),
        ("y.a.test", "/p/q", Some(11)),
        ("x.a.test", "/other", Some(13)),
        ("a.test", "/other", None),
    ] {
        assert_eq!(
            config.sites[0].rule_at(host, path).line,
            line,
            "{host}{path}"
        );
    }
}
