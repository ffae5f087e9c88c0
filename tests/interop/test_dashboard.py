"""The dashboard in Chromium."""

import json
import re
import signal
import socket
import urllib.error
import urllib.request

import pytest
from playwright.sync_api import expect

from bench.rig import BINARY, OPENER, ROOT, Topology, fetch, output, until

ADMIN = "http://127.0.0.1:7500"


@pytest.fixture
def link(rig):
    rig.demo()
    return re.search(r"Dashboard: (\S+)", (rig.folder / "127.0.0.1-7081.log").read_text())[1]


@pytest.fixture
def page(browser):
    """Fails the test if a script does, or if anything is loaded from another place."""
    page, trouble, hosts = browser.new_page(), [], set()
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: trouble.append(dialog.message))
    page.on("request", lambda request: hosts.add(request.url.split("/")[2]))
    yield page
    assert trouble == [] and len(hosts) == 1


def status_of(url, method="GET", **headers):
    try:
        return OPENER.open(urllib.request.Request(url, method=method, headers=headers)).status
    except urllib.error.HTTPError as error:
        return error.code


def test_a_crowd_a_kill_and_the_takeover_by_keyboard(link, page):
    page.goto(link)
    expect(page.locator("#health")).to_have_text("12 of 12 nodes up")
    assert "token" not in page.url
    page.get_by_role("button", name="Start a crowd").press("Enter")
    expect(page.locator("#outcome")).to_contain_text("3,000 clients made 3,000 requests")
    expect(page.locator("#outcome")).to_contain_text("The origin got 1 request.")
    expect(page.locator("#hottest")).to_contain_text("/bytes/50000?crowd=")
    expect(page.locator("#networks")).to_contain_text("203.0.113.0/24uslisted in the file")

    page.get_by_role("button", name="Kill eu-2").press("Enter")
    expect(page.locator("#trouble")).to_contain_text("eu-3 answers for eu-2 at 127.0.1.2")
    expect(page.locator("#topology")).to_contain_text("on eu-3")
    expect(page.get_by_role("button", name="Revive eu-2")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.locator("#health")).to_have_text("12 of 12 nodes up")


def test_a_purge_from_the_page(link, page):
    def is_hit():
        return "hit" in OPENER.open("http://127.0.1.1:7080/bytes/10").headers["cache-status"]

    page.goto(link)
    assert [is_hit(), is_hit()] == [False, True]
    page.select_option("#purge-kind", "all")
    page.fill("#purge-subject", "/bytes/10")
    page.press("#purge-subject", "Enter")
    expect(page.locator("#purge-result")).to_contain_text("to confirm")
    assert is_hit()
    page.select_option("#purge-kind", "url")
    page.press("#purge-subject", "Enter")
    expect(page.locator("#purge-result")).to_have_text("Purged /bytes/10 on 11 nodes.")
    assert not is_hit()
    assert status_of(f"{ADMIN}/v1/purge?all", "POST", Origin="http://other.test") == 403


def test_markup_in_a_url_stays_text(link, page):
    markup = "<img/src=x/onerror=alert(1)>"
    page.goto(link)
    with socket.create_connection(("127.0.1.1", 7080)) as client:
        # A node refuses bare angle brackets in a URL.
        client.sendall(b"GET /hello?&lt;b&gt;%3Cb%3E'{x} HTTP/1.0\r\n\r\n")
        assert b" 200 " in client.recv(100)
    expect(page.locator("#hottest")).to_contain_text("/hello?&lt;b&gt;%3Cb%3E'{x}")
    page.fill("#trace-url", f"http://{markup.replace('/', ' ')}/")
    page.press("#trace-url", "Enter")
    expect(page.locator("#trace-result")).to_contain_text(markup.replace("/", " "))
    page.fill("#trace-url", "/hello")
    page.fill("#trace-client", "203.0.113.9")
    page.press("#trace-client", "Enter")
    expect(page.locator("#trace-result")).to_contain_text(re.compile(r"ownerus-\d.*203.0.113.9 is in 203.0.113.0/24"))
    assert page.locator("main img, #hottest b").count() == 0


