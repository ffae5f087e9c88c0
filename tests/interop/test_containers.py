"""The image under podman, alone and with Compose."""

import json
import re
import shutil
import subprocess
import urllib.parse

import pytest
from playwright.sync_api import expect

from bench.rig import OPENER, ROOT, fetch, output, until

from .podman import image_of, inspect, podman, until_healthy

pytestmark = pytest.mark.containers


@pytest.fixture(autouse=True)
def no_container_is_left(image):
    yield
    podman("rm", "--all", "--force", "--time=0")
    podman("volume", "prune", "--force")


def published(*ports):
    return [f"--publish=127.0.0.1:{port.partition('/')[0]}:{port}" for port in ports]


def dig(*flags):
    return output("dig", "@127.0.0.1", "-p", "7053", "www.cdn.test", "+short", *flags).split()


def cache_status(url):
    return OPENER.open(url).headers["cache-status"]


def plays_video(browser, url):
    page = browser.new_page()
    page.goto(url)
    page.wait_for_function("document.getElementById('player').currentTime > 1", timeout=60_000)


def test_it_is_small_and_not_root(image):
    facts = inspect(image)
    assert facts["Size"] < 40_000_000
    assert facts["Config"]["User"] == "65532:65532"


def test_the_demo_can_be_used_from_the_host(image, browser):
    podman("run", "--detach", "--name=demo", *published("7080", "7500", "7053", "7053/udp"), image)
    until_healthy("demo")
    for flag in ("+notcp", "+tcp"):
        assert sorted(dig("+subnet=203.0.113.0/24", flag)) == [f"127.0.2.{n}" for n in (1, 2, 3)]
    plays_video(browser, "http://127.0.0.1:7080/")
    page = browser.new_page()
    page.goto(re.search(r"Dashboard: (\S+)", podman("logs", "demo"))[1])
    page.get_by_role("button", name="Kill eu-1").click()
    expect(page.locator("#trouble")).to_contain_text("eu-2 answers for eu-1")
    assert fetch("http://127.0.0.1:7080/hello")
    assert "eu-2 answers for eu-1" in podman("exec", "demo", "ringcdn", "status", check=False)
    podman("stop", "demo")
    assert inspect("demo")["State"]["ExitCode"] == 0


def test_serve_fits_its_limits_upgrades_as_process_1_and_keeps_its_cache(rig, image):
    (rig.folder / "a").write_text("a")
    output("touch", "--date=2020-01-01", str(rig.folder / "a"))
    rig.start(["python3", "-m", "http.server", "18000"], "127.0.0.1", 18000)
    flags = ["--detach", "--name=one", "--publish=127.0.0.1:8080:80", "--cpus=1", "--memory=200m"]
    podman("run", *flags, image, "serve", "--origin", "host.containers.internal:18000")
    until_healthy("one")
    assert "is limited to 200 MiB" in podman("logs", "one")
    threads = output("sh", "-c", f"cat /proc/{inspect('one')['State']['Pid']}/task/*/comm")
    assert threads.count("worker-") == 1
    assert "stored" in cache_status("http://127.0.0.1:8080/a")

    podman("kill", "--signal=USR2", "one")
    until("it has upgraded", lambda: "is now process" in podman("logs", "one"))
    until_healthy("one")
    assert "hit" in cache_status("http://127.0.0.1:8080/a")
    podman("stop", "one")
    assert inspect("one")["State"]["ExitCode"] == 0
    podman("start", "one")
    until_healthy("one")
    assert "hit" in cache_status("http://127.0.0.1:8080/a")

    podman("kill", "--signal=STOP", "one")
    assert podman("healthcheck", "run", "one", check=False) != ""
    assert "has not answered in time" in podman("exec", "one", "ringcdn", "health", check=False)


def test_compose(rig, image, browser):
    folder = shutil.copytree(ROOT / "deploy", rig.folder / "deploy") / "compose"
    engine = subprocess.Popen(["podman", "system", "service", "--time=0", f"unix://{rig.folder}/engine"])
    until("the engine listens", (rig.folder / "engine").exists)
    env = {"DOCKER_HOST": f"unix://{rig.folder}/engine", "RINGCDN_IMAGE": image}
    flag = "--config.file=/etc/prometheus/prometheus.yml"
    env["PROMETHEUS_IMAGE"] = image_of("prometheus", "prometheus", rig.folder, flag)

    def compose(*words):
        return output("docker-compose", *words, cwd=folder, env=env)

    def address(service):
        (network,) = inspect(f"ringcdn-{service}-1")["NetworkSettings"]["Networks"].values()
        return network["IPAddress"]

    def until_all_are_up():
        command = ("exec", "ringcdn-map-1-1", "ringcdn", "status", "--json")
        until("all are up", lambda: re.search(r'"up": *5', podman(*command, check=False)))

    try:
        compose("up", "--detach")
        compose("up", "--detach", "prometheus")
        until_all_are_up()
        until_healthy("ringcdn-origin-1")
        until("DNS has eu", lambda: sorted(dig()) == sorted([address("eu-1"), address("eu-2")]))
        assert dig("+subnet=203.0.113.0/24") == [address("us-1")]
        assert "core-1; fwd=uri-miss; stored" in cache_status("http://127.0.0.1:8081/bytes/1000")
        assert "core-1; hit" in cache_status("http://127.0.0.1:8083/bytes/1000")
        plays_video(browser, "http://127.0.0.1:8081/")

        before = address("us-1")
        compose("up", "--detach", "--force-recreate", "us-1")
        until("DNS has its new address", lambda: dig("+subnet=203.0.113.0/24") == [address("us-1")])
        assert address("us-1") != before
        assert cache_status("http://127.0.0.1:8083/bytes/1000").startswith("us-1; hit")

        file = folder / "config/ringcdn.toml"
        file.write_text(file.read_text().replace("compress = true", 'set_response_headers = { x-new = "yes" }'))
        until("the change is in force", lambda: OPENER.open("http://127.0.0.1:8082/hello").headers["x-new"])
        prometheus_answers_every_panel()
    finally:
        engine.terminate()


def prometheus_answers_every_panel():
    def ask(query):
        return json.loads(fetch(f"http://127.0.0.1:9090/api/v1/query?query={urllib.parse.quote(query)}"))["data"]

    until("all are scraped", lambda: len(ask("up == 1")["result"]) == 5)
    assert "RingcdnNodeDown" in fetch("http://127.0.0.1:9090/api/v1/rules").decode()
    for panel in json.loads((ROOT / "deploy/grafana.json").read_text())["panels"]:
        for target in panel["targets"]:
            query = target["expr"].replace("$__rate_interval", "1m").replace("$site", ".*")
            until(query, lambda query=query: ask(query)["result"])
