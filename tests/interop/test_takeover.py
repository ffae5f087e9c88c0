"""Addresses that move between hosts on one network, through netlink, ARP and neighbour advertisements."""

import json
import signal

import pytest

from bench.rig import BINARY, until

from .network import Network

pytestmark = pytest.mark.root

EDGES = ["eu-1", "eu-2", "eu-3"]


def addresses_of(node):
    return {f"192.0.2.{node[-1]}", f"2001:db8::{node[-1]}"}


class Site:
    """eu-1, eu-2 and the client are on one switch, and eu-3 and the mapper on another."""

    def __init__(self, rig, network):
        self.network = network
        text = (
            'cluster.secret = "a-secret-for-the-checks"\ndns.zone = "cdn.test"\n'
            'site = { name = "www", hosts = "www.cdn.test", default = true, origin = "192.0.2.100:8000" }\n'
            'region = { name = "eu", takeover = "interface" }\n'
            '[[node]]\nname = "map-1"\nip = "192.0.2.53"\nmapper = true\n'
        )
        for n in (1, 2, 3):
            text += f'[[node]]\nname = "eu-{n}"\nregion = "eu"\n'
            text += f'ip = "192.0.2.{n}"\nipv6 = "2001:db8::{n}"\npeer_ip = "192.0.2.1{n}"\n'
        (rig.folder / "ringcdn.toml").write_text(text)
        (rig.folder / "a").write_text("a")
        network.add_switch("left")
        network.add_switch("right")
        network.add_trunk("trunk", "left", "right")
        for n, switch in ((1, "left"), (2, "left"), (3, "right")):
            network.add_host(f"eu-{n}", switch, f"192.0.2.1{n}/24", f"2001:db8::1{n}/64")
        network.add_host("map-1", "right", "192.0.2.53/24")
        network.add_host("client", "left", "192.0.2.100/24", "2001:db8::100/64")
        # Only an announcement, and not the client's own asking again, can tell it of a move in time.
        for family in ("ipv4", "ipv6"):
            lifetime = f"echo 3600000 > /proc/sys/net/{family}/neigh/eth0/base_reachable_time_ms"
            assert network.run("client", "sh", "-c", lifetime).returncode == 0
        network.serve_folder("client", 8000)
        self.nodes = {}
        for node in ["map-1", *EDGES]:
            self.start(node)
        self.until_all_are_home()

    def start(self, node):
        self.nodes[node] = self.network.start(node, BINARY, "node", node, ready="is ready")

    def holders(self, node):
        return [host for host in EDGES if addresses_of(node) & self.network.addresses(host)]

    def answering(self, node):
        """The nodes that the client reaches at the addresses of `node`."""
        found = set()
        for address in addresses_of(node):
            url = f"http://[{address}]/a" if ":" in address else f"http://{address}/a"
            curl = ["curl", "-sf", "--noproxy", "*", "-m2", "-o/dev/null", "-w%header{cache-status}", url]
            found.add(self.network.run("client", *curl).stdout.split(", ")[-1].partition(";")[0])
        return found

    def until_only(self, holder, node):
        def is_so():
            return self.holders(node) == [holder] and self.answering(node) == {holder}

        until(f"{holder} alone has the address of {node}", is_so)

    def until_all_are_home(self):
        for node in EDGES:
            self.until_only(node, node)

    def handed_out(self):
        return set(self.network.run("map-1", "dig", "@192.0.2.53", "www.cdn.test", "+short").stdout.split())


@pytest.fixture
def site(rig):
    with Network(rig) as network:
        yield Site(rig, network)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP])
def test_the_buddy_takes_the_address_and_gives_it_back(site, how):
    site.nodes["eu-1"].send_signal(how)
    site.until_only("eu-2", "eu-1")
    until("it has left DNS", lambda: site.handed_out() == {"192.0.2.2", "192.0.2.3"})
    if how == signal.SIGSTOP:
        site.nodes["eu-1"].send_signal(signal.SIGCONT)
    else:
        site.nodes["eu-1"].wait(60)
        site.start("eu-1")
    site.until_all_are_home()
    until("it is in DNS again", lambda: len(site.handed_out()) == 3)


def test_after_a_partition_each_address_has_one_holder(site):
    site.network.set_cable("trunk", False)
    until("each side has the other's addresses", lambda: all(len(site.holders(node)) == 2 for node in EDGES))
    assert [site.holders(node) for node in EDGES] == [["eu-1", "eu-3"], ["eu-2", "eu-3"], ["eu-1", "eu-3"]]
    until("the client is served at the far address", lambda: site.answering("eu-3") == {"eu-1"})
    site.network.set_cable("trunk", True)
    site.until_all_are_home()


def test_a_node_that_is_cut_off_takes_no_address(site):
    site.network.set_cable("eu-2", False)
    until("its buddy answers", lambda: site.answering("eu-2") == {"eu-3"})

    def hears_nobody():
        nodes = json.loads(site.network.run("eu-2", BINARY, "status", "--json").stdout)["nodes"]
        return [node["name"] for node in nodes if node["state"] != "down"] == ["eu-2"]

    until("it has given the others up", hears_nobody)
    assert (site.holders("eu-1"), site.holders("eu-3")) == (["eu-1"], ["eu-3"])
    site.network.set_cable("eu-2", True)
    site.until_all_are_home()


def test_what_would_keep_an_address_from_moving_is_refused_at_the_start(site):
    site.nodes["eu-1"].terminate()
    site.nodes["eu-1"].wait(60)
    without_rights = site.network.run("eu-1", "setpriv", "--bounding-set=-net_admin", BINARY, "node", "eu-1")
    assert without_rights.returncode == 1 and "CAP_NET_ADMIN" in without_rights.stderr
    site.network.ip("eu-1", "address add 192.0.2.1/24 dev eth0")
    fixed = site.network.run("eu-1", BINARY, "node", "eu-1")
    assert fixed.returncode == 1 and "set up on eth0 by the system" in fixed.stderr
