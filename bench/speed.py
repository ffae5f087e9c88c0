"""Work done for each second of server CPU time, beside nginx and Varnish.

The servers share one processor and the load has another. They take turns, and each figure is the median
of its rounds, so that a stall of the machine falls on all alike or on none.
"""

import os
from dataclasses import dataclass
from statistics import median

from . import others
from .load import download, wrk
from .report import Report
from .rig import MIB, Rig, Topology, fetch


@dataclass(frozen=True)
class Rounds:
    count: int
    seconds: int


def hits(rig: Rig, report: Report, rounds: Rounds, length: int, target: float) -> None:
    origin, cpu = others.origin(rig, {"file": length}), rig.server_cpu
    servers = {
        "ringcdn": Topology(rig, origin.url, {"eu": 1}).start("eu-1", cpu),
        "nginx": others.nginx_cache(rig, "127.82.0.1", origin, cpu),
        "Varnish": others.varnish(rig, "127.83.0.1", origin, cpu),
    }
    expected = fetch(f"{origin.url}/file")
    for name, server in servers.items():
        if any(fetch(f"{server.url}/file") != expected for _ in range(2)):
            raise RuntimeError(f"{name} gives the wrong bytes")
    # From here on, anything but a hit is an error.
    origin.stop()
    os.sync()

    rates: dict[str, list[float]] = {name: [] for name in servers}
    tails: dict[str, list[float]] = {name: [] for name in servers}
    for _ in range(rounds.count):
        for name, server in servers.items():
            before = server.cpu_seconds()
            load = wrk(rig, f"{server.url}/file", 64 if length < MIB else 4, rounds.seconds)
            # A large response that is cut off at the end of the turn counts for what was sent of it.
            responses = load.requests if length < MIB else load.received / length
            rates[name].append(responses / (server.cpu_seconds() - before))
            tails[name].append(load.p99_ms)

    for name, rate in rates.items():
        spread = f"({min(rate):,.0f} to {max(rate):,.0f})"
        report.line(f"{name:8} {median(rate):9,.0f} per CPU second {spread:22} p99 {median(tails[name]):.2f} ms")
    fastest = max(("nginx", "Varnish"), key=lambda name: median(rates[name]))
    ratio = median(ours / theirs for ours, theirs in zip(rates["ringcdn"], rates[fastest], strict=True))
    report.expect(ratio >= target, f"{ratio:.2f} x {fastest}; the target is {target}")


def cold_download(rig: Rig, report: Report, rounds: Rounds) -> None:
    """Through entry, owner and core, beside three nginx with `slice`."""
    length, cpu = 512 * MIB, rig.server_cpu
    origin = others.origin(rig, {"file": length}, rig.load_cpu)
    nodes = list(Topology(rig, origin.url, {"eu": 3, "core": 1}).start_all(cpu).values())
    chain = [origin]
    for tier in (1, 2, 3):
        chain.insert(0, others.nginx_cache(rig, f"127.82.0.{tier}", chain[0], cpu, sliced=True))

    stacks = {"ringcdn": nodes, "nginx": chain[:-1]}
    costs: dict[str, list[float]] = {name: [] for name in stacks}
    times: dict[str, list[float]] = {name: [] for name in stacks}
    for number in range(rounds.count):
        for name, servers in stacks.items():
            os.sync()
            before = sum(server.cpu_seconds() for server in servers)
            times[name].append(download(f"{servers[0].url}/file/{number}", length, rig.load_cpu))
            costs[name].append(sum(server.cpu_seconds() for server in servers) - before)
    for name in stacks:
        rate = length / MIB / median(costs[name])
        report.line(f"{name:8} {rate:6,.0f} MiB per CPU second of all tiers, {median(times[name]):.2f} s for 512 MiB")
    report.line(f"{median(costs['nginx']) / median(costs['ringcdn']):.2f} x nginx")
