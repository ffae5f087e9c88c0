"""Hits and handshakes over TLS beside nginx, and a good client among many that say nothing."""

import os
import re
import resource
import socket
import ssl
import threading
import time
from dataclasses import dataclass
from statistics import median

from . import others
from .load import wrk
from .report import Report
from .rig import HTTP_PORT, HTTPS_PORT, MIB, Rig, Server, Topology, fetch, output
from .turns import Rounds, take_turns

CIPHER = "TLS_AES_128_GCM_SHA256"
HANDSHAKES = 1500
IDLERS = 10_000
# Long enough to open them all and to measure.
HEADER_TIMEOUT = 60
# Each connection pauses between its requests, as a well-behaved client does.
PACED = "delay = function() return math.random(2, 10) end"


def make_certificate(rig: Rig) -> str:
    """Returns the line by which a `Topology`'s site uses it."""
    words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -keyout key.pem -out cert.pem -subj /CN=bench"
    output("sh", "-c", f"openssl {words} -addext subjectAltName=DNS:www.cdn.test 2> /dev/null", cwd=rig.folder)
    return 'tls = { cert = "../cert.pem", key = "../key.pem" }'


def start_servers(rig: Rig, length: int, extra: str = "", has_http3: bool = False) -> dict[str, Server]:
    """Both have the file stored, and the origin is gone."""
    origin, cpu, tls = others.origin(rig, {"file": length}), rig.server_cpu, make_certificate(rig)
    servers = {
        "ringcdn": Topology(rig, origin.url, {"eu": 1}, f"{tls}\n{extra}").start("eu-1", cpu),
        "nginx": others.nginx_cache(rig, "127.82.0.1", origin, cpu, tls=rig.folder, has_http3=has_http3),
    }
    expected = fetch(f"{origin.url}/file")
    for name, server in servers.items():
        server.url = f"https://{server.ip}:{HTTPS_PORT}"
        for protocol in ("--http1.1", "--http2"):
            output("curl", "-fksS", "--noproxy", "*", protocol, "-o", "got", f"{server.url}/file", cwd=rig.folder)
            if (rig.folder / "got").read_bytes() != expected:
                raise RuntimeError(f"{name} gives the wrong bytes")
    origin.stop()
    return servers


def _h2load(rig: Rig, server: Server, options: str) -> int:
    """The bytes of the bodies."""
    command = ["taskset", "-c", str(rig.load_cpu), "h2load", f"--tls13-ciphers={CIPHER}", *options.split()]
    said = output(*command, f"{server.url}/file")
    found = re.search(r"succeeded, 0 failed, 0 errored.*\((\d+)\) data", said, re.DOTALL)
    if not found or f"Cipher: {CIPHER}" not in said:
        raise RuntimeError(f"h2load had errors at {server.url}:\n{said}")
    return int(found[1])


def hits(rig: Rig, report: Report, rounds: Rounds, length: int, target: float) -> None:
    servers, connections = start_servers(rig, length), 64 if length < MIB else 4
    for protocol, options in (("HTTP/1.1", "--h1"), ("HTTP/2", "-m1"), ("HTTP/2, 10 streams each", "-m10")):

        def work(_: str, server: Server, options: str = options) -> float:
            return _h2load(rig, server, f"{options} -c{connections} -D{rounds.seconds}") / length

        report.line(protocol)
        take_turns(report, rounds, servers, work).expect(report, target)


def _context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def handshakes(rig: Rig, report: Report, rounds: Rounds) -> None:
    """TLS 1.3 with an X25519 key exchange and a P-256 certificate, and one 1 KiB hit on each connection."""
    servers, context = start_servers(rig, 1 << 10), _context()
    for kind, resumes in (("whole", False), ("resumed", True)):

        def work(_: str, server: Server, resumes: bool = resumes) -> float:
            session = None
            for _number in range(HANDSHAKES):
                plain = socket.create_connection((server.ip, HTTPS_PORT))
                plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with context.wrap_socket(plain, server_hostname="www.cdn.test", session=session) as stream:
                    stream.sendall(b"GET /file HTTP/1.1\r\nHost: www.cdn.test\r\n\r\n")
                    if not stream.recv(4096).startswith(b"HTTP/1.1 200") or stream.session_reused != bool(session):
                        raise RuntimeError(f"{server.url} has not answered as it should")
                    session = stream.session if resumes else None
            return HANDSHAKES

        rates = take_turns(report, Rounds(min(rounds.count, 3), 0), servers, work)
        report.line(f"{kind}: {rates.ratio('ringcdn', 'nginx'):.2f} x nginx")


