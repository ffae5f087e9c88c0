"""The public suite http-cache-tests, through entry, owner and core."""

import json
import re

from bench.rig import ROOT, Topology, output

SCRIPT = str(ROOT / "tests/interop/cache_suite.js")
PAGE = ROOT / "docs/conformance.md"


def failures(rig):
    """Runs the suite. Gives the tests that count, and why each failed that did."""
    origin = rig.start(["node", SCRIPT, "server", "18000"], "127.0.0.1", 18000)
    topology = Topology(rig, origin.url, {"eu": 2, "core": 1}, 'set_cookie = "store"')
    # The entry node owns next to nothing, so the requests take all three hops.
    text = topology.file.read_text().replace('"eu-1"\n', '"eu-1"\nweight = 0.01\n')
    topology.file.write_text(text.replace('"eu-2"\n', '"eu-2"\nweight = 100\n'))
    nodes = topology.start_all()
    tests = json.loads(output("node", SCRIPT, "client", nodes["eu-1"].url))
    assert nodes["eu-2"].cache_stats()["hits"] > 100
    for server in rig.servers:
        server.stop()

    def why(name):
        test = tests[name]
        return next(filter(None, map(why, test["needs"])), None) if test["result"] is True else test["result"]

    counted = {name: test["kind"] for name, test in tests.items() if test["kind"] != "check"}
    return counted, {name: why(name) for name in counted if why(name)}


def test_the_suite_passes_except_as_the_manual_lists(rig):
    listed = set(re.findall(r"`([\w=-]+)`", " ".join(re.findall(r"^\| `[^|]*", PAGE.read_text(), re.MULTILINE))))
    counted, failed = failures(rig)
    if set(failed) != listed:
        # Many of its tests have lifetimes of two seconds, which a stall of the machine uses up.
        again = failures(rig)[1]
        failed = {name: reason for name, reason in failed.items() if name in again}
    assert {name: reason for name, reason in failed.items() if name not in listed} == {}
    assert listed - set(failed) == set(), "these pass now, so take them off the list"

    for kind in ("required", "optimal"):
        names = [name for name in counted if counted[name] == kind]
        assert f"{len(set(names) - listed)} of {len(names)} {kind}" in PAGE.read_text()
