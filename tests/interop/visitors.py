"""Visitors who use curl, each with cookies of their own."""

import json
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from bench.rig import HTTP_PORT, Topology

SITE = "http://www.cdn.test"


class Got(NamedTuple):
    status: int
    headers: dict
    body: bytes

    @property
    def text(self):
        return self.body.decode()

    @property
    def is_hit(self):
        return "; hit" in self.headers["cache-status"]


def start_cdn(rig, origin, rules=""):
    """Three edge nodes and two core nodes. Gives the edges' addresses."""
    nodes = Topology(rig, origin.url, {"eu": 3, "core": 2}, rules).start_all()
    return [node.ip for name, node in nodes.items() if name.startswith("eu")]


class Visitor:
    """Goes to each edge in turn."""

    def __init__(self, rig, edges, *flags):
        self.edges, self.flags = list(edges), flags
        self.jar = tempfile.mkdtemp(dir=rig.folder) + "/cookies"

    def get(self, path, *flags):
        self.edges.append(self.edges.pop(0))
        way = ["--noproxy", "*", "--connect-to", f"::{self.edges[0]}:{HTTP_PORT}"]
        report = ["--write-out", "%{stderr}%{http_code} %{header_json}"]
        command = ["curl", "-sS", "-b", self.jar, "-c", self.jar, *way, *report, *self.flags, *flags, SITE + path]
        curl = subprocess.run(command, capture_output=True, timeout=120)
        assert curl.returncode == 0, (path, flags, curl.stderr)
        status, headers = curl.stderr.split(b" ", 1)
        return Got(int(status), {name: ", ".join(lines) for name, lines in json.loads(headers).items()}, curl.stdout)

    def post(self, path, *flags, **fields):
        form = [word for name, value in fields.items() for word in ("--data-urlencode", f"{name}={value}")]
        return self.get(path, *flags, *form)


def all_at_once(visit, visitors):
    with ThreadPoolExecutor(len(visitors)) as threads:
        return list(threads.map(visit, visitors))
