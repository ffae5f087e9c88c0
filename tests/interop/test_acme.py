"""tls = "auto" against Pebble, with its bad nonces on."""

import base64
import http.client
import json
import shutil
import signal
import socket
import ssl
import sys
import threading
import time

import pytest
from playwright.sync_api import expect

from bench.rig import (
    ADMIN_PORT,
    BINARY,
    DNS_PORT,
    HTTP_PORT,
    HTTPS_PORT,
    MAPPER_IP,
    Topology,
    fetch,
    output,
    until,
)

from .authority import DIRECTORY, Authority

HOST = "www.cdn.test"
HTTP = 'challenge = "http"\n'


class Cdn:
    """Two edge regions, a core and a mapper."""

    def __init__(self, rig, authority, hosts=(HOST,), acme="", site=""):
        (rig.folder / "page").write_text("a page")
        origin = rig.start([sys.executable, "-m", "http.server", "-b", "127.81.0.1", "18080"], "127.81.0.1", 18080)
        extra = f'tls = "auto"\n{site}\n{authority.acme}{acme}[dns]\nzone = "cdn.test"\nttl = 1\n'
        self.topology = Topology(rig, origin.url, {"eu": 3, "us": 1, "core": 1}, extra, mapper=True)
        self.topology.edit(f'["{HOST}"]', json.dumps(list(hosts)))
        self.authority, self.data, self.nodes = authority, self.topology.file.parent / "data", {}

    def start(self, *names):
        for name in names or reversed(self.topology.ips):
            self.nodes[name] = self.topology.start(name)
        return self

    def kill(self, *names):
        for name in names or list(self.nodes):
            self.nodes.pop(name).stop(signal.SIGKILL)

    def edges(self):
        return [node.ip for name, node in self.nodes.items() if name[:2] in ("eu", "us")]

    def until_served(self, host=HOST, other_than=None):
        """Gives the one certificate that every running edge has."""
        served = []

        def is_everywhere():
            served[:] = {self.authority.served(ip, host) for ip in self.edges()}
            time.sleep(0.05)
            return len(served) == 1 and served[0] not in (None, other_than)

        until(f"every edge serves {host}", is_everywhere, 120)
        return served[0]

    def status(self):
        return output("sh", "-c", f"{BINARY} status --config {self.topology.file} || true")

    def lease_holder(self):
        (lease,) = (self.data / "map-1/documents").glob("acme-lease-*.json")
        return json.loads(lease.read_text())["body"]


def problem(status, kind, headers=()):
    body = {"type": f"urn:ietf:params:acme:error:{kind}", "detail": "so says the test\x1b[2J", "status": status}
    return status, [("Content-Type", "application/problem+json"), *headers], json.dumps(body).encode()


@pytest.mark.parametrize("challenge", ["http", "dns"])
def test_one_order_serves_every_edge_also_a_new_one_and_after_a_restart_of_everything(rig, challenge):
    hosts = [HOST, "cdn.test"] + ["*.cdn.test", "*.www.cdn.test"] * (challenge == "dns")
    with Authority(rig, bad_nonces=50) as authority:
        closed = 'https_redirect = true\nallow = "192.0.2.0/24"'
        cdn = Cdn(rig, authority, hosts, 'email = "ops@cdn.test"\n' + HTTP * (challenge == "http"), closed)
        cdn.start("map-1", "core-1", "eu-1", "eu-2", "eu-3")
        certificate = cdn.until_served()
        assert cdn.until_served("cdn.test") == certificate
        assert challenge == "http" or cdn.until_served("a.www.cdn.test") == certificate
        assert authority.served(cdn.start("us-1").nodes["us-1"].ip, HOST) == certificate
        assert authority.served(cdn.edges()[0], "unknown.example.com") is None
        assert "certificate" not in cdn.status()

        cdn.kill()
        shutil.rmtree(cdn.data / "eu-1")
        cdn.start("eu-1", "eu-2", "eu-3", "us-1", "core-1", "map-1")
        assert cdn.until_served() == certificate
        until("an order would have been placed", lambda: cdn.nodes["eu-1"].report()["uptime_seconds"] > 8)
        assert (len(authority.accounts), len(authority.orders)) == (1, 1)

        for file in cdn.data.glob("*/documents/*"):
            assert file.stat().st_mode & 0o077 == 0 and file.parent.stat().st_mode & 0o077 == 0
        for path in ("v1/node", "v1/cluster", "metrics"):
            assert b"PRIVATE" not in fetch(f"http://{cdn.edges()[0]}:{ADMIN_PORT}/{path}")


