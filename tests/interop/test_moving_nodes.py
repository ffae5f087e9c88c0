"""Nodes with a host in place of an address. Each has an /etc/hosts of its own, and no DNS."""

import json
import signal
import subprocess

import pytest

from bench.rig import ADMIN_PORT, BINARY, HTTP_PORT, OPENER, Topology, fetch, output, resolve, until

pytestmark = pytest.mark.root
EDGES = ("eu-1", "eu-2", "eu-3")
URLS = [f"/{number}" for number in range(30)]


class Cluster:
    def __init__(self, rig, more=""):
        self.rig = rig
        for url in URLS:
            (rig.folder / url[1:]).write_text(url)
        rig.start(["python3", "-m", "http.server", "-b", "127.81.0.1", "18000"], "127.81.0.1", 18000)
        site = 'default_ttl = "1h"\n[dns]\nzone = "cdn.test"\nttl = 1\n[cache]\ndisk = "1GiB"'
        self.topology = Topology(rig, "127.81.0.1:18000", {"eu": 3}, site, mapper=True)
        for name in EDGES:
            self.topology.edit(f'ip = "{self.topology.ips[name]}"', f'host = "{name}.test"{more}')
        (rig.folder / "nsswitch").write_text("hosts: files\n")

    def teach(self, node, *known):
        """From now on, `node` finds the `known` ones where they are now, and no others."""
        lines = [f"{self.topology.ips[name]} {name}.test\n" for name in known]
        (self.rig.folder / f"hosts-{node}").write_text("".join(lines))

    def wrapper(self, node):
        mounts = f"mount --bind hosts-{node} /etc/hosts && mount --bind nsswitch /etc/nsswitch.conf"
        return ["unshare", "--mount", "sh", "-c", f'{mounts} && exec "$@"', "sh"]

    def start(self, node, *known):
        self.teach(node, *known)
        return self.topology.start(node, wrapper=self.wrapper(node))

    def command(self, *words):
        command = [*self.wrapper("command"), BINARY, *words, "--config", str(self.topology.file)]
        return subprocess.run(command, cwd=self.rig.folder, capture_output=True, text=True, timeout=60)

    def until_all_see_all(self):
        def sees_all(ip):
            members = json.loads(fetch(f"http://{ip}:{ADMIN_PORT}/v1/members"))
            return all(it["state"] == "up" and it["reachable"] and it["file"] for it in members)

        until("every node hears every other", lambda: all(map(sees_all, self.topology.ips.values())))

    def owners(self):
        statuses = [OPENER.open(f"http://127.80.1.1:{HTTP_PORT}{url}").headers["cache-status"] for url in URLS]
        return [status.partition(";")[0] for status in statuses]

    def fetches(self):
        return (self.rig.folder / "127.81.0.1-18000.log").read_text().count("GET /")


def test_a_node_that_comes_back_elsewhere_keeps_its_keys_and_its_disk_although_dns_is_stale(rig):
    cluster = Cluster(rig)
    nodes = {name: cluster.start(name, *EDGES) for name in (*EDGES, "map-1")}
    cluster.until_all_see_all()
    owners = cluster.owners()
    assert set(owners) == set(EDGES)

    for ip, how in (("127.80.1.22", signal.SIGTERM), ("127.80.1.23", signal.SIGKILL)):
        nodes["eu-2"].stop(how)
        cluster.topology.ips["eu-2"] = ip
        nodes["eu-2"] = cluster.start("eu-2", *EDGES)
        for name in ("eu-1", "eu-3", "map-1"):
            log = rig.folder / f"{cluster.topology.ips[name]}-{ADMIN_PORT}.log"
            until(f"{name} has found it", lambda log=log, ip=ip: f"eu-2 is now at {ip}" in log.read_text())
        cluster.until_all_see_all()
        assert ip in resolve()
        moved = [(before, now) for before, now in zip(owners, cluster.owners(), strict=True) if now != before]
        # A URL that has become hot is answered by the entry node.
        assert all(now == "eu-1" for _, now in moved) and len(moved) < owners.count("eu-2")
        assert cluster.fetches() == len(URLS)

    cluster.teach("command", *EDGES)
    assert len(json.loads(cluster.command("purge", "--all", "--json").stdout)["confirmed"]) == 3
    cluster.topology.edit('"1h"', '"2h"')
    assert len(json.loads(cluster.command("apply", "--json").stdout)["confirmed"]) == 4
    cluster.until_all_see_all()


