"""One-way links, firewalls, NAT and lost addresses, on real nodes in network namespaces."""

import json
import time

import pytest

from bench.rig import BINARY, until

from .network import Network

pytestmark = pytest.mark.root

EDGES = ["eu-1", "eu-2", "eu-3"]
PUBLIC = {f"192.0.2.{n}" for n in (1, 2, 3)}
TOKEN = "a-token-for-the-checks"
HELLOS = "udp dport 7400 drop"
START = f"""
cluster = {{ secret = "a-secret-for-the-checks", admin_token = "{TOKEN}" }}
dns = {{ zone = "cdn.test", ttl = 2 }}
site = {{ name = "www", hosts = "www.cdn.test", default = true, origin = "192.0.2.100:8000", default_ttl = "1h" }}
"""


class Site:
    """Three edges and a mapper. Each has a private address for its peers beside its public one."""

    def __init__(self, rig, network, takeover):
        self.rig, self.network, self.nodes = rig, network, {}
        text = START + f'region = {{ name = "eu", {takeover} }}\n'
        text += '[[node]]\nname = "map-1"\nip = "192.0.2.53"\npeer_ip = "10.0.0.53"\nmapper = true\n'
        network.add_switch("lan")
        for n in (1, 2, 3):
            text += f'[[node]]\nname = "eu-{n}"\nregion = "eu"\nip = "192.0.2.{n}"\npeer_ip = "10.0.0.{n}"\n'
            public = f"192.0.2.1{n}/24" if "interface" in takeover else f"192.0.2.{n}/24"
            network.add_host(f"eu-{n}", "lan", f"10.0.0.{n}/24", public)
        network.add_host("map-1", "lan", "10.0.0.53/24", "192.0.2.53/24")
        network.add_host("client", "lan", "10.0.0.100/24", "192.0.2.100/24")
        (rig.folder / "ringcdn.toml").write_text(text)
        (rig.folder / "a").write_text("old")
        network.serve_folder("client", 8000)
        for node in ["map-1", *EDGES]:
            self.nodes[node] = network.start(node, BINARY, "node", node, ready="is ready")
        until("all are in DNS", lambda: self.handed_out() == PUBLIC)

    def handed_out(self):
        return set(self.network.run("client", "dig", "@192.0.2.53", "www.cdn.test", "+short").stdout.split())

    def command(self, *words):
        return self.network.run("client", BINARY, *words)

    def curl(self, host, *words):
        return self.network.run(host, "curl", "-s", "--noproxy", "*", "-m30", *words).stdout

    def purge_at(self, node):
        """Gives the status and the message."""
        words = ["-XPURGE", "-H", f"Authorization: Bearer {TOKEN}", "-w%{http_code}", f"http://192.0.2.{node[-1]}/a"]
        said = self.curl(node, *words)
        return int(said[-3:]), said


@pytest.fixture
def network(rig):
    with Network(rig) as network:
        yield network


def holds_for(seconds, condition):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        assert condition()
        time.sleep(0.05)


def test_a_node_that_nobody_hears_takes_no_address(rig, network):
    site = Site(rig, network, 'takeover = "interface"')
    network.filter("eu-2", HELLOS, hook="output")
    until("its buddy has its address", lambda: "192.0.2.2" in network.addresses("eu-3"))
    holds_for(8, lambda: network.addresses("eu-2") & PUBLIC == {"192.0.2.2"})
    assert site.handed_out() == {"192.0.2.1", "192.0.2.3"}

    network.filter("eu-2")
    until("all are home", lambda: all(network.addresses(it) & PUBLIC == {f"192.0.2.{it[-1]}"} for it in EDGES))
    until("all are in DNS", lambda: site.handed_out() == PUBLIC)


def test_a_mapper_that_cannot_send_answers_steadily_and_status_shows_where_it_is_wrong(rig, network):
    site = Site(rig, network, 'takeover = "off"')
    network.filter("map-1", HELLOS, hook="output")
    holds_for(8, lambda: site.handed_out() == PUBLIC)

    # It cannot greet a new process.
    site.nodes["eu-1"].kill()
    until("the mapper has seen it die", lambda: site.handed_out() == PUBLIC - {"192.0.2.1"})
    network.start("eu-1", BINARY, "node", "eu-1", ready="is ready")
    until("status says so", lambda: "map-1 leaves eu-1 out of DNS" in site.command("status").stdout)
    network.filter("map-1")
    until("all are in DNS", lambda: site.handed_out() == PUBLIC)


