"""Fails if the modules of a crate import each other in a circle, or if a crate depends on one that it may not.

Two modules are compared where their paths part: if `a/x.rs` uses `b/y.rs`, then `a` depends on `b`. A name that a
parent only re-exports counts for the module that defines it. Test code is left out.
"""

import graphlib
import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

ModulePath = tuple[str, ...]

# Cargo refuses circles between crates by itself. These are the arrows that it would allow, and the design does not.
MAY_NOT_DEPEND_ON: dict[str, set[str]] = {
    "route": {"fetch", "cache", "upstream", "net", "store", "cluster"},
    "fetch": {"cache", "upstream", "cluster"},
    "cache": {"upstream", "cluster", "tls"},
    "upstream": {"cache"},
}


def code_of(file: Path) -> str:
    """The source without its comments, its strings and its tests."""
    text = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", file.read_text())[0]
    return re.sub(r"""//.*|'(?:\\.|[^'\\])'|"(?:\\.|[^"\\])*\"""", "", text.replace("\\\n", ""))


def expand(tree: str) -> Iterator[ModulePath]:
    """Turns `a::{b, c::{d, e}}` into the paths of b, d and e."""
    group = re.search(r"((?:\w+::)*)\{([^{}]*)\}", tree)
    if group:
        members = ",".join(group[1] + member.strip() for member in group[2].split(",") if member.strip())
        yield from expand(tree[: group.start()] + members + tree[group.end() :])
    else:
        for path in tree.split(","):
            yield tuple(path.split(" as ")[0].strip().split("::"))


class Crate:
    def __init__(self, source: Path) -> None:
        self.code: dict[ModulePath, str] = {}
        for file in source.rglob("*.rs"):
            module = file.relative_to(source).with_suffix("").parts
            if module[-1] in ("mod", "lib", "main"):
                module = module[:-1]
            if not {"tests", "testing"} & set(module):
                self.code[module] = self.code.get(module, "") + code_of(file)

    def imports(self, module: ModulePath) -> Iterator[ModulePath]:
        for tree in re.findall(r"\buse ([^;<]+);", self.code[module]):
            yield from expand(tree)

    def resolve(self, module: ModulePath, path: ModulePath) -> ModulePath:
        """The module that defines what `module` calls `path`."""
        for place, name in enumerate(path):
            if name == "crate":
                module = ()
            elif name == "super":
                module = module[:-1]
            elif (*module, name) in self.code:
                module = (*module, name)
            elif name != "self":
                source = next((it for it in self.imports(module) if it[-1] == name), None)
                return self.resolve(module, source) if source and place > 0 else module
        return module

    def dependencies(self) -> dict[ModulePath, set[ModulePath]]:
        graph: dict[ModulePath, set[ModulePath]] = {}
        for module, code in self.code.items():
            in_line = (tuple(path.split("::")) for path in re.findall(r"\b(?:crate|super)(?:::\w+)+", code))
            for path in [*self.imports(module), *in_line]:
                other = self.resolve(module, path)
                fork = next((at for at, (a, b) in enumerate(zip(module, other, strict=False)) if a != b), None)
                if fork is not None:
                    graph.setdefault(module[: fork + 1], set()).add(other[: fork + 1])
        return graph


def mistakes_in(folder: Path) -> Iterator[str]:
    dependencies = tomllib.loads((folder / "Cargo.toml").read_text()).get("dependencies", {})
    for other in sorted(MAY_NOT_DEPEND_ON.get(folder.name, ())):
        if f"ringcdn-{other}" in dependencies:
            yield f"{folder}: it may not depend on ringcdn-{other}"
    try:
        graphlib.TopologicalSorter(Crate(folder / "src").dependencies()).prepare()
    except graphlib.CycleError as error:
        circle = " -> ".join("::".join(module) for module in reversed(error.args[1]))
        yield f"{folder}: these modules import each other in a circle: {circle}"


def main(root: Path) -> int:
    folders = sorted(manifest.parent for manifest in (root / "crates").rglob("Cargo.toml"))
    mistakes = [mistake for folder in folders for mistake in mistakes_in(folder)]
    print("\n".join(mistakes) or f"No import runs in a circle in {len(folders)} crates.")
    return 1 if mistakes or not folders else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
