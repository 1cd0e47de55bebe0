"""How much a run writes."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from benchmarks.main_job import FRAMES, MARGIN, SIDE
from benchmarks.series import write_series
from benchmarks.timing import LUMIMAGE, Outcome, released_command, run, within


def _gigabytes(folder: Path) -> float:
    return sum(file.stat().st_size for file in folder.rglob("*")) / 1e9


def compact(scratch: Path) -> Iterator[Outcome]:
    series, old, new, exact = (scratch / name for name in ("series", "old", "new", "exact"))
    write_series(series, FRAMES, SIDE, MARGIN)
    run(*released_command(scratch), "run", series, "--out", old)
    theirs = _gigabytes(old)
    shutil.rmtree(old)
    run(*LUMIMAGE, "run", series, "--out", new, "--compact")
    run(*LUMIMAGE, "run", series, "--out", exact, "--maps", "vint")
    rounded, whole = (xr.open_zarr(folder / "maps.zarr")["vint"] for folder in (new, exact))
    accuracy = within("rounding of Vint", 1e3 * float(abs(rounded - whole).max()), 0.01, "mV")
    ours = _gigabytes(new)
    work, figure = "All maps of those frames, with `--compact`", f"{ours / theirs:.2f} times as much"
    yield Outcome(
        work,
        f"{ours:.1f} GB",
        f"release 0.1: {theirs:.1f} GB",
        figure,
        "at most 0.5",
        2 * ours <= theirs,
        accuracy,
    )
