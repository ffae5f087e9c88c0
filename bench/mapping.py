"""The mapper's speed beside gdnsd, and a region under twice its capacity."""

import json
import random
import re
import struct
import subprocess
import time
from ipaddress import IPv4Address
from statistics import mean

from . import geoip, others
from .report import Report
from .rig import ADMIN_PORT, BINARY, DNS_PORT, MAPPER_IP, Rig, Server, Topology, fetch, output
from .turns import Rounds, take_turns

PLACES = {"eu": (50.1, 8.7), "us": (39.0, -77.5), "ap": (1.3, 103.8)}
ADDRESSES = {region: [f"127.80.{number}.{n}" for n in (1, 2, 3)] for number, region in enumerate(PLACES, 1)}


def _mapper(rig: Rig, ip: str, dns: str, networks: dict[str, list[str]]) -> Server:
    text = f'cluster.secret = "a-secret-for-the-rig"\nports = {{ dns = {DNS_PORT}, admin = {ADMIN_PORT} }}\n'
    text += f'site = {{ name = "www", hosts = "www.cdn.test", origin = "127.81.0.1" }}\n[dns]\nzone = "cdn.test"\n{dns}'
    text += f'[[node]]\nname = "map-1"\nip = "{ip}"\nmapper = true\n'
    for region, place in PLACES.items():
        text += f'[[region]]\nname = "{region}"\nlocation = {list(place)}\nclients = {networks.get(region, [])}\n'
        for n, address in enumerate(ADDRESSES[region]):
            text += f'[[node]]\nname = "{region}-{n}"\nip = "{address}"\nregion = "{region}"\n'
    (rig.folder / f"{ip}.toml").write_text(text)
    server = rig.start([BINARY, "node", "map-1", "--config", f"{ip}.toml"], ip, ADMIN_PORT, rig.server_cpu)
    fetch(f"{server.url}/healthz")
    return server


def _query(subnet: int) -> bytes:
    option = struct.pack(">HHHBB", 8, 7, 1, 24, 0) + subnet.to_bytes(3, "big")
    message = struct.pack(">6H", 0, 0, 1, 0, 0, 1) + b"\3www\3cdn\4test\0\0\1\0\1"
    message += struct.pack(">BHHIH", 0, 41, 1232, 0, len(option)) + option
    return struct.pack(">H", len(message)) + message


def dns(rig: Rig, report: Report, rounds: Rounds) -> None:
    """The queries have 200,000 different subnets, so that a large table does not stay in the processor's cache."""
    rng, names = random.Random(1), list(PLACES)
    (rig.folder / "queries").write_bytes(b"".join(_query(rng.randrange(1 << 16, 224 << 16)) for _ in range(200_000)))
    few = {region: [f"{first}.0.0.0/8" for first in range(1, 224) if first % 3 == n] for n, region in enumerate(names)}
    many = {region: [f"{IPv4Address(at << 12)}/20" for at in range(n, 1 << 20, 3)] for n, region in enumerate(names)}
    geoip.write(rig.folder / "city.mmdb", 20, list(PLACES.values()), lambda number: number % 3)

    servers = {"gdnsd": others.gdnsd(rig, "127.82.0.1", few, ADDRESSES, rig.server_cpu)}
    for name, ip, setting, networks in (
        ("ringcdn", MAPPER_IP, "", few),
        ("a million in GeoIP", "127.80.0.2", 'geoip = "city.mmdb"\n', {}),
        ("a million in the file", "127.80.0.3", "", many),
    ):
        began = time.monotonic()
        servers[name] = _mapper(rig, ip, setting, networks)
        report.line(f"{name}: started in {time.monotonic() - began:.1f} s, {servers[name].mebibytes('VmRSS'):.0f} MiB")
    for name, server in servers.items():
        dig = ["dig", f"@{server.ip}", f"-p{DNS_PORT}", "www.cdn.test", "+short", "+subnet=7.0.0.0/24"]
        if sorted(output(*dig).split()) != ADDRESSES["us"]:
            raise RuntimeError(f"{name} gives the wrong region")

    def work(name: str, server: Server) -> float:
        options = f"-s {server.ip} -p {DNS_PORT} -B -d queries -l {rounds.seconds} -c 4 -q 200".split()
        said = output("taskset", "-c", str(rig.load_cpu), "dnsperf", *options, cwd=rig.folder)
        if not (answered := re.search(r"NOERROR (\d+) \(100.00%\)", said)):
            raise RuntimeError(f"dnsperf had errors at {name}:\n{said}")
        return int(answered[1])

    rates = take_turns(report, rounds, servers, work)
    rates.expect(report, 1.1, theirs="gdnsd")
    for name in list(servers)[2:]:
        rates.expect(report, 0.8, name, "ringcdn")


def over_capacity(rig: Rig, report: Report) -> None:
    """The load is what the nodes count as coming from clients, in each 5 s after the first 15."""
    origin, capacity = others.origin(rig, {"file": 1000}), 1000
    extra = f'[dns]\nzone = "cdn.test"\nttl = 2\n[cache]\ncapacity = {capacity // 2}\n'
    topology = Topology(rig, origin.url, {"eu": 2, "us": 4}, extra, mapper=True)
    nodes = topology.start_all()
    flags = f"/file --scenario expiry --region eu --rate {2 * capacity} --clients 1000 --resolvers 500 --duration 46"
    command = [BINARY, "crowd", "--json", "--config", str(topology.file), *flags.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as crowd:
        counts = []
        for pause in (15, 5, 5, 5, 5, 5, 5):
            time.sleep(pause)
            served = sum(nodes[name].cache_stats()["to_clients"]["responses"] for name in ("eu-1", "eu-2"))
            counts.append((time.monotonic(), served))
        errors = json.loads(crowd.communicate()[0])["errors"]
    loads = [(b[1] - a[1]) / (b[0] - a[0]) / capacity for a, b in zip(counts, counts[1:], strict=False)]
    figures = f"{mean(loads):.2f} x its capacity ({min(loads):.2f} to {max(loads):.2f}), with {errors} errors"
    report.expect(errors == 0 and all(abs(load - 1) <= 0.15 for load in loads), f"the region settles at {figures}")
    time.sleep(5)
    shed = json.loads(fetch(f"http://{MAPPER_IP}:{ADMIN_PORT}/v1/node"))["mapping"]["regions"][0]["shed"]
    report.expect(shed == 0, f"5 s after the crowd it passes on {shed:.0%}")
