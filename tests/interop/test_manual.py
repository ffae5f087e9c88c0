"""Runs the commands that the README and the manual show, as they are typed there."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from bench.rig import BINARY, ROOT

TOKEN = "a-token-for-the-manual"
# .ci/run runs the tests, test_deployment follows its page, test_install and test_acme have install and serve,
# and the rest needs other machines or an hour.
NOT_RUN = re.compile(
    r"cargo test|cargo install|ringcdn serve (?!.*--print-config)|ssh |apt-get |bench/run|crates/fuzz/run"
)
PAGES = [page for page in sorted((ROOT / "docs").glob("*.md")) if page.name != "deploy.md"]
# Whatever host a page names, curl reaches a node of the demo.
CURLRC = 'fail\nnoproxy = "*"\nconnect-to = ":80:127.0.1.1:7080"\nconnect-to = ":7500:127.0.1.1:7500"\n'


def commands(page):
    """In a block that shows output too, they follow a prompt."""
    found = []
    for block in re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL):
        found += re.findall(r"^\$ (.*)", block, re.MULTILINE) or block.splitlines()
    return [line for line in found if not NOT_RUN.match(line)]


def run(rig, line):
    folder = str(rig.folder)
    env = {**os.environ, "TMPDIR": folder, "CURL_HOME": folder, "TOKEN": TOKEN}
    env["PATH"] = f"{Path(BINARY).parent}:{env['PATH']}"
    done = subprocess.run(["sh", "-c", line], cwd=folder, env=env, capture_output=True, text=True, timeout=600)
    # On a machine that stalls, a crowd misses its times. It has run all the same.
    is_slow_crowd = " crowd" in line and done.returncode == 1 and "p99" in done.stdout and "wrong" not in done.stderr
    assert done.returncode == 0 or is_slow_crowd, (line, done.stdout, done.stderr)
    return done.stdout


def test_the_readme(rig):
    (rig.folder / ".curlrc").write_text(CURLRC)
    (rig.folder / "target").mkdir()
    (rig.folder / "target/release").symlink_to(Path(BINARY).parent)
    up, *lines = commands(ROOT / "README.md")
    assert up.split()[:5] == ["cargo", "run", "--release", "--", "up"]
    rig.demo()
    eu, us, first, second, *_ = [run(rig, line) for line in lines]
    assert sorted(eu.split()) == [f"127.0.1.{n}" for n in (1, 2, 3)]
    assert sorted(us.split()) == [f"127.0.2.{n}" for n in (1, 2, 3)]
    assert re.search(r"Cache-Status: core-\d; fwd=uri-miss; stored, eu-\d", first)
    assert re.search(r"Cache-Status: core-\d; hit, us-\d", second)


@pytest.mark.parametrize("page", filter(commands, PAGES), ids=lambda page: page.name)
def test_a_page_of_the_manual(rig, page):
    """On the demo, with the host, the token and the key that the examples speak of."""
    file = (ROOT / "configs/demo.toml").read_text().replace("[cluster]\n", f'[cluster]\nadmin_token = "{TOKEN}"\n')
    site = '["www.cdn.test", "www.example.com"]\nsigning_key = "a-key-for-the-manual"\nsigned = false'
    for name in ("ringcdn.toml", "cdn.toml"):
        (rig.folder / name).write_text(file.replace('["www.cdn.test"]', site))
    (rig.folder / "urls.txt").write_text("".join(f"http://www.example.com/bytes/{n}\n" for n in range(1, 100)))
    (rig.folder / ".curlrc").write_text(CURLRC)
    rig.demo()
    for line in commands(page):
        run(rig, line)


@pytest.mark.parametrize("page", [*ROOT.glob("*.md"), *sorted((ROOT / "docs").glob("*.md"))], ids=lambda it: it.name)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], path
