"""Hits, misses and passes over plain HTTP, beside nginx and Varnish."""

import itertools
import os
import sys
from collections import defaultdict
from collections.abc import Callable
from statistics import median

from . import others
from .load import Scattered, at_random, download, heads, numbered, wrk
from .report import Report
from .rig import MIB, OPENER, Rig, Server, Topology, fetch, until
from .turns import Rounds, take_turns

KIB = 1 << 10
URLS = 100_000
# Holds all of those URLs, as the page cache does for nginx.
AMPLE_MEMORY = '[cache]\nmemory = "512MiB"'


def _caches(rig: Rig, origin: Server, extra: str = "", files: int = 1) -> dict[str, Server]:
    servers = {
        "ringcdn": Topology(rig, origin.url, {"eu": 1}, extra).start("eu-1", rig.server_cpu),
        "nginx": others.nginx_cache(rig, "127.82.0.1", origin, rig.server_cpu, files=files),
        "Varnish": others.varnish(rig, "127.83.0.1", origin, rig.server_cpu),
    }
    expected = fetch(f"{origin.url}/file")
    for name, server in servers.items():
        if any(fetch(f"{server.url}/file") != expected for _ in range(2)):
            raise RuntimeError(f"{name} gives the wrong bytes")
    return servers


def settle(server: Server) -> None:
    """Waits for what a server does behind its answers, such as writing them to disk."""
    until("the server rests", lambda: server.busy_share(0.05) < 0.1)


def fill(rig: Rig, server: Server, urls: int) -> None:
    """Asks for /file/0 and up, until `urls` of them are stored."""
    asked, connections = 0, 16
    while asked < urls + connections:
        asked = max(0, asked - connections)
        asked += wrk(rig, server.url, connections, 1, numbered("/file", asked, urls + connections)).requests
    settle(server)


def hits(rig: Rig, report: Report, rounds: Rounds, length: int, target: float) -> None:
    origin = others.origin(rig, {"file": length})
    servers, tails = _caches(rig, origin), defaultdict[str, list[float]](list)
    # From here on, anything but a hit is an error.
    origin.stop()
    os.sync()

    def work(name: str, server: Server) -> float:
        load = wrk(rig, f"{server.url}/file", 64 if length < MIB else 4, rounds.seconds)
        tails[name].append(load.p99_ms)
        # A large response that is cut off at the end of the turn counts for what was sent of it.
        return load.requests if length < MIB else load.received / length

    rates = take_turns(report, rounds, servers, work)
    rates.expect(report, target)
    peer = rates.fastest_peer()
    ours, theirs = median(tails["ringcdn"]), median(tails[peer])
    figures = f"p99 is {ours:.2f} ms, and {theirs:.2f} for {peer}"
    report.expect(ours <= theirs, figures) if length == KIB else report.line(figures)


def parts(rig: Rig, report: Report, rounds: Rounds, kind: str) -> None:
    """A 304, a HEAD, or a range of 4 KiB, each of a stored file of 100 KiB."""
    origin = others.origin(rig, {"file": 100 * KIB})
    servers = _caches(rig, origin)
    with OPENER.open(f"{origin.url}/file") as response:
        etag = response.headers["etag"]
    origin.stop()
    os.sync()

    def work(_: str, server: Server) -> float:
        if kind == "head":
            return heads(rig, server, "/file", rounds.seconds)
        name, value = ("If-None-Match", etag) if kind == "304" else ("Range", "bytes=50000-54095")
        load = wrk(rig, f"{server.url}/file", 64, rounds.seconds, f"wrk.headers['{name}'] = '{value}'")
        if load.received > load.requests * 5 * KIB:
            raise RuntimeError(f"{server.url} has sent the whole file")
        return load.requests

    take_turns(report, rounds, servers, work).expect(report, 1.6)


def disk_hits(rig: Rig, report: Report, rounds: Rounds) -> None:
    """Hits on ten times as many bytes as `memory` holds. They are all in the page cache, as nginx's are."""
    origin = others.origin(rig, {"file": 4 * KIB}, rig.load_cpu)
    urls = 10 * 16 * MIB // (4 * KIB)
    servers = _caches(rig, origin, '[cache]\nmemory = "16MiB"', urls)
    # Varnish has no disk.
    servers.pop("Varnish").stop()
    for server in servers.values():
        fill(rig, server, urls)
    origin.stop()
    os.sync()

    def work(_: str, server: Server) -> float:
        return wrk(rig, server.url, 64, rounds.seconds, at_random("/file", urls)).requests

    take_turns(report, rounds, servers, work).expect(report, 1.3)


def two_workers(rig: Rig, report: Report, rounds: Rounds) -> None:
    """What a request costs when two workers share the store. The load then has no processor to itself."""
    origin = others.origin(rig, {"file": KIB})
    both = sorted(os.sched_getaffinity(0))[-2:]
    pinned = ["taskset", "-c", ",".join(map(str, both))]
    servers = {
        "ringcdn with one": Topology(rig, origin.url, {"eu": 1}, AMPLE_MEMORY).start("eu-1", both[0]),
        "ringcdn with two": Topology(rig, origin.url, {"eu": 0, "us": 1}, AMPLE_MEMORY).start("us-1", wrapper=pinned),
    }
    turns = itertools.count()
    scripts = {"hits on one URL": lambda: "", "misses": lambda: numbered(f"/file/{next(turns)}")}
    for kind, script in scripts.items():

        def work(_: str, server: Server, script: Callable[[], str] = script) -> float:
            requests = wrk(rig, f"{server.url}/file", 64, rounds.seconds, script()).requests
            settle(server)
            return requests

        ratio = take_turns(report, rounds, servers, work).ratio("ringcdn with two", "ringcdn with one")
        report.expect(ratio >= 0.8, f"{kind}: two workers do {ratio:.2f} x as much for a CPU second; the target is 0.8")


