"""A purge while a link is cut, on hosts in network namespaces."""

import json

import pytest

from bench.rig import BINARY, until

from .network import Network

pytestmark = pytest.mark.root

FILE = """
cluster.secret = "a-secret-for-the-checks"
site = { name = "www", hosts = "www.cdn.test", default = true, origin = "192.0.2.100:8000", force_ttl = "1h" }
region = [{ name = "eu" }, { name = "us" }]
node = [{ name = "eu-1", ip = "192.0.2.1", region = "eu" }, { name = "us-1", ip = "192.0.2.2", region = "us" }]
"""


def test_a_node_that_is_cut_off_serves_on_and_applies_the_purge_when_the_link_heals(rig):
    (rig.folder / "ringcdn.toml").write_text(FILE)
    with Network(rig) as network:
        network.add_switch("lan")
        for host, number in (("eu-1", 1), ("us-1", 2), ("origin", 100)):
            network.add_host(host, "lan", f"192.0.2.{number}/24")
        network.serve_folder("origin", 8000)
        for node in ("eu-1", "us-1"):
            network.start(node, BINARY, "node", node, ready="is ready")

        def served(node, name):
            url = f"http://192.0.2.{1 if node == 'eu-1' else 2}/{name}"
            return network.run(node, "curl", "-s", "--noproxy", "*", url).stdout

        for name in "abc":
            (rig.folder / name).write_text("old")
            assert [served(node, name) for node in ("eu-1", "us-1")] == ["old", "old"]
            (rig.folder / name).write_text("new")
        network.set_cable("us-1", False)
        for node, other, name in (("eu-1", "us-1", "a"), ("us-1", "eu-1", "b")):
            purged = network.run(node, BINARY, "purge", f"/{name}", "--json")
            unconfirmed = [it["name"] for it in json.loads(purged.stdout)["unconfirmed"]]
            assert (purged.returncode, unconfirmed) == (1, [other])
        assert [served("eu-1", "a"), served("us-1", "a")] == ["new", "old"]

        network.set_cable("us-1", True)
        until("each has the other's purge", lambda: [served("us-1", "a"), served("eu-1", "b")] == ["new", "new"])
        assert [served(node, "c") for node in ("eu-1", "us-1")] == ["old", "old"]