def test_a_lost_public_address_leaves_dns_and_a_probers_own_fault_does_not_count(rig, network):
    site = Site(rig, network, 'takeover = "off"')
    network.filter("map-1", "tcp dport 80 drop", hook="output")
    holds_for(6, lambda: site.handed_out() == PUBLIC)
    network.filter("map-1")

    for lose, restore in [
        (lambda: network.filter("eu-2", "ip daddr 192.0.2.2 drop"), lambda: network.filter("eu-2")),
        (
            lambda: network.ip("eu-2", "address delete 192.0.2.2/24 dev eth0"),
            lambda: network.ip("eu-2", "address add 192.0.2.2/24 dev eth0"),
        ),
    ]:
        lose()
        until("it has left DNS", lambda: site.handed_out() == {"192.0.2.1", "192.0.2.3"})
        assert "eu-2 cannot be reached at 192.0.2.2" in site.command("status").stdout
        restore()
        until("it is back", lambda: site.handed_out() == PUBLIC)


def test_a_purge_is_not_confirmed_by_a_node_that_is_cut_off_or_for_one_behind_a_firewall(rig, network):
    site = Site(rig, network, 'takeover = "off"')
    network.filter("eu-3", "tcp dport { 7400, 7401 } reject with tcp reset")
    purged = site.command("purge", "/a")
    assert purged.returncode == 1 and "eu-3 has not confirmed the purge: it runs" in purged.stderr

    # Only eu-1 is kept out, so eu-2 passes the purge on.
    network.filter("eu-3", "ip saddr 10.0.0.1 drop")
    status, said = site.purge_at("eu-1")
    assert status == 200 and '"confirmed":["eu-1","eu-2","eu-3"]' in said
    network.filter("eu-3")

    network.set_cable("eu-1", False)
    status, said = site.purge_at("eu-1")
    assert status == 503 and "cut off" in said
    assert json.loads(site.command("purge", "/a", "--json").stdout)["down"] == ["eu-1"]


def test_a_read_only_data_disk_gives_a_warning_and_brings_nothing_back(rig, network):
    site = Site(rig, network, 'takeover = "off"')
    read_only = f'mount --bind -o ro data data; exec "{BINARY}" node eu-1'

    def restart_read_only():
        site.nodes["eu-1"].terminate()
        site.nodes["eu-1"].wait(60)
        site.nodes["eu-1"] = network.start("eu-1", "sh", "-ec", read_only, ready="is ready")

    urls = [f"http://192.0.2.1/a?{n}" for n in range(20)]
    assert site.curl("client", *urls) == "old" * 20
    restart_read_only()
    (rig.folder / "a").write_text("new")
    purged = site.command("purge", "--prefix", "/a")
    assert purged.returncode == 0 and "warning: eu-1 has applied the purge" in purged.stderr
    restart_read_only()
    assert site.curl("client", *urls) == "new" * 20


def test_a_node_behind_nat_waits_out_dns_and_a_mapper_answers_from_the_address_that_was_asked(rig, network):
    text = START + 'region.name = "eu"\n'
    text += '[[node]]\nname = "map-1"\nip = "192.0.2.53"\nbind = "0.0.0.0"\nmapper = true\n'
    network.add_switch("lan")
    network.add_host("map-1", "lan", "192.0.2.54/24", "192.0.2.53/24")
    network.add_host("client", "lan", "192.0.2.100/24")
    for n in (1, 2):
        text += f'[[node]]\nname = "eu-{n}"\nregion = "eu"\nip = "192.0.2.{n}"\nbind = "172.17.0.2"\n'
        network.add_host(f"eu-{n}", "lan", f"192.0.2.{n}/24", "172.17.0.2/32")
        inward = f"chain in {{ type nat hook prerouting priority -100; ip daddr 192.0.2.{n} dnat to 172.17.0.2; }}"
        outward = f"chain out {{ type nat hook postrouting priority 100; oif eth0 snat to 192.0.2.{n}; }}"
        network.nft(f"eu-{n}", f"table ip nat {{ {inward}; {outward}; }}")
    (rig.folder / "ringcdn.toml").write_text(text)
    (rig.folder / "a").write_text("a")
    network.serve_folder("client", 8000)
    nodes = {node: network.start(node, BINARY, "node", node, ready="is ready") for node in ("map-1", "eu-1", "eu-2")}

    def handed_out(mapper="192.0.2.53"):
        return set(network.run("client", "dig", f"@{mapper}", "www.cdn.test", "+short").stdout.split())

    def status():
        return json.loads(network.run("client", BINARY, "status", "--json").stdout)["nodes"][1]

    until("both are in DNS", lambda: handed_out() == handed_out("192.0.2.54") == {"192.0.2.1", "192.0.2.2"})
    assert status()["buddy"] is None

    nodes["eu-1"].terminate()
    stopped = time.monotonic()
    until("it has left DNS", lambda: handed_out() == {"192.0.2.2"})
    curl = ["curl", "-s", "--noproxy", "*", "http://192.0.2.1/a"]
    until("it serves no more", lambda: network.run("client", *curl).stdout != "a")
    assert time.monotonic() - stopped > 2
    nodes["eu-1"].wait(60)
    assert status()["answered_by"] is None and "No node answers for eu-1" in " ".join(status()["remarks"])