def post_quantum_handshakes(rig: Rig, report: Report, rounds: Rounds) -> None:
    """Whole handshakes with a client that offers only X25519MLKEM768, and one 1 KiB hit on each connection."""
    servers, batch = start_servers(rig, 1 << 10, has_http3=True), 50
    h2load = ["taskset", "-c", str(rig.load_cpu), *others.from_debian_13("usr/bin/h2load"), "--groups=X25519MLKEM768"]

    def work(_: str, server: Server) -> float:
        for _number in range(HANDSHAKES // batch):
            said = output(*h2load, f"--tls13-ciphers={CIPHER}", f"-c{batch}", f"-n{batch}", f"{server.url}/file")
            if f" {batch} 2xx" not in said:
                raise RuntimeError(f"h2load had errors at {server.url}:\n{said}")
        return HANDSHAKES

    rates = take_turns(report, rounds, servers, work)
    rate, ratio = median(rates.rounds["ringcdn"]), rates.ratio("ringcdn", "nginx")
    report.expect(rate >= 2500 or ratio >= 3, f"{rate:,.0f}, and {ratio:.2f} x nginx; the target is 2,500 or 3 x")


@dataclass
class Idler:
    stream: socket.socket
    trickles: bool
    opened: float
    closed: float | None = None


class Idlers(threading.Thread):
    """A quarter each: silent, silent after a handshake, and a byte a second of a request, with and without TLS."""

    def __init__(self, server: Server, cpu: int) -> None:
        super().__init__(daemon=True)
        self.cpu, self.trickled, self.all, context = cpu, 0, list[Idler](), _context()
        for number in range(IDLERS):
            has_tls, trickles = number % 2 == 1, number % 4 >= 2
            stream = socket.create_connection((server.ip, HTTP_PORT if trickles and not has_tls else HTTPS_PORT))
            stream = context.wrap_socket(stream) if has_tls else stream
            stream.sendall(b"GET /" * trickles)
            stream.setblocking(False)
            self.all.append(Idler(stream, trickles, time.monotonic()))

    def open(self) -> int:
        return sum(idler.closed is None for idler in self.all)

    def run(self) -> None:
        # In the time that wrk leaves free, since real ones would not take a processor from it or from the server.
        os.sched_setaffinity(0, {self.cpu})
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        deadline = time.monotonic() + 2 * HEADER_TIMEOUT
        while self.open() and (began := time.monotonic()) < deadline:
            # Spread over the second, as separate clients would be.
            for part in range(1000):
                time.sleep(max(0, began + part / 1000 - time.monotonic()))
                for idler in self.all[part * IDLERS // 1000 : (part + 1) * IDLERS // 1000]:
                    if idler.closed is None and not self._goes_on(idler):
                        idler.closed = time.monotonic()
                        idler.stream.close()

    def _goes_on(self, idler: Idler) -> bool:
        try:
            if idler.trickles:
                self.trickled += idler.stream.send(b"a")
            return bool(idler.stream.recv(4096))
        except (BlockingIOError, ssl.SSLWantReadError):
            return True
        except OSError:
            return False


def idlers(rig: Rig, report: Report, rounds: Rounds) -> None:
    """The good client is measured before they come, among them, and after they are gone."""
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    server = start_servers(rig, 1 << 10, f"[limits]\nheader_timeout = {HEADER_TIMEOUT}")["ringcdn"]

    def tails(count: int) -> list[float]:
        return [wrk(rig, f"{server.url}/file", 16, 4, PACED).p99_ms for _ in range(count)]

    alone, crowd = tails(2), Idlers(server, rig.load_cpu)
    crowd.start()
    began, among = time.monotonic(), tails(min(rounds.count, 4))
    rate, memory = crowd.trickled / (time.monotonic() - began), server.mebibytes("RssAnon")
    report.expect(crowd.open() == IDLERS, f"{crowd.open():,} are open, in {memory:.0f} MiB, sending {rate:,.0f} B/s")
    crowd.join()
    longest = max((idler.closed or float("inf")) - idler.opened for idler in crowd.all)
    report.expect(longest < HEADER_TIMEOUT + 5, f"all are closed within {longest:.0f} s; the limit is {HEADER_TIMEOUT}")
    alone += tails(2)
    figures = [f"{median(it):.2f} ms ({min(it):.2f} to {max(it):.2f})" for it in (alone, among)]
    report.expect(median(among) < 2 * median(alone), f"p99 is {figures[0]} alone, and {figures[1]} among them")
