"""What ten times the objects, connections, sites and rules cost one node.

Two nodes take turns, one with the smaller number and one with the larger.
"""

import resource
import signal
from collections.abc import Callable
from dataclasses import dataclass

from . import others
from .load import Scattered, across_hosts, wrk
from .report import Report
from .rig import ADMIN_PORT, MIB, Rig, Server, Topology, fetch, until
from .speed import KIB, fill, settle
from .turns import Rounds, take_turns

SETTINGS = '[cache]\nmemory = "1GiB"\ndisk = "0"\n'


@dataclass(frozen=True)
class _Node:
    count: int
    topology: Topology
    server: Server
    start_seconds: float


def _pair(rig: Rig, origin: Server, count: int, settings: Callable[[int], str]) -> list[_Node]:
    nodes = []
    for n, regions in ((count, {"eu": 1}), (10 * count, {"eu": 0, "us": 1})):
        topology = Topology(rig, origin.url, regions, settings(n))
        server = topology.start(next(iter(topology.ips)), rig.server_cpu)
        nodes.append(_Node(n, topology, server, server.cpu_seconds()))
    return nodes


def _compare_hits(
    report: Report, rounds: Rounds, nodes: list[_Node], what: str, target: float, work: Callable[[_Node], float]
) -> None:
    by_name = {f"{node.count:,} {what}": node for node in nodes}
    servers = {name: node.server for name, node in by_name.items()}
    few, many = by_name
    take_turns(report, rounds, servers, lambda name, _: work(by_name[name])).expect(report, target, many, few)


def _bytes_each(nodes: list[_Node]) -> float:
    few, many = nodes
    return (many.server.mebibytes("RssAnon") - few.server.mebibytes("RssAnon")) * MIB / (many.count - few.count)


def _expect_linear(report: Report, nodes: list[_Node], what: str, seconds: Callable[[_Node], float]) -> None:
    few, many = (min(seconds(node) for _ in range(3)) * 1000 for node in nodes)
    report.expect(many <= 15 * few, f"{what} takes {few:.0f} and {many:.0f} ms of CPU; at most 15 times as much")


def _cpu_for(node: _Node, action: Callable[[], object]) -> float:
    before = node.server.cpu_seconds()
    action()
    settle(node.server)
    return node.server.cpu_seconds() - before


def _reload(node: _Node) -> float:
    def reload() -> None:
        count = node.server.report()["reload"]["count"]
        node.topology.edit("cluster.secret", "\ncluster.secret")
        node.server.process.send_signal(signal.SIGHUP)
        settle(node.server)
        until("the file is loaded", lambda: node.server.report()["reload"]["count"] > count)

    return _cpu_for(node, reload)


def objects(rig: Rig, report: Report, rounds: Rounds) -> None:
    origin = others.origin(rig, {"file": KIB}, rig.load_cpu)
    nodes = _pair(rig, origin, 30_000, lambda _: SETTINGS)
    for node in nodes:
        fill(rig, node.server, node.count)
    origin.stop()
    loads = {node.count: Scattered(rig, node.count, rounds.seconds) for node in nodes}
    _compare_hits(report, rounds, nodes, "objects", 0.8, lambda node: loads[node.count]("ringcdn", node.server))
    report.line(f"an object of 1 KiB takes {_bytes_each(nodes):,.0f} bytes of memory")


def connections(rig: Rig, report: Report, rounds: Rounds) -> None:
    """All of them are busy."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    origin = others.origin(rig, {"file": KIB}, rig.load_cpu)
    nodes = _pair(rig, origin, 1000, lambda _: SETTINGS)

    def work(node: _Node) -> float:
        return wrk(rig, f"{node.server.url}/file", node.count, 4 * rounds.seconds).requests

    _compare_hits(report, Rounds(min(rounds.count, 3), 0), nodes, "connections", 0.7, work)
    few, many = (node.server.mebibytes("VmHWM") * MIB for node in nodes)
    report.line(f"a connection takes {(many - few) / (nodes[1].count - nodes[0].count):,.0f} bytes of memory")


def sites(rig: Rig, report: Report, rounds: Rounds) -> None:
    """The requests go round all of them."""
    origin = others.origin(rig, {"file": KIB}, rig.load_cpu)
    site = '[[site]]\nname = "site-{0}"\nhosts = ["{0}.cdn.test"]\norigin = "{1}"\n'
    nodes = _pair(rig, origin, 1000, lambda count: "".join(site.format(n, origin.url) for n in range(count)) + SETTINGS)
    report.line(f"a site takes {_bytes_each(nodes):,.0f} bytes of memory")
    report.line(f"idle, they use {' and '.join(f'{node.server.busy_share(6):.2%}' for node in nodes)} of a processor")
    _expect_linear(report, nodes, "a start", lambda node: node.start_seconds)
    _expect_linear(report, nodes, "a reload", _reload)

    def work(node: _Node) -> float:
        return wrk(rig, node.server.url, 64, rounds.seconds, across_hosts("/file", node.count)).requests

    for node in nodes:
        while node.server.cache_stats()["misses"] < node.count:
            work(node)
    origin.stop()
    _compare_hits(report, rounds, nodes, "sites", 0.8, work)
    metrics = f"http://{{}}:{ADMIN_PORT}/metrics"
    _expect_linear(report, nodes, "a scrape", lambda it: _cpu_for(it, lambda: fetch(metrics.format(it.server.ip))))


def _rules(count: int) -> str:
    """A third each are for a folder, a prefix and an ending. The site denies ten networks for each rule."""
    networks = ", ".join(f'"10.{n >> 7}.{n % 128 * 2}.0/24"' for n in range(10 * count))
    paths = [("/file/{}", "/file/{}-*", "*.{}x")[n % 3].format(n) for n in range(count)]
    rules = "".join(f'[[site.rule]]\npath = "{path}"\nbypass = true\n' for path in paths)
    return f"deny = [{networks}]\n{rules}{SETTINGS}"


def rules(rig: Rig, report: Report, rounds: Rounds) -> None:
    """The request matches none of them, which is the worst case."""
    origin = others.origin(rig, {"file": KIB}, rig.load_cpu)
    nodes, path = _pair(rig, origin, 200, _rules), "/file/assets/2026/main.4f1c2a.css"
    report.line(f"a rule and ten networks take {_bytes_each(nodes):,.0f} bytes of memory")
    _expect_linear(report, nodes, "a start", lambda node: node.start_seconds)
    for node in nodes:
        fetch(node.server.url + path)
    origin.stop()
    _compare_hits(
        report, rounds, nodes, "rules", 0.9, lambda node: wrk(rig, node.server.url + path, 64, rounds.seconds).requests
    )
