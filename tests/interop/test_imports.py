"""The check on imports finds what it is for."""

import subprocess
import sys

import pytest

from bench.rig import ROOT


@pytest.mark.parametrize(
    ("name", "dependency", "b", "complaint"),
    [
        ("cache", "store", "// use crate::A;", None),
        ("cache", "store", "use crate::A;", "in a circle"),
        ("cache", "store", "use crate::{a::{inner::Deep}};", "in a circle"),
        ("cache", "store", "fn f() { super::a::g() }", "in a circle"),
        ("cache", "upstream", "", "may not depend on ringcdn-upstream"),
    ],
)
def test_a_circle_or_a_wrong_arrow_fails(tmp_path, name, dependency, b, complaint):
    files = {
        "Cargo.toml": f"[dependencies]\nringcdn-{dependency}.workspace = true",
        "src/lib.rs": "mod a; mod b; pub use a::A;",
        "src/a/mod.rs": "mod inner;",
        "src/a/inner.rs": "use crate::b::B;",
        "src/b.rs": b,
    }
    for path, text in files.items():
        file = tmp_path / "crates" / name / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    check = subprocess.run([sys.executable, ROOT / ".ci/imports.py", tmp_path], capture_output=True, text=True)
    assert check.returncode == (1 if complaint else 0)
    assert (complaint or "No import") in check.stdout
