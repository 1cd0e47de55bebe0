"""A batch of small measurements, and large pictures of a module."""

import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import lumimage
from benchmarks.timing import (
    LUMIMAGE,
    RELEASE,
    ROOT,
    Outcome,
    medians,
    peak_gib,
    released_command,
    run,
    speedup,
    within,
)

COPIES = 24
MODULE_PICTURES = Path(os.environ.get("MODULE_PICTURES", ROOT.parent / "shared/measured/module-el"))
MODULE_VINT_V = (0.583, 0.637, 0.662)


def batch(scratch: Path) -> Iterator[Outcome]:
    released, out = released_command(scratch), scratch / "out"
    # Today's copy of the cell has settings that the release does not know.
    cell = scratch / RELEASE / "test_images/cigs_cell"
    cells = [shutil.copytree(cell, scratch / f"cell{n}") for n in range(COPIES)]
    theirs, ours = medians(
        lambda: run(*released, "run", *cells, "--out", out),
        lambda: run(*LUMIMAGE, "run", *cells, "--out", out),
        rounds=3,
        between=lambda: shutil.rmtree(out, ignore_errors=True),
    )
    errors = abs(pd.read_csv(out / "overview.csv")["vint_sc_V"].to_numpy() - 0.6043)
    accuracy = within("Vint at short circuit", 1e3 * errors.max(), 1, "mV")
    yield speedup(f"A batch of {COPIES} copies of `cigs_cell`", ours, "release 0.1", theirs, 2, accuracy)


def module_memory(scratch: Path) -> Iterator[Outcome]:
    if not MODULE_PICTURES.is_dir():
        print(f"No module's pictures at {MODULE_PICTURES}. Set MODULE_PICTURES.", file=sys.stderr)
        return
    peak = peak_gib([*LUMIMAGE, "run", MODULE_PICTURES, "--out", scratch / "out"])
    error = abs(
        lumimage.load(scratch / "out").curves["vint_V"].sort_values().to_numpy() - MODULE_VINT_V
    ).max()
    work, accuracy = "Three 16-megapixel pictures of a module", within("Vint", 1e3 * error, 4, "mV")
    yield Outcome(work, f"{peak:.2f} GiB", "", f"{peak:.2f} GiB", "under 1 GiB", peak < 1, accuracy)
