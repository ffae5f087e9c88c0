"""HTTP/3 and the key exchange, with Chromium and aioquic."""

import asyncio
import base64
import hashlib
import random
import signal
import ssl
import sys

from aioquic.asyncio import QuicConnectionProtocol, connect
from aioquic.h3.connection import H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.events import ConnectionTerminated, StreamReset
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from playwright.sync_api import sync_playwright

from bench.rig import DNS_PORT, HTTPS_PORT, MAPPER_IP, MIB, ROOT, Topology, output, until

from . import certificates
from .conftest import chromium

TLS = 'tls = { cert = "../fullchain.pem", key = "../privkey.pem" }'
ORIGIN = """
import hashlib, http.server
class Origin(http.server.SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    def do_POST(self):
        body = hashlib.sha256(self.rfile.read(int(self.headers["Content-Length"]))).hexdigest().encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
http.server.ThreadingHTTPServer(("127.81.0.1", 18080), Origin).serve_forever()
"""


class Client(QuicConnectionProtocol):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.http, self.responses = H3Connection(self._quic), {}

    def quic_event_received(self, event):
        for stream, (_, _, done) in self.responses.items():
            is_reset = isinstance(event, StreamReset) and event.stream_id == stream
            if (is_reset or isinstance(event, ConnectionTerminated)) and not done.done():
                done.set_exception(ConnectionError(event))
        for part in self.http.handle_event(event):
            headers, body, done = self.responses[part.stream_id]
            if isinstance(part, HeadersReceived):
                headers.update((name.decode(), value.decode()) for name, value in part.headers)
            elif isinstance(part, DataReceived):
                body += part.data
            if part.stream_ended:
                done.set_result((headers, bytes(body)))

    def ask(self, path, method="GET", body=b"", **fields):
        """Gives a future of the response's headers and body."""
        stream = self._quic.get_next_available_stream_id()
        fields = {":method": method, ":scheme": "https", ":authority": "www.cdn.test", ":path": path} | fields
        fields |= {"content-length": str(len(body))} if body else {}
        self.responses[stream] = ({}, bytearray(), self._loop.create_future())
        self.http.send_headers(stream, [(name.encode(), value.encode()) for name, value in fields.items()], not body)
        if body:
            self.http.send_data(stream, body, True)
        self.transmit()
        return asyncio.wait_for(self.responses[stream][2], 120)


def visit(rig, ip, session=None, on_session=None):
    settings = QuicConfiguration(alpn_protocols=["h3"], server_name="www.cdn.test", verify_mode=ssl.CERT_REQUIRED)
    settings.load_verify_locations(rig.folder / "ca.pem")
    settings.session_ticket = session
    return connect(ip, HTTPS_PORT, configuration=settings, create_protocol=Client, session_ticket_handler=on_session)


def start(rig, film):
    certificates.issue(rig.folder, "www.cdn.test")
    (rig.folder / "film").write_bytes(film)
    origin = rig.start([sys.executable, "-c", ORIGIN], "127.81.0.1", 18080)
    extra = f'{TLS}\ndefault_ttl = "1h"\n[dns]\nzone = "cdn.test"'
    return Topology(rig, origin.url, {"eu": 2, "core": 1}, extra, mapper=True).start_all()


def test_aioquic_downloads_uploads_and_resumes_with_no_early_data(rig):
    film = random.Random(1).randbytes(3 * MIB)
    nodes, sessions = start(rig, film), []
    dig = ["dig", f"@{MAPPER_IP}", "-p", str(DNS_PORT), "www.cdn.test", "HTTPS", "+short"]
    until("it is in DNS", lambda: output(*dig) == f'1 . alpn="h3,h2" port={HTTPS_PORT}\n')

    async def story():
        async with visit(rig, nodes["eu-1"].ip, on_session=sessions.append) as client:
            assert (await client.ask("/film"))[1] == film
            ranges = [client.ask("/film", range=f"bytes={n * 9000}-{n * 9000 + 99}") for n in range(300)]
            for n, (headers, body) in enumerate(await asyncio.gather(*ranges)):
                assert (headers[":status"], body) == ("206", film[n * 9000 :][:100])
            client.change_connection_id()
            client.request_key_update()
            assert (await client.ask("/", "POST", film))[1].decode() == hashlib.sha256(film).hexdigest()
        assert not sessions[0].max_early_data_size
        async with visit(rig, nodes["eu-2"].ip, sessions[0]) as client:
            assert client._quic.tls.session_resumed
            assert (await client.ask("/film", range="bytes=-5"))[1] == film[-5:]

    asyncio.run(story())


def test_aioquic_finishes_its_download_from_a_node_that_stops(rig):
    film = random.Random(1).randbytes(24 * MIB)
    node = start(rig, film)["eu-1"]

    async def story():
        async with visit(rig, node.ip) as client:
            download = asyncio.ensure_future(client.ask("/film"))
            while not client.responses[0][1]:
                await asyncio.sleep(0.001)
            node.process.send_signal(signal.SIGTERM)
            assert (await download)[1] == film
        assert node.process.wait(60) == 0
        async with visit(rig, node.ip) as client:
            assert "eu-2;" in (await client.ask("/film", range="bytes=0-0"))[0]["cache-status"]

    asyncio.run(story())


def test_chromium_gets_a_post_quantum_key_moves_to_http3_by_itself_and_plays_the_demo(rig):
    certificates.issue(rig.folder, "www.cdn.test")
    demo = (ROOT / "configs/demo.toml").read_text()
    assert 'tls = "self-signed"' in demo
    (rig.folder / "ringcdn.toml").write_text(demo.replace('tls = "self-signed"', TLS.replace("../", "")))
    rig.demo("--no-delay")
    key = x509.load_pem_x509_certificate((rig.folder / "fullchain.pem").read_bytes()).public_key()
    pin = hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest()
    flags = [
        "--disable-background-networking",
        "--host-resolver-rules=MAP www.cdn.test 127.0.1.1, MAP * ~NOTFOUND",
        f"--ignore-certificate-errors-spki-list={base64.b64encode(pin).decode()}",
        # This lets QUIC use a certificate from a private authority. With that port, it forces nothing.
        "--origin-to-force-quic-on=www.cdn.test:1",
    ]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium(), args=flags).new_page()
        tools, responses = page.context.new_cdp_session(page), []
        tools.send("Network.enable")
        tools.on("Network.responseReceived", lambda event: responses.append(event["response"]))
        page.goto("https://www.cdn.test:7443/hello")
        assert responses[0]["protocol"] == "h2"

        def has_moved():
            page.goto(f"https://www.cdn.test:7443/?{len(responses)}")
            return page.evaluate("performance.getEntriesByType('navigation')[0].nextHopProtocol") == "h3"

        until("it has moved to HTTP/3", has_moved)
        video = page.locator("video[src$=mp4]").element_handle()
        page.evaluate("(video) => { video.muted = true; video.currentTime = 300; return video.play(); }", video)
        page.wait_for_function("(video) => video.currentTime > 301", arg=video, timeout=60_000)
        assert [it["protocol"] for it in responses if it["url"].endswith(".mp4")][-1] == "h3"
        groups = {it["securityDetails"]["keyExchangeGroup"] for it in responses if "securityDetails" in it}
        assert groups == {"X25519MLKEM768"}
