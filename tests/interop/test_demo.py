"""The demo, with real clients: dig, curl, aria2, ffmpeg and Chromium."""

import hashlib
import json
import re
import subprocess

import pytest
from playwright.sync_api import expect

from bench.rig import BINARY, MIB, ROOT, fetch, output, until

MAPPER = "http://127.0.0.1:7081"
ORIGIN = "http://127.0.10.1:7900"


@pytest.fixture(autouse=True)
def demo(rig):
    return rig.demo()


def test_commands_find_the_running_demo_and_its_folder_goes_with_it(rig, demo):
    status = json.loads(output(BINARY, "status", "--json", cwd=rig.folder, env={"TMPDIR": str(rig.folder)}))
    assert [node["state"] for node in status["nodes"]] == ["up"] * 12
    demo.stop()
    assert list(rig.folder.glob("ringcdn-demo-*/*")) == []


def test_up_warns_of_a_local_origin_that_does_not_listen(rig, demo):
    log = rig.folder / "127.0.0.1-7081.log"
    assert "warning" not in log.read_text()
    demo.stop()
    rig.demo("--origin", "127.81.0.1:18080")
    until("it warns", lambda: "nothing listens at http://127.81.0.1:18080" in log.read_text())


def frames(*input_options):
    """The checksum of each decoded frame."""
    said = output("ffmpeg", "-v", "error", "-xerror", *input_options, "-f", "framemd5", "-")
    return [line.rpartition(",")[2] for line in said.splitlines() if not line.startswith("#")]


def test_ffmpeg_reads_both_streams_and_seeks_in_the_mp4():
    clip = frames("-i", str(ROOT / "crates/demo/clip/720p.mp4"))
    assert frames("-i", f"{MAPPER}/video/vod/master.m3u8") == clip * 3
    live = frames("-i", f"{MAPPER}/video/live/master.m3u8", "-t", "10")
    assert live == (clip * 2)[clip.index(live[0]) :][:250]
    assert frames("-ss", "542", "-i", f"{MAPPER}/video/movie.mp4", "-t", "2") == clip[50:100]


def test_a_resumed_and_a_parallel_download_have_the_right_checksum(rig):
    def sha256(name):
        return hashlib.sha256((rig.folder / name).read_bytes()).hexdigest()

    first, second = (f"/bytes/{200 * MIB + n}" for n in (1, 2))
    output("sh", "-c", f"curl -sL {MAPPER}{first} | head -c 50000001 > resumed", cwd=rig.folder)
    output("curl", "-fsSL", "-C", "-", "-o", "resumed", MAPPER + first, cwd=rig.folder)
    assert sha256("resumed") == hashlib.sha256(fetch(ORIGIN + first)).hexdigest()
    output("aria2c", "-q", "-x8", "-s8", "-k1M", "-o", "parallel", MAPPER + second, cwd=rig.folder)
    assert sha256("parallel") == hashlib.sha256(fetch(ORIGIN + second)).hexdigest()


def test_the_big_download_matches_its_published_checksum():
    with subprocess.Popen(["curl", "-fsS", f"{ORIGIN}/download/big.bin"], stdout=subprocess.PIPE) as curl:
        digest = hashlib.file_digest(curl.stdout, "sha256").hexdigest()
    assert fetch(f"{MAPPER}/download/big.bin.sha256").decode() == f"{digest}  big.bin\n"


def test_chromium_plays_switches_and_seeks(browser):
    page = browser.new_page()
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(MAPPER)
    newest = page.locator("#segments tr").first

    def plays_past(video, seconds):
        page.wait_for_function(f"document.getElementById('{video}').currentTime > {seconds}", timeout=60_000)

    def seek(video, seconds):
        page.evaluate(f"{{ const v = document.getElementById('{video}'); v.currentTime = {seconds}; v.play(); }}")
        plays_past(video, seconds + 1)

    plays_past("player", 1)
    expect(newest).to_contain_text(re.compile(r"720p\s*eu-\d\s*origin"))
    page.select_option("#link", label="200 kbit/s")
    expect(newest).to_contain_text("180p")
    seek("player", 41)

    page.select_option("#link", label="Unlimited")
    page.select_option("#region", "ap")
    page.click("button")
    expect(page.locator("#segments")).to_contain_text(re.compile(r"ap-\d\s*core \(core-\d\)"))
    page.click("button")
    expect(page.locator("#segments")).to_contain_text(re.compile(r"ap-\d\s*edge \(ap-\d\)"))

    page.select_option("#stream", "live")
    page.wait_for_function("document.getElementById('player').duration === Infinity")
    plays_past("player", page.evaluate("document.getElementById('player').currentTime") + 10)

    seek("movie", 500)
    assert errors == []
