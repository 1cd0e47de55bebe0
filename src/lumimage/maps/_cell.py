"""The model of the cell, as an analysis without maps that the voltage and device maps build on."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.cell.illumination import Illumination
from lumimage.calibration.cell.survey import Survey, survey_cell
from lumimage.calibration.sample.cells import Cells
from lumimage.calibration.signal import Signal
from lumimage.calibration.voltage_offset import find_band_gap, module_cells
from lumimage.compute.lazy import at, plane, reduce_points, step
from lumimage.maps._closure import Closure, check_voltage_law
from lumimage.maps._mean_signal import variance_of_mean
from lumimage.maps.contract import Analysis, Context, Output
from lumimage.model.findings import Findings
from lumimage.physics.cell.fit import CellFit

_SMALL_SHADOW = (
    0.02  # Rs reads high by the share of light that unseen shadows take, and again by their current.
)
_LARGE_SHADOW = 0.06  # The mean pixel then reads 1.5 mV low, and even the typical one may be shaded.


@dataclass(frozen=True, kw_only=True)
class SurveyedCell(Output):
    """Add ``reductions`` to an output's own, so that its ``finish`` can call ``closure``."""

    survey: Survey
    cells: Cells | None
    """The cells of a module, if it is one and they were found."""


def closure(survey: Survey, values: Mapping[str, Any]) -> Closure | None:
    """Set the cell's equations up at all points; None where no model was fitted."""
    if "patch_means" not in values:
        return None
    rate = values["patch_means"]
    return Closure.of(survey, rate, np.broadcast_to(values["patch_variance"][:, np.newaxis], rate.shape))


def _patch_sums(pixels: np.ndarray, row: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Sum the pixels of each patch that lie in this block. ``row`` gives each pixel's row in the whole frame."""
    own = pixels - row[0, 0] * rate.shape[1]
    inside = (own >= 0) & (own < rate.size)
    return np.bincount(inside.nonzero()[0], rate.flat[own[inside]], len(pixels))[np.newaxis]


def _patch_means(size: int, sums: np.ndarray) -> np.ndarray:
    return sums.sum(axis=0) / size


def _reductions(survey: Survey, signal: Signal) -> dict[str, Any]:
    """Sample every point in the pass. The variance of the mean stands in for each patch's, which would cost more."""
    (count, size), shape = survey.patches.pixels.shape, signal.mask.shape
    row = plane(np.broadcast_to(np.arange(shape[0], dtype=np.int32)[:, np.newaxis], shape), signal.rate)
    sums = partial(step, _patch_sums, pixels=survey.patches.pixels.astype(np.int32), row=row)
    steps = [sums(rate=at(signal.rate, point)) for point in range(signal.mean.size)]
    return {
        "patch_means": reduce_points("patches", steps, partial(_patch_means, size), (count,)),
        "patch_variance": variance_of_mean(signal) * (np.count_nonzero(signal.mask) / size),
    }


def _describe(survey: Survey, findings: Findings) -> None:
    cell, terminals = survey.cell, survey.light.terminals
    if cell.pin:
        findings.assume(
            "The voltages show a pin junction, whose own resistance falls as the luminescence rises."
        )
    elif terminals.has_short:
        findings.assume(
            "Short-circuit luminescence is taken to follow the terminal current, as in a pn junction."
            if cell.following == 1
            else f"The sweeps show that {1 - cell.following:.0%} of the short-circuit luminescence stays constant, "
            "as from grains that the contacts do not reach. The rest follows the terminal current."
        )
    if cell.shunt:
        findings.assume("The shunt that the currents show is taken to be spread evenly over the pixels.")
    if cell.unlit:
        findings.assume(
            f"Currents and voltages show unlit diodes with {cell.unlit:.0%} of the lit area. The photocurrent is "
            f"taken to come from {survey.open_share:.0%} of the stated area."
        )


def _check_unseen_shadows(fit: CellFit, allowed_for: float, findings: Findings) -> None:
    # What the photocurrent allows for counts half, since only the shaded pixels themselves stay wrong.
    if (dimmed := fit.dimmed) - allowed_for / 2 > _SMALL_SHADOW:
        reason = (
            f"Pixels that count as open look {dimmed:.0%} dimmer on average than the typical one, at equal voltage. "
            "If fine metal does that, they read low, and the typical pixel has more photocurrent than is assumed."
        )
        maps = ("rs_local", "j0", "j02", *(["vint"] if dimmed > _LARGE_SHADOW else []))
        findings.check("unseen-shadows", "unchecked", reason, maps, "Take a closer picture, with flats.")
    if fit.doubtful_unlit > 2 * _SMALL_SHADOW:
        reason = (
            f"The currents suggest further unlit diodes with {fit.doubtful_unlit:.0%} of the lit area, as behind a "
            "shadow mask, which the voltages neither confirm nor rule out."
        )
        cure = "Light the whole cell, and state its whole area."
        findings.check("unseen-shadows", "unchecked", reason, ("rs_local", "j0", "j02"), cure)


def _finish(survey: Survey, values: Mapping[str, Any], findings: Findings) -> None:
    check_voltage_law(survey, closure(survey, values), findings)


def _build(context: Context) -> SurveyedCell:
    measurement, signal = context.measurement, context.signal
    cells = module_cells(measurement, signal.whole.image, signal.whole.mask, context.findings)
    survey = survey_cell(Illumination(measurement, find_band_gap(measurement, signal, cells)), signal, cells)
    if survey.fit:
        _describe(survey, context.findings)
        _check_unseen_shadows(survey.fit, survey.missed_metal, context.findings)
    reductions = _reductions(survey, signal) if survey.fit else {}
    return SurveyedCell({}, reductions, partial(_finish, survey), survey=survey, cells=cells)


CELL = Analysis(name="cell", maps=(), missing=lambda _: None, build=_build)
