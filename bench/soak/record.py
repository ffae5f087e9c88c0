"""What the soak has broken and when, and what came of the requests."""

import math
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager


class Record:
    def __init__(self) -> None:
        self.began = time.monotonic()
        self.counts = Counter[str]()
        self.faults = defaultdict[str, list[str]](list)
        self.events: list[str] = []
        self._ends = defaultdict[Hashable, list[list[float]]](list)
        self._lock = threading.Lock()

    def count(self, what: str, times: int = 1) -> None:
        with self._lock:
            self.counts[what] += times

    def event(self, what: str, detail: str = "") -> None:
        self.count(what)
        self.events.append(self._timed(f"{what} {detail}"))

    def fault(self, kind: str, detail: str) -> None:
        self.faults[kind].append(self._timed(detail))

    @contextmanager
    def failing(self, what: Hashable, lingers: float) -> Iterator[None]:
        """`what` counts as failing during the block, and for `lingers` seconds more."""
        end = [math.inf]
        self._ends[what].append(end)
        try:
            yield
        finally:
            end[0] = time.monotonic() + lingers

    def has_failed(self, what: Hashable, since: float) -> bool:
        return any(end >= since for (end,) in self._ends.get(what, ()))

    def _timed(self, text: str) -> str:
        return f"{time.monotonic() - self.began:7.2f} s: {text}"
