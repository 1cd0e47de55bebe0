"""The fit of the cell as a network: its time and memory, and how often it lists a defect that is not there."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import lumimage
from benchmarks.timing import LUMIMAGE, Outcome, duration, medians, peak_gib, run, within
from lumimage.simulation._layers import SERIES, Layers
from lumimage.simulation.network_cell import record, silicon_cell

_TWENTY_POINTS = {**SERIES, 0.6: (None, -0.09, -0.06, -0.035, -0.01, 0.02)}
_SEEDS = 20


def _written(folder: Path, cell: Layers, side: int, seed: int, **series: object) -> Path:
    folder.mkdir()
    recording, _, sample = record(folder, cell, (side, side), seed, **series)
    recording.finish({"sample": sample}, {})
    return folder


def fit_time(scratch: Path) -> Iterator[Outcome]:
    cell = silicon_cell(0)
    plain = [*LUMIMAGE, "run", _written(scratch / "cell", cell, 1024, 0, series=_TWENTY_POINTS), "--out"]
    fit = [*plain, scratch / "fit", "--set", "network.fit=true"]
    peaks: list[float] = []
    ours, theirs = medians(
        lambda: peaks.append(peak_gib(fit)), lambda: run(*plain, scratch / "plain"), rounds=3
    )
    sheet = lumimage.load(scratch / "fit").findings().results["sheet_resistance_ohm"].value
    checked = within("Sheet resistance", abs(sheet / cell.sheet_ohm - 1), 0.05)
    kinds = set(
        pd.read_csv(scratch / "fit/tables/defects.csv").query("efficiency_cost_percent > 0.02")["kind"]
    )
    within("The number of kinds of defect", abs(len(kinds) - 3), 0)
    work, ratio = "Network fit, 20 points of 1024 x 1024", ours / theirs
    against = f"Plain run: {duration(theirs)}"
    yield Outcome(
        work, duration(ours), against, f"{ratio:.1f} times as long", "At most 10", ratio <= 10, checked
    )
    yield Outcome("Its peak memory", f"{max(peaks):.2f} GiB", "", "", "Under 2 GiB", max(peaks) < 2, "")


def false_defects(scratch: Path) -> Iterator[Outcome]:
    dearest, errors = [], []
    for seed in range(_SEEDS):
        cell = silicon_cell(seed, defects=())
        folder = _written(scratch / str(seed), cell, 72, seed)
        findings = lumimage.analyze(lumimage.open(folder), ["network_j0"]).findings()
        dearest.append(max(findings.tables["defects"].columns["efficiency_cost_percent"], default=0))
        errors.append(abs(findings.results["sheet_resistance_ohm"].value / cell.sheet_ohm - 1))
    figure = f"{np.count_nonzero(dearest)} list any; the dearest costs {max(dearest):.3f} %"
    checked = within("Sheet resistance", max(errors), 0.05)
    yield Outcome(
        f"Network fit of {_SEEDS} cells without defects",
        "",
        "",
        figure,
        "0.02 %",
        max(dearest) <= 0.02,
        checked,
    )
