"""The manual lists every config key, flag and metric, and none that does not exist."""

import re
import subprocess

import pytest

from bench.rig import BINARY, ROOT, fetch, output

CONFIGURATION = (ROOT / "docs/configuration.md").read_text()
COMMANDS = (ROOT / "docs/commands.md").read_text()
# Each table of the file, and the words above each of the manual's tables that hold its keys.
SECTIONS = {
    "[cluster]": ["`[cluster]`"],
    "[[token]]": ["`[[token]]`"],
    "[ports]": ["`[ports]`"],
    "[dns]": ["`[dns]`"],
    "[[dns.record]]": ["Each `[[dns.record]]`"],
    "[cache]": ["`[cache]`"],
    "[limits]": ["`[limits]`"],
    "[log]": ["`[log]`"],
    "[acme]": ["`[acme]`"],
    "[[region]]": ["`[[region]]`"],
    "[[node]]": ["`[[node]]`"],
    "[[site]]": ["`[[site]]`", "Site rules", "Route keys", "Origin keys"],
    "[[site.rule]]": ["Site rules", "Route keys", "Origin keys"],
}


def keys_read(folder, section):
    """`check` lists a table's keys when it meets one that is like none of them."""
    file = re.search(r"```toml\n(.*?)```", CONFIGURATION, re.DOTALL)[1]
    if section and f"{section}\n" not in file:
        file += f"{section}\n"
    (folder / "ringcdn.toml").write_text(file.replace(f"{section}\n", f"{section}\nqqqqqqqq = 1\n", 1))
    said = subprocess.run([BINARY, "check"], cwd=folder, capture_output=True, text=True).stderr
    return set(re.search(r"the keys here are (.*)\.", said)[1].split(", "))


def keys_listed(heading):
    table = re.search(rf"^(?:## )?{re.escape(heading)}.*?\| --- \|\n(.*?)(\n\n|\Z)", CONFIGURATION, re.S | re.M)[1]
    return {key for row in table.splitlines() for key in re.findall(r"`(\w+)`", row.split("|")[1])}


@pytest.mark.parametrize("section", SECTIONS)
def test_keys(tmp_path, section):
    name = section.strip("[]")
    inner = {other.strip("[]").removeprefix(f"{name}.") for other in SECTIONS if f"[{name}." in other}
    listed = set().union(*map(keys_listed, SECTIONS[section])) | ({"path", "host"} if name == "site.rule" else inner)
    assert keys_read(tmp_path, section) == listed


def test_sections(tmp_path):
    (tmp_path / "ringcdn.toml").write_text("qqqqqqqq = 1")
    said = subprocess.run([BINARY, "check"], cwd=tmp_path, capture_output=True, text=True).stderr
    known = re.search(r"the keys here are (.*)\.", said)[1].split(", ")
    assert set(known) == {section.strip("[]") for section in SECTIONS if "." not in section}


def flags_of(*command):
    """Its own and those of the commands below it."""
    said = output(BINARY, *command, "-h")
    flags = set(re.findall(r"^ +(?:-\w, )?(--[\w-]+)", said, re.MULTILINE))
    return flags.union(*(flags_of(*command, below) for below in commands_in(said)))


def commands_in(said):
    names = re.findall(r"^  (\w\S*)", said.partition("Commands:")[2].partition("\n\n")[0], re.MULTILINE)
    return set(names) - {"help"}


def test_commands_and_flags():
    intro, _, table = COMMANDS.partition("| --- |\n")
    rows = {}
    for row in table.partition("\n\n")[0].splitlines():
        # A command with many flags leaves them to its own page.
        pages = re.findall(r"\[its flags\]\((\S+)\)", row)
        text = row + "".join((ROOT / "docs" / page).read_text() for page in pages)
        rows |= {name: text for name in re.findall(r"`([a-z]+)", row.split("|")[1])}
    assert set(rows) == commands_in(output(BINARY, "-h"))
    everywhere = set(re.findall(r"--\w[\w-]*", intro))
    for command, text in rows.items():
        assert flags_of(command) - everywhere == set(re.findall(r"--\w[\w-]*", text)) - everywhere, command


def test_metrics_and_alerts(rig):
    rig.demo()
    fetch("http://127.0.1.1:7080/hello")
    pages = [fetch(f"http://{ip}:7500/metrics").decode() for ip in ("127.0.1.1", "127.0.0.1")]
    for metrics in pages:
        subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
    output("promtool", "check", "rules", str(ROOT / "deploy/alerts.yml"))

    def names(text):
        return {name.removesuffix("_bucket") for name in re.findall(r"ringcdn_[a-z_]+", text)}

    families = set(re.findall(r"# TYPE (\w+)", "".join(pages)))
    assert names((ROOT / "deploy/alerts.yml").read_text()) <= families
    assert names((ROOT / "docs/monitoring.md").read_text()) - {"ringcdn_proxy"} == families
