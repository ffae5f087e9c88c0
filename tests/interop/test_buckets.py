"""A private bucket behind the CDN: alone, under a single-page app, and under a container registry."""

import gzip
import hashlib
import json
import random
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from bench.rig import ADMIN_PORT, BINARY, HTTP_PORT, MIB, Topology, fetch, output, until

from .buckets import IP, KEY, PORT, SECRET, Bucket
from .recipes import start_recipe
from .visitors import Visitor

KEYS = ["a b.txt", "c++/a+b.txt", "файл/文件.txt", "100% & more=?#.txt", "it's (a) [test]*!$,;:@~.txt", "a%20b"]
API = """
import http.server, sys
class Api(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    def do_GET(self):
        body = ("from " + sys.argv[1]).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
http.server.ThreadingHTTPServer.request_queue_size = 128
http.server.ThreadingHTTPServer((sys.argv[1], 18080), Api).serve_forever()
"""
SCRIPT = """fetch('/api/who').then((it) => it.text()).then((text) => {
  document.body.textContent = `${location.pathname} ${text}`;
});
"""


def total(topology, figure):
    reports = [json.loads(fetch(f"http://{ip}:{ADMIN_PORT}/v1/node")) for ip in topology.ips.values()]
    return sum(report["cache"][figure] for report in reports)


@pytest.mark.parametrize("style", ["path", "virtual host with a session token"])
def test_any_key_and_a_file_of_many_slices_come_through_and_nothing_else_does(rig, style):
    bucket = Bucket(rig)
    origin, keys = f"{bucket.server.url}/my-bucket", f'access_key_id = "{KEY}", secret_access_key = "{SECRET}"'
    settings = 'default_ttl = "1h"\n'
    if style != "path":
        role = bucket.client("sts").assume_role(RoleArn="arn:aws:iam::000000000000:role/cdn", RoleSessionName="cdn")
        keys = 'access_key_id = "{AccessKeyId}", secret_access_key = "{SecretAccessKey}", '.format(
            **role["Credentials"]
        )
        keys += f'session_token = "{role["Credentials"]["SessionToken"]}"'
        origin, settings = bucket.server.url, f'{settings}origin_host = "my-bucket.s3.test:{PORT}"\n'
    topology = Topology(rig, origin, {"eu": 3, "core": 2}, f'{settings}s3 = {{ region = "us-east-1", {keys} }}')
    topology.start_all()
    visitor = Visitor(rig, [ip for name, ip in topology.ips.items() if name.startswith("eu")], "--globoff")

    for key in KEYS:
        bucket.put(key, key.encode())
        for path in {quote(key), quote(key, safe="/+'()*!$,;:@=&")}:
            assert visitor.get(f"/{path}").text == key

    film = random.Random(1).randbytes(40 * MIB + 5)
    bucket.put("film", film)
    before = total(topology, "origin_bytes")
    assert visitor.get("/film", "-r", "35000000-35000099").body == film[35_000_000:35_000_100]
    for _ in range(3):
        got = visitor.get("/film")
        assert got.body == film
    assert total(topology, "origin_bytes") - before == len(film)
    assert visitor.get("/film", "-H", f"If-None-Match: {got.headers['etag']}").status == 304

    for path, flags, status in [
        ("/", [], 404),
        ("/?list-type=2", [], 404),
        ("/c++/", [], 404),
        ("/missing", [], 404),
        ("/missing", ["-I"], 404),
        ("/" + "x" * 2000, [], 404),
        ("/%ff%00", [], 404),
        ("/a//b", [], 404),
        ("/a%5Cb%20", [], 404),
        ("/a%2f%2fb%e2%80%a8", [], 404),
        ("/a%20b.txt?acl", [], 200),
        ("/a%20b.txt?x", ["-r", "500-"], 416),
        ("/new", ["-XPUT", "-dx"], 405),
        ("/a%20b.txt", ["-XDELETE"], 405),
    ]:
        got = visitor.get(path, *flags)
        assert got.status == status and "<" not in got.text, (path, got)
        assert not [name for name in got.headers if name.startswith(("x-amz", "x-minio", "server", "strict"))]
    assert bucket.s3.list_objects_v2(Bucket="my-bucket")["KeyCount"] == len(KEYS) + 1


def test_a_wrong_secret_is_named_in_status(rig):
    bucket = Bucket(rig)
    s3 = f's3 = {{ region = "us-east-1", access_key_id = "{KEY}", secret_access_key = "wrong" }}'
    topology = Topology(rig, f"{bucket.server.url}/my-bucket", {"eu": 1}, s3)
    assert Visitor(rig, [topology.start("eu-1").ip]).get("/a").status == 502
    assert "403 SignatureDoesNotMatch" in output(BINARY, "status", "--config", str(topology.file))


