"""Measuring side by side."""

import io
import statistics
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

LUMIMAGE = [str(Path(sys.executable).with_name("lumimage"))]
RELEASE = "0b5e543"
"""The commit of release 0.1, against which the size of the results and the speed of a batch are set."""
ROOT = Path(__file__).parents[1]


def released_command(scratch: Path, commit: str = RELEASE) -> list[object]:
    """The ``lumimage`` command of a release, from this clone's history, with today's libraries."""
    archive = subprocess.run(
        ["git", "archive", commit, "src", "test_images/cigs_cell"], cwd=ROOT, capture_output=True, check=True
    ).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch / commit, filter="data")
    run(sys.executable, "-m", "compileall", scratch / commit)
    return ["env", f"PYTHONPATH={scratch / commit / 'src'}", *LUMIMAGE]


@dataclass(frozen=True)
class Outcome:
    work: str
    ours: str
    theirs: str
    figure: str
    target: str
    met: bool
    accuracy: str


def medians(
    *contestants: Callable[[], object], rounds: int, between: Callable[[], None] = lambda: None
) -> list[float]:
    """Median seconds of each, taken in turns so that all meet the same machine."""
    seconds: list[list[float]] = [[] for _ in contestants]
    for _ in range(rounds):
        for own, contestant in zip(seconds, contestants, strict=True):
            between()
            start = time.perf_counter()
            contestant()
            own.append(time.perf_counter() - start)
    return [statistics.median(own) for own in seconds]


def duration(seconds: float) -> str:
    for size, unit in ((1, "s"), (1e-3, "ms")):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def speedup(work: str, ours: float, peer: str, theirs: float, target: float, accuracy: str) -> Outcome:
    ratio = theirs / ours
    return Outcome(
        work,
        duration(ours),
        f"{peer}: {duration(theirs)}",
        f"{ratio:.1f} times as fast",
        f"{target:g}",
        ratio >= target,
        accuracy,
    )


def within(name: str, error: float, limit: float, unit: str = "") -> str:
    """A fast wrong answer ends the benchmark."""
    if not error <= limit:
        raise SystemExit(f"{name} is off by {error:.3g} {unit}, more than {limit:g}.")
    return f"{name} within {error:.1g} {unit}".strip()


def run(*command: object) -> None:
    done = subprocess.run(
        [str(part) for part in command], capture_output=True, encoding="locale", check=False
    )
    if done.returncode:
        raise SystemExit(f"{command} failed:\n{done.stderr}")


# A small parent of its own, since a child's peak starts from its parent's size.
_USAGE = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr); used = resource.getrusage(resource.RUSAGE_CHILDREN);"
    "print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 2**20)"
)


@dataclass(frozen=True)
class Usage:
    seconds: float
    processor_seconds: float
    gib: float
    """The largest resident size."""


def usage(command: Sequence[object]) -> Usage:
    """Run a command, on Linux, and tell what it took."""
    done = subprocess.run(
        [sys.executable, "-c", _USAGE, *map(str, command)],
        capture_output=True,
        encoding="locale",
        check=False,
    )
    if done.returncode:
        raise SystemExit(f"{command} failed:\n{done.stderr}")
    return Usage(*map(float, done.stdout.split()))


def peak_gib(command: Sequence[object]) -> float:
    return usage(command).gib
