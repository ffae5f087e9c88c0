"""A client network that is moved by the round trips that it really has."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from bench import geoip
from bench.rig import BINARY, until

from .network import Network

pytestmark = pytest.mark.root

FILE = """
cluster = { secret = "a-secret-for-the-checks", failure_timeout = 60 }
dns = { zone = "cdn.test", ttl = 1, geoip = "city.mmdb", default_region = "far" }
site = { name = "www", hosts = "www.cdn.test", default = true, origin = "10.0.0.100:8000" }
region = [{ name = "near", location = [50, 9] }, { name = "far", location = [39, -77] }]
node = [
    { name = "map-1", ip = "10.0.0.53", mapper = true },
    { name = "near-1", ip = "10.0.1.1", region = "near" },
    { name = "far-1", ip = "10.0.2.1", region = "far" },
]
"""
CLIENTS = [f"10.0.7.{n}" for n in (1, 2, 3, 4)]


def test_a_network_moves_to_the_faster_region_and_back(rig):
    (rig.folder / "ringcdn.toml").write_text(FILE)
    geoip.write(rig.folder / "city.mmdb", 1, [(48.9, 2.4)], lambda _: 0)
    with Network(rig) as network, ThreadPoolExecutor(len(CLIENTS)) as pool:
        for switch in ("access", "near", "far"):
            network.add_switch(switch)
        network.add_slow_trunk("to-near", "access", "near", 40)
        network.add_slow_trunk("to-far", "access", "far", 5)
        network.add_host("map-1", "access", "10.0.0.53/16")
        network.add_host("near-1", "near", "10.0.1.1/16")
        network.add_host("far-1", "far", "10.0.2.1/16")
        network.add_host("client", "access", "10.0.0.100/16", *(f"{client}/16" for client in CLIENTS))
        network.serve_folder("client", 8000)
        for node in ("map-1", "near-1", "far-1"):
            network.start(node, BINARY, "node", node, ready="is ready")

        def look_up(client):
            return network.run("client", "dig", "-b", client, "@10.0.0.53", "www.cdn.test", "+short").stdout.strip()

        def browse(client):
            while not is_over.wait(1):
                url = f"http://{look_up(client)}/ringcdn.toml"
                assert network.run("client", "curl", "-sf", "--noproxy", "*", "--interface", client, url).stdout == FILE

        def choice():
            located = json.loads(network.run("map-1", BINARY, "locate", "--client", "10.0.7.99", "--json").stdout)
            return located["region"], located["basis"]

        def until_mostly(expected, address):
            began = time.monotonic()
            until(f"the network is in {expected[0]}", lambda: choice() == expected, seconds=60)
            print(f"in {expected[0]} after {time.monotonic() - began:.1f} s")
            assert [look_up(CLIENTS[0]) for _ in range(40)].count(address) > 20

        assert choice() == ("near", "geoip")
        is_over = threading.Event()
        browsing = [pool.submit(browse, client) for client in CLIENTS]
        try:
            until_mostly(("far", "measured"), "10.0.2.1")
            network.set_delay("to-near", 5)
            network.set_delay("to-far", 40)
            until_mostly(("near", "geoip"), "10.0.1.1")
        finally:
            is_over.set()
        for client in browsing:
            client.result()
