"""How long a purge takes, how many can be kept up, and what they cost a hit."""

import json
import re
import time
from statistics import median

from . import others
from .load import numbered, wrk
from .report import Report
from .rig import BINARY, MIB, Rig, Topology, fetch, output, until
from .turns import Rounds, take_turns

_PURGES = """
local n = 0
request = function()
  n = n + 1
  return wrk.format("POST", "/v1/purge?url=/item/" .. n, { Authorization = "Bearer TOKEN" })
end
"""


def _timed(rig: Rig, *args: str) -> float:
    """The milliseconds from the start of the command to its end."""
    began = time.perf_counter()
    output(BINARY, "purge", *args, cwd=rig.folder, env={"TMPDIR": str(rig.folder)})
    return (time.perf_counter() - began) * 1000


def on_the_demo(rig: Rig, report: Report) -> None:
    rig.demo("--no-delay")
    times = sorted(_timed(rig, f"/item/{n}") for n in range(500))
    report.expect(times[494] < 50, f"the command takes {times[249]:.1f} ms at p50, {times[494]:.1f} at p99; under 50")

    link = re.search(r"#token=(\S+)", (rig.folder / "127.0.0.1-7081.log").read_text())
    load = wrk(rig, "http://127.0.1.1:7500", 16, 20, _PURGES.replace("TOKEN", link[1] if link else ""))
    known = json.loads(fetch("http://127.0.2.3:7500/v1/node"))["cache"]["purges"]["count"]
    figures = f"{load.requests / 20:,.0f} single purges a second for 20 s, with a p99 of {load.p99_ms:.1f} ms"
    report.expect(load.requests >= 20_000 and known >= 500 + load.requests, f"{figures}; the target is 1,000")


def large_tag(rig: Rig, report: Report) -> None:
    origin = others.origin(rig, {"file": 1000}, headers="add_header Surrogate-Key many;")
    topology = Topology(rig, origin.url, {"eu": 1})
    node, config = topology.start("eu-1"), f"--config={topology.file}"
    tags, urls, freed = [], [], []
    for _ in range(3):
        while node.cache_stats()["disk_records"] < 100_000:
            wrk(rig, node.url, 16, 10, numbered("/file", wrap=100_000))
        output("sync")
        urls += [_timed(rig, config, f"/other/{n}") for n in range(3)]
        began = time.monotonic()
        tags.append(_timed(rig, config, "--tag", "many"))
        until("the space is back", lambda: node.cache_stats()["disk_bytes"] < MIB, 300)
        freed.append(time.monotonic() - began)
    figures = f"a tag on 100,000 objects takes {median(tags):.1f} ms, and a URL {median(urls):.1f}"
    report.expect(median(tags) <= max(urls), f"{figures} ({min(urls):.1f} to {max(urls):.1f})")
    report.line(f"their space is back after {median(freed):.1f} s")


def hits_afterwards(rig: Rig, report: Report, rounds: Rounds) -> None:
    """Two like nodes take many short turns, since the difference that is looked for is less than the noise."""
    origin = others.origin(rig, {"file": 1 << 10}, headers="add_header Surrogate-Key spared;")
    clean = Topology(rig, origin.url, {"eu": 1}).start("eu-1", rig.server_cpu)
    topology = Topology(rig, origin.url, {"eu": 0, "us": 1})
    purged, config = topology.start("us-1", rig.server_cpu), f"--config={topology.file}"
    for server in (clean, purged):
        fetch(f"{server.url}/file")
    origin.stop()
    (rig.folder / "urls").write_text("".join(f"/{n}{'*' * (n % 2)}\n" for n in range(66_000)))
    (rig.folder / "tags").write_text("".join(f"tag-{n}\n" for n in range(34_000)))
    took = _timed(rig, config, "--file=urls", "--tag-file=tags")
    report.line(f"{purged.cache_stats()['purges']['count']:,} URLs, prefixes and tags purged in {took:.0f} ms")
    servers, turns = {"after the purges": purged, "with none": clean}, Rounds(rounds.count * rounds.seconds, 1)
    rates = take_turns(report, turns, servers, lambda _, it: wrk(rig, f"{it.url}/file", 64, 1).requests)
    rates.expect(report, 0.95, "after the purges", "with none")
