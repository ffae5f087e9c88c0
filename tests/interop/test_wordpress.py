"""WordPress with logins, comments and a protected post, under a crowd of members and strangers."""

import getpass
import random
import re
import shutil

import pytest

from bench.rig import output

from .recipes import start_recipe
from .visitors import SITE, Visitor, all_at_once, start_cdn

CONFIG = f"""<?php
define('DB_NAME', 'wordpress'); define('DB_USER', 'root'); define('DB_PASSWORD', '');
define('DB_HOST', '127.0.0.1:18306'); define('WP_HOME', '{SITE}'); define('WP_SITEURL', '{SITE}');
define('WP_HTTP_BLOCK_EXTERNAL', true); define('DISABLE_WP_CRON', true);
$table_prefix = 'wp_';
defined('ABSPATH') || define('ABSPATH', __DIR__ . '/');
require_once ABSPATH . 'wp-settings.php';
"""
# It sends no mail and makes no requests, and takes comments in quick succession.
PLUGIN = """<?php
add_filter('pre_wp_mail', '__return_true');
add_filter('pre_http_request', fn () => new WP_Error('offline'));
add_filter('wp_is_comment_flood', '__return_false', 99);
"""
INSTALL = """<?php
(new mysqli('127.0.0.1', 'root', '', '', 18306))->query('CREATE DATABASE wordpress');
define('WP_INSTALLING', true);
$_SERVER['HTTP_HOST'] = 'www.cdn.test';
require 'wp-load.php';
require 'wp-admin/includes/upgrade.php';
wp_install('Blog', 'alice-the-admin', 'alice@example.com', true, '', 'password');
wp_create_user('bob-the-member', 'password', 'bob@example.com');
wp_insert_post(['import_id' => 50, 'post_title' => 'Locked', 'post_content' => 'the-protected-text',
    'post_status' => 'publish', 'post_password' => 'sesame']);
wp_insert_post(['import_id' => 51, 'post_title' => 'Notes', 'post_content' => 'the-private-text',
    'post_status' => 'private', 'post_author' => 1]);
"""
PAGES = ["/", "/?p=1", "/?p=50", "/?p=51", "/?s=text", "/wp-admin/profile.php"]
# What only each of them may ever see.
SECRETS = {
    "alice": ['Howdy, <span class="display-name">alice', "the-private-text"],
    "bob": ["bob-the-member"],
    "carol": ["the-protected-text"],
    "dave": ["dave@example.com", "the-unapproved-comment"],
}
LISTED = 'bypass_cookies = ["wordpress_logged_in_*", "wp-postpass_*", "comment_author_*"]'


def start_wordpress(rig, config=CONFIG):
    database = ["--no-defaults", f"--datadir={rig.folder}/database", f"--user={getpass.getuser()}"]
    output("mariadb-install-db", *database)
    address = ["--bind-address=127.0.0.1", "--port=18306", f"--socket={rig.folder}/database.socket"]
    rig.start(["mariadbd", *database, *address, "--skip-grant-tables"], "127.0.0.1", 18306)

    root = rig.folder / "wordpress"
    shutil.copytree("/usr/share/wordpress", root, ignore=shutil.ignore_patterns(".htaccess", "languages"))
    (root / "wp-content/mu-plugins").mkdir()
    for name, text in [("wp-config.php", config), ("wp-content/mu-plugins/a.php", PLUGIN), ("install.php", INSTALL)]:
        (root / name).write_text(text)
    output("php", "install.php", cwd=root)
    php = ["php", "-d", "opcache.enable_cli=1", "-S", "127.0.0.1:18000", "-t", str(root)]
    return rig.start(php, "127.0.0.1", 18000, env={"PHP_CLI_SERVER_WORKERS": "8"})


def sign_in(rig, edges):
    people = {name: Visitor(rig, edges) for name in SECRETS}
    for name, login in [("alice", "alice-the-admin"), ("bob", "bob-the-member")]:
        assert people[name].post("/wp-login.php", log=login, pwd="password").status == 302
    people["carol"].post("/wp-login.php?action=postpass", "--referer", f"{SITE}/?p=50", post_password="sesame")
    # PHP would read this body as empty if it came in chunks.
    comment = {"author": "Dave", "email": "dave@example.com", "comment": "the-unapproved-comment"}
    comment |= {"comment_post_ID": 1, "wp-comment-cookies-consent": "yes"}
    assert people["dave"].post("/wp-comments-post.php", "-H", "Transfer-Encoding: chunked", **comment).status == 302
    return people


@pytest.mark.parametrize(
    "rules",
    [
        "",
        'default_ttl = "10 min"\nnot_found_ttl = "1 min"\nbypass_cookies = ["wordpress_logged_in_*"]',
        'force_ttl = "10 min"',
        f'default_ttl = "10 min"\n{LISTED}',
        "the manual's recipe",
    ],
)
def test_nobody_sees_what_was_made_for_another(rig, rules):
    wordpress = start_wordpress(rig)
    if rules == "the manual's recipe":
        _, edges = start_recipe(rig, "WordPress", {"http://10.0.0.5:8080": wordpress.url})
    else:
        edges = start_cdn(rig, wordpress, rules)
    people = sign_in(rig, edges)
    seen = {}

    def read(name, path):
        got = people[name].get(path)
        assert got.status in (200, 302, 404), (name, path, got.headers)
        seen[name] = seen.get(name, "") + got.text
        return got

    # Each of them is the first to ask for a page that shows their secret.
    for name, path in [
        ("alice", "/"),
        ("alice", "/?p=51"),
        ("bob", "/?s=text"),
        ("carol", "/?p=50"),
        ("dave", "/?p=1"),
    ]:
        read(name, path)
    for name, secrets in SECRETS.items():
        assert all(secret in seen[name] for secret in secrets), name

    people |= {f"stranger {n}": Visitor(rig, edges) for n in range(3)}
    people |= {f"tracked {n}": Visitor(rig, edges, "-b", f"_ga={n}") for n in range(3)}
    all_at_once(lambda name: [read(name, path) for path in random.Random(name).sample(PAGES * 2, 12)], people)
    for owner, secrets in SECRETS.items():
        assert [(name, it) for name in people if name != owner for it in secrets if it in seen[name]] == []

    assert read("tracked 0", "/").is_hit == bool(rules)
    if LISTED in rules:
        assert "the-protected-text" in read("carol", "/?p=50").text
        assert "dave@example.com" in read("dave", "/?p=1").text


@pytest.mark.parametrize("home", ["'http://' . $_SERVER['HTTP_HOST']", "'http://127.0.0.1:18000'"])
def test_the_link_that_up_prints_gives_a_page_with_its_assets(rig, browser, home):
    wordpress = start_wordpress(rig, CONFIG.replace(f"'{SITE}'", home))
    rig.demo("--origin", wordpress.url, "--no-delay")
    link = re.search(r"(http://\S+) +# in a browser", (rig.folder / "127.0.0.1-7081.log").read_text())[1]
    page, loaded, failed = browser.new_page(), [], []
    page.on("response", lambda it: (loaded if it.ok else failed).append(it.url))
    page.on("requestfailed", lambda it: failed.append(it.url))
    page.goto(link)
    assert page.url == link and "Hello world!" in page.content()
    assets = [url for url in loaded if "/wp-includes/" in url]
    assert assets and not [url for url in failed if "/wp-includes/" in url]
    assert all(url.startswith(link) for url in assets) == ("HTTP_HOST" in home)
