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
    write_series(scratch / "series", FRAMES, SIDE, MARGIN)
    yield _against_release(scratch, "All maps of those frames, with `--compact`")


def compact_without_gain(scratch: Path) -> Iterator[Outcome]:
    """Without flats the gain is unknown, and the pixels' sensitivities stay in the maps as a fine grain."""
    write_series(scratch / "series", 24, 512, 16)
    table = scratch / "series/frames.csv"
    rows = table.read_bytes().splitlines(keepends=True)
    table.write_bytes(b"".join(row for row in rows if b",flat," not in row))
    yield _against_release(scratch, "The same without the gain, on 24 frames with a fine grain")


def _against_release(scratch: Path, work: str) -> Outcome:
    series, old, new, exact = (scratch / name for name in ("series", "old", "new", "exact"))
    run(*released_command(scratch), "run", series, "--out", old)
    theirs = _gigabytes(old)
    shutil.rmtree(old)
    run(*LUMIMAGE, "run", series, "--out", new, "--compact")
    run(*LUMIMAGE, "run", series, "--out", exact, "--maps", "vint")
    rounded, whole = (xr.open_zarr(folder / "maps.zarr")["vint"] for folder in (new, exact))
    accuracy = within("rounding of Vint", 1e3 * float(abs(rounded - whole).max()), 0.01, "mV")
    ours = _gigabytes(new)
    figure = f"{ours / theirs:.2f} times as much"
    return Outcome(
        work,
        f"{ours:.2g} GB",
        f"release 0.1: {theirs:.3g} GB",
        figure,
        "at most 0.5",
        2 * ours <= theirs,
        accuracy,
    )