def test_a_single_page_app_whose_api_loses_a_server_under_load(rig, browser):
    bucket = Bucket(rig)
    bucket.put("index.html", b'<!doctype html><body><script src="/assets/app.js"></script>', "text/html")
    bucket.put("assets/app.js", (SCRIPT + "// padding\n" * 200).encode(), "text/javascript")
    servers = [rig.start([sys.executable, "-c", API, ip], ip, 18080) for ip in ("127.81.0.5", "127.81.0.6")]
    (rig.folder / "s3-secret").write_text(SECRET)
    addresses = {"10.0.0.9:9000": f"{IP}:{PORT}", '"s3-secret"': '"../s3-secret"'}
    addresses |= {f"10.0.0.{n}:8080": f"127.81.0.{n}:18080" for n in (5, 6)}
    topology, edges = start_recipe(rig, "A single-page app with an API", addresses)

    page, codings = browser.new_page(), {}
    page.on("response", lambda it: codings.setdefault(it.url.rpartition("/")[2], it.headers.get("content-encoding")))
    for path in ("/", "/users/7"):
        page.goto(f"http://{edges[0]}:{HTTP_PORT}{path}")
        expect(page.locator("body")).to_contain_text(f"{path} from 127.81.0.")
    assert codings["app.js"] == "br"
    assert Visitor(rig, edges).get("/assets/missing.js").status == 404

    answers, stop = [], threading.Event()

    def ask(edge):
        while not stop.is_set():
            answers.append(fetch(f"http://{edge}:{HTTP_PORT}/api/who"))

    with ThreadPoolExecutor(12) as threads:
        clients = [threads.submit(ask, edge) for edge in edges * 4]
        try:
            until("the load runs", lambda: len(answers) > 500 or any(it.done() for it in clients))
            servers[0].stop(signal.SIGKILL)
            at_kill = len(answers)
            until("the load has gone on", lambda: len(answers) > at_kill + 1000 or any(it.done() for it in clients))
        finally:
            stop.set()
    for client in clients:
        client.result()
    assert set(answers) == {b"from 127.81.0.5", b"from 127.81.0.6"}
    status = output(BINARY, "status", "--config", str(topology.file))
    assert "Origin http://127.81.0.5:18080 of site app is down" in status


def write_image(folder):
    """An OCI layout with one layer of 20 MiB. Gives that layer's digest."""
    (folder / "blobs/sha256").mkdir(parents=True)

    def blob(kind, data):
        digest = hashlib.sha256(data).hexdigest()
        (folder / "blobs/sha256" / digest).write_bytes(data)
        return {"mediaType": f"application/vnd.oci.image.{kind}", "digest": f"sha256:{digest}", "size": len(data)}

    content = random.Random(1).randbytes(20 * MIB)
    layer = blob("layer.v1.tar+gzip", gzip.compress(content, 1))
    files = {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(content).hexdigest()}"]}
    config = blob("config.v1+json", json.dumps({"architecture": "amd64", "os": "linux", "rootfs": files}).encode())
    manifest = blob("manifest.v1+json", json.dumps({"schemaVersion": 2, "config": config, "layers": [layer]}).encode())
    (folder / "index.json").write_text(json.dumps({"schemaVersion": 2, "manifests": [manifest]}))
    (folder / "oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')
    return layer["digest"].removeprefix("sha256:")


def test_a_registry_mirror_stores_the_layers_behind_the_signed_urls(rig):
    bucket = Bucket(rig)
    storage = {"accesskey": KEY, "secretkey": SECRET, "region": "us-east-1", "bucket": "my-bucket"}
    storage |= {"regionendpoint": bucket.server.url, "secure": False}
    settings = {"version": 0.1, "storage": {"s3": storage}, "http": {"addr": "127.81.0.5:18050"}}
    (rig.folder / "registry.yml").write_text(json.dumps(settings))
    registry = rig.start(["docker-registry", "serve", "registry.yml"], "127.81.0.5", 18050, env={"AWS_CA_BUNDLE": ""})
    topology, edges = start_recipe(rig, "A container registry mirror", {"10.0.0.5:5000": "127.81.0.5:18050"})

    def copy(source, target):
        flags = ["--src-tls-verify=false", "--dest-tls-verify=false"]
        output("skopeo", "--insecure-policy", "copy", *flags, source, target, env={"NO_PROXY": "*"})

    layer = write_image(rig.folder / "image")
    copy(f"oci:{rig.folder}/image", "docker://127.81.0.5:18050/team/app:1")
    for number, edge in enumerate(edges):
        copy(f"docker://{edge}:{HTTP_PORT}/team/app:1", f"oci:{rig.folder}/pull-{number}")
        assert (rig.folder / f"pull-{number}/blobs/sha256/{layer}").stat().st_size > 20 * MIB
        # Only the first pull needs the storage.
        bucket.server.stop(signal.SIGKILL)
    assert total(topology, "origin_bytes") < 21 * MIB
    assert " 307 " in (rig.folder / f"{registry.ip}-18050.log").read_text()
