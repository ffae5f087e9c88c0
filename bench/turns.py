"""Work done for each second of server CPU time.

The servers share one processor and the load has another. They take turns, and each figure is the median
of its rounds, so that a stall of the machine falls on all alike or on none.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median

from .report import Report
from .rig import Server


@dataclass(frozen=True)
class Rounds:
    count: int
    seconds: int


@dataclass(frozen=True)
class Rates:
    """Each contender's work for a CPU second, round by round."""

    rounds: dict[str, list[float]]

    def ratio(self, ours: str, theirs: str) -> float:
        return median(a / b for a, b in zip(self.rounds[ours], self.rounds[theirs], strict=True))

    def fastest_peer(self) -> str:
        peers = (name for name in self.rounds if not name.startswith("ringcdn"))
        return max(peers, key=lambda name: median(self.rounds[name]))

    def expect(self, report: Report, target: float, ours: str = "ringcdn", theirs: str | None = None) -> None:
        theirs = theirs or self.fastest_peer()
        ratio = self.ratio(ours, theirs)
        report.expect(ratio >= target, f"{ours}: {ratio:.2f} x {theirs}; the target is {target}")


def take_turns(
    report: Report,
    rounds: Rounds,
    contenders: Mapping[str, Server | Sequence[Server]],
    work: Callable[[str, Server], float],
) -> Rates:
    """`work` loads a contender and says how much it has done. Of several servers, it gets the first and all pay."""
    rates: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds.count):
        for name, contender in contenders.items():
            servers = [contender] if isinstance(contender, Server) else contender
            before = sum(server.cpu_seconds() for server in servers)
            done = work(name, servers[0])
            rates[name].append(done / (sum(server.cpu_seconds() for server in servers) - before))
    for name, rate in rates.items():
        digits = int(median(rate) < 100)
        spread = f"({min(rate):,.{digits}f} to {max(rate):,.{digits}f})"
        report.line(f"{name:28} {median(rate):9,.{digits}f} per CPU second {spread}")
    return Rates(rates)
