"""What can be said of the Helm chart and the Compose files without starting a container."""

import json
import re
import subprocess
import tomllib

import pytest
import yaml

from bench.rig import BINARY, ROOT, output

CHART = ROOT / "deploy/helm/ringcdn"
SITE = {"name": "www", "hosts": ["www.example.com"], "origin": "http://web:8080"}
SECRETS = {f"RINGCDN_{name}": f"the-{name}-of-this-test" for name in ("SECRET", "ADMIN_TOKEN", "METRICS_TOKEN")}


def helm(*words, **values):
    command = ["helm", *words, str(CHART), "--kube-version=1.34.0", "--values=-"]
    return subprocess.run(command, input=json.dumps(values), capture_output=True, text=True, timeout=120)


def render(**values):
    done = helm("template", "cdn", **{"sites": [SITE], **values})
    assert done.returncode == 0, done.stderr
    return {(it["kind"], it["metadata"]["name"]): it for it in yaml.safe_load_all(done.stdout) if it}


def checked_file(objects, folder):
    file = folder / "ringcdn.toml"
    file.write_text(objects["ConfigMap", "cdn-ringcdn"]["data"]["ringcdn.toml"])
    output(BINARY, "check", "--config", str(file), env=SECRETS)
    return tomllib.loads(file.read_text())


@pytest.mark.parametrize("has_core", [False, True])
def test_the_file_has_a_node_for_each_pod(tmp_path, has_core):
    objects = render(core={"enabled": has_core}, edge={"replicas": 5}, serviceMonitor={"enabled": True})
    sets = [it for (kind, _), it in objects.items() if kind == "StatefulSet"]
    assert len(sets) == 1 + has_core
    assert {node["host"] for node in checked_file(objects, tmp_path)["node"]} == {
        f"{it['metadata']['name']}-{number}.{it['spec']['serviceName']}.default.svc.cluster.local"
        for it in sets
        for number in range(it["spec"]["replicas"])
    }


def test_a_site_arrives_as_it_was_written_and_restarts_no_pod(tmp_path):
    site = {
        **SITE,
        "set_response_headers": {"X-Text": 'a "quote", a \\ and <b> # é'},
        "rule": [{"path": "/old/*", "redirect": "/new/*", "redirect_status": 308}, {"path": "/api/*", "bypass": True}],
    }
    before, after = render(), render(sites=[site], edge={"replicas": 5})
    assert checked_file(after, tmp_path)["site"] == [site]
    pods = [it["StatefulSet", "cdn-ringcdn-edge"]["spec"]["template"] for it in (before, after)]
    assert pods[0] == pods[1]
    assert render(edge={"memory": "600MiB"})["StatefulSet", "cdn-ringcdn-edge"]["spec"]["template"] != pods[0]


def test_the_manuals_values_make_valid_files(tmp_path):
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/kubernetes.md").read_text(), re.DOTALL)
    assert blocks
    for block in blocks:
        checked_file(render(**yaml.safe_load(block)), tmp_path)


def test_mistakes_in_the_values_are_named():
    assert helm("lint", "--strict", sites=[SITE]).returncode == 0
    assert "at least one site" in helm("template", "cdn").stderr
    assert "replica" in helm("template", "cdn", sites=[SITE], edge={"replica": 5}).stderr
    assert "begin with a letter" in helm("template", "1cdn", sites=[SITE]).stderr
    assert "edge.memory" in helm("template", "cdn", sites=[SITE], config={"cache": {"memory": "1GiB"}}).stderr


def test_a_null_is_left_out(tmp_path):
    assert checked_file(render(sites=[{**SITE, "compress": None}], config=None), tmp_path)["site"] == [SITE]


def test_the_chart_has_the_binarys_version():
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == output(BINARY, "--version").split()[1]


def test_compose_runs_and_scrapes_each_node_of_its_file():
    folder = ROOT / "deploy/compose"
    file = folder / "config/ringcdn.toml"
    output(BINARY, "check", "--config", str(file), env=SECRETS)
    hosts = {node["host"] for node in tomllib.loads(file.read_text())["node"]}
    services = yaml.safe_load((folder / "compose.yaml").read_text())["services"]
    assert hosts == {name for name, it in services.items() if it.get("command", [])[:2] == ["node", name]}
    (job,) = yaml.safe_load((folder / "prometheus.yml").read_text())["scrape_configs"]
    assert set(job["static_configs"][0]["targets"]) == {f"{host}:7500" for host in hosts}