def test_nodes_start_before_their_peers_names_resolve(rig):
    cluster = Cluster(rig)
    cluster.start("map-1")
    assert resolve() == []
    for name in EDGES[:2]:
        cluster.start(name, name)
    assert fetch(f"http://127.80.1.1:{HTTP_PORT}/1") == b"/1"
    cluster.teach("command", "eu-1", "eu-2")
    assert "Its host eu-3.test does not resolve here" in cluster.command("status").stdout

    cluster.start("eu-3", "eu-3")
    for name in ("map-1", *EDGES):
        cluster.teach(name, *EDGES)
    cluster.until_all_see_all()
    until("DNS has all three", lambda: sorted(resolve()) == [f"127.80.1.{n}" for n in (1, 2, 3)])


def test_nodes_behind_one_load_balancer_are_one_address_in_dns(rig):
    cluster = Cluster(rig, '\nip = "127.80.9.9"')
    rig.start(["python3", "-m", "http.server", "-b", "127.80.9.9", str(HTTP_PORT)], "127.80.9.9", HTTP_PORT)
    for name in (*EDGES, "map-1"):
        cluster.start(name, *EDGES)
    cluster.until_all_see_all()
    assert resolve() == ["127.80.9.9"]
    assert set(cluster.owners()) == set(EDGES)


def test_a_node_whose_name_leads_elsewhere_says_so(rig):
    cluster = Cluster(rig)
    cluster.teach("command")
    assert "its host eu-1.test does not resolve to an address of this machine" in cluster.command("node", "eu-1").stderr


def test_up_prints_the_command_that_adds_the_loopback_addresses(rig):
    """As on a Mac, only 127.0.0.1 exists. The command is run as printed, without its sudo."""
    script = f"""
        ip link set lo up && ip address del 127.0.0.1/8 dev lo && ip address add 127.0.0.1/32 dev lo
        eval "$({BINARY} up 2>&1 | sed -n 's/^ *sudo //p' | tee command)"
        mkfifo said; {BINARY} up > said &
        grep -m 1 'nodes are ready' said && curl -sfL http://127.0.0.1:7081/hello && {BINARY} crowd --clients 50
        status=$?; kill $!; wait; exit $status
    """
    output("unshare", "--net", "sh", "-c", script, cwd=rig.folder, env={"TMPDIR": str(rig.folder)})
    assert "127.0.1.1 " in (rig.folder / "command").read_text()


def test_a_node_whose_machine_gets_another_address_exits_so_that_it_is_started_again(rig):
    cluster = Cluster(rig)
    (rig.folder / "hosts-eu-1").write_text("10.0.0.1 eu-1.test\n")
    script = f"""
        ip link set lo up && ip address add 10.0.0.1/32 dev lo && mkfifo said
        timeout 60 {BINARY} node eu-1 --config {cluster.topology.file} 2> said &
        exec < said; sed '/is ready/q'
        ip address del 10.0.0.1/32 dev lo && ip address add 10.0.0.2/32 dev lo && echo 10.0.0.2 eu-1.test > /etc/hosts
        cat; wait $!; echo "status $?"
    """
    said = output(*cluster.wrapper("eu-1"), "unshare", "--net", "sh", "-c", script, cwd=rig.folder)
    assert "has changed to 10.0.0.2" in said and "status 1\n" in said
