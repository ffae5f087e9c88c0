"""What is done to the cluster and to the site while the soak runs. Each function does it once."""

import os
import random
import signal
import subprocess
import time
import urllib.error

from ..rig import ADMIN_PORT, BINARY, Server, Topology, fetch, until
from .clients import ANY_NODE
from .files import File, Files
from .origin import Origin
from .record import Record

EXITED, UNCONFIRMED = "nodes that ended by themselves", "commands that failed"


class Cluster:
    def __init__(self, topology: Topology, record: Record, survivors: tuple[str, ...]) -> None:
        """The `survivors` are never ended, so that a leak in them has time to show."""
        self.topology, self.record, self.survivors = topology, record, survivors
        self.nodes: dict[str, Server] = topology.start_all()
        self._weight = 1.0

    def hurt(self, rng: random.Random, among: list[str]) -> None:
        name = rng.choice(among)
        how = rng.choice(["freezes", "drains"] + ["kills", "kills", "restarts"] * 2 * (name not in self.survivors))
        node, seconds = self.nodes[name], rng.choice([0.05, 0.5, 1, 2, 4])
        self.check_on(name)
        self.record.event(how, f"{name} for {seconds} s")
        if how == "drains":
            self.command("drain", name)
            time.sleep(seconds)
            return self.command("drain", name, "--undo")
        # Until its buddy has handed the address back.
        with self.record.failing(node.ip, 1), self.record.failing(ANY_NODE, 1):
            if how == "freezes":
                os.kill(node.process.pid, signal.SIGSTOP)
                time.sleep(seconds)
                os.kill(node.process.pid, signal.SIGCONT)
            else:
                del self.nodes[name]
                node.stop(signal.SIGKILL if how == "kills" else signal.SIGTERM)
                time.sleep(seconds)
                self.nodes[name] = self.topology.start(name)
            until(f"{name} is ready", lambda: _is_ready(node))

    def reload(self, rng: random.Random) -> None:
        """Changes a weight, so that keys change hands, and the nodes disagree on them for a moment."""
        old, self._weight = self._weight, rng.choice([0.5, 1.0, 2.0])
        self.topology.edit(f"weight = {old}", f"weight = {self._weight}")
        self.record.event("reloads")
        for node in list(self.nodes.values()):
            node.process.send_signal(signal.SIGHUP)
            time.sleep(rng.random() / 10)

    def command(self, *args: str) -> None:
        if not self.succeeds(*args):
            raise RuntimeError(self.record.faults[UNCONFIRMED][-1])

    def succeeds(self, *args: str) -> bool:
        """A node that ends during a purge leaves it unconfirmed. It is then run again, as the error asks."""
        for _ in range(3):
            began = time.monotonic()
            ran = subprocess.run([BINARY, f"--config={self.topology.file}", *args], capture_output=True, text=True)
            if ran.returncode == 0:
                return True
            if "Run the command again" not in ran.stderr or not self.record.has_failed(ANY_NODE, began):
                break
            self.record.count("purges that met an ending node")
        self.record.fault(UNCONFIRMED, f"{' '.join(args)}: {ran.stdout} {ran.stderr}")
        return False

    def check_on(self, name: str) -> None:
        if (status := self.nodes[name].process.poll()) is not None:
            self.record.fault(EXITED, f"{name} with {status}")
            self.nodes[name] = self.topology.start(name)


def _is_ready(node: Server) -> bool:
    try:
        return fetch(f"http://{node.ip}:{ADMIN_PORT}/ready") is not None
    except urllib.error.HTTPError:
        return False


def upset(rng: random.Random, origin: Origin) -> None:
    origin.misbehaves, seconds = rng.choice([0.05, 0.3, 1]), rng.choice([0.5, 1, 3])
    origin.record.event("spells of the origin", f"{origin.misbehaves:.0%} for {seconds} s")
    time.sleep(seconds)
    origin.misbehaves = 0


def publish(rng: random.Random, files: Files, cluster: Cluster) -> None:
    """Replaces a file, and most often purges it in one of the ways that there are."""
    file, luck, is_soft = File.wanted(rng), rng.random(), rng.random() < 0.2
    files.replace(file)
    cluster.record.count("replacements")
    replaced = files.replaced()
    if luck < 0.2:
        return
    if luck < 0.9:
        args, purged = [file.path], {file: replaced[file]}
    elif luck < 0.95:
        args, purged = ["--prefix", file.path], {f: v for f, v in replaced.items() if f.path.startswith(file.path)}
    elif luck < 0.998:
        args, purged = ["--tag", file.tag], {f: v for f, v in replaced.items() if f.tag == file.tag}
    else:
        args, purged = ["--all"], replaced
    if cluster.succeeds("purge", *args, *["--soft"] * is_soft):
        files.rule_out_before(purged, is_soft)
        cluster.record.event("purges", " ".join(args + ["softly"] * is_soft))
