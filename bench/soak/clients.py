"""The soak's clients. They never retry, and they compare every byte with what the origin had."""

import email.parser
import http.client
import random
import re
import select
import ssl
import subprocess
import time
from dataclasses import dataclass, field

from ..rig import HTTP_PORT, HTTPS_PORT, MIB
from . import quic
from .files import File, Files
from .record import Record

HOST = "www.cdn.test"
PATIENCE = 90
WRONG, PURGED, FAILED = "wrong answers", "purged answers", "failed requests"
ANY_NODE = "any node"

_ANY_CERTIFICATE = ssl.create_default_context()
_ANY_CERTIFICATE.check_hostname, _ANY_CERTIFICATE.verify_mode = False, ssl.CERT_NONE


@dataclass
class Request:
    file: File
    method: str = "GET"
    audience: str = ""
    fields: dict[str, str] = field(default_factory=dict)
    part: range | None = None
    leaves_after: int | None = None
    """Bytes, after which the client hangs up."""
    is_slow: bool = False

    @staticmethod
    def random(rng: random.Random, files: Files) -> "Request":
        file, luck = File.wanted(rng), rng.random()
        request, kind = Request(file), file.kind
        if kind.differs_by:
            request.fields[kind.differs_by] = request.audience = f"x{rng.randrange(4)}"
        if luck < 0.02:
            request.method = "HEAD"
        elif luck < 0.025 and kind.name == "page":
            request.method = "PUT"
        elif luck < 0.1:
            had = max(0, files.version(file) - rng.randrange(2))
            request.fields["If-None-Match"] = f'"{had}{request.audience}"'
        elif luck < 0.15 and kind.longest > MIB:
            request.leaves_after = rng.randrange(MIB)
        elif luck < 0.17 and kind.longest > MIB:
            request.is_slow = True
        elif luck < (0.9 if kind.name == "film" else 0.25) and kind.shortest:
            start = rng.randrange(len(files.body(file, files.version(file), request.audience)))
            request.part = range(start, start + 1 + rng.randrange(2 * MIB))
            request.fields["Range"] = f"bytes={start}-{request.part.stop - 1}"
        return request


@dataclass
class Answer:
    status: int = 0
    fields: dict[str, str] = field(default_factory=dict)
    body: bytearray = field(default_factory=bytearray)
    error: str | None = None
    """Why it is not whole."""


class Client:
    """Sends its requests to one address, over one connection for as long as that lasts."""

    def __init__(self, ip: str, protocol: str) -> None:
        self.ip, self.protocol = ip, protocol
        self._connection = (
            http.client.HTTPConnection(ip, HTTP_PORT, timeout=PATIENCE)
            if protocol == "http"
            else http.client.HTTPSConnection(ip, HTTPS_PORT, timeout=PATIENCE, context=_ANY_CERTIFICATE)
        )

    def close(self) -> None:
        self._connection.close()

    def send(self, request: Request) -> Answer:
        if self.protocol == "h2" and request.method == "GET" and request.leaves_after is None:
            return self._send_by_curl(request)
        # aioquic takes the length in the response to a HEAD for that of a body.
        if self.protocol == "h3" and request.method != "HEAD":
            return self._send_by_quic(request)
        answer, connection, path = Answer(), self._connection, request.file.path
        if connection.sock and select.select([connection.sock], [], [], 0)[0]:
            connection.close()
        try:
            upload = path.encode() if request.method == "PUT" else None
            connection.request(request.method, path, upload, {"Host": HOST, **request.fields})
            response = connection.getresponse()
            answer.status, answer.fields = response.status, {k.lower(): v for k, v in response.getheaders()}
            while piece := response.read(256 << 10):
                answer.body += piece
                time.sleep(0.02 * request.is_slow)
                if request.leaves_after is not None and len(answer.body) >= request.leaves_after:
                    connection.close()
                    return answer
            if response.length:
                raise http.client.IncompleteRead(b"", response.length)
        except (OSError, http.client.HTTPException) as error:
            answer.error = repr(error)
            connection.close()
        return answer

    def _send_by_quic(self, request: Request) -> Answer:
        answer, path = Answer(), request.file.path
        fields = {":method": request.method, ":scheme": "https", ":authority": HOST, ":path": path, **request.fields}
        try:
            for part in quic.ask((self.ip, HTTPS_PORT), fields, path.encode() * (request.method == "PUT")):
                if isinstance(part, dict):
                    answer.status, answer.fields = int(part[":status"]), part
                    continue
                answer.body += part
                if request.leaves_after is not None and len(answer.body) >= request.leaves_after:
                    break
        except OSError as error:
            answer.error = repr(error)
        return answer

    def _send_by_curl(self, request: Request) -> Answer:
        command = ["curl", "-sSik", "--http2", f"-m{PATIENCE}", "--noproxy", "*"]
        command += [f"-H{name}: {value}" for name, value in request.fields.items()]
        command += ["--resolve", f"{HOST}:{HTTPS_PORT}:{self.ip}", f"https://{HOST}:{HTTPS_PORT}{request.file.path}"]
        curl = subprocess.run(command, capture_output=True)
        head, _, body = curl.stdout.partition(b"\r\n\r\n")
        status_line, _, lines = head.partition(b"\r\n")
        fields = dict(email.parser.BytesHeaderParser().parsebytes(lines).items())
        error = curl.stderr.decode().strip() if curl.returncode else None
        return Answer(int(status_line.split()[1]) if head else 0, fields, bytearray(body), error)


