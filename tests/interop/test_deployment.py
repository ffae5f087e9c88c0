"""The deployment page, followed on hosts in network namespaces."""

import json
import re
import shutil
import signal

import pytest

from bench.rig import BINARY, ROOT, until

from . import certificates
from .network import Network

pytestmark = pytest.mark.root

PAGE = (ROOT / "docs/deploy.md").read_text()
NODES = {
    "eu-1": ["192.0.2.1/0", "2001:db8:1::1/32"],
    "us-1": ["198.51.100.1/0", "2001:db8:2::1/32"],
    "core-1": ["203.0.113.1/0"],
    "map-1": ["192.0.2.53/0"],
}
OTHERS = {
    "origin": ["203.0.113.80/0"],
    "resolver": ["192.0.2.100/0"],
    "client": ["192.0.2.200/0", "2001:db8:3::1/32"],
    "intruder": ["192.0.2.66/0"],
}
CONTENT = "what-only-the-client-and-the-origin-may-read"
UNBOUND = """
server:
    interface: 192.0.2.100
    access-control: 0.0.0.0/0 allow
    username: ""
    chroot: ""
    directory: ""
    pidfile: ""
    use-syslog: no
    do-ip6: no
    module-config: iterator
    unblock-lan-zones: yes
auth-zone:
    name: example.com
    zonefile: example.zone
    for-downstream: no
"""
ZONE = "$ORIGIN example.com.\n$TTL 60\n@ SOA ns hostmaster 1 60 60 60 60\n@ NS ns\nns A 192.0.2.100\n"


def blocks(kind):
    return re.findall(f"```{kind}\n(.*?)```", PAGE, re.DOTALL)


class Machine:
    """A host with its own view of /etc, /usr and /var, so that what is installed on it leaves this machine as it is."""

    def __init__(self, network, name):
        self.network, self.name, self.home = network, name, network.rig.folder / name
        self.home.mkdir()
        script = f"mkdir {name}.layers; mount -t tmpfs layers {name}.layers; cd {name}.layers\n"
        for top in ("etc", "usr", "var"):
            script += f"mkdir {top} {top}.work\n"
            script += f"mount -t overlay -o lowerdir=/{top},upperdir={top},workdir={top}.work overlay /{top}\n"
        script += "mount -t tmpfs run /run; echo ready; exec sleep 900"
        self.pid = network.start(name, "unshare", "--mount", "sh", "-ec", script, ready="ready").pid

    def sh(self, script):
        setup = f'cd {self.home}; NODE={self.name}; PATH={ROOT}/tests/interop:$PATH; sudo() {{ "$@"; }}\n'
        setup += "unset http_proxy https_proxy HTTP_PROXY HTTPS_PROXY; export CURL_CA_BUNDLE=ca.pem\n"
        done = self.network.run(self.name, "nsenter", f"--mount=/proc/{self.pid}/ns/mnt", "sh", "-ec", setup + script)
        logs = [log.read_text() for log in self.home.glob("*.log")]
        assert done.returncode == 0, (script, done.stdout, done.stderr, logs)
        return done.stdout


def follow_the_page(network, folder):
    servers, client = [Machine(network, name) for name in NODES], Machine(network, "client")
    install, prepare, start, verify, visit = blocks("sh")
    for machine in (*servers, client):
        shutil.copy(next((ROOT / "target/debian").glob("*.deb")), machine.home)
        machine.sh(install)
    (client.home / "ringcdn.toml").write_text("\n".join(blocks("toml")))
    certificates.issue(client.home, "www.example.com")
    client.sh(prepare)
    for server in servers:
        for name in ("ringcdn.toml", "secret", "token", "fullchain.pem", "privkey.pem"):
            shutil.copy(client.home / name, server.home)
        server.sh(start)
    assert CONTENT in client.sh(verify)

    (folder / "example.zone").write_text(ZONE + blocks("zone")[0])
    (folder / "unbound.conf").write_text(UNBOUND)
    network.start("resolver", "unbound", "-d", "-c", "unbound.conf", ready="start of service")
    client.sh("umount /etc/resolv.conf || true; rm -f /etc/resolv.conf; echo nameserver 192.0.2.100 > /etc/resolv.conf")
    return servers, client, client.sh(visit)


