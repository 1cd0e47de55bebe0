"""Comparisons and series of a real module's photographs, of 16 megapixels each, against an earlier release."""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import lumimage
from benchmarks.default_run import CASES, against_base
from benchmarks.timing import Outcome, within
from lumimage.io.tables.csv_writer import write_csv

_PICTURES = CASES.parent / "measured/module-load"
_SIGNALS = {"0PA-BEFORE": 1.0, "200PA": 0.858, "3000PA": 0.952, "3600PA": 0.950}
"""The module's mean signal under each load, over that under none, as its pictures' description gives it."""
_THERMAL_V = 0.02569


def _folder(folder: Path, *loads: str) -> Path:
    folder.mkdir()
    for number, load in enumerate(loads):
        shutil.copyfile(next(_PICTURES.glob(f"*_{load}*.jpg")), folder / f"{number}.jpg")
    return folder


def _are_at_hand(work: str) -> bool:
    if not _PICTURES.is_dir():
        print(f"{work} is left out: there is no {_PICTURES}. Set CASES.", file=sys.stderr)
    return _PICTURES.is_dir()


def _cells_and_signal(new: Path, _old: Path) -> str:
    within("the number of missing cells", abs(len(pd.read_csv(new / "tables/cells.csv")) - 60), 0)
    left = np.exp(lumimage.load(new).summary["results"]["vint_change_V"] / _THERMAL_V)
    return "60 cells; " + within("signal left", abs(left - _SIGNALS["3600PA"]), 0.02)


def module_comparison(scratch: Path) -> Iterator[Outcome]:
    """Unless it is forced, the earlier release takes the two for different samples and makes no maps."""
    if _are_at_hand(work := "`compare` of a module at 0 and 3600 Pa"):
        sides = [_folder(scratch / load, load) for load in ("0PA-BEFORE", "3600PA")]
        yield against_base(scratch, work, ["compare", *sides, "--align", "force"], 2.5, _cells_and_signal)


def _ratios(new: Path, old: Path) -> str:
    ours, theirs = lumimage.load(new), lumimage.load(old)
    within("the number of lost maps", len(set(theirs.maps) - set(ours.maps)), 0)
    # Under higher loads the module bends, and its signal is right only with corrections.register_drift.
    within("the number of drift warnings", abs([one.code for one in ours.warnings].count("drift") - 1), 0)
    found = ours.curves["relative_signal"].to_numpy()[[1, -1]]
    return within("signal left at 200 Pa", float(abs(found - _SIGNALS["200PA"]).max()), 0.02)


def module_series(scratch: Path) -> Iterator[Outcome]:
    if _are_at_hand(work := "Seven pictures of that module as a time series"):
        loads = (*_SIGNALS, "400PA", "0PA-LOW", "200PA")
        folder = _folder(scratch / "series", *loads)
        numbers = range(len(loads))
        write_csv(folder / "frames.csv", {"file": [f"{n}.jpg" for n in numbers], "time_s": list(numbers)})
        yield against_base(scratch, work, ["run", folder, "--set", "frames.series=time"], 2, _ratios)
