"""podman with a store of its own, and the image built from the binary under test."""

import json
import os
import shutil
import subprocess
from pathlib import Path

from bench.rig import BINARY, ROOT, output, until

IMAGE = "localhost/ringcdn:test"


def is_isolated():
    return Path("/proc/1/comm").read_text() == "catatonit\n"


def podman(*words, check=True):
    done = subprocess.run(["podman", *words], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 or not check, (words, done.stderr)
    return (done.stdout + done.stderr if words[0] == "logs" or not check else done.stdout).strip()


def inspect(name):
    return json.loads(podman("inspect", name))[0]


def until_healthy(name):
    """Without systemd, podman runs no health check by itself."""
    until(f"{name} is healthy", lambda: podman("healthcheck", "run", name, check=False) == "")


def set_up(folder):
    assert is_isolated(), "Run these with `.ci/task containers`."
    # The engines write below these, whatever they are told.
    for place in ("/var/lib", "/var/log", "/dev/shm"):
        (folder / place[1:]).mkdir(parents=True)
        output("mount", "--bind", str(folder / place[1:]), place)
    (folder / "containers.conf").write_text(
        "[containers]\ndefault_ulimits = []\n"
        f'[network]\nnetwork_backend = "netavark"\nnetwork_config_dir = "{folder}/networks"\n'
        '[engine]\ncgroup_manager = "cgroupfs"\nevents_logger = "file"\nruntime = "runc"\n'
    )
    os.environ["CONTAINERS_CONF"] = str(folder / "containers.conf")
    context = folder / "context"
    output(str(ROOT / "deploy/image/assemble"), BINARY, str(context / "target/image"))
    for name in ("Containerfile", ".dockerignore"):
        shutil.copy(ROOT / name, context)
    podman("build", "--format=docker", "--build-arg=SOURCE=local", "--pull=never", "--tag", IMAGE, str(context))


def image_of(name, program, folder, *arguments):
    """An image with a program of this machine and its libraries, since no registry is asked."""
    root, path = folder / name, shutil.which(program)
    linked = subprocess.run(["ldd", path], capture_output=True, text=True).stdout
    for file in [path, *(word for word in linked.split() if word.startswith("/"))]:
        (root / file[1:]).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, root / file[1:])
    (root / "Containerfile").write_text(f"FROM scratch\nCOPY . /\nENTRYPOINT {json.dumps([path, *arguments])}\n")
    podman("build", "--tag", f"localhost/{name}:test", str(root))
    return f"localhost/{name}:test"
