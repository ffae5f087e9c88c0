"""Hits over HTTP/3 beside the nginx of Debian 13, with two clients."""

import json
import subprocess

from . import others
from .https import start_servers
from .report import Report
from .rig import BINARY, MIB, Rig, Server, Topology, output
from .turns import Rounds, take_turns


def _aim_at(rig: Rig, server: Server, number: int) -> str:
    """A file by which `ringcdn crowd` goes to `server`. Its own node only has to run, and gets no request."""
    topology = Topology(rig, "127.0.0.1:1", {"eu": 1}, 'tls = "self-signed"')
    topology.ips["eu-1"] = aside = f"127.83.0.{number}"
    topology.edit('ip = "127.80.1.1"', f'ip = "{server.ip}"\nbind = "{aside}"\npeer_ip = "{aside}"')
    topology.start("eu-1", rig.load_cpu)
    return str(topology.file)


def hits(rig: Rig, report: Report, rounds: Rounds, length: int) -> None:
    servers, is_small = start_servers(rig, length, has_http3=True), length < MIB
    files = {name: _aim_at(rig, server, number) for number, (name, server) in enumerate(servers.items(), 1)}
    pinned = ["taskset", "-c", str(rig.load_cpu)]

    def crowd(name: str, _: Server) -> float:
        # All requests are due within a moment, so each client sends its next as soon as it has an answer.
        requests, clients = (20_000 * rounds.seconds, 64) if is_small else (4 * rounds.seconds, 4)
        flags = f"--http3 -s expiry -n {clients} --rate {requests * 10} -d 100ms --timeout 120s --json"
        command = [*pinned, BINARY, "crowd", "/file", "-c", files[name], *flags.split()]
        return float(json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["requests"])

    def curl(_: str, server: Server) -> float:
        requests, streams = (5000 * rounds.seconds, 10) if is_small else (2 * rounds.seconds, 1)
        flags = f"-fsSk --http3-only --noproxy * -o/dev/null -w%{{size_download}}\\n -Z --parallel-max {streams}"
        sizes = output(
            *pinned, *others.from_debian_13("usr/bin/curl"), *flags.split(), f"{server.url}/file#[1-{requests}]"
        )
        return sum(map(int, sizes.split())) / length

    for client, work in (("ringcdn crowd, one stream a connection", crowd), ("curl, on one connection", curl)):
        report.line(client)
        take_turns(report, rounds, servers, work).expect(report, 1.2)
