"""Replays traces, beside an LRU of the configured size that has no overhead."""

import http.client
import itertools
import lzma
import math
import random
import struct
from collections import OrderedDict
from collections.abc import Sequence
from pathlib import Path

from . import others
from .report import Report
from .rig import HTTP_PORT, MIB, Rig, Server, Topology

# Each request is a key and the length of its body.
Trace = list[tuple[int, int]]

CAPACITY = 64 * MIB
# The number of nodes, the share of each one's size that is memory, and the points by which it has to beat the LRU.
SETUPS = {
    "one node, in memory": (1, 1.0, 1.5),
    "one node, an eighth in memory": (1, 0.125, 1.5),
    "one node, half in memory": (1, 0.5, 1.5),
    "three nodes, in memory": (3, 1.0, 0.0),
    "three nodes, a quarter in memory": (3, 0.25, 0.0),
}
# How far the byte hit ratio may be behind, and still count as level.
LEVEL = 1.0


def read_keys(path: Path) -> list[int]:
    """32-bit big-endian keys, which may be compressed with xz."""
    raw = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
    return [key for (key,) in struct.iter_unpack(">I", raw)]


def generated_keys() -> list[int]:
    """Two requests in three follow Zipf's law, and the rest repeat one from a short while ago."""
    draw, keys = random.Random(1), list[int]()
    weights = [rank**-0.8 for rank in range(1, 40_001)]
    for key in draw.choices(range(len(weights)), weights, k=70_000):
        back = int(draw.lognormvariate(6, 2)) + 1
        keys.append(keys[-back] if draw.random() < 1 / 3 and back <= len(keys) else key)
    return keys


def _mixed_length(key: int) -> int:
    """The median is 2.4 kB, one in ten is over 16 kB, and the longest are 4 MB."""
    draw = random.Random(key)
    length = draw.lognormvariate(math.log(2400), 1.48) * (draw.paretovariate(1.1) if draw.random() < 0.1 else 1)
    # The origin has a file for each length.
    return int(2 ** (round(8 * math.log2(min(max(length, 16), 4e6))) / 8))


def _lru_misses(trace: Trace) -> list[int]:
    held, total, misses = OrderedDict[int, int](), 0, []
    for key, length in trace:
        if key not in held:
            misses.append(length)
            held[key] = length
            total += length
        held.move_to_end(key)
        while total > CAPACITY:
            total -= held.popitem(last=False)[1]
    return misses


def _ratios(trace: Trace, misses: Sequence[int]) -> tuple[float, float]:
    """Of requests and of bytes, in percent."""
    return 100 - 100 * len(misses) / len(trace), 100 - 100 * sum(misses) / sum(length for _, length in trace)


def _ask(nodes: Sequence[Server], trace: Trace) -> None:
    """One request at a time, at each node in turn."""
    connections = [http.client.HTTPConnection(node.ip, HTTP_PORT, timeout=60) for node in nodes]
    for (key, length), connection in zip(trace, itertools.cycle(connections)):
        connection.request("GET", f"/{length}/{key}")
        if len(connection.getresponse().read()) != length:
            raise RuntimeError(f"/{length}/{key} has the wrong length")
    for connection in connections:
        connection.close()


def replay(rig: Rig, report: Report, trace_file: Path | None) -> None:
    keys = read_keys(trace_file) if trace_file else generated_keys()
    traces = {"32 KiB each": [(key, 32 << 10) for key in keys], "mixed": [(key, _mixed_length(key)) for key in keys]}
    log = rig.folder / "origin.log"
    origin = others.origin(rig, {str(length): length for trace in traces.values() for _, length in trace}, log=log)
    for sizes, trace in traces.items():
        ideal = _ratios(trace, _lru_misses(trace))
        report.line(f"{sizes}: the LRU hits {ideal[0]:.1f}% of requests and {ideal[1]:.1f}% of bytes")
        for setup, (count, memory_share, target) in SETUPS.items():
            memory = int(CAPACITY * memory_share / count)
            cache = f'[cache]\nmemory = "{memory}B"\ndisk = "{CAPACITY // count - memory}B"'
            nodes = list(Topology(rig, origin.url, {"eu": count}, cache).start_all().values())
            start = log.stat().st_size
            _ask(nodes, trace)
            for node in nodes:
                node.stop()
            # The tenth word of nginx's line is the length of the body.
            ours = _ratios(trace, [int(line.split()[9]) for line in log.read_text()[start:].splitlines()])
            ahead, ahead_in_bytes = ours[0] - ideal[0], ours[1] - ideal[1]
            figures = f"{setup}: {ahead:+.1f} points, and {ahead_in_bytes:+.1f} in bytes; the target is {target:+.1f}"
            report.expect(ahead >= target and ahead_in_bytes >= -LEVEL, figures)
