"""A node's memory, descriptors and disk over time."""

import os
import subprocess
from collections import defaultdict
from pathlib import Path
from statistics import median

from ..report import Report
from ..rig import Server


class Vitals:
    def __init__(self, name: str, node: Server, folder: Path) -> None:
        self.name, self.node, self.folder = name, node, folder
        self.samples = defaultdict[str, list[float]](list)

    def sample(self, _: object) -> None:
        self.samples["MiB of memory"].append(self.node.mebibytes("RssAnon"))
        self.samples["descriptors"].append(len(os.listdir(f"/proc/{self.node.process.pid}/fd")))
        # du complains of files that are evicted under it.
        du = subprocess.run(["du", "-sk", self.folder], capture_output=True, text=True)
        self.samples["MiB of disk"].append(int(du.stdout.split()[0]) / 1024)

    def judge(self, report: Report, ceilings: dict[str, float], is_long: bool) -> None:
        """The first quarter fills the caches. A short run is all filling, so only its ceilings can be judged."""
        for what, values in self.samples.items():
            quarters = [median(values[n * len(values) // 4 : (n + 1) * len(values) // 4]) for n in range(4)]
            is_flat = quarters[3] <= 1.15 * max(quarters[1:3]) and quarters[3] <= 1.25 * quarters[1]
            figures = f"{', '.join(f'{value:.0f}' for value in quarters)} {what} by quarter, {max(values):.0f} at most"
            holds = max(values) <= ceilings[what] and (is_flat or not is_long)
            report.expect(holds, f"{self.name} has {figures}; the ceiling is {ceilings[what]}")
