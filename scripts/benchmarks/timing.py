"""Timing calls side by side, and commands in a process of their own."""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Row:
    """One result, with the figures behind it and the bounds that it should keep."""

    what: str
    figures: str
    result: float
    least: float | None = None
    most: float | None = None

    @property
    def verdict(self) -> str:
        if self.least is not None:
            return f"≥ {self.least:g}" + ("" if self.result >= self.least else ": **missed**")
        if self.most is not None:
            return f"≤ {self.most:g}" + ("" if self.result <= self.most else ": **missed**")
        return ""


def side_by_side(*calls: Callable[[], object], repeats: int = 7) -> list[float]:
    """Return each call's median seconds. They take turns, after one run each to warm up."""
    seconds = np.empty((repeats + 1, len(calls)))
    for turn in seconds:
        for index, call in enumerate(calls):
            began = time.perf_counter()
            call()
            turn[index] = time.perf_counter() - began
    return np.median(seconds[1:], axis=0).tolist()


# A child's peak memory starts at its parent's, so a small process stands between.
_LAUNCH = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(os.waitstatus_to_exitcode(status))
"""


def command(*arguments: object) -> list[str]:
    """Return the `fedcpu` command line with these arguments."""
    return [sys.executable, "-m", "fedcpu", *map(str, arguments)]


def run(line: list[str]) -> str:
    """Run a command line, and return its output. A failure ends the benchmark."""
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{' '.join(line[-8:])} failed:\n{done.stderr}")
    return done.stdout


def peak_bytes(line: list[str]) -> int:
    """Run a command line, and return its peak resident memory."""
    return int(run([sys.executable, "-c", _LAUNCH, *line]))
