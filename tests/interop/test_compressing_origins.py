"""Starlette and nginx, which compress on the fly, under a crowd that mixes ranges, codings and logins."""

import gzip
import json
import os
import random
import sys

import pytest

from bench.others import nginx
from bench.rig import MIB

from .visitors import Visitor, all_at_once, start_cdn

APPLICATION = """
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import Response
from starlette.routing import Mount
from starlette.staticfiles import StaticFiles

files = StaticFiles(directory="files")

async def members(scope, receive, send):
    is_member = any(value in (b"sid=member", b"member") for _, value in scope["headers"])
    await (files if is_member else Response(status_code=403))(scope, receive, send)

routes = [Mount("/public", files), Mount("/members", members)]
app = Starlette(routes=routes, middleware=[Middleware(GZipMiddleware, compresslevel=1)])
"""
SIZES = {"small.json": 2000, "medium.json": 1_600_000, "large.json": 5 * MIB}
COPIES = 4


def start_starlette(rig):
    (rig.folder / "application.py").write_text(APPLICATION)
    return rig.start([sys.executable, "-m", "uvicorn", "application:app", "--port", "18000"], "127.0.0.1", 18000)


def start_nginx(rig):
    server = f"""
        gzip on; gzip_proxied any; gzip_types application/json; default_type application/json;
        access_log {rig.folder}/access.log;
        location /public/ {{ alias {rig.folder}/files/; }}
        location /members/ {{
            set $who "$cookie_sid$http_x_api_key";
            if ($who != member) {{ return 403; }}
            alias {rig.folder}/files/;
        }}"""
    return nginx(rig, "127.81.0.1", None, "", server)


@pytest.fixture
def files(rig):
    """Files with no lifetime but their age."""
    (rig.folder / "files").mkdir()
    numbers = json.dumps(random.Random(1).choices(range(10**6), k=MIB)).encode()
    files = {name: numbers[:size] for name, size in SIZES.items()}
    for name, content in files.items():
        (rig.folder / "files" / name).write_bytes(content)
        os.utime(rig.folder / "files" / name, (10**9, 10**9))
    return files


def check(visitor, path, content, accepts_gzip, part=None):
    flags = ["-H", "Accept-Encoding: gzip"] * accepts_gzip + (["-r", f"{part.start}-{part.stop - 1}"] if part else [])
    got = visitor.get(path, *flags)
    is_compressed = "content-encoding" in got.headers
    assert got.status in (200, 206) and (accepts_gzip or not is_compressed), (path, flags, got.headers)
    if got.status == 200:
        assert (gzip.decompress(got.body) if is_compressed else got.body) == content, (path, flags, got.headers)
    elif not is_compressed:
        assert got.body == content[part.start : part.stop], (path, flags, got.headers)
    return got


@pytest.mark.parametrize("start", [start_starlette, start_nginx])
def test_a_range_first_does_not_spoil_the_whole(rig, files, start):
    visitor = Visitor(rig, start_cdn(rig, start(rig)))
    for name, content in files.items():
        for first_accepts_gzip in (False, True):
            path = f"/public/{name}?{first_accepts_gzip}"
            check(visitor, path, content, first_accepts_gzip, range(100))
            for accepts_gzip in (True, True, False):
                check(visitor, path, content, accepts_gzip)
            assert check(visitor, path, content, True).is_hit


@pytest.mark.parametrize("start", [start_starlette, start_nginx])
def test_a_mixed_crowd_gets_right_bytes_and_strangers_get_no_members_file(rig, files, start):
    edges = start_cdn(rig, start(rig))
    logins = [("-b", "sid=member"), ("-H", "X-Api-Key: member"), ("-b", "sid=stranger"), ()] * 2

    def visit(number):
        dice, visitor = random.Random(number), Visitor(rig, edges, *logins[number])
        for copy in range(COPIES):
            for name, content in files.items():
                for folder in ("public", "members"):
                    path, first = f"/{folder}/{name}?{copy}", dice.randrange(len(content) // 4)
                    if folder == "members" and "member" not in " ".join(logins[number]):
                        assert visitor.get(path).status == 403
                    else:
                        check(
                            visitor, path, content, dice.random() < 0.5, dice.choice([None, range(first, first + 99)])
                        )

    all_at_once(visit, range(len(logins)))


def test_a_cold_crowd_with_cookies_costs_at_most_two_fetches(rig, files):
    edges = start_cdn(rig, start_nginx(rig))
    crowd = [Visitor(rig, edges, "-b", f"_ga={n}") for n in range(40)]
    for name, content in files.items():
        assert all(got.body == content for got in all_at_once(lambda it, name=name: it.get(f"/public/{name}"), crowd))
        assert (rig.folder / "access.log").read_text().count(name) <= 2
