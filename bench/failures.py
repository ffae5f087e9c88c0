"""How long failures take to mend, and what clients see meanwhile."""

import http.client
import itertools
import os
import random
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from . import others
from .report import Report
from .rig import HTTP_PORT, Rig, Topology, listens, resolve, until

REGIONS = {"eu": 3, "us": 1, "core": 2}


def _cluster(rig: Rig, regions: dict[str, int] = REGIONS) -> Topology:
    origin = others.origin(rig, {"file": 1000})
    return Topology(rig, origin.url, regions, "[dns]\nzone = 'cdn.test'\nttl = 2", mapper=True)


def _seconds_until(what: str, condition: Callable[[], object]) -> float:
    began = time.monotonic()
    until(what, condition)
    return time.monotonic() - began


@dataclass
class _Tally:
    requests: int = 0
    failures: int = 0
    slowest: float = 0


@contextmanager
def _steady_load(choose: Callable[[], str]) -> Iterator[_Tally]:
    """Eight clients with some 50 requests a second each, for old and new URLs. None of them ever retries."""
    tally, done, numbers = _Tally(), threading.Event(), itertools.count(random.randrange(1 << 40))

    def client() -> None:
        connections: dict[str, http.client.HTTPConnection] = {}
        while not done.wait(0.02):
            ip, number, began = choose(), next(numbers), time.monotonic()
            connection = connections.pop(ip, None) or http.client.HTTPConnection(ip, HTTP_PORT, timeout=30)
            # It keeps one connection alive, as a client that has moved on does not go back to an old one.
            connections = {ip: connection}
            try:
                connection.request("GET", f"/file/{number if number % 2 else number % 200}")
                response = connection.getresponse()
                tally.failures += response.status != 200 or len(response.read()) != 1000
            except (OSError, http.client.HTTPException):
                tally.failures += 1
                connections = {}
            tally.requests += 1
            tally.slowest = max(tally.slowest, time.monotonic() - began)

    threads = [threading.Thread(target=client) for _ in range(8)]
    for thread in threads:
        thread.start()
    try:
        yield tally
    finally:
        done.set()
        for thread in threads:
            thread.join()


def takeover(rig: Rig, report: Report, rounds: int) -> None:
    topology = _cluster(rig)
    to_buddy, out_of_dns = [], []
    for _ in range(rounds):
        nodes = topology.start_all()
        time.sleep(1 + random.random())
        nodes["eu-1"].stop(signal.SIGKILL)
        to_buddy.append(_seconds_until("the buddy answers", lambda: listens(topology.ips["eu-1"], HTTP_PORT)))
        for name in ("eu-2", "eu-3"):
            nodes[name].stop(signal.SIGKILL)
        out_of_dns.append(_seconds_until("the region has left DNS", lambda: resolve() == [topology.ips["us-1"]]))
        for node in nodes.values():
            node.stop(signal.SIGKILL)
    for times, what, target in ((to_buddy, "the buddy answers", 1), (out_of_dns, "a dead region leaves DNS", 2)):
        report.expect(
            max(times) < target, f"{what} after {min(times):.2f} to {max(times):.2f} s; the target is {target}"
        )


def frozen(report: Report) -> None:
    for regions, victim in ((REGIONS, "eu-3"), (REGIONS, "core-1"), ({"eu": 3, "core": 1}, "core-1")):
        with Rig() as inner:
            topology = _cluster(inner, regions)
            nodes, entries = topology.start_all(), [topology.ips["eu-1"], topology.ips["eu-2"]]
            with _steady_load(partial(random.choice, entries)) as tally:
                for how in (signal.SIGSTOP, signal.SIGCONT) * 2:
                    time.sleep(2 + random.random())
                    os.kill(nodes[victim].process.pid, how)
                time.sleep(2)
        holds = tally.failures == 0 and tally.slowest < 1.5
        figures = f"{tally.failures} of {tally.requests} requests fail, and the slowest takes {tally.slowest:.2f} s"
        report.expect(holds, f"{victim} of {regions} freezes twice: {figures}; the target is 1.5")


def rolling_restart(rig: Rig, report: Report) -> None:
    topology = _cluster(rig)
    nodes, lock = topology.start_all(), threading.Lock()
    answer: tuple[list[str], float] = ([], 0)

    def follow_dns() -> str:
        nonlocal answer
        with lock:
            while time.monotonic() > answer[1] or not answer[0]:
                answer = (resolve(), time.monotonic() + 2)
            return random.choice(answer[0])

    with _steady_load(follow_dns) as tally:
        for name, node in nodes.items():
            time.sleep(1)
            node.stop()
            topology.start(name)
    report.expect(tally.failures == 0, f"{tally.failures} of {tally.requests} requests fail while every node restarts")


def saturated(rig: Rig, report: Report) -> None:
    """wrk on every edge node, with no processor kept free."""
    topology = _cluster(rig)
    nodes = topology.start_all()
    command = ["wrk", "-t2", "-c256", "-d60s"]
    loads = [
        subprocess.Popen([*command, f"{node.url}/file"], stdout=subprocess.DEVNULL)
        for name, node in nodes.items()
        if name.startswith(("eu", "us"))
    ]
    if any([load.wait(120) for load in loads]):
        raise RuntimeError("wrk failed")
    served = sum(node.cache_stats()["requests"] for name, node in nodes.items() if name != "map-1")
    deaths = sum(log.read_text().count(" is down") for log in rig.folder.glob("127.80.*.log"))
    report.expect(deaths == 0, f"{deaths} nodes are declared dead in a minute of {served:,} requests")
