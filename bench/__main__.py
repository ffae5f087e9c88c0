"""Runs the chosen benchmarks, and fails if one misses its target."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

from . import (
    clusters,
    compression,
    crowds,
    failures,
    footprint,
    growth,
    hit_ratio,
    http3,
    https,
    large_files,
    mapping,
    non_readers,
    purging,
    speed,
)
from .report import Report
from .rig import Rig, require
from .soak import soak
from .turns import Rounds

BENCHMARKS: dict[str, Callable[[Rig, Report, Rounds], None]] = {
    "hit-1k": lambda rig, report, rounds: speed.hits(rig, report, rounds, 1 << 10, 1.9),
    "hit-100k": lambda rig, report, rounds: speed.hits(rig, report, rounds, 100 << 10, 1.15),
    "hit-64m": lambda rig, report, rounds: speed.hits(rig, report, rounds, 64 << 20, 1.15),
    "hit-304": lambda rig, report, rounds: speed.parts(rig, report, rounds, "304"),
    "hit-head": lambda rig, report, rounds: speed.parts(rig, report, rounds, "head"),
    "hit-range": lambda rig, report, rounds: speed.parts(rig, report, rounds, "range"),
    "hit-spread": speed.spread_hits,
    "hit-disk": speed.disk_hits,
    "hit-compressed": compression.hits,
    "compression-burst": compression.burst,
    "miss": speed.misses,
    "pass": speed.passes,
    "owner-hop": speed.owner_hop,
    "tls-1k": lambda rig, report, rounds: https.hits(rig, report, rounds, 1 << 10, 1.3),
    "tls-64m": lambda rig, report, rounds: https.hits(rig, report, rounds, 64 << 20, 1.0),
    "h3-1k": lambda rig, report, rounds: http3.hits(rig, report, rounds, 1 << 10),
    "h3-64m": lambda rig, report, rounds: http3.hits(rig, report, rounds, 64 << 20),
    "handshakes": https.handshakes,
    "handshakes-pq": https.post_quantum_handshakes,
    "idlers": https.idlers,
    "cold-download": speed.cold_download,
    "crowd-download": lambda rig, report, _: large_files.crowd(rig, report),
    "far-origin": lambda rig, report, rounds: large_files.far_origin(rig, report, rounds.count),
    "flash-crowd": lambda rig, report, _: crowds.flash(rig, report),
    "hot-url": lambda rig, report, _: crowds.hot_url(rig, report),
    "dns": mapping.dns,
    "over-capacity": lambda rig, report, _: mapping.over_capacity(rig, report),
    "purge": lambda rig, report, _: purging.on_the_demo(rig, report),
    "purge-tag": lambda rig, report, _: purging.large_tag(rig, report),
    "purge-hits": purging.hits_afterwards,
    "takeover": lambda rig, report, rounds: failures.takeover(rig, report, rounds.count),
    "frozen": lambda _, report, __: failures.frozen(report),
    "rolling-restart": lambda rig, report, _: failures.rolling_restart(rig, report),
    "saturated": lambda rig, report, _: failures.saturated(rig, report),
    "idle": lambda rig, report, _: footprint.idle(rig, report),
    "slow-readers": lambda rig, report, _: footprint.slow_readers(rig, report),
    "non-readers": lambda rig, report, _: non_readers.memory(rig, report),
    "more-workers": speed.two_workers,
    "more-objects": growth.objects,
    "more-connections": growth.connections,
    "more-sites": growth.sites,
    "more-rules": growth.rules,
    "more-nodes": lambda _, report, __: clusters.nodes(report),
}
MORE = "hit-ratio, million, soak"


def main() -> int:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}, {MORE}")
    parser.add_argument("--rounds", type=int, default=7, help="turns that each server gets (default 7)")
    parser.add_argument("--seconds", type=int, default=2, help="length of a turn (default 2)")
    parser.add_argument("--minutes", type=float, default=20, help="length of the soak (default 20)")
    parser.add_argument("--seed", type=int, default=1, help="of the soak (default 1)")
    parser.add_argument("--trace", type=Path, help="32-bit big-endian keys for hit-ratio (default: generated)")
    parser.add_argument("--millions", type=int, default=1, help="objects that `million` stores (default 1)")
    args = parser.parse_args()
    benchmarks = BENCHMARKS | {
        "hit-ratio": lambda rig, report, _: hit_ratio.replay(rig, report, args.trace),
        "million": lambda rig, report, _: footprint.million(rig, report, args.millions),
        "soak": lambda rig, report, _: soak(rig, report, args.minutes, args.seed),
    }
    if unknown := [name for name in args.names if name not in benchmarks]:
        parser.error(f"there is no benchmark {unknown[0]}; choose from {', '.join(benchmarks)}")
    if len(os.sched_getaffinity(0)) < 2:
        parser.error("the server and the load need a processor each")
    require(nginx="nginx-light", varnishd="varnish", wrk="wrk", curl="curl", dig="bind9-dnsutils")
    require(gdnsd="gdnsd", dnsperf="dnsperf", h2load="nghttp2-client", openssl="openssl")

    report = Report()
    for name in args.names or benchmarks:
        print(f"\n== {name}", flush=True)
        with Rig() as rig:
            benchmarks[name](rig, report, Rounds(args.rounds, args.seconds))
    return report.close()


sys.exit(main())
