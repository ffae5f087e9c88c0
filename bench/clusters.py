"""What ten times the nodes cost each node. They all share this machine, so times are upper bounds."""

import json
import signal
import time
from pathlib import Path
from statistics import median

from .report import Report
from .rig import ADMIN_PORT, BINARY, Rig, Server, Topology, output, until

LAYOUTS = {
    "10 nodes in 3 regions": {"eu": 4, "us": 3, "core": 2},
    "100 nodes in 10 regions": {**{f"edge{n}": 10 for n in range(9)}, "core": 9},
    "100 nodes, 97 in one region": {"eu": 97, "core": 2},
}
IDLE_SECONDS = 15


def _loopback_traffic() -> tuple[int, int]:
    """Bytes and packets so far."""
    counts = Path("/proc/net/dev").read_text().partition("lo:")[2].split()
    return int(counts[0]), int(counts[1])


def _idle(report: Report, nodes: dict[str, Server]) -> None:
    cpu, traffic = {name: node.cpu_seconds() for name, node in nodes.items()}, _loopback_traffic()
    time.sleep(IDLE_SECONDS)
    busy = {name: (node.cpu_seconds() - cpu[name]) / IDLE_SECONDS for name, node in nodes.items()}
    sent, packets = ((b - a) / IDLE_SECONDS / len(nodes) for a, b in zip(traffic, _loopback_traffic(), strict=True))
    mapper, resident = busy.pop("map-1"), median(node.mebibytes("VmRSS") for node in nodes.values())
    report.line(
        f"idle, a node sends {packets:.0f} packets and {sent / 1000:.1f} kB a second, and has {resident:.0f} MiB"
    )
    usual = median(busy.values())
    report.expect(usual < 0.01, f"it uses {usual:.2%} of a processor, and the mapper {mapper:.2%}; the target is 1%")


def _purge(report: Report, topology: Topology) -> None:
    times = []
    for n in range(20):
        began = time.monotonic()
        output(BINARY, "purge", f"--config={topology.file}", f"/item/{n}")
        times.append((time.monotonic() - began) * 1000)
    report.expect(median(times) < 500, f"a purge takes {median(times):.0f} ms, at most {max(times):.0f}; under 500")


def _apply(report: Report, topology: Topology) -> None:
    times, copy = [], topology.file.with_name("applied.toml")
    for n in range(1, 8):
        copy.write_text(topology.file.read_text().replace("default = true", f"default = true\ndefault_ttl = {n}"))
        began = time.monotonic()
        outcome = json.loads(output(BINARY, "apply", "--json", f"--config={copy}"))
        times.append((time.monotonic() - began) * 1000)
        if len(outcome["confirmed"]) != len(topology.ips):
            raise RuntimeError(f"an apply has not reached every node: {outcome}")
        time.sleep(3)
    report.expect(median(times) < 1000, f"an apply takes {median(times):.0f} ms, at most {max(times):.0f}; under 1000")


def _until_logged(log: Path, text: str) -> None:
    until(f"{log.name} says that {text}", lambda: text in log.read_text())


def _deaths(rig: Rig, report: Report, nodes: dict[str, Server]) -> None:
    times, logs = [], {name: rig.folder / f"{node.ip}-{ADMIN_PORT}.log" for name, node in nodes.items()}
    false_alarms = sum(log.read_text().count(" is down") for log in logs.values())
    for victim in [name for name in nodes if name.endswith("-2")][:3]:
        nodes[victim].stop(signal.SIGKILL)
        began = time.monotonic()
        del logs[victim]
        for log in logs.values():
            _until_logged(log, f"{victim} is down")
        times.append(time.monotonic() - began)
        time.sleep(2)
    report.expect(max(times) < 2, f"all know of a death after {min(times):.2f} to {max(times):.2f} s; under 2")
    report.expect(false_alarms == 0, f"{false_alarms} times before that, a node that ran was declared dead")


def nodes(report: Report) -> None:
    for name, regions in LAYOUTS.items():
        report.line(name)
        with Rig() as rig:
            topology = Topology(rig, "127.81.0.1", regions, "[dns]\nzone = 'cdn.test'", mapper=True)
            running = topology.start_all()
            time.sleep(10)
            _idle(report, running)
            _purge(report, topology)
            _apply(report, topology)
            _deaths(rig, report, running)
            for node in running.values():
                node.stop(signal.SIGKILL)
