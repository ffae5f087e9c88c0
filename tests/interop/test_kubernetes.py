"""The chart on a real Kubernetes, in a namespace that enforces the restricted profile."""

import itertools
import json
import random
import subprocess
import threading
import time
import urllib.request

import pytest

from bench.rig import OPENER, ROOT, fetch, output, until

from .kubernetes import HOST, Kubernetes

pytestmark = pytest.mark.containers
OBJECTS = 200


class Clients(threading.Thread):
    """They ask the ready pods for every object, on new connections, and never try again."""

    def __init__(self, kubernetes):
        super().__init__()
        self.kubernetes, self.count, self.failures, self.is_over = kubernetes, 0, [], False

    def get(self, ip, number):
        request = urllib.request.Request(f"http://{ip}/{number}", headers={"Host": "www.example.com"})
        with OPENER.open(request, timeout=30) as response:
            assert response.read() == str(number).encode()
            return response.headers

    def run(self):
        for turn in itertools.takewhile(lambda _: not self.is_over, range(100_000)):
            try:
                pods = self.kubernetes.endpoints["cdn-ringcdn"]
                self.get(random.choice(pods), turn % OBJECTS)
            except Exception as error:
                self.failures.append(repr(error))
            self.count += 1
            # This sets their pace.
            time.sleep(0.01)


def test_sites_change_pods_come_and_go_and_no_request_fails_or_reaches_the_origin(rig, image):
    for number in range(OBJECTS):
        (rig.folder / str(number)).write_text(str(number))
    site = {"name": "www", "hosts": ["www.example.com"], "origin": f"http://{HOST}:18000", "default_ttl": "1d"}
    resources = {"requests": {"cpu": "10m", "memory": "64Mi"}}
    values = {
        "image": dict(zip(("repository", "tag"), image.split(":"), strict=True)),
        "sites": [site],
        "edge": {"replicas": 3, "resources": resources},
        "core": {"resources": resources},
        "service": {"stopDelaySeconds": 8, "http3": True},
    }

    def fetches():
        return (rig.folder / f"{HOST}-18000.log").read_text().count("GET /")

    with Kubernetes(rig, image) as kubernetes:
        rig.start(["python3", "-m", "http.server", "-b", HOST, "18000"], HOST, 18000)
        kubernetes.add_volumes(7)

        def edges():
            return {it["metadata"]["uid"] for it in kubernetes.get("pods") if "-edge-" in it["metadata"]["name"]}

        def status():
            return kubernetes.kubectl("exec", "cdn-ringcdn-edge-0", "--", "ringcdn", "status", "--json")

        def deploy():
            (rig.folder / "values.json").write_text(json.dumps(values))
            words = ["cdn", str(ROOT / "deploy/helm/ringcdn"), f"--values={rig.folder}/values.json"]
            output("helm", "upgrade", "--install", "--timeout=90s", *words, env=kubernetes.env)
            for it in kubernetes.get("statefulsets"):
                kubernetes.kubectl("rollout", "status", f"statefulset/{it['metadata']['name']}", "--timeout=280s")
            count = values["edge"]["replicas"]
            until("all pods serve", lambda: len(edges()) == len(kubernetes.endpoints["cdn-ringcdn"]) == count, 120)
            nodes = count + 2 * values["core"].get("enabled", False)
            until("the file has reached the pods", lambda: json.loads(status())["up"] == nodes, 120)

        deploy()
        forwarding = ["kubectl", "port-forward", "cdn-ringcdn-edge-0", "7500"]
        assert b"<script" in fetch(rig.start(forwarding, "127.0.0.1", 7500, env=kubernetes.env).url)
        clients, first_pods = Clients(kubernetes), edges()
        clients.start()
        try:
            until("the cache is warm", lambda: clients.count > 2 * OBJECTS)
            site["set_response_header"] = {"x-new": "yes"}
            with pytest.raises(subprocess.CalledProcessError):
                deploy()
            assert "set_response_headers" in kubernetes.kubectl("logs", "job/cdn-ringcdn-check")
            site["set_response_headers"] = site.pop("set_response_header")
            deploy()
            for ip in kubernetes.endpoints["cdn-ringcdn"]:
                until("the site has changed", lambda ip=ip: clients.get(ip, 0)["x-new"])
            for values["edge"]["replicas"] in (5, 3):
                deploy()
            assert edges() == first_pods

            values["podAnnotations"] = {"release": "next"}
            deploy()
            assert not edges() & first_pods
            values["core"]["enabled"] = True
            deploy()
            enough = clients.count + OBJECTS
            until("each object has been asked for again", lambda: clients.count > enough)
        finally:
            clients.is_over = True
            clients.join()
        print(f"{clients.count} requests, {len(clients.failures)} failures, {fetches()} fetches")
        assert (clients.failures, fetches()) == ([], OBJECTS)
        assert all(it["status"]["containerStatuses"][0]["restartCount"] == 0 for it in kubernetes.get("pods"))