def test_it_fits_a_phone_in_the_dark(link, page):
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    page.goto(link)
    expect(page.get_by_role("button", name="Kill ap-3")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(11, 17, 32)"


def test_three_tiers_fit_a_laptop_and_a_dead_node_points_to_the_others(rig, page):
    topology = Topology(rig, "127.81.0.1", {"frankfurt-am-main": 2, "mid": 1, "core": 1})
    topology.file.write_text(topology.file.read_text().replace('["core"]', '["mid"]', 1))
    nodes = topology.start_all()
    page.set_viewport_size({"width": 1280, "height": 800})
    page.goto("http://127.80.1.1:18500/")
    expect(page.locator("#health")).to_have_text("4 of 4 nodes up")
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280
    nodes["frankfurt-am-main-1"].stop(signal.SIGKILL)
    expect(page.get_by_role("link", name="mid-1")).to_have_attribute("href", "http://127.80.2.1:18500/")


def test_other_pages_can_neither_press_nor_read(link):
    key = {"Authorization": f"Bearer {link.partition('=')[2]}"}
    kill = f"{ADMIN}/v1/up/kill?node=eu-1"
    assert status_of(kill, "POST", Origin="http://other.test") == 403
    assert status_of(kill, "POST", Host="rebound.test:7500", **key) == 403
    assert status_of(f"{ADMIN}/v1/cluster", Host="rebound.test:7500") == 403
    assert status_of(kill, "OPTIONS", Origin="http://other.test") == 405
    assert status_of(f"{ADMIN}/v1/drain", "POST", **key) == 403
    assert json.loads(fetch(f"{ADMIN}/v1/cluster"))["up"] == 12


def test_with_a_token_in_the_file_it_asks_for_it(rig, page):
    topology = Topology(rig, "127.81.0.1", {"eu": 2})
    topology.file.write_text('cluster.admin_token = "a token with spaces & more"\n' + topology.file.read_text())
    topology.start_all()
    page.goto("http://127.80.1.1:18500/")
    page.get_by_label("admin_token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.locator("#sign-in-error")).to_have_text("That is not the token.")
    page.get_by_label("admin_token").fill("a token with spaces & more")
    page.keyboard.press("Enter")
    expect(page.locator("#health")).to_have_text("2 of 2 nodes up")
    expect(page.get_by_role("button", name=re.compile("Kill|crowd"))).to_have_count(0)


def test_the_demo_origin_falls_over_alone_and_a_node_can_be_killed_mid_crowd(rig, link):
    def crowd(*flags):
        command = [BINARY, "crowd", "--json", "--timeout=60", *flags]
        return json.loads(output(*command, cwd=rig.folder, env={"TMPDIR": str(rig.folder)}))

    direct, edges, core = crowd("--compare", "--duration=1")["runs"]
    assert direct["error_kinds"]["status 503"] > 0
    assert [(run["errors"], run["origin"]["requests"]) for run in (edges, core)] == [(0, 3), (0, 1)]
    counted = json.loads(fetch("http://127.0.10.1:7900/stats"))
    assert [counted[key] for key in ("requests", "bytes")] == [
        3000 + 4,
        (3000 - direct["errors"] + 4) * 50_000,
    ]

    run = crowd("--scenario=expiry", "--duration=4", "--kill=us-1@1")
    assert [name for name, _ in run["killed"]] == ["us-1"] and run["retries"] > 0 and run["wrong_bodies"] == 0


def test_a_page_that_opens_late_has_the_history_and_says_why_a_site_misses(link, page):
    for number in range(30):
        assert status_of(f"http://127.0.1.1:7080/missing-{number % 2}?token=not-for-the-page") == 404
    page.goto(link)
    page.get_by_role("link", name="Sites").click()
    expect(page.locator("#sites tr")).to_contain_text(re.compile(r"www.*30"))
    page.locator("#sites").get_by_role("link", name="www").click()
    expect(page.locator("#site-failed")).to_contain_text("/missing-0")
    expect(page.locator("#reasons li")).not_to_have_count(0)
    assert "not-for-the-page" not in page.content()

    page.get_by_role("button", name="Watch its requests").click()
    until("a request is shown", lambda: fetch("http://127.0.2.1:7080/hello") and page.locator("#tail-lines tr").count())
    expect(page.locator("#tail-lines")).to_contain_text("/hello")
    page.fill("#explain-url", "/hello")
    page.press("#explain-url", "Enter")
    expect(page.locator("#explain-result")).to_contain_text("Cache-Control")


def test_it_shows_an_applied_file_without_the_secret_and_drains_a_node(rig, link, page):
    file = rig.folder / "new.toml"
    file.write_text((ROOT / "crates/cli/demo.toml").read_text().replace("compress = true", 'default_ttl = "5m"'))
    output(BINARY, "apply", "--config", str(file))
    page.goto(link)
    page.get_by_role("button", name="Drain eu-2").click()
    expect(page.locator("#nodes")).to_contain_text("drained")
    page.get_by_role("button", name="Bring back eu-2").click()
    expect(page.locator("#health")).to_have_text("12 of 12 nodes up")

    page.get_by_role("link", name="Config").click()
    expect(page.locator("#file-text")).to_contain_text('default_ttl = "5m"')
    expect(page.locator("#versions")).to_contain_text("default_ttl")
    assert "the-demo-secret" not in page.content()