def test_the_page_leads_to_https_by_name_with_nothing_readable_between_the_tiers(rig):
    with Network(rig) as network:
        network.add_switch("internet")
        for host, addresses in {**NODES, **OTHERS}.items():
            network.add_host(host, "internet", *addresses)
            network.ip(host, "route replace default dev eth0")
        (rig.folder / "index.html").write_text(CONTENT)
        network.serve_folder("origin", 8080)
        captures = [
            network.start(
                "core-1", "tcpdump", "-Z", "root", "--immediate-mode", "-U", *words.split(), ready="listening"
            )
            for words in ("-i eth0 -w tiers.pcap not port 8080", "-i eth0 -w origin.pcap port 8080")
        ]

        servers, client, answer = follow_the_page(network, rig.folder)

        assert answer.startswith("HTTP/2 200") and CONTENT in answer
        assert "via: 1.1 core-1, 1.1 eu-1" in answer
        assert CONTENT in client.sh("curl -6 --fail --location http://www.example.com/")
        assert client.sh("dig +short @192.0.2.53 www.cdn.example.com") == "192.0.2.1\n"
        assert client.sh("dig +short @2001:db8:2::1 www.cdn.example.com AAAA") == "2001:db8:1::1\n"
        client.sh("ringcdn purge https://www.example.com/")
        reload = '$(sed -n "s/%i/$NODE/; s/^ExecReload=//p" /lib/systemd/system/ringcdn@.service)'
        assert "has reloaded" in servers[0].sh(f"setpriv --reuid=ringcdn --regid=ringcdn --init-groups {reload}")
        assert all(min(network.users(node, "ringcdn")) > 0 for node in NODES)
        files = "usr/share/man/man1/ringcdn.1.gz usr/share/bash-completion/completions/ringcdn"
        assert "sign" in servers[0].sh(f"dpkg-deb --fsys-tarfile *.deb | tar -x; zcat -f {files}")

        until("the origin's answer is captured", lambda: CONTENT.encode() in (rig.folder / "origin.pcap").read_bytes())
        for capture in captures:
            capture.send_signal(signal.SIGINT)
            capture.wait()
        between = (rig.folder / "tiers.pcap").read_bytes()
        assert b"\0ringcdn" in between
        assert not [word for word in (CONTENT, "www.example.com", "HTTP/1.1", "/v1/") if word.encode() in between]

        a_node_with_another_secret_gets_nothing(network, rig.folder, client)


def a_node_with_another_secret_gets_nothing(network, folder, client):
    def asked_of_the_core():
        nodes = json.loads(client.sh("ringcdn status --json"))["nodes"]
        return next(node["cache"]["requests"] for node in nodes if node["name"] == "core-1")

    file = blocks("toml")[0].replace("192.0.2.1", "192.0.2.66").replace("203.0.113.80:8080", "127.0.0.1:1")
    file = re.sub(r"(?m)^(tls|https_redirect|ipv6|data_dir|admin_token_file) .*", "", file)
    (folder / "ringcdn.toml").write_text(file.replace('secret_file = "secret"', 'secret = "a-guess-at-the-secret"'))
    before = asked_of_the_core()
    network.start("intruder", BINARY, "node", "eu-1", ready="is ready")

    got = network.run("intruder", "curl", "-si", "--noproxy", "*", "-H", "Host: www.example.com", "http://192.0.2.66/")
    assert got.stdout.startswith("HTTP/1.1 502") and asked_of_the_core() == before
    assert network.run("intruder", BINARY, "status").stdout.count("it has a different secret") == 2


def test_nodes_behind_nat_talk_over_a_private_ipv6_network_to_an_ipv6_origin(rig):
    (rig.folder / "ringcdn.toml").write_text("""
        cluster.secret = "a-secret-for-the-checks"
        dns.zone = "cdn.test"
        site = { name = "www", hosts = "www.cdn.test", default = true, origin = "http://[fd00::80]:8080" }
        region = [{ name = "eu", parents = "core" }, { name = "core", tier = "core" }]
        node = [
            { name = "eu-1", ip = "192.0.2.1", bind = "10.0.0.1", peer_ip = "fd00::1", region = "eu", mapper = true },
            { name = "core-1", ip = "fd00::9", region = "core" },
            { name = "map-1", ip = "10.0.0.53", mapper = true },
        ]""")
    (rig.folder / "index.html").write_text(CONTENT)
    with Network(rig) as network:
        network.add_switch("lan")
        network.add_host("eu-1", "lan", "10.0.0.1/24", "fd00::1/64")
        network.add_host("core-1", "lan", "10.0.0.9/24", "fd00::9/64")
        network.add_host("map-1", "lan", "10.0.0.53/24", "fd00::53/64")
        network.add_host("origin", "lan", "10.0.0.80/24", "fd00::80/64")
        network.serve_folder("origin", 8080)
        for node in ("core-1", "eu-1", "map-1"):
            network.start(node, BINARY, "node", node, ready="is ready")

        def get(url):
            return network.run("origin", "curl", "-si", "--noproxy", "*", url).stdout

        until("the core is used", lambda: re.search(f"core-1;.*eu-1;.*{CONTENT}", get("http://10.0.0.1/"), re.DOTALL))
        assert network.run("origin", "dig", "+short", "@10.0.0.1", "www.cdn.test").stdout == "192.0.2.1\n"
        members = ["curl", "-s", "--noproxy", "*", "http://10.0.0.53:7500/v1/members"]
        until("all are heard", lambda: all(it["file"] for it in json.loads(network.run("map-1", *members).stdout)))
        assert " 200 " in get("http://[fd00::1]:7500/healthz") and get("http://10.0.0.1:7500/healthz") == ""
