"""Starts servers on loopback, measures them and ends them. The interop tests use it too."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).resolve().parent.parent
BINARY = os.environ.get("RINGCDN_BINARY", str(ROOT / "target/release/ringcdn"))
MIB = 1 << 20
HTTP_PORT, HTTPS_PORT, ADMIN_PORT, DNS_PORT, REDIRECT_PORT = 18080, 18443, 18500, 18053, 18081
MAPPER_IP = "127.80.0.1"

# Debian keeps its servers off a user's path.
os.environ["PATH"] += ":/usr/sbin"
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def require(**packages: str) -> None:
    """Exits unless each program, given with its Debian package, is installed."""
    if missing := [package for program, package in packages.items() if not shutil.which(program)]:
        sys.exit(f"This needs: apt-get install {' '.join(missing)}")


def until(what: str, condition: Callable[[], object], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.005)


def listens(ip: str, port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((ip, port)) == 0


def fetch(url: str) -> bytes:
    with OPENER.open(url, timeout=120) as response:
        return bytes(response.read())


def output(*command: str, cwd: Path | None = None, env: Mapping[str, str] | None = None) -> str:
    """Runs a command that has to succeed, with `env` added to the environment."""
    full_env = {**os.environ, **(env or {})}
    return subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, cwd=cwd, env=full_env, timeout=900
    ).stdout


def resolve() -> list[str]:
    """The addresses that a `Topology`'s mapper gives for its site, and none while it is down."""
    command = ["dig", f"@{MAPPER_IP}", "-p", str(DNS_PORT), "www.cdn.test", "+short", "+tries=1", "+time=20"]
    dig = subprocess.run(command, capture_output=True, text=True, timeout=30)
    return dig.stdout.split() if dig.returncode == 0 else []


def _is_cache_loader(pid: int) -> bool:
    """nginx reads its whole cache a minute after it starts, in a process that then ends. That is no request's cost."""
    try:
        return b"cache loader" in Path(f"/proc/{pid}/cmdline").read_bytes()
    except OSError:
        return True


