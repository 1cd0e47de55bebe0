"""Small simulated rigs with faults, and what a run makes of them."""

import numpy as np
import pandas as pd
from builders import VT, run

from lumimage.simulation.faults import Faults
from lumimage.simulation.faulty_rig import write_faulty_rig

FAULT_CODES = {"light-leak", "stray-light", "light-scatter", "sample-changed"}


def rig(folder, cured=False, cell="silicon", outline="rectangle", seed=0, **faults):
    return write_faulty_rig(
        folder, Faults(**faults), cured=cured, cell=cell, outline=outline, shape=(40, 52), seed=seed
    )


def findings(folder, maps=("signal",), **overrides):
    return run(folder, list(maps), **overrides).findings()


def faults_warned(found):
    return FAULT_CODES & {warning.code for warning in found.warnings}


def message(found, code):
    return next(warning.message for warning in found.warnings if warning.code == code)


def outcomes(found):
    return {check.name: check.outcome for check in found.checks}


def corrections(found):
    columns = found.tables["corrections"].columns
    return {name: (effect, off) for name, effect, off in zip(*columns.values(), strict=True)}


def edit_table(folder, change):
    change(pd.read_csv(folder / "frames.csv")).to_csv(folder / "frames.csv", index=False)


def keep_signals(folder, wanted):
    edit_table(folder, lambda table: table[(table.kind != "signal") | wanted(table)])


def error_mV(results, truth):
    """That which all but 5 % of the pixels stay under, at the worst point. The offset takes up a common factor."""
    error = 1e3 * VT * np.log(results.maps["signal"].values / truth["signal"])
    return np.nanpercentile(abs(error - np.nanmedian(error[0])), 95, axis=(1, 2)).max()
