"""apt, with configs/package-mirror.toml in front of a repository."""

import hashlib
import lzma
import os
import random
import sys
import time
from email.utils import formatdate

from bench.rig import BINARY, MIB, ROOT, output

from .recipes import start_recipe

UPSTREAM, MIRRORS, PORT = "127.81.0.1", ("127.80.1.1", "127.80.1.2"), 18080
SIZES = {"small": 1000, "large": 20 * MIB}


def publish(root, version):
    """The indexes of both versions have the same names, and dates that lie apart."""
    index, when = "", time.time() - 1000 + version * 100
    for name, size in SIZES.items():
        tree, path = root / "build" / name, f"pool/main/{name}_{version}_all.deb"
        control = f"Package: {name}\nVersion: {version}\nArchitecture: all\nMaintainer: ringcdn\nDescription: Noise\n"
        for folder in (tree / "DEBIAN", root / "debian/pool/main"):
            folder.mkdir(0o755, parents=True, exist_ok=True)
        (tree / "DEBIAN/control").write_text(control)
        (tree / name).write_bytes(random.Random(version).randbytes(size))
        output("dpkg-deb", "-Znone", "--build", str(tree), str(root / "debian" / path))
        package = (root / "debian" / path).read_bytes()
        index += f"{control}Filename: {path}\nSize: {len(package)}\nSHA256: {hashlib.sha256(package).hexdigest()}\n\n"
    lists = {"main/binary-all/Packages": index.encode(), "main/binary-all/Packages.xz": lzma.compress(index.encode())}
    release = f"Suite: stable\nDate: {formatdate(when, usegmt=True)}\nArchitectures: all\nComponents: main\nSHA256:\n"
    release += "".join(f" {hashlib.sha256(data).hexdigest()} {len(data)} {name}\n" for name, data in lists.items())
    for name, data in (lists | {"Release": release.encode()}).items():
        file = root / "debian/dists/stable" / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(data)
        os.utime(file, (when, when))


def install(machine, mirror):
    """apt checks every hash. Gives the names of the packages' files."""
    for folder in ("etc/apt/preferences.d", "etc/apt/apt.conf.d", "var/lib/apt/lists", "var/cache/apt/archives"):
        (machine / folder).mkdir(parents=True, exist_ok=True)
    (machine / "etc/apt/sources.list").write_text(f"deb [trusted=yes] http://{mirror}:{PORT}/debian stable main\n")
    settings = f'Dir "{machine}"; Dir::State::status "/dev/null"; Acquire::http::Proxy "DIRECT"; Acquire::Retries "0";'
    (machine / "apt.conf").write_text(settings + 'APT::Sandbox::User "root";\n')
    for words in (["update", "--error-on=any"], ["install", "--download-only", "--yes", *SIZES]):
        output("apt-get", *words, env={"APT_CONFIG": str(machine / "apt.conf")})
    return sorted(file.name for file in machine.glob("var/cache/apt/archives/*.deb"))


def test_machines_share_one_download_see_a_release_at_once_and_outlast_upstream(rig):
    file = (ROOT / "configs/package-mirror.toml").read_text() + f"[ports]\nhttp = {PORT}\npeer = 18400\nadmin = 18500\n"
    changes = {
        "10.0.0.11": MIRRORS[0],
        "10.0.0.12": MIRRORS[1],
        "10.0.0.0/8": "127.0.0.0/8",
        "/var/lib/ringcdn": "data",
    }
    changes["deb.debian.org"] = f"{UPSTREAM}:{PORT}"
    for old, new in changes.items():
        assert old in file
        file = file.replace(old, new)
    (rig.folder / "ringcdn.toml").write_text(file)
    (rig.folder / "secret").write_text("a-secret-for-the-checks")
    publish(rig.folder, 1)
    upstream = rig.start([sys.executable, "-m", "http.server", "-b", UPSTREAM, str(PORT)], UPSTREAM, PORT)
    for number, ip in enumerate(MIRRORS, 1):
        rig.start([BINARY, "node", f"mirror-{number}"], ip, PORT)

    for number, ip in enumerate(MIRRORS):
        assert install(rig.folder / f"machine-{number}", ip) == ["large_1_all.deb", "small_1_all.deb"]
    assert (rig.folder / f"{UPSTREAM}-{PORT}.log").read_text().count("GET /debian/pool/") == len(SIZES)

    publish(rig.folder, 2)
    assert "large_2_all.deb" in install(rig.folder / "machine-0", MIRRORS[0])

    upstream.stop()
    assert install(rig.folder / "machine-2", MIRRORS[1]) == ["large_2_all.deb", "small_2_all.deb"]


def test_the_manuals_recipe(rig):
    publish(rig.folder, 1)
    rig.start([sys.executable, "-m", "http.server", "-b", UPSTREAM, str(PORT)], UPSTREAM, PORT)
    _, edges = start_recipe(rig, "A Debian mirror", {"deb.debian.org": f"{UPSTREAM}:{PORT}"})
    for number, edge in enumerate(edges):
        assert install(rig.folder / f"machine-{number}", edge) == ["large_1_all.deb", "small_1_all.deb"]
    assert (rig.folder / f"{UPSTREAM}-{PORT}.log").read_text().count("GET /debian/pool/") == 2