class Server:
    """A process and its children, in a group of their own."""

    def __init__(self, process: subprocess.Popen[bytes], ip: str, port: int) -> None:
        self.process, self.ip, self.url = process, ip, f"http://{ip}:{port}"

    def pids(self) -> list[int]:
        found = [self.process.pid]
        for pid in found:
            for children in Path(f"/proc/{pid}/task").glob("*/children"):
                with contextlib.suppress(OSError):
                    found.extend(map(int, children.read_text().split()))
        return found

    def cpu_seconds(self) -> float:
        # The clock of another process, as clock_getcpuclockid(3) names it. /proc has only hundredths.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self.pids() if not _is_cache_loader(pid))

    def busy_share(self, seconds: float) -> float:
        """How much of a processor it uses in the next `seconds`."""
        before = self.cpu_seconds()
        time.sleep(seconds)
        return (self.cpu_seconds() - before) / seconds

    def mebibytes(self, field: str) -> float:
        """A line of the main process's /proc status, such as RssAnon."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition(f"{field}:")[2].split()[0]) / 1024

    def report(self) -> dict[str, Any]:
        return dict(json.loads(fetch(f"http://{self.ip}:{ADMIN_PORT}/v1/node")))

    def cache_stats(self) -> dict[str, Any]:
        return dict(self.report()["cache"])

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        if self.process.poll() is None:
            os.killpg(self.process.pid, how)
            try:
                self.process.wait(20)
            except subprocess.TimeoutExpired:
                self.stop(signal.SIGKILL)


class Rig:
    """A scratch folder, and the servers that are ended when the `with` block is."""

    def __enter__(self) -> Self:
        self.folder = Path(tempfile.mkdtemp(prefix="ringcdn-rig-"))
        # nginx and Varnish give up root, and still have to reach their files.
        self.folder.chmod(0o755)
        self.servers: list[Server] = []
        self.server_cpu, self.load_cpu = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
        return self

    def __exit__(self, *_: object) -> None:
        for server in reversed(self.servers):
            server.stop()
        shutil.rmtree(self.folder, ignore_errors=True)

    def start(
        self,
        command: Sequence[str],
        ip: str,
        port: int,
        cpu: int | None = None,
        env: Mapping[str, str] | None = None,
    ) -> Server:
        """Returns once something listens at `ip` and `port`."""
        if listens(ip, port):
            raise RuntimeError(f"{ip}:{port} is in use")
        pinned = [] if cpu is None else ["taskset", "-c", str(cpu)]
        log = self.folder / f"{ip}-{port}.log"
        with log.open("ab") as out:
            process = subprocess.Popen(
                [*pinned, *command],
                cwd=self.folder,
                env={**os.environ, **(env or {})},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=out,
                start_new_session=True,
            )
        self.servers.append(Server(process, ip, port))
        until(f"{command[0]} listens", lambda: process.poll() is not None or listens(ip, port))
        if process.poll() is not None:
            raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()}")
        return self.servers[-1]

    def up(self, ip: str, port: int, *flags: str, binary: str = BINARY) -> Server:
        """`ringcdn up`, which is to listen at `ip` and `port` among others."""
        log = self.folder / f"{ip}-{port}.log"
        log.unlink(missing_ok=True)
        server = self.start([binary, "up", *flags], ip, port, env={"TMPDIR": str(self.folder)})
        until("up is ready", lambda: "nodes are ready" in log.read_text() or server.process.poll() is not None)
        if server.process.poll() is not None:
            raise RuntimeError(log.read_text())
        return server

    def demo(self, *flags: str) -> Server:
        """The built-in demo. The server's address is the redirector's."""
        return self.up("127.0.0.1", 7081, *flags)


class Topology:
    """A topology file. Each region is a name and a number of nodes; one named core is the others' parent."""

    def __init__(
        self, rig: Rig, origin: str, regions: Mapping[str, int], extra: str = "", mapper: bool = False
    ) -> None:
        self.rig = rig
        self.file = Path(tempfile.mkdtemp(dir=rig.folder)) / "cdn.toml"
        self.ips: dict[str, str] = {}
        text = (
            f'cluster.secret = "a-secret-for-the-rig"\n'
            f"ports = {{ http = {HTTP_PORT}, https = {HTTPS_PORT}, peer = 18400, admin = {ADMIN_PORT}, "
            f"dns = {DNS_PORT}, redirect = {REDIRECT_PORT} }}\n"
            f'[[site]]\nname = "www"\nhosts = ["www.cdn.test"]\ndefault = true\norigin = "{origin}"\n{extra}\n'
        )
        for number, (region, nodes) in enumerate(regions.items(), 1):
            place = 'tier = "core"' if region == "core" else 'parents = ["core"]' * ("core" in regions)
            text += f'[[region]]\nname = "{region}"\n{place}\n'
            for n in range(1, nodes + 1):
                self.ips[f"{region}-{n}"] = ip = f"127.80.{number}.{n}"
                text += f'[[node]]\nname = "{region}-{n}"\nip = "{ip}"\nregion = "{region}"\n'
        if mapper:
            self.ips["map-1"] = MAPPER_IP
            text += f'[[node]]\nname = "map-1"\nip = "{MAPPER_IP}"\nmapper = true\n'
        self.file.write_text(text)

    def edit(self, old: str, new: str) -> None:
        text = self.file.read_text()
        if old not in text:
            raise ValueError(f"the topology has no {old!r}")
        # A node that starts meanwhile reads one whole file or the other.
        draft = self.file.with_suffix(".new")
        draft.write_text(text.replace(old, new))
        draft.replace(self.file)

    def start(self, node: str, cpu: int | None = None, wrapper: Sequence[str] = ()) -> Server:
        command = [*wrapper, BINARY, "node", node, "--config", str(self.file)]
        # A buddy may be answering on its port for clients.
        server = self.rig.start(command, self.ips[node], ADMIN_PORT, cpu)
        fetch(f"{server.url}/healthz")
        server.url = f"http://{server.ip}:{HTTP_PORT}"
        return server

    def start_all(self, cpu: int | None = None) -> dict[str, Server]:
        return {node: self.start(node, cpu) for node in self.ips}
