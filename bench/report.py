"""Prints figures beside their targets, and remembers the misses."""


class Report:
    def __init__(self) -> None:
        self.met = 0
        self.missed: list[str] = []

    def line(self, text: str) -> None:
        print(f"  {text}", flush=True)

    def expect(self, holds: bool, text: str) -> None:
        self.line(f"{'ok    ' if holds else 'MISSED'} {text}")
        if holds:
            self.met += 1
        else:
            self.missed.append(text)

    def close(self) -> int:
        """Returns the exit status."""
        print(f"\n{self.met} passed, {len(self.missed)} failed")
        return 1 if self.missed else 0
