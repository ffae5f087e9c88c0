import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from bench.rig import Rig

from . import podman

expect.set_options(timeout=60_000)


def chromium():
    return os.environ.get("CHROMIUM") or shutil.which("chromium")


@pytest.fixture
def rig():
    with Rig() as rig:
        yield rig


@pytest.fixture
def browser():
    """It can reach nothing but loopback."""
    flags = [
        "--disable-background-networking",
        "--disable-quic",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium(), args=flags)
        yield browser
        browser.close()


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    podman.set_up(tmp_path_factory.mktemp("podman"))
    return podman.IMAGE
