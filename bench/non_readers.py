"""The memory that clients take who ask for much and read nothing, and whether it comes back."""

import contextlib
import socket
import ssl
import time
from collections.abc import Callable, Sequence

from . import others
from .https import make_certificate
from .report import Report
from .rig import HTTPS_PORT, MIB, Rig, Server, Topology, output
from .soak import quic
from .speed import KIB

CONNECTIONS, STREAMS = 20, 100
# In MiB: `memory`, an idle node, and what may wait for slow clients.
BASE = 32 + 20 + 4
Client = Callable[[Server, Sequence[str]], contextlib.AbstractContextManager[object]]


def _connect(node: Server, protocol: str) -> socket.socket:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols([protocol])
    return context.wrap_socket(socket.create_connection((node.ip, HTTPS_PORT)), server_hostname="www.cdn.test")


def _frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


def _http2(node: Server, paths: Sequence[str], window: int = 65_535) -> socket.socket:
    connection = _connect(node, "h2")
    frames = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", _frame(4, 0, 0, (4).to_bytes(2) + window.to_bytes(4))]
    frames.append(_frame(8, 0, 0, window.to_bytes(4)))
    for number, path in enumerate(paths):
        # GET, https, and then the path and the authority as literals.
        head = b"\x82\x87\x04" + bytes([len(path)]) + path.encode() + b"\x01\x0cwww.cdn.test"
        frames.append(_frame(1, 5, 2 * number + 1, head))
    connection.sendall(b"".join(frames))
    return connection


def _http1(node: Server, paths: Sequence[str]) -> socket.socket:
    connection = _connect(node, "http/1.1")
    connection.sendall("".join(f"GET {path} HTTP/1.1\r\nHost: www.cdn.test\r\n\r\n" for path in paths).encode())
    return connection


CLIENTS: dict[str, Client] = {
    "HTTP/1.1": _http1,
    "HTTP/2": _http2,
    "HTTP/2 with wide windows": lambda node, paths: _http2(node, paths, 1 << 30),
    "HTTP/3": lambda node, paths: quic.ask_and_fall_silent((node.ip, HTTPS_PORT), "www.cdn.test", paths),
}
# The size of the disk, the path of each request by its number, and the KiB that docs/storage.md allows each response.
CASES: dict[str, tuple[str, str, int]] = {
    "one stored picture": ("1GiB", "/picture", 32),
    "the same with no disk": ("0", "/picture", 32),
    "different files from disk": ("1GiB", "/file/{}", 32),
    "private pictures": ("1GiB", "/private/{}", 32),
    "misses": ("1GiB", "/picture/{}", 96),
}


def memory(rig: Rig, report: Report) -> None:
    files = {"picture": 300 * KIB, "private": 300 * KIB, "file": 60 * KIB}
    origin = others.origin(rig, files, headers="location = /private { add_header Cache-Control private; }")
    tls = make_certificate(rig)
    for case, (disk, path, allowance) in CASES.items():
        for protocol, client in CLIENTS.items():
            settings = f'{tls}\n[cache]\nmemory = "32MiB"\ndisk = "{disk}"'
            node = Topology(rig, origin.url, {"eu": 1}, settings).start("eu-1")
            node.url = f"https://{node.ip}:{HTTPS_PORT}"
            _get(node, f"/file/[0-{CONNECTIONS * STREAMS}]" if path.startswith("/file") else "/picture")
            before, peak = _measure(node, client, path)
            after, is_given_back = _wait_for_less(node, before + (peak - before) / 4 + 8)
            figures = f"{case}, {protocol}: {before:.0f} MiB, {peak:.0f} with them, and {after:.0f} when they have left"
            limit = BASE + CONNECTIONS * STREAMS * allowance / 1024
            report.expect(peak <= limit and is_given_back, figures)
            node.stop()


def _get(node: Server, paths: str) -> None:
    """`paths` may have one of curl's ranges in it."""
    output("curl", "-fksS", "--noproxy", "*", "-o", "/dev/null", node.url + paths)


def _measure(node: Server, client: Client, path: str) -> tuple[float, float]:
    before = peak = node.mebibytes("VmRSS")
    with contextlib.ExitStack() as connections:
        for first in range(0, CONNECTIONS * STREAMS, STREAMS):
            connections.enter_context(client(node, [path.format(first + n) for n in range(STREAMS)]))
        for number in range(20):
            # What is stored meanwhile keeps the heap from shrinking at its end.
            _get(node, f"/file/meanwhile/{number}")
            time.sleep(0.1)
            peak = max(peak, node.mebibytes("VmRSS"))
    return before, peak


def _wait_for_less(node: Server, limit: float) -> tuple[float, bool]:
    """The node's MiB, and whether they have fallen to `limit` and what it stores within 20 s."""
    time.sleep(6)
    for _ in range(14):
        if node.mebibytes("VmRSS") <= limit + node.cache_stats()["memory_bytes"] / MIB:
            return node.mebibytes("VmRSS"), True
        time.sleep(1)
    return node.mebibytes("VmRSS"), False
