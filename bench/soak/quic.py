"""Requests over HTTP/3, with aioquic."""

import contextlib
import socket
import ssl
import time
from collections.abc import Iterator, Sequence

from aioquic.h3.connection import H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import ConnectionTerminated, StreamReset

# aioquic takes no notice of a stateless reset, so this is how long it waits for a node that has died.
IDLE_TIMEOUT = 25


def _connect(address: tuple[str, int], host: str) -> QuicConnection:
    settings = QuicConfiguration(alpn_protocols=["h3"], verify_mode=ssl.CERT_NONE, idle_timeout=IDLE_TIMEOUT)
    settings.server_name = host
    quic = QuicConnection(configuration=settings)
    quic.connect(address, time.monotonic())
    return quic


def ask(address: tuple[str, int], fields: dict[str, str], body: bytes) -> Iterator[dict[str, str] | bytes]:
    """Gives the head of the response, and then the pieces of its body. It raises ConnectionError if that is cut."""
    quic = _connect(address, fields[":authority"])
    http, stream = H3Connection(quic), quic.get_next_available_stream_id()
    http.send_headers(stream, [(name.lower().encode(), value.encode()) for name, value in fields.items()], not body)
    if body:
        http.send_data(stream, body, end_stream=True)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        try:
            while True:
                _exchange(quic, udp)
                while event := quic.next_event():
                    if isinstance(event, ConnectionTerminated | StreamReset):
                        raise ConnectionError(event)
                    for part in http.handle_event(event):
                        if isinstance(part, HeadersReceived):
                            yield {name.decode(): value.decode() for name, value in part.headers}
                        elif isinstance(part, DataReceived):
                            yield part.data
                        if getattr(part, "stream_ended", False):
                            return
        finally:
            quic.close()
            _send(quic, udp)


@contextlib.contextmanager
def ask_and_fall_silent(address: tuple[str, int], host: str, paths: Sequence[str]) -> Iterator[None]:
    """Asks for all `paths` on one connection, and acknowledges nothing until that is closed."""
    quic = _connect(address, host)
    http = H3Connection(quic)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        while not http.received_settings:
            _exchange(quic, udp)
            while event := quic.next_event():
                http.handle_event(event)
        for path in paths:
            fields = {":method": "GET", ":scheme": "https", ":authority": host, ":path": path}
            head = [(name.encode(), value.encode()) for name, value in fields.items()]
            http.send_headers(quic.get_next_available_stream_id(), head, end_stream=True)
        # aioquic paces its packets.
        for _ in range(20):
            _send(quic, udp)
            time.sleep(0.002)
        yield
        quic.close()
        _send(quic, udp)


def _send(quic: QuicConnection, udp: socket.socket) -> None:
    for datagram, address in quic.datagrams_to_send(time.monotonic()):
        udp.sendto(datagram, address)


def _exchange(quic: QuicConnection, udp: socket.socket) -> None:
    """Sends what is due, and waits for one datagram or for the next timer."""
    _send(quic, udp)
    udp.settimeout(max(0.001, (quic.get_timer() or 0) - time.monotonic()))
    try:
        datagram, address = udp.recvfrom(2000)
        quic.receive_datagram(datagram, address, time.monotonic())
    except TimeoutError:
        quic.handle_timer(time.monotonic())
