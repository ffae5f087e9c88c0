"""Load from wrk and curl."""

import contextlib
import json
import os
import socket
import tempfile
import time
from collections import Counter
from dataclasses import dataclass

from .rig import HTTP_PORT, Rig, Server, output

# A prime, so that leaps of it reach every URL.
LEAP = 7919

_SUMMARY = """
done = function(summary, latency)
  local e = summary.errors
  print(string.format('{"requests": %d, "received": %d, "p99_ms": %f, "errors": %d}', summary.requests,
    summary.bytes, latency:percentile(99) / 1000, e.connect + e.read + e.write + e.status + e.timeout))
end
"""
# Formatting each request anew would make wrk slower than the servers.
_ASK_FOR = """
local before, after
init = function() before, after = wrk.format(nil, "PATH/#"):match("(.-)#(.*)") end
"""


@dataclass(frozen=True)
class Load:
    requests: int
    received: int
    p99_ms: float
    errors: int


def wrk(rig: Rig, url: str, connections: int, seconds: int, script: str = "") -> Load:
    """Runs on the processor that is kept for the load. Any error ends the benchmark."""
    with tempfile.NamedTemporaryFile("w", dir=rig.folder, delete=False) as file:
        file.write(_SUMMARY + script)
    options = f"-t1 -c{connections} -d{seconds}s --timeout 30s -s {file.name}".split()
    said = output("taskset", "-c", str(rig.load_cpu), "wrk", *options, url, cwd=rig.folder)
    load = Load(**json.loads(said.splitlines()[-1]))
    if load.errors or not load.requests:
        raise RuntimeError(f"wrk had errors at {url}:\n{said}")
    return load


def numbered(path: str, first: int = 0, wrap: int = 1 << 50) -> str:
    """A wrk script that asks for `path`/`first` and up, and starts again from 0 at `wrap`."""
    return _ASK_FOR.replace("PATH", path) + f"local n = {first} - 1\n" + _request(f"(n + 1) % {wrap}")


class Scattered:
    """Goes through the `urls` URLs below /file again and again, in leaps. Each turn goes on where the last ended."""

    def __init__(self, rig: Rig, urls: int, seconds: int) -> None:
        self.rig, self.urls, self.seconds, self.asked = rig, urls, seconds, Counter[str]()

    def __call__(self, name: str, server: Server) -> int:
        start = f"local n = {self.asked[name] * LEAP % self.urls}\n"
        script = _ASK_FOR.replace("PATH", "/file") + start + _request(f"(n + {LEAP}) % {self.urls}")
        requests = wrk(self.rig, server.url, 64, self.seconds, script).requests
        self.asked[name] += requests
        return requests


def at_random(path: str, urls: int) -> str:
    """A wrk script that asks for any of `path`/0 and up."""
    start = "local n = 0\nmath.randomseed(os.time())\n"
    return _ASK_FOR.replace("PATH", path) + start + _request(f"math.random(0, {urls - 1})")


def heads(rig: Rig, server: Server, path: str, seconds: int) -> int:
    """Sends HEAD requests on 64 connections, and returns their number. wrk and h2load would wait for bodies."""
    request, count = f"HEAD {path} HTTP/1.1\r\nHost: {server.ip}:{HTTP_PORT}\r\n\r\n".encode(), 0
    with contextlib.ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
        os.sched_setaffinity(0, {rig.load_cpu})
        connections = [stack.enter_context(socket.create_connection((server.ip, HTTP_PORT))) for _ in range(64)]
        for connection in connections:
            connection.send(request)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            for connection in connections:
                if not connection.recv(4096).startswith(b"HTTP/1.1 200"):
                    raise RuntimeError(f"{server.url} has refused a HEAD")
                connection.send(request)
            count += len(connections)
    return count


def across_hosts(path: str, hosts: int) -> str:
    """A wrk script that asks 0.cdn.test and up for `path`, going round `hosts` of them."""
    parts = f'local before, after = "GET {path} HTTP/1.1\\r\\nHost: ", ".cdn.test\\r\\n\\r\\n"\n'
    return parts + "local n = 0\n" + _request(f"(n + {LEAP}) % {hosts}")


def _request(step: str) -> str:
    # wrk calls this once before it starts, to check it, and does not send that request.
    return f"""
    local is_checked = false
    request = function()
      if is_checked then n = {step} end
      is_checked = true
      return before .. n .. after
    end"""


def download(url: str, length: int, cpu: int | None = None) -> float:
    """Returns the seconds that curl took."""
    pinned = [] if cpu is None else ["taskset", "-c", str(cpu)]
    size, seconds = output(*pinned, "curl", "-fsS", "-o/dev/null", "-w%{size_download} %{time_total}", url).split()
    if int(size) != length:
        raise RuntimeError(f"{url} gave {size} bytes, not {length}")
    return float(seconds)
