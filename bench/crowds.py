"""What a crowd costs the origin, and how it spreads over a region."""

import json
import subprocess
from typing import Any

from .report import Report
from .rig import BINARY, Rig, fetch


def _crowd(rig: Rig, flags: str) -> Any:
    command = ["env", f"TMPDIR={rig.folder}", BINARY, "crowd", "--json", *flags.split()]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, cwd=rig.folder, timeout=300).stdout)


def flash(rig: Rig, report: Report) -> None:
    rig.demo()
    run = _crowd(rig, "--clients 10000 --duration 0 --timeout 30")
    counted = json.loads(fetch("http://127.0.10.1:7900/stats"))["requests"]
    figures = f"{run['errors']} errors, {counted} origin request, all served in {run['seconds']:.1f} s"
    holds = (run["errors"], counted, run["origin"]["requests"], run["most_connections"]) == (0, 1, 1, 10_000)
    report.expect(holds, f"{run['most_connections']:,} clients at once for a cold URL: {figures}")


def hot_url(rig: Rig, report: Report) -> None:
    rig.demo()
    for via in ("dns", "redirect"):
        run = _crowd(rig, f"--scenario zipf --hot 0.9 --rate 3000 --via {via}")
        peak = max(node["load"] for node in run["nodes"] if node["region"] != "core")
        holds = peak <= 1.25 and run["errors"] == 0
        report.expect(holds, f"by {via}, the busiest node has {peak:.2f} x its region's mean; the target is 1.25")
