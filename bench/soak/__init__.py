"""Mixed traffic through a cluster while everything that can go wrong does.

The seed fixes what each client and each kind of mischief does next, but not how they interleave.
"""

import random
import shutil
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial

from ..report import Report
from ..rig import ROOT, Rig, Topology, resolve
from .clients import FAILED, PURGED, WRONG, Client, Request, ask_and_judge
from .files import Files
from .mischief import EXITED, UNCONFIRMED, Cluster, publish, upset
from .origin import ADDRESS, Origin
from .record import Record
from .vitals import Vitals

MEMORY, DISK = 32, 160
SETTINGS = f"""
tls = "self-signed"
[cache]
memory = "{MEMORY}MiB"
disk = "{DISK}MiB"
[dns]
zone = "cdn.test"
ttl = 2
[log]
access = "/dev/null"
"""
CEILINGS = {"MiB of memory": MEMORY + 96.0, "descriptors": 2000.0, "MiB of disk": DISK * 1.1}
SURVIVORS = ("eu-1", "core-1")
PROTOCOLS = ["http"] * 10 + ["https"] * 4 + ["h2", "h3"]
PANICS = "panics"

Step = Callable[[random.Random], object]


def soak(rig: Rig, report: Report, minutes: float, seed: int) -> None:
    files, record = Files(seed), Record()
    with Origin(files, record, random.Random(seed)) as origin:
        cluster = Cluster(_topology(rig), record, SURVIVORS)
        data = cluster.topology.file.with_name("data")
        vitals = [Vitals(name, cluster.nodes[name], data / name) for name in SURVIVORS]
        edges = [name for name in cluster.nodes if name.startswith(("eu", "us"))]
        addresses = [cluster.topology.ips[name] for name in edges]

        def visit(protocol: str, rng: random.Random) -> None:
            """Most clients have an old answer from DNS, which may name any node."""
            if not (choices := resolve() if rng.random() < 0.05 else addresses):
                return record.fault(FAILED, "DNS gave no address")
            client = Client(rng.choice(choices), protocol)
            for _ in range(rng.randrange(1, 50)):
                ask_and_judge(client, Request.random(rng, files), files, record)
                time.sleep(rng.random() / 100)
            client.close()

        # Each with the longest pause between two of its turns.
        steps: list[tuple[Step, float]] = [(partial(visit, protocol), 0) for protocol in PROTOCOLS]
        steps += [
            (partial(cluster.hurt, among=edges), 10),
            (partial(cluster.hurt, among=["core-1", "core-2"]), 16),
            (cluster.reload, 20),
            (partial(upset, origin=origin), 20),
            (partial(publish, files=files, cluster=cluster), 0.5),
        ]
        steps += [(it.sample, 3) for it in vitals]
        _repeat(steps, minutes * 60, seed)
        for name in cluster.nodes:
            cluster.check_on(name)
        origin.shutdown()

    for log in rig.folder.glob("*.log"):
        record.faults[PANICS] += [line for line in log.read_text().splitlines() if "panicked" in line]
    _judge(report, record)
    for it in vitals:
        it.judge(report, CEILINGS, is_long=minutes >= 10)
    if any(record.faults.values()):
        _keep_logs(rig, report, record)


def _topology(rig: Rig) -> Topology:
    topology = Topology(rig, f"http://{ADDRESS[0]}:{ADDRESS[1]}", {"eu": 3, "us": 2, "core": 2}, SETTINGS, mapper=True)
    topology.edit("cluster.secret", "cluster.encrypt_loopback = true\ncluster.purge_history = 1000\ncluster.secret")
    topology.edit('name = "eu-3"\n', 'name = "eu-3"\nweight = 1.0\n')
    topology.edit('name = "us"\n', 'name = "us"\nreplicas = 2\n')
    return topology


def _repeat(steps: list[tuple[Step, float]], seconds: float, seed: int) -> None:
    """Repeats each step on a thread of its own. An exception in one ends them all."""
    over = threading.Event()

    def repeat(step: Step, pause: float, rng: random.Random) -> None:
        while not over.wait(pause * rng.uniform(0.1, 1)):
            step(rng)

    with ThreadPoolExecutor(len(steps)) as pool:
        try:
            threads = [pool.submit(repeat, *step, random.Random(f"{seed} {n}")) for n, step in enumerate(steps)]
            wait(threads, seconds, FIRST_EXCEPTION)
        finally:
            over.set()
    for thread in threads:
        thread.result()


def _judge(report: Report, record: Record) -> None:
    counts = record.counts.copy()
    requests, gib = counts.pop("requests", 0), counts.pop("bytes", 0) / (1 << 30)
    report.expect(requests > 0 and counts["purges"] > 0, f"{requests:,} requests, with {gib:.1f} GiB compared")
    for what, count in sorted(counts.items()):
        report.line(f"{count:15,} {what}")
    for kind in (WRONG, PURGED, FAILED, UNCONFIRMED, EXITED, PANICS):
        report.expect(not record.faults[kind], f"{len(record.faults[kind])} {kind}")
        for fault in record.faults[kind][:10]:
            report.line(f"       {fault}")


def _keep_logs(rig: Rig, report: Report, record: Record) -> None:
    kept = ROOT / "target/soak"
    kept.mkdir(exist_ok=True)
    for log in rig.folder.glob("*.log"):
        shutil.copy(log, kept)
    faults = [fault for faults in record.faults.values() for fault in faults]
    (kept / "events.log").write_text("\n".join(sorted(record.events + faults)))
    report.line(f"the nodes' logs and the order of events are in {kept}")