def spread_hits(rig: Rig, report: Report, rounds: Rounds) -> None:
    origin = others.origin(rig, {"file": KIB}, rig.load_cpu)
    servers = _caches(rig, origin, AMPLE_MEMORY, URLS)
    for server in servers.values():
        fill(rig, server, URLS)
    origin.stop()
    os.sync()
    take_turns(report, rounds, servers, Scattered(rig, URLS, rounds.seconds)).expect(report, 1.5)


def misses(rig: Rig, report: Report, rounds: Rounds) -> None:
    """Every request is for a new URL. nginx writes each to disk, and Varnish none."""
    origin = others.origin(rig, {"file": KIB}, rig.load_cpu)
    diskless = Topology(rig, origin.url, {"eu": 0, "us": 1}, '[cache]\ndisk = "0"').start("us-1", rig.server_cpu)
    servers, turns = {**_caches(rig, origin, files=sys.maxsize), "ringcdn with no disk": diskless}, itertools.count()
    asked = defaultdict[str, int](int)

    def work(name: str, server: Server) -> float:
        os.sync()
        requests = wrk(rig, server.url, 64, rounds.seconds, numbered(f"/file/{next(turns)}")).requests
        asked[name] += requests
        settle(server)
        return requests

    rates = take_turns(report, rounds, servers, work)
    rates.expect(report, 2.2, theirs="nginx")
    rates.expect(report, 1.0, "ringcdn with no disk")
    written = servers["ringcdn"].cache_stats()["disk_records"] / asked["ringcdn"]
    report.expect(written >= 0.99, f"it has written {min(written, 1):.0%} of them")


def passes(rig: Rig, report: Report, rounds: Rounds) -> None:
    """10,000 URLs whose answers are private. With fewer, nginx's cache lock would have its clients queue."""
    origin = others.origin(rig, {"file": KIB}, rig.load_cpu, cache_control="private")
    take_turns(report, rounds, _caches(rig, origin), Scattered(rig, 10_000, rounds.seconds)).expect(report, 1.1)


def owner_hop(rig: Rig, report: Report, rounds: Rounds) -> None:
    """The entry node owns next to nothing, and there are too many URLs for any to be hot."""
    origin, cpu = others.origin(rig, {"file": KIB}, rig.load_cpu), rig.server_cpu
    cache = others.nginx_cache(rig, "127.82.0.2", origin, cpu, files=URLS)
    stacks = {"two nginx": [others.nginx_proxy(rig, "127.82.0.1", cache, cpu), cache]}
    for name, regions in (("ringcdn", {"eu": 2}), ("ringcdn with TLS between", {"eu": 0, "us": 2})):
        topology = Topology(rig, origin.url, regions, AMPLE_MEMORY)
        entry = next(iter(topology.ips))
        topology.edit(f'name = "{entry}"\n', f'name = "{entry}"\nweight = 0.01\n')
        topology.edit("cluster.secret", f"cluster.encrypt_loopback = {str('TLS' in name).lower()}\ncluster.secret")
        stacks[name] = list(topology.start_all(cpu).values())
    for servers in stacks.values():
        fill(rig, servers[0], URLS)
    origin.stop()
    os.sync()
    before = stacks["ringcdn"][0].cache_stats()
    rates = take_turns(report, rounds, stacks, Scattered(rig, URLS, rounds.seconds))
    rates.expect(report, 1.0)
    report.line(f"with TLS between the nodes: {rates.ratio('ringcdn with TLS between', 'two nginx'):.2f} x")
    after = stacks["ringcdn"][0].cache_stats()
    hopped = (after["peer_requests"] - before["peer_requests"]) / (after["requests"] - before["requests"])
    report.expect(hopped >= 0.95, f"{hopped:.0%} of the requests took the hop")


def cold_download(rig: Rig, report: Report, rounds: Rounds) -> None:
    """MiB through entry, owner and core, beside three nginx with `slice`."""
    length, cpu, turns = 512 * MIB, rig.server_cpu, itertools.count()
    origin = others.origin(rig, {"file": length}, rig.load_cpu)
    nodes = list(Topology(rig, origin.url, {"eu": 3, "core": 1}).start_all(cpu).values())
    chain = [origin]
    for tier in (1, 2, 3):
        chain.insert(0, others.nginx_cache(rig, f"127.82.0.{tier}", chain[0], cpu, sliced=True))

    def work(_: str, server: Server) -> float:
        os.sync()
        download(f"{server.url}/file/{next(turns)}", length, rig.load_cpu)
        return length / MIB

    rates = take_turns(report, Rounds(min(rounds.count, 3), 0), {"ringcdn": nodes, "nginx": chain[:-1]}, work)
    report.line(f"{rates.ratio('ringcdn', 'nginx'):.2f} x nginx")
