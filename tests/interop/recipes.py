"""Runs a recipe from the manual on three edge nodes and two core nodes."""

import re

from bench.rig import ROOT, Topology

RECIPES = (ROOT / "docs/recipes.md").read_text()


def start_recipe(rig, heading, addresses, extra=""):
    """`addresses` has what takes the place of each of the recipe's own. Gives the topology and the edges' addresses."""
    site = re.search(rf"^## {heading}\n.*?```toml\n(.*?)```", RECIPES, re.DOTALL | re.MULTILINE)[1]
    hosts = {'["www.example.com"]': f'["www.cdn.test"]\ndefault = true\n{extra}'}
    for old, new in (addresses | hosts).items():
        assert old in site, old
        site = site.replace(old, new)
    assert "10.0.0." not in site and "debian.org" not in site
    topology = Topology(rig, "unused", {"eu": 3, "core": 2})
    topology.edit(re.search(r"\[\[site\]\].*?(?=\[\[region\]\])", topology.file.read_text(), re.DOTALL)[0], site)
    nodes = topology.start_all()
    return topology, [node.ip for name, node in nodes.items() if name.startswith("eu")]
