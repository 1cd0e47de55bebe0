"""The memory that a comparison and a time series take, for few frames and for many."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import lumimage
from benchmarks.series import VT, write_series
from benchmarks.timing import LUMIMAGE, Outcome, peak_gib, within

FRAMES, SIDE, MARGIN = 16, 512, 32


def _comparison(folder: Path, frames: int) -> tuple[float, str]:
    """The second sweep runs the other way, so the first's first point needs the second's last."""
    write_series(folder / "before", frames, SIDE, MARGIN)
    shutil.copytree(folder / "before", folder / "after")
    pd.read_csv(folder / "before/frames.csv")[::-1].to_csv(folder / "after/frames.csv", index=False)
    command = ["compare", folder / "before", folder / "after", "--out", folder / "out", "--maps", "vint"]
    peak = peak_gib([*LUMIMAGE, *command])
    error = float(abs(lumimage.load(folder / "out").maps["vint_change"]).max())
    return peak, within("vint_change", 1e3 * error, 0.1, "mV")


def _time_series(folder: Path, frames: int) -> tuple[float, str]:
    """A sweep run backwards fades as an ageing film does."""
    vint = write_series(folder / "series", frames, SIDE, MARGIN)[::-1]
    table = pd.read_csv(folder / "series/frames.csv").drop(columns=["voltage_V", "current_mA_cm2"])[::-1]
    table.assign(time_s=np.arange(len(table))).to_csv(folder / "series/frames.csv", index=False)
    command = ["run", folder / "series", "--out", folder / "out", "--set", "frames.series=time"]
    peak = peak_gib([*LUMIMAGE, *command, "--maps", "vint_change,t80"])
    true = np.interp(-VT * np.log(0.8), vint[0] - vint, np.arange(frames))
    return peak, within(
        "t80", abs(lumimage.load(folder / "out").summary["results"]["t80_s"] / true - 1), 0.01
    )


def change_memory(scratch: Path) -> Iterator[Outcome]:
    for work, job in (("Memory of a comparison", _comparison), ("Memory of a time series", _time_series)):
        (few, _), (many, accuracy) = (job(scratch / f"{job.__name__}{n}", n) for n in (FRAMES, 6 * FRAMES))
        theirs, figure = f"{6 * FRAMES} frames: {many:.2f} GiB", f"{many / few:.2f} times as much"
        yield Outcome(
            f"{work}, {FRAMES} frames",
            f"{few:.2f} GiB",
            theirs,
            figure,
            "under 1.3",
            many < 1.3 * few,
            accuracy,
        )
