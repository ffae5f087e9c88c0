"""The soak's site: which files there are, which version of each is current, and which a purge has ruled out."""

import random
import threading
import zlib
from collections import defaultdict
from dataclasses import dataclass

from ..rig import MIB

TAGS = 20


@dataclass(frozen=True)
class Kind:
    name: str
    count: int
    shortest: int
    longest: int
    cache_control: str
    share: float
    """Of the requests."""
    differs_by: str | None = None
    """A request header that chooses the body."""
    is_chunked: bool = False
    """With no length, validator or ranges."""


KINDS = (
    Kind("page", 3000, 0, 30_000, "max-age=600", 50),
    Kind("once", 1 << 40, 100, 3000, "max-age=600", 12),
    Kind("brief", 100, 100, 100_000, "max-age=1, stale-while-revalidate=2", 10),
    Kind("varied", 200, 100, 20_000, "max-age=600", 6, differs_by="Accept-Language"),
    Kind("private", 200, 100, 8000, "private", 8, differs_by="Cookie"),
    Kind("image", 400, 70_000, 900_000, "max-age=600", 10),
    Kind("feed", 60, 1000, 1_500_000, "max-age=30", 2, is_chunked=True),
    Kind("film", 10, 3 * MIB, 40 * MIB, "max-age=600", 2),
)
_BY_NAME = {kind.name: kind for kind in KINDS}


@dataclass(frozen=True)
class File:
    kind: Kind
    number: int

    @staticmethod
    def at(path: str) -> "File":
        _, kind, number = path.split("/")
        return File(_BY_NAME[kind], int(number))

    @staticmethod
    def wanted(rng: random.Random) -> "File":
        """Low numbers are the popular ones."""
        kind = rng.choices(KINDS, [kind.share for kind in KINDS])[0]
        return File(kind, int(kind.count * rng.random() ** 3))

    @property
    def path(self) -> str:
        return f"/{self.kind.name}/{self.number}"

    @property
    def tag(self) -> str:
        return f"tag-{self.number % TAGS}"


class Files:
    def __init__(self, seed: int) -> None:
        self._bytes = memoryview(random.Random(seed).randbytes(48 * MIB))
        self._lock = threading.Lock()
        self._versions: dict[File, int] = {}
        self._oldest_allowed = {is_soft: defaultdict[File, int](int) for is_soft in (False, True)}

    def body(self, file: File, version: int, audience: str) -> memoryview:
        """Every other version keeps the length, so that only the bytes tell them apart."""
        kind = file.kind
        length = kind.shortest + zlib.crc32(f"{file.path} {version // 2}".encode()) % (kind.longest - kind.shortest)
        start = zlib.crc32(f"{file.path} {version} {audience}".encode()) % (len(self._bytes) - length)
        return self._bytes[start : start + length]

    def version(self, file: File) -> int:
        return self._versions.get(file, 0)

    def replace(self, file: File) -> None:
        with self._lock:
            self._versions[file] = self.version(file) + 1

    def replaced(self) -> dict[File, int]:
        with self._lock:
            return dict(self._versions)

    def rule_out_before(self, versions: dict[File, int], is_soft: bool) -> None:
        self._oldest_allowed[is_soft].update(versions)

    def oldest_allowed(self, file: File, is_soft: bool) -> int:
        return self._oldest_allowed[is_soft].get(file, 0)
