"""Pebble, the test authority of Let's Encrypt, behind a relay.

Pebble validates for real, and asks the mapper for every name. The relay counts what is asked of it, can hold
or refuse a request, and adds renewal information (RFC 9773), which this version of Pebble lacks.
"""

import base64
import http.client
import http.server
import json
import socket
import ssl
import threading
import time
from datetime import UTC, datetime

from cryptography import x509

from bench.rig import DNS_PORT, HTTP_PORT, HTTPS_PORT, MAPPER_IP

from .certificates import openssl

IP, PEBBLE_PORT, RELAY_PORT, MANAGEMENT_PORT = "127.81.0.20", 14000, 14001, 14002
DIRECTORY = f"https://{IP}:{RELAY_PORT}/dir"


def payload_of(body):
    return json.loads(base64.urlsafe_b64decode(json.loads(body)["payload"] + "==") or "{}")


class Authority:
    def __init__(self, rig, lifetime=86400, resolver=f"{MAPPER_IP}:{DNS_PORT}", bad_nonces=20, **settings):
        self.rig = rig
        words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -keyout pebble.key -out pebble.pem"
        openssl(rig.folder, f"{words} -subj /CN=pebble -addext subjectAltName=IP:{IP}")
        self.files = (str(rig.folder / "pebble.pem"), str(rig.folder / "pebble.key"))
        self.acme = f'[acme]\ndirectory = "{DIRECTORY}"\ndirectory_ca = "{self.files[0]}"\n'
        settings |= {"listenAddress": f"{IP}:{PEBBLE_PORT}", "managementListenAddress": f"{IP}:{MANAGEMENT_PORT}"}
        settings |= {"certificate": self.files[0], "privateKey": self.files[1], "httpPort": HTTP_PORT}
        settings |= {"tlsPort": HTTPS_PORT, "certificateValidityPeriod": lifetime}
        (rig.folder / "pebble.json").write_text(json.dumps({"pebble": settings}))
        self.command = ["pebble", "-strict", "-config", "pebble.json", "-dnsserver", resolver]
        self.env = {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_WFE_NONCEREJECT": str(bad_nonces)}
        self.start_pebble()

        self.accounts, self.orders, self.requests = set(), [], []
        # It gets the path before Pebble does, and may wait, or give a status, headers and a body.
        self.intercept = lambda path: None
        # Given a certificate's identifier, when to renew it in seconds since 1970. With none there is no ARI.
        self.renew_at = None
        self.relay = http.server.ThreadingHTTPServer((IP, RELAY_PORT), self._handler())
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*self.files)
        self.relay.socket = context.wrap_socket(self.relay.socket, server_side=True, do_handshake_on_connect=False)
        self.relay.handle_error = lambda *_: None
        threading.Thread(target=self.relay.serve_forever, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.relay.shutdown()
        self.relay.server_close()

    def start_pebble(self):
        """It keeps nothing, so each start has another root and no accounts."""
        self.pebble = self.rig.start(self.command, IP, MANAGEMENT_PORT, env=self.env)
        self.root = self.rig.folder / "root.pem"
        self.root.write_bytes(self._ask(MANAGEMENT_PORT, "GET", "/roots/0")[2])

    def _ask(self, port, method, path, body=None, headers=()):
        context = ssl.create_default_context(cafile=self.files[0])
        connection = http.client.HTTPSConnection(IP, port, context=context, timeout=60)
        connection.request(method, path, body, dict(headers))
        with connection.getresponse() as response:
            return response.status, response.getheaders(), response.read()

    def _answer(self, method, path, body, headers):
        self.requests.append((time.time(), path))
        if answer := self.intercept(path):
            return answer
        if path.startswith("/renewal/"):
            when = datetime.fromtimestamp(self.renew_at(path.removeprefix("/renewal/")), UTC).isoformat()
            return 200, [("Retry-After", "1")], json.dumps({"suggestedWindow": {"start": when, "end": when}}).encode()
        status, fields, answer = self._ask(PEBBLE_PORT, method, path, body, headers)
        if path == "/dir" and self.renew_at:
            answer = json.dumps(json.loads(answer) | {"renewalInfo": f"https://{IP}:{RELAY_PORT}/renewal"}).encode()
        elif path == "/sign-me-up" and status < 300:
            self.accounts.add(dict(fields)["Location"])
        elif path == "/order-plz" and status < 300:
            self.orders.append(order := payload_of(body))
            answer = json.dumps(json.loads(answer) | {"replaces": order.get("replaces")}).encode()
        return status, fields, answer

    def _handler(self):
        authority = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, fields, answer = authority._answer(self.command, self.path, body or None, self.headers)
                self.send_response_only(status)
                for name, value in fields:
                    if name.lower() not in ("content-length", "transfer-encoding"):
                        self.send_header(name, value)
                self.send_header("Content-Length", str(len(answer)))
                self.end_headers()
                self.wfile.write(answer)

            do_GET = do_HEAD = do_POST

        return Handler

    def ordered(self):
        """The hosts of each order."""
        return [sorted(it["value"] for it in order["identifiers"]) for order in self.orders]

    def served(self, ip, host):
        """The certificate that a node serves, if it is valid for that host."""
        context = ssl.create_default_context(cafile=self.root)
        try:
            with context.wrap_socket(socket.create_connection((ip, HTTPS_PORT), 30), server_hostname=host) as stream:
                return x509.load_der_x509_certificate(stream.getpeercert(True))
        except OSError:
            return None