def ask_and_judge(client: Client, request: Request, files: Files, record: Record) -> None:
    file, began = request.file, time.monotonic()
    oldest, oldest_fresh = files.oldest_allowed(file, is_soft=False), files.oldest_allowed(file, is_soft=True)
    answer = client.send(request)
    record.count("requests")
    record.count("bytes", len(answer.body))

    def fault(kind: str, what: str) -> None:
        asked = f"{request.method} {file.path} {request.fields} by {client.protocol} at {client.ip}"
        took = f"{len(answer.body)} bytes in {time.monotonic() - began:.2f} s"
        record.fault(kind, f"{asked}: {what}; {answer.status}, {took}, {answer.fields.get('cache-status')}")

    version = int(answer.fields.get("x-version", -1))
    if answer.status == 304:
        version = int(re.findall(r"\d+", request.fields["If-None-Match"])[0])
    if answer.status in (200, 206, 304):
        if not _is_right(request, answer, files.body(file, version, request.audience)):
            fault(WRONG, f"it is not version {version}")
        # What is purged softly may cover for the origin, until 30 s after its last failure for that URL.
        is_cover = record.has_failed(file, began) or "stale-if-error" in answer.fields.get("cache-status", "")
        if version < oldest or version < oldest_fresh and not is_cover:
            fault(PURGED, f"version {version} was purged for {max(oldest, oldest_fresh)}")

    # The range was chosen for one version, and another may be shorter.
    is_past_the_end = answer.status == 416 and files.version(file) > 0
    if answer.error or not (answer.status in (200, 204, 206, 304) or is_past_the_end):
        if record.has_failed(client.ip, began):
            record.count("failed with their entry node")
        elif record.has_failed(file, began):
            record.count("failed with the origin")
        elif 0 <= version < files.version(file) and file.kind.longest > MIB:
            record.count("broke off in a file that the origin no longer had")
        elif (request.method == "PUT" or file.kind.is_chunked) and record.has_failed(ANY_NODE, began):
            record.count("were with a failing node, and could not be repeated")
        else:
            fault(FAILED, answer.error or "an error status")


def _is_right(request: Request, answer: Answer, whole: memoryview) -> bool:
    if answer.status == 304:
        return not answer.body
    if request.method == "HEAD":
        return int(answer.fields.get("content-length", len(whole))) == len(whole)
    expected = whole
    if answer.status == 206 and request.part:
        start, end = request.part.start, min(request.part.stop, len(whole))
        if answer.fields["content-range"] != f"bytes {start}-{end - 1}/{len(whole)}":
            return False
        expected = whole[start:end]
    is_partial = answer.error or request.leaves_after is not None
    return answer.body == (expected[: len(answer.body)] if is_partial else expected)
