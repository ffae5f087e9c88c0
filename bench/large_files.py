"""What large files cost the origin, and how a distant origin slows them."""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from .load import download
from .report import Report
from .rig import HTTP_PORT, MIB, OPENER, Rig, Topology, fetch

DEMO_ORIGIN = "http://127.0.10.1:7900"


def sha256(url: str) -> str:
    with OPENER.open(url, timeout=300) as response:
        return hashlib.file_digest(response, "sha256").hexdigest()


def origin_has_sent() -> int:
    return int(json.loads(fetch(f"{DEMO_ORIGIN}/stats"))["bytes"])


def crowd(rig: Rig, report: Report) -> None:
    """50 clients in the demo's three regions download one cold file."""
    length = 1 << 30
    rig.demo()
    expected, before = sha256(f"{DEMO_ORIGIN}/bytes/{length}"), origin_has_sent()
    urls = [f"http://127.0.{n % 3 + 1}.{n // 3 % 3 + 1}:7080/bytes/{length}" for n in range(50)]
    with ThreadPoolExecutor(len(urls)) as clients:
        right = list(clients.map(sha256, urls)).count(expected)
    report.expect(right == len(urls), f"{right} of {len(urls)} checksums match")
    ratio = (origin_has_sent() - before) / length
    report.expect(ratio <= 1.02, f"the origin sent {ratio:.4f} x the file; the target is at most 1.02")


def far_origin(rig: Rig, report: Report, rounds: int) -> None:
    """A cold download with 100 ms before each of the origin's answers, and with none.

    The delay is that of `ringcdn up`, which leaves the bandwidth as it is.
    """
    length = 512 * MIB
    for flags in (["--no-delay"], []):
        # At this origin address, `up` starts the demo origin.
        topology = Topology(rig, DEMO_ORIGIN, {"eu": 3, "core": 2}, "origin_location = [0, 69.2]")
        topology.edit('"core"\ntier', '"core"\nlocation = [0, 0]\ntier')
        up = rig.up(topology.ips["eu-1"], HTTP_PORT, *flags, "--config", str(topology.file))
        seconds = median(download(f"{up.url}/bytes/{length + n}", length + n) for n in range(rounds))
        report.line(f"origin {0 if flags else 100:3} ms away: {length / MIB / seconds:,.0f} MiB/s")
        up.stop()
