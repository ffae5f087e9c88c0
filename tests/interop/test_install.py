"""The ways to install: from git, from the packaged crates, and the unit of the Debian package."""

import re
import shutil
import tarfile

import pytest

from bench.rig import BINARY, ROOT, fetch, output

# With no optimisation, and with one folder, so that the dependencies are built once for both.
INSTALL = ["cargo", "install", "--quiet", "--debug", "--target-dir", str(ROOT / "target/installed")]
QUICKLY = {"CARGO_PROFILE_DEV_DEBUG": "false", "CARGO_INCREMENTAL": "0"}
UNOPTIMISED = ["--config", 'profile.dev.package."*".opt-level=0']


def from_git(folder):
    shutil.copytree(
        ROOT, folder / "clone", symlinks=True, ignore=shutil.ignore_patterns("target", "node_modules", ".git")
    )
    for words in ("init -q", "add .", "-c user.name=check -c user.email=check@example.com commit -qm all"):
        output("git", *words.split(), cwd=folder / "clone")
    return ["--locked", "--git", f"file://{folder}/clone"]


def from_packages(folder):
    flags = ["--quiet", "--workspace", "--exclude=ringcdn-fuzz", "--no-verify", "--allow-dirty"]
    output("cargo", "package", *flags, "--target-dir", str(folder), cwd=ROOT)
    source = []
    for package in (folder / "package").glob("*.crate"):
        with tarfile.open(package) as archive:
            archive.extractall(folder, filter="data")
        name, path = package.stem.rpartition("-")[0], folder / package.stem
        if name == "ringcdn":
            # So that the same versions of the dependencies are chosen.
            shutil.copy(ROOT / "Cargo.lock", path)
            source += ["--locked", "--path", str(path)]
        else:
            source += ["--config", f'patch.crates-io.{name}.path="{path}"']
    return source


@pytest.mark.parametrize("source", [from_git, from_packages])
def test_the_installed_binary_runs_the_whole_demo_from_any_folder(rig, source):
    sources = rig.folder / "sources"
    sources.mkdir()
    output(*INSTALL, *UNOPTIMISED, "--root", str(rig.folder), *source(sources), env=QUICKLY)
    shutil.rmtree(sources)

    rig.up("127.0.0.1", 7081, binary=str(rig.folder / "bin/ringcdn"))

    assert b"<video" in fetch("http://127.0.0.1:7081/")
    assert fetch("http://127.0.1.1:7080/video/vod/master.m3u8").startswith(b"#EXTM3U")
    assert b"<script" in fetch("http://127.0.0.1:7500/")


def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path):
    unit = tmp_path / "ringcdn@eu-1.service"
    unit.write_text((ROOT / "deploy/debian/ringcdn@.service").read_text().replace("/usr/bin/ringcdn", BINARY))
    assert output("sh", "-c", f"systemd-analyze verify --man=no {unit} 2>&1 | grep ringcdn || true") == ""
    assert "StartLimitIntervalSec=0" in unit.read_text().partition("[Service]")[0]
    said = output("systemd-analyze", "security", "--offline=true", str(unit))
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", said)[1]) < 2.5
