"""An origin for the soak's files, which misbehaves when it is told to."""

import contextlib
import random
import re
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from .files import File, Files
from .record import Record

ADDRESS = ("127.81.0.1", 18080)
MISDEEDS = ("500", "503", "hang up", "garble", "cut", "dawdle")
# What the origin has sent may still be on its way through the tiers, one of which may be frozen.
LINGERS = 5


class Origin(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, files: Files, record: Record, rng: random.Random) -> None:
        super().__init__(ADDRESS, _Handler)
        self.files, self.record, self.rng = files, record, rng
        self.misbehaves = 0.0
        """In this share of its answers."""
        threading.Thread(target=self.serve_forever, daemon=True).start()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    # It closes idle connections sooner than the nodes do, as many origins do.
    timeout = 5
    server: Origin

    def log_message(self, *_: object) -> None:
        pass

    def handle(self) -> None:
        with contextlib.suppress(OSError):
            super().handle()

    def do_PUT(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if body == self.path.encode():
            self.server.files.replace(File.at(self.path))
        self._send(204 if body == self.path.encode() else 400, {})

    def do_GET(self) -> None:
        origin, file = self.server, File.at(self.path)
        origin.record.count("origin requests")
        misdeed = origin.rng.choice(MISDEEDS) if origin.rng.random() < origin.misbehaves else None
        if misdeed in (None, "dawdle"):
            time.sleep(origin.rng.random() * bool(misdeed))
            return self._answer(file, is_cut=False)
        origin.record.count("misdeeds")
        with origin.record.failing(file, LINGERS):
            self.close_connection = True
            if misdeed in ("500", "503"):
                self._send(int(misdeed), {"Content-Length": "0", "Connection": "close"})
            elif misdeed == "garble":
                self.wfile.write(b"HTTP/1.1 2oo \x00\r\n\r\n")
            elif misdeed == "cut":
                self._answer(file, is_cut=True)
            self.connection.shutdown(socket.SHUT_RDWR)

    do_HEAD = do_GET

    def _answer(self, file: File, is_cut: bool) -> None:
        kind, version = file.kind, self.server.files.version(file)
        audience = self.headers.get(kind.differs_by, "") if kind.differs_by else ""
        status, body, tag = 200, self.server.files.body(file, version, audience), f'"{version}{audience}"'
        fields = {"Cache-Control": kind.cache_control, "Surrogate-Key": file.tag, "X-Version": str(version)}
        if kind.differs_by == "Accept-Language":
            fields["Vary"] = kind.differs_by
        if kind.is_chunked:
            self._send(status, fields | {"Transfer-Encoding": "chunked"})
            return self._write_chunks(body, is_cut) if self.command == "GET" else None

        fields |= {"ETag": tag, "Accept-Ranges": "bytes"}
        if self.headers["If-None-Match"] == tag:
            return self._send(304, fields)
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if wanted and self.headers.get("If-Range", tag) == tag:
            start, end = int(wanted[1]), min(int(wanted[2] or len(body)) + 1, len(body))
            if start >= end:
                return self._send(416, {"Content-Range": f"bytes */{len(body)}", "Content-Length": "0"})
            fields["Content-Range"] = f"bytes {start}-{end - 1}/{len(body)}"
            status, body = 206, body[start:end]
        self._send(status, fields | {"Content-Length": str(len(body))})
        if self.command == "GET":
            self._write(body[: len(body) // 2] if is_cut else body)

    def _send(self, status: int, fields: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in fields.items():
            self.send_header(name, value)
        self.end_headers()

    def _write(self, body: bytes | memoryview) -> None:
        # The timeout is for idle connections. A node may take its time over a body.
        self.connection.settimeout(120)
        self.wfile.write(body)
        self.connection.settimeout(self.timeout)

    def _write_chunks(self, body: memoryview, is_cut: bool) -> None:
        for start in range(0, len(body) // 2 if is_cut else len(body), 50_000):
            chunk = bytes(body[start : start + 50_000])
            self._write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
        if not is_cut:
            self._write(b"0\r\n\r\n")
