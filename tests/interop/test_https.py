"""HTTPS, HTTP/2 and signed URLs with curl, h2load, openssl, ffmpeg and Chromium."""

import re
import time

import pytest

from bench.rig import BINARY, ROOT, Topology, output

from . import certificates

TLS = 'tls = { cert = "../fullchain.pem", key = "../privkey.pem" }'


def test_the_line_that_the_demo_prints_works_and_so_does_h2load(rig):
    rig.demo("--no-delay")
    line = re.search(r"curl .*--cacert.*", (rig.folder / "127.0.0.1-7081.log").read_text())[0]
    assert output("sh", "-c", f"{line} -s --noproxy '*'").startswith("HTTP/2 200")
    for path, requests in (("hello", 5000), ("video/vod/master.m3u8", 500)):
        said = output("h2load", f"-n{requests}", "-c8", "-m32", f"https://127.0.1.1:7443/{path}")
        assert "Application protocol: h2" in said and f"{requests} 2xx" in said


def test_chromium_plays_the_demo_over_http2(rig, browser):
    rig.demo("--no-delay")
    page = browser.new_page(ignore_https_errors=True)
    page.goto("https://127.0.1.1:7443/")
    video = page.locator("video[src$=mp4]").element_handle()
    page.evaluate("(video) => { video.muted = true; video.currentTime = 300; return video.play(); }", video)
    page.wait_for_function("(video) => video.currentTime > 301", arg=video, timeout=60_000)
    loads = page.evaluate("performance.getEntries().map((entry) => [entry.name, entry.nextHopProtocol])")
    assert {protocol for url, protocol in loads if url.startswith("https:") and protocol} == {"h2"}


@pytest.mark.parametrize(
    "key",
    [
        "genrsa -traditional 2048",
        "genrsa 4096",
        "ecparam -genkey -name prime256v1",
        "genpkey -quiet -algorithm EC -pkeyopt ec_paramgen_curve:P-384",
    ],
)
def test_keys_are_read_as_openssl_writes_them_also_with_crlf(rig, key):
    certificates.issue(rig.folder, "*.cdn.test", key=key)
    for file in (rig.folder / "fullchain.pem", rig.folder / "privkey.pem"):
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    topology = Topology(rig, "127.0.0.1:1", {"eu": 1}, f"{TLS}\nhttps_redirect = true")
    node = topology.start("eu-1")
    for version in ("-tls1_2", "-tls1_3"):
        verify = "-CAfile ca.pem -verify_return_error -verify_hostname www.cdn.test -servername www.cdn.test"
        said = output(
            "sh", "-c", f"openssl s_client {version} -connect {node.ip}:18443 {verify} < /dev/null", cwd=rig.folder
        )
        assert "Verify return code: 0" in said


def test_ffmpeg_plays_a_signed_stream_and_the_documented_signer_agrees(rig):
    demo = (ROOT / "configs/demo.toml").read_text()
    (rig.folder / "ringcdn.toml").write_text(
        demo.replace("default = true", "default = true\nsigning_key = '" + "k" * 16 + "'")
    )
    rig.up("127.0.0.1", 7081, "--no-delay")
    link = output(BINARY, "sign", "https://127.0.1.1/video/vod/master.m3u8", "--prefix", "/video/vod/", cwd=rig.folder)
    play = ["ffmpeg", "-v", "error", "-xerror", "-i", link.strip(), "-t", "8", "-c", "copy", "-f", "framecrc", "-"]
    assert len(output(*play, env={"no_proxy": "*"}).splitlines()) > 100

    page = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/protecting.md").read_text(), re.DOTALL)[1], page)
    signature = page["sign"]("k" * 16, "www", "/bytes/5", "a=%20", int(time.time()) + 600)
    status = ["curl", "--noproxy", "*", "-so/dev/null", "-w%{http_code}"]
    assert [output(*status, f"http://127.0.1.1:7080/bytes/5?a={a}&{signature}") for a in ("%20", "b")] == ["200", "403"]
