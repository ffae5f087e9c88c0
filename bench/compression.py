"""What compression costs a hit: one of a compressed copy, and one during a burst of compression."""

import base64
import os
import subprocess
from statistics import median

from . import others
from .load import numbered, wrk
from .report import Report
from .rig import MIB, Rig, Server, Topology, output, until
from .turns import Rounds, take_turns

ACCEPT = "gzip, deflate, br, zstd"
AS_A_BROWSER = f'wrk.headers["Accept-Encoding"] = "{ACCEPT}"\n'


def _start(rig: Rig, text_length: int) -> tuple[Server, int]:
    """A node before an origin with `/text` and `/image`. The second is as long as the first is once compressed."""
    root = rig.folder / "site"
    root.mkdir()
    (root / "text").write_bytes(base64.b16encode(os.urandom(text_length // 2)))
    server = f"root {root}; rewrite ^(/[^/]+)/ $1 break; add_header Cache-Control max-age=86400;"
    server += "default_type text/plain; location /image { default_type image/png; }"
    origin = others.nginx(rig, "127.81.0.1", rig.load_cpu, "", server)
    topology = Topology(rig, origin.url, {"eu": 1}, 'compress = true\n[cache]\nmemory = "1GiB"\ndisk = "0"')
    node = topology.start("eu-1", rig.server_cpu)
    curl = ["curl", "-sf", "--noproxy", "*", "-o/dev/null", "-w%{size_download}", f"-HAccept-Encoding: {ACCEPT}"]
    length = int(output(*curl, f"{node.url}/text"))
    (root / "image").write_bytes(os.urandom(length))
    return node, length


def hits(rig: Rig, report: Report, rounds: Rounds) -> None:
    node, length = _start(rig, 8 << 10)
    report.line(f"both bodies have {length:,} bytes")

    def work(name: str, server: Server) -> float:
        return wrk(rig, f"{server.url}/{name}", 64, rounds.seconds, AS_A_BROWSER).requests

    take_turns(report, rounds, {"text": node, "image": node}, work).expect(report, 0.95, "text", "image")


def burst(rig: Rig, report: Report, rounds: Rounds) -> None:
    """Sixteen clients ask for new texts of 1 MiB, with and without compression. Another asks for a stored one."""
    node, _ = _start(rig, MIB)
    (rig.folder / "site/image").write_bytes(os.urandom(1024))
    tails: dict[str, list[float]] = {"plain": [], "compressed": []}
    for turn in range(2 * rounds.count):
        name = list(tails)[turn % 2]
        script = rig.folder / "burst.lua"
        script.write_text((AS_A_BROWSER if name == "compressed" else "") + numbered("/text", turn * 10**6))
        command = ["taskset", "-c", str(rig.load_cpu), "wrk", "-t1", "-c16", "--timeout", "30s", "-s", str(script)]
        with subprocess.Popen([*command, f"-d{rounds.seconds}s", node.url], stdout=subprocess.DEVNULL):
            tails[name].append(wrk(rig, f"{node.url}/image", 1, rounds.seconds).p99_ms)
        until("the node is idle", lambda: node.busy_share(0.2) < 0.1)
    plain, compressed = (median(it) for it in tails.values())
    report.line(f"{node.cache_stats()['compressions']} texts were compressed")
    report.expect(compressed <= plain, f"a hit's p99 is {compressed:.2f} ms, and {plain:.2f} beside plain misses")