@pytest.mark.parametrize("step", ["/sign-me-up", "/authZ/", "/chalZ/", "/finalize-order/", "/certZ/"])
def test_another_edge_finishes_the_order_of_one_that_dies(rig, step):
    with Authority(rig) as authority:
        reached, killed = threading.Event(), threading.Event()

        def hold(path):
            if path.startswith(step) and not reached.is_set():
                reached.set()
                killed.wait(60)

        authority.intercept = hold
        cdn = Cdn(rig, authority).start()
        assert reached.wait(60)
        cdn.kill(cdn.lease_holder())
        killed.set()
        cdn.until_served()
        assert (len(authority.accounts), len(authority.orders)) == (1, 1)


def test_renewals_come_at_two_thirds_and_drop_no_connection(rig):
    with Authority(rig, lifetime=24) as authority:
        cdn = Cdn(rig, authority, acme=HTTP).start()
        certificate = cdn.until_served()
        context = ssl.create_default_context(cafile=authority.root)
        kept = http.client.HTTPSConnection(HOST, context=context)
        kept.sock = context.wrap_socket(socket.create_connection((cdn.edges()[0], HTTPS_PORT)), server_hostname=HOST)
        kept.request("HEAD", "/page")
        kept.getresponse().read()
        for _ in range(2):
            old, certificate = certificate, cdn.until_served(other_than=certificate)
            assert (certificate.not_valid_before_utc - old.not_valid_before_utc).total_seconds() >= 15
            assert certificate.public_key() != old.public_key()
            kept.request("GET", "/page")
            assert kept.getresponse().read() == b"a page"
        assert len(authority.orders) == 3


def test_renewal_follows_the_authoritys_advice_and_names_the_certificate_that_it_replaces(rig):
    with Authority(rig) as authority:
        asked, revoked = [], set()

        def renew_at(identifier):
            asked.append(identifier)
            return time.time() + (-10 if identifier in revoked else 50_000)

        authority.renew_at = renew_at
        cdn = Cdn(rig, authority).start()
        first = cdn.until_served()
        until("the advice is asked for twice", lambda: len(asked) > 1)
        assert len(authority.orders) == 1
        serial = base64.urlsafe_b64decode(asked[0].split(".")[1] + "==")
        assert int.from_bytes(serial) == first.serial_number

        revoked.add(asked[0])
        cdn.until_served(other_than=first)
        assert [order.get("replaces") for order in authority.orders] == [None, asked[0]]


def test_bad_hosts_hold_up_no_other_are_explained_and_keep_their_pause_over_a_restart(rig, browser):
    with Authority(rig, domainBlocklist=["blocked.cdn.test"]) as authority:
        cdn = Cdn(rig, authority, [HOST, "www.example.org", "blocked.cdn.test"])
        cdn.start().until_served()
        until("both are reported", lambda: cdn.status().count("The next try is at") == 2)
        status = cdn.status()
        assert "There is no certificate for www.example.org (site www). The authority could not validate" in status
        assert "records of www.example.org have to point at the edges" in status
        assert "There is no certificate for blocked.cdn.test (site www). The authority refuses the order" in status
        metrics = fetch(f"http://{cdn.edges()[0]}:{ADMIN_PORT}/metrics").decode()
        assert 'ringcdn_certificate_failing{site="www",host="www.example.org",reason="validation"} 1' in metrics
        assert 'ringcdn_certificate_expiry_timestamp_seconds{site="www"}' in metrics
        page = browser.new_page()
        page.goto(f"http://{MAPPER_IP}:{ADMIN_PORT}/")
        expect(page.locator("body")).to_contain_text("have to point at the edges")

        def pauses():
            files = (cdn.data / "eu-1/documents").glob("acme-failure-*.json")
            return [it["retry_at"] for file in files if (it := json.loads(file.read_text())["body"])]

        until("both have a real pause", lambda: min(pauses()) > time.time())
        earliest, orders = min(pauses()), len(authority.requests)
        cdn.kill()
        cdn.start()
        until("an order would have been placed", lambda: cdn.nodes["eu-1"].report()["uptime_seconds"] > 8)
        assert not [path for at, path in authority.requests[orders:] if at < earliest - 1]


@pytest.mark.parametrize(
    ("status", "kind", "path"), [(429, "rateLimited", "/order-plz"), (503, "serverInternal", "/dir")]
)
def test_retry_after_is_respected_also_over_a_restart(rig, status, kind, path):
    with Authority(rig) as authority:
        refused = []

        def refuse_once(asked):
            if asked == path and not refused:
                refused.append(time.time())
                return problem(status, kind, [("Retry-After", "15")])
            return None

        authority.intercept = refuse_once
        cdn = Cdn(rig, authority).start()
        until("it is reported", lambda: "The next try is at" in cdn.status())
        assert "\x1b" not in cdn.status()
        cdn.kill()
        cdn.start().until_served()
        assert not [at for at, _ in authority.requests if refused[0] < at < refused[0] + 15]


