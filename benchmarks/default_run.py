"""The runs that people wait for, with every map, each against an earlier release in one run."""

import os
import shutil
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import lumimage
from benchmarks.timing import LUMIMAGE, ROOT, Outcome, Usage, duration, released_command, run, usage, within
from lumimage.io.frames.table import read_frame_columns
from lumimage.io.tables.csv_writer import write_csv

BASE = "4221c71"
"""The commit against which these runs are set."""
CASES = Path(os.environ.get("CASES", ROOT.parent / "shared/cases"))
ROUNDS = int(os.environ.get("ROUNDS", "3"))


@dataclass(frozen=True)
class Contestant:
    command: Sequence[object]
    out: Path
    """The command gets this folder as its ``--out``. Its last results stay there."""


def in_turns(*contestants: Contestant) -> list[Usage]:
    """Give the median times and the highest peak of each, taken in turns so that all meet the same machine."""
    taken: list[list[Usage]] = [[] for _ in contestants]
    for _ in range(ROUNDS):
        for own, one in zip(taken, contestants, strict=True):
            shutil.rmtree(one.out, ignore_errors=True)
            os.sync()
            own.append(usage([*one.command, "--out", one.out]))
    return [
        Usage(
            statistics.median(one.seconds for one in own),
            statistics.median(one.processor_seconds for one in own),
            max(one.gib for one in own),
        )
        for own in taken
    ]


def _in_words(used: Usage) -> str:
    return f"{duration(used.seconds)}, {used.processor_seconds:.3g} processor-s, {used.gib:.2f} GiB"


def compared(
    work: str, ours: Usage, peer: str, theirs: Usage, target: float, accuracy: str, gib: float = 1.0
) -> Outcome:
    """Make the row of a run that must be ``target`` times as fast as its peer, in less than ``gib``."""
    ratio, by_processor = theirs.seconds / ours.seconds, theirs.processor_seconds / ours.processor_seconds
    figure = f"{ratio:.2f} times as fast; {by_processor:.2f} by processor time"
    met, against = ratio >= target and ours.gib < gib, f"{peer}: {_in_words(theirs)}"
    return Outcome(work, _in_words(ours), against, figure, f"{target:g}; under {gib:g} GiB", met, accuracy)


def against_base(
    scratch: Path, work: str, arguments: Sequence[object], target: float, check: Callable[[Path, Path], str]
) -> Outcome:
    """Run ``lumimage *arguments`` of today and of ``BASE``. ``check`` gets the two results folders, in that order."""
    new = Contestant([*LUMIMAGE, *arguments], scratch / "new")
    old = Contestant([*released_command(scratch, BASE), *arguments], scratch / "old")
    ours, theirs = in_turns(new, old)
    return compared(work, ours, BASE, theirs, target, check(new.out, old.out))


def _enlarged_wafer(scratch: Path) -> Path | None:
    if not (CASES / "enlarge.py").is_file():
        print(f"The default run is left out: there is no enlarge.py in {CASES}. Set CASES.", file=sys.stderr)
        return None
    run(sys.executable, CASES / "enlarge.py", CASES / "cells/plain_wafer", scratch / "wafer")
    return scratch / "wafer"


def _sampled(out: Path) -> xr.Dataset:
    return xr.open_zarr(out / "maps.zarr").isel(y=slice(None, None, 7), x=slice(None, None, 7))


def _same_maps(new: Path, old: Path) -> str:
    """Check that no map is lost, and that the main ones agree. The cell's model has changed since, so not exactly."""
    ours, theirs = _sampled(new), _sampled(old)
    within("the number of lost maps", len(set(theirs) - set(ours)), 0)
    gaps = {name: abs(ours[name] - theirs[name]).values for name in ("vint", "collection", "rs_local")}
    within("collection", float(np.nanmedian(gaps["collection"])), 0.01)
    within("rs_local", float(np.nanmedian(gaps["rs_local"] / theirs["rs_local"].values)), 0.1)
    return f"all {len(theirs)} maps; " + within("Vint", 1e3 * float(np.nanmedian(gaps["vint"])), 1, "mV")


def _rounding(compact: Path, exact: Path) -> str:
    gap = float(abs(_sampled(compact)["vint"] - _sampled(exact)["vint"]).max())
    return within("rounding of Vint", 1e3 * gap, 0.01, "mV")


def default_run(scratch: Path) -> Iterator[Outcome]:
    """Needs 13 GB of disk."""
    if not (wafer := _enlarged_wafer(scratch)):
        return
    new = Contestant([*LUMIMAGE, "run", wafer], scratch / "new")
    compact = Contestant([*new.command, "--compact"], scratch / "compact")
    old = Contestant([*released_command(scratch, BASE), "run", wafer], scratch / "old")
    ours, rounded, theirs = in_turns(new, compact, old)
    work = "Default run, 27 frames of 4 megapixels"
    yield compared(work, ours, BASE, theirs, 2.5, _same_maps(new.out, old.out))
    yield compared("The same with `--compact`", rounded, "without", ours, 1, _rounding(compact.out, new.out))


def _repeat_sweeps(folder: Path, times: int) -> None:
    """Go through all signal frames that many times."""
    columns = read_frame_columns(folder / "frames.csv")
    signals = [row for row, kind in enumerate(columns["kind"]) if kind == "signal"]
    longer = {
        name: [*cells, *[cells[row] for row in signals] * (times - 1)] for name, cells in columns.items()
    }
    for row in range(len(columns["file"]), len(longer["file"])):
        os.link(folder / longer["file"][row], folder / f"again_{row}.tif")
        longer["file"][row] = f"again_{row}.tif"
    write_csv(folder / "frames.csv", longer)


def default_memory(scratch: Path) -> Iterator[Outcome]:
    """The results are compact, since those of 270 frames would take 56 GB otherwise."""
    if not (wafer := _enlarged_wafer(scratch)):
        return
    command = [*LUMIMAGE, "run", wafer, "--compact", "--out"]
    few = usage([*command, scratch / "few"]).gib
    _repeat_sweeps(wafer, 10)
    many = usage([*command, scratch / "many"]).gib
    short, long = (lumimage.load(scratch / name).curves["vint_V"].to_numpy() for name in ("few", "many"))
    accuracy = within("Vint of the last sweep", 1e3 * np.nanmax(abs(long[-20:] - short[-20:])), 0.2, "mV")
    yield Outcome(
        "Peak memory of the default run with `--compact`",
        f"{few:.2f} GiB",
        f"ten times the frames: {many:.2f} GiB",
        f"{many / few:.2f} times as much",
        "under 1 GiB and 1.3",
        few < 1 and many < 1.3 * few,
        accuracy,
    )
