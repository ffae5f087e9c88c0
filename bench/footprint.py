"""Memory and CPU that a node needs."""

import contextlib
import os
import signal
import socket
import threading
import time
from functools import partial
from urllib.error import HTTPError

from . import others
from .load import numbered, wrk
from .report import Report
from .rig import HTTP_PORT, MIB, OPENER, Rig, Server, Topology, until


def idle(rig: Rig, report: Report) -> None:
    seconds = 20
    began = time.monotonic()
    demo = rig.demo()
    ready_after = time.monotonic() - began
    report.expect(ready_after < 2, f"the demo is ready after {ready_after:.2f} s; the target is 2")
    demo.stop()

    nodes = Topology(rig, "127.81.0.1", {"eu": 3, "core": 2}).start_all().values()
    before = [node.cpu_seconds() for node in nodes]
    time.sleep(seconds)
    busy = max(node.cpu_seconds() - start for node, start in zip(nodes, before, strict=True)) / seconds
    resident = max(node.mebibytes("VmRSS") for node in nodes)
    report.expect(resident < 20, f"an idle node has {resident:.1f} MiB resident; the target is under 20")
    report.expect(busy < 0.01, f"it uses {busy:.2%} of a processor; the target is under 1%")


def slow_readers(rig: Rig, report: Report) -> None:
    """Ten times a node's memory in small objects, and as much in large ones, while 200 clients dawdle."""
    origin = others.origin(rig, {"small": 20_000, "medium": 3 * MIB, "large": 64 * MIB})
    for disk in ("4GiB", "0"):
        topology = Topology(rig, origin.url, {"eu": 2, "core": 1}, f'[cache]\nmemory = "128MiB"\ndisk = "{disk}"')
        nodes = topology.start_all()
        peak = _peak_under_load(rig, nodes)
        figures = ", ".join(f"{name} {value:.0f}" for name, value in peak.items())
        report.expect(max(peak.values()) < 224, f"disk = {disk}: anonymous MiB at most {figures}; the target is 224")
        for node in nodes.values():
            node.stop()


def _peak_under_load(rig: Rig, nodes: dict[str, Server]) -> dict[str, float]:
    entry, done = nodes["eu-1"], threading.Event()
    peak = dict.fromkeys(nodes, 0.0)
    readers = [socket.create_connection((entry.ip, HTTP_PORT), timeout=60) for _ in range(200)]

    def dawdle() -> None:
        for n, reader in enumerate(readers):
            reader.sendall(f"GET /large/{n} HTTP/1.1\r\nHost: www.cdn.test\r\n\r\n".encode())
            reader.setblocking(False)
        while not done.wait(0.1):
            for reader in readers:
                with contextlib.suppress(BlockingIOError):
                    if not reader.recv(8192):
                        raise RuntimeError("a slow reader was cut off")
            for name, node in nodes.items():
                peak[name] = max(peak[name], node.mebibytes("RssAnon"))

    slow = threading.Thread(target=dawdle)
    slow.start()
    try:
        for path in ("/small", "/medium", "/small/again"):
            requests = received = 0
            while received < 1280 * MIB:
                load = wrk(rig, entry.url, 16, 5, numbered(path, requests))
                requests, received = requests + load.requests + 100, received + load.received
        if not slow.is_alive():
            raise RuntimeError("the slow readers did not last")
    finally:
        done.set()
        slow.join()
        for reader in readers:
            reader.close()
    return peak


def _is_served(url: str) -> bool:
    try:
        OPENER.open(url).close()
    except HTTPError:
        return False
    return True


def million(rig: Rig, report: Report, millions: int) -> None:
    """Objects of 1 kB on disk: the memory and the room that they take, and a restart after kill -9."""
    origin = others.origin(rig, {"small": 1000}, rig.load_cpu)
    topology = Topology(rig, origin.url, {"eu": 1}, f'[cache]\nmemory = "64MiB"\ndisk = "{2 * millions}GiB"')
    node = topology.start("eu-1")
    empty = node.mebibytes("RssAnon")
    requests, deadline = 0, time.monotonic() + 300 * millions
    while node.cache_stats()["disk_records"] < millions * 1_000_000 and time.monotonic() < deadline:
        requests += wrk(rig, node.url, 32, 5, numbered("/small", requests)).requests
    os.sync()
    stored = node.cache_stats()["disk_records"]
    report.expect(stored >= millions * 1_000_000, f"{stored:,} objects are on disk, after {requests:,} requests")
    node.stop(signal.SIGKILL)
    origin.stop()
    room = sum(path.stat().st_blocks * 512 for path in topology.file.parent.rglob("*")) / stored / 1000
    report.expect(room <= 1.3, f"they take {room:.2f} times their size there; the target is 1.3")

    began = time.monotonic()
    node = topology.start("eu-1")
    # The origin is stopped, so only a hit succeeds. The newest segments are indexed first.
    for name, number, target in (("one of the newest", stored - 10_000, 1), ("the oldest", 10, 2 * millions)):
        until(f"{name} is served", partial(_is_served, f"{node.url}/small/{number}"), 600)
        took = time.monotonic() - began
        report.expect(took <= target, f"{name} is served {took:.2f} s after the restart; the target is {target}")
    until("the disk is indexed", lambda: node.cache_stats()["disk_records"] >= stored, 600)
    took = (time.monotonic() - began) * 1e6 / stored
    report.expect(took <= 2, f"each million is indexed in {took:.2f} s; the target is 2")
    # The allocator gives back what the scan used after a moment.
    time.sleep(10)
    each = (node.mebibytes("RssAnon") - empty) * MIB / stored
    report.expect(each <= 24, f"they take {each:.0f} bytes of memory each; the target is 24")