def test_the_old_certificate_serves_while_the_authority_is_away_and_a_lost_account_is_made_again(rig):
    with Authority(rig, lifetime=15) as authority:
        cdn = Cdn(rig, authority).start()
        cdn.until_served()
        authority.pebble.stop()
        until("it is reported", lambda: "has not been renewed. The authority at" in cdn.status())
        assert HOST in output("sh", "-c", f"curl -vsk -o /dev/null https://{cdn.edges()[0]}:{HTTPS_PORT}/page 2>&1")
        authority.start_pebble()
        cdn.until_served()
        until("the trouble is over", lambda: "certificate" not in cdn.status())


def test_an_external_account_is_asked_for_and_used_after_a_reload(rig):
    key = base64.urlsafe_b64encode(b"\xfb" * 32).decode().rstrip("=")
    with Authority(rig, externalAccountBindingRequired=True, externalAccountMACKeys={"kid-1": key}) as authority:
        cdn = Cdn(rig, authority).start()
        until("it is reported", lambda: "eab_key_id" in cdn.status())
        cdn.topology.edit("[dns]", f'eab_key_id = "kid-1"\neab_hmac_key = "{key}="\n[dns]')
        for node in cdn.nodes.values():
            node.process.send_signal(signal.SIGHUP)
        cdn.until_served()
        assert len(authority.accounts) == 1


def test_a_host_outside_the_zone_is_validated_through_its_cname(rig):
    resolver = "127.81.0.21"
    zone = "example.org. SOA ns. root. 1 1 1 1 1\n_acme-challenge.example.org. CNAME _acme-challenge.www.cdn.test.\n"
    (rig.folder / "example.zone").write_text(zone)
    (rig.folder / "unbound.conf").write_text(
        f'server:\n interface: {resolver}@18053\n username: ""\n chroot: ""\n directory: "{rig.folder}"\n pidfile: ""\n'
        ' do-not-query-localhost: no\n module-config: "iterator"\n local-zone: "test." nodefault\n'
        f'stub-zone:\n name: "."\n stub-addr: {MAPPER_IP}@{DNS_PORT}\n'
        f'stub-zone:\n name: "cdn.test"\n stub-addr: {MAPPER_IP}@{DNS_PORT}\n'
        'auth-zone:\n name: "example.org"\n zonefile: "example.zone"\n for-downstream: no\n'
    )
    rig.start(["unbound", "-d", "-c", "unbound.conf"], resolver, 18053)
    with Authority(rig, resolver=f"{resolver}:18053") as authority:
        cdn = Cdn(rig, authority, ["example.org", "*.example.org"], 'challenge = "dns"\n')
        cdn.start().until_served("a.example.org")
        cdn.until_served("example.org")


def test_serve_gets_its_certificate_with_no_file(rig):
    ip, resolver = "127.80.1.1", "127.81.0.21:18053"
    others = [word for kind in ("http01", "https01", "tlsalpn01") for word in (f"-{kind}", "")]
    answers = ["-defaultIPv4", ip, "-defaultIPv6", "", "-dns01", resolver, "-management", "127.81.0.21:18055"]
    rig.start(["pebble-challtestsrv", *answers, *others], "127.81.0.21", 18053)
    (rig.folder / "page.txt").write_text("a page\n" * 200)
    rig.start([sys.executable, "-m", "http.server", "-b", "127.81.0.1", "18080"], "127.81.0.1", 18080)
    with Authority(rig, resolver=resolver) as authority:
        flags = f"--origin 127.81.0.1:18080 --host example.com --listen {ip}:{HTTP_PORT} --https-port {HTTPS_PORT}"
        flags += f" --data-dir data --acme-directory {DIRECTORY} --acme-directory-ca pebble.pem"
        env = {"TMPDIR": str(rig.folder)}
        rig.start([BINARY, "serve", *flags.split()], ip, HTTP_PORT, env=env)
        until("it has a certificate", lambda: authority.served(ip, "example.com"))
        way = ["--noproxy", "*", "--connect-to", f"::{ip}:", "--cacert", str(authority.root)]
        said = output("curl", "-sSiL", "--compressed", *way, f"http://example.com:{HTTP_PORT}/page.txt")
        assert " 301 " in said and "HTTP/2 200" in said and "content-encoding: br" in said and "alt-svc: h3" in said
        assert "server-" in output(BINARY, "status", env=env, cwd=rig.folder)
