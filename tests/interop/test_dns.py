"""The mapper as dig, kdig and unbound see it."""

import json
import re
import socket

import pytest

from bench.rig import ADMIN_PORT, BINARY, DNS_PORT, MAPPER_IP, fetch, output

FILE = f"""
cluster.secret = "a-secret-for-the-checks"
ports = {{ dns = {DNS_PORT}, admin = {ADMIN_PORT} }}
site = {{ name = "www", hosts = ["www.cdn.test", "cdn.test", "a.b.cdn.test"], origin = "127.81.0.1" }}
region = [{{ name = "eu" }}, {{ name = "us", clients = ["203.0.113.0/24", "2a00:1::/32"] }}]
node = [
    {{ name = "map-1", ip = "{MAPPER_IP}", mapper = true }},
    {{ name = "eu-1", ip = "127.80.1.1", region = "eu" }},
    {{ name = "us-1", ip = "127.80.2.1", region = "us" }},
]
[dns]
zone = "cdn.test"
ttl = "10 min"
record = [
    {{ name = "@", type = "CAA", value = '0 issue "ca.example"' }},
    {{ name = "@", type = "MX", value = "10 mail.example.com" }},
    {{ name = "old", type = "CNAME", value = "www" }},
    {{ name = "long", type = "TXT", value = "{"x" * 2000}" }},
]
"""
EU, US = "127.80.1.1", "127.80.2.1"


@pytest.fixture(autouse=True)
def mapper(rig):
    """No other node runs, so every answer is also one of a mapper that has just started and hears nobody."""
    (rig.folder / "ringcdn.toml").write_text(FILE)
    rig.start([BINARY, "node", "map-1"], MAPPER_IP, ADMIN_PORT)
    fetch(f"http://{MAPPER_IP}:{ADMIN_PORT}/healthz")


def ask(tool, question, server=MAPPER_IP):
    """The status, each record's type and data, and the scope."""
    said = output(tool, f"@{server}", "-p", str(DNS_PORT), "+time=20", *question.split())
    records = [" ".join(line.split()[3:]) for line in said.splitlines() if line and not line.startswith(";")]
    scope = re.search(r"CLIENT-SUBNET: \S+/(\d+)", said)
    kinds = ["SOA" if record.startswith("SOA") else record.replace('" "', "").lower() for record in records]
    return re.search(r"status: (\w+)", said)[1], kinds, scope and int(scope[1])


@pytest.mark.parametrize("tool", ["dig", "kdig"])
def test_both_tools_see_the_same_on_udp_and_on_tcp_beside_idle_clients(tool):
    idle = [socket.create_connection((MAPPER_IP, DNS_PORT)) for _ in range(100)]
    for question, *expected in [
        ("www.cdn.test +subnet=203.0.113.0/24", "NOERROR", [f"a {US}"], 24),
        ("www.cdn.test +subnet=2a00:1:2::/48", "NOERROR", [f"a {US}"], 32),
        ("www.cdn.test +subnet=8.8.8.0/24", "NOERROR", [f"a {EU}"], 1),
        ("WwW.cDn.TeSt", "NOERROR", [f"a {EU}"], None),
        ("www.cdn.test AAAA +subnet=203.0.113.0/24", "NOERROR", ["SOA"], 0),
        ("www.cdn.test TYPE65", "NOERROR", ["SOA"], None),
        ("www.cdn.test CAA", "NOERROR", ["SOA"], None),
        ("www.cdn.test ANY", "NOERROR", [f"a {EU}"], None),
        ("b.cdn.test", "NOERROR", ["SOA"], None),
        ("c.cdn.test +subnet=203.0.113.0/24", "NXDOMAIN", ["SOA"], 0),
        ("cdn.test", "NOERROR", [f"a {EU}"], None),
        ("cdn.test SOA", "NOERROR", ["SOA"], None),
        ("cdn.test NS +subnet=203.0.113.0/24", "NOERROR", ["ns map-1.cdn.test.", f"a {MAPPER_IP}"], 0),
        ("cdn.test CAA", "NOERROR", ['caa 0 issue "ca.example"'], None),
        ("cdn.test MX", "NOERROR", ["mx 10 mail.example.com."], None),
        ("old.cdn.test +subnet=203.0.113.0/24", "NOERROR", ["cname www.cdn.test.", f"a {US}"], 24),
        ("long.cdn.test TXT", "NOERROR", [f'txt "{"x" * 2000}"'], None),
        ("example.com", "REFUSED", [], None),
    ]:
        for transport in ("", "+tcp"):
            assert list(ask(tool, f"{question} {transport}")) == expected, (question, transport)
    for client in idle:
        assert client.recv(1) == b""
        client.close()


def test_unbound_gives_each_network_its_own_region_from_its_cache(rig):
    resolver = "127.82.0.1"
    (rig.folder / "unbound.conf").write_text(f"""
        server:
            interface: {resolver}@{DNS_PORT}
            outgoing-interface: {resolver}
            do-ip6: no
            username: ""
            chroot: ""
            pidfile: ""
            use-syslog: no
            module-config: "subnetcache iterator"
            do-not-query-localhost: no
            local-zone: "test." nodefault
            use-caps-for-id: yes
            client-subnet-always-forward: yes
            send-client-subnet: {MAPPER_IP}
        stub-zone:
            name: "."
            stub-addr: {MAPPER_IP}@{DNS_PORT}
        stub-zone:
            name: "cdn.test"
            stub-addr: {MAPPER_IP}@{DNS_PORT}
        """)
    rig.start(["unbound", "-d", "-c", str(rig.folder / "unbound.conf")], resolver, DNS_PORT)

    def answers(*subnets):
        return [ask("dig", f"www.cdn.test +subnet={subnet}", resolver)[1] for subnet in subnets]

    def queries():
        return json.loads(fetch(f"http://{MAPPER_IP}:{ADMIN_PORT}/v1/node"))["mapping"]["dns_queries"]

    expected = [[f"a {address}"] for address in (EU, US, EU, US)]
    assert answers("8.8.8.0/24", "203.0.113.0/24", "203.0.112.0/24", "2a00:1:2::/48") == expected
    before = queries()
    assert answers("99.1.1.0/24", "203.0.113.0/24", "203.0.112.0/24", "2a00:1:3::/48") == expected
    assert queries() == before
