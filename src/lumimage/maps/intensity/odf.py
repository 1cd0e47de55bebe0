"""The optical diode factor: the slope of ln(luminescence) against ln(light) at open circuit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.compute.boxed import Box
from lumimage.compute.lazy import Step, at, fold_points, map_points, plane, reduce_points, step
from lumimage.maps._absorber import honest_sigmas, plane_flags
from lumimage.maps._beam import at_centre, sample_reductions, sample_signal
from lumimage.maps._planes import sample_box
from lumimage.maps._reference import SIGNAL_CURVE, Reference, read_reference
from lumimage.maps._suspects import open_causes
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.maps.intensity._trend import compare_with_reference
from lumimage.maps.intensity.levels import (
    LEAST_RANGE,
    Level,
    intensity_levels,
    level_light,
    level_signal,
    level_values,
    light_unit,
    missing_for_series,
)
from lumimage.model.findings import Chart, Curve, Findings, KeyFigure, Series
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.intensity import odf_from_signal, odf_from_sums, power_law_sums
from lumimage.physics.uncertainty import NOISE, propagate
from lumimage.physics.voltage import slope_weights

_COMPLETE = 0.98
"""A level at which fewer of the sample's pixels count has a mean that cannot be compared with the others."""
_PLAUSIBLE = (0.9, 2.1)  # Recombination gives 1 to 2, and a tenth more is allowed for errors.
_MAPS = ("odf", "odf_local")


@dataclass(frozen=True, kw_only=True)
class IntensitySeries(Output):
    odf: xr.DataArray
    levels: Sequence[Level]
    rate: xr.DataArray
    """This is the signal at open circuit, with one entry per light level in place of each point."""
    variance: xr.DataArray
    signal_curve: Curve = SIGNAL_CURVE


def _add(state: Any, suns: float, rate: np.ndarray, variance: np.ndarray) -> np.ndarray:
    sums = power_law_sums(suns, rate, variance)
    return sums if state is None else np.add(sums, state, out=sums)


def _add_flags(state: Any, flags: np.ndarray) -> np.ndarray:
    return flags if state is None else flags | state


def _flags(state: np.ndarray, odf: np.ndarray) -> list[np.ndarray]:
    return [plane_flags(odf, state)]


def _slope(weights: np.ndarray, rates: list[np.ndarray]) -> Any:
    return sum(weight * np.log(rate, dtype=float) for weight, rate in zip(weights, rates, strict=True))


def _slope_sigma(weights: np.ndarray, rates: list[np.ndarray], variances: list[np.ndarray]) -> np.ndarray:
    terms = zip(weights, rates, variances, strict=True)
    return np.sqrt(
        sum(weight**2 * variance / np.square(rate, dtype=float) for weight, rate, variance in terms)
    )


def _stencils(levels: Sequence[Level]) -> list[tuple[list[int], np.ndarray]]:
    """Choose for each level the neighbours that give its local slope, and return their indices and weights."""
    x, stencils = np.log([level.suns for level in levels]), []
    for index, here in enumerate(x):
        below, above = (np.flatnonzero(side * (x - here) >= np.log(LEAST_RANGE) - 1e-9) for side in (-1, 1))
        near = [*below[-1:].tolist(), index, *above[:1].tolist()]
        near = near if len(near) > 1 else sorted({0, x.size - 1})
        stencils.append((near, slope_weights(here, x[near])))
    return stencils


def _local_maps(
    count: int, levels: Sequence[Level], rate: xr.DataArray, variance: xr.DataArray, box: Box
) -> dict[str, xr.DataArray]:
    values: list[Step | None] = [None] * count
    sigmas: list[Step | None] = [None] * count
    for level, (indices, weights) in zip(levels, _stencils(levels), strict=True):
        rates, variances = ([at(array, index) for index in indices] for array in (rate, variance))
        for point in level.resting:
            values[point] = step(_slope, weights=weights, rates=rates)
            sigmas[point] = step(_slope_sigma, weights=weights, rates=rates, variances=variances)
    return {
        "odf_local": map_points("odf-local", values, rate, within=box),
        "odf_local_sigma": map_points("odf-local-sigma", sigmas, rate, within=box),
    }


def _counted(rate: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.array([[np.count_nonzero(np.isfinite(rate)), np.count_nonzero(flags == 0)]])


def _per_point(count: int, levels: Sequence[Level], values: np.ndarray) -> np.ndarray:
    column = np.full(count, np.nan)
    for level, value in zip(levels, values, strict=True):
        column[list(level.resting)] = value
    return column


def _check(measurement: Measurement, odf: float, findings: Findings) -> None:
    if measurement.settings.sample.tandem:
        cure = "Measure each subcell on its own: through a filter, or with spectral.range_nm."
        findings.check("tandem", "biased", "The signal mixes the light of two subcells.", _MAPS, cure)
    if _PLAUSIBLE[0] <= odf <= _PLAUSIBLE[1]:
        return findings.check("odf-unusual", "sound", "The diode factor lies between 1 and 2.", _MAPS)
    cure = open_causes(findings, ("the light levels are wrong", "check the light levels"))[1]
    doubt = (
        f"A diode factor of {odf:.2f} is outside the usual 1 to 2. {cure} Leaked light and Auger recombination give "
        "less than 1, and a shunt more than 2."
    )
    return findings.warn("odf-unusual", doubt, doubts=_MAPS, cure=cure)


def _finish(
    measurement: Measurement,
    levels: Sequence[Level],
    reference: Reference | None,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    counted, visible = values["counts"].T
    # A level at which nine pixels in ten are flagged shows noise or saturation, not the sample.
    usable = (counted >= _COMPLETE * counted.max()) & (visible > 0.1 * counted)
    mean = sample_signal(values, findings)
    of_levels = propagate(
        lambda mean: level_values(levels, np.where(usable & (mean > 0), mean, np.nan)), mean
    )
    suns, signal = np.array([level.suns for level in levels]), of_levels.value
    local = np.array([weights @ np.log(signal[indices]) for indices, weights in _stencils(levels)])
    findings.add_curve(SIGNAL_CURVE, propagate(partial(_per_point, len(usable), levels), of_levels))
    findings.add_curve("odf_local", _per_point(len(usable), levels, local))
    known = signal > 0
    if known.sum() < 2:
        findings.warn(
            "odf-incomplete",
            "Fewer than two light levels are free of saturation and above the noise, "
            "so the sample has no diode factor.",
        )
        return
    estimate = propagate(odf_from_signal, level_light(measurement, levels), of_levels)
    odf, x = float(estimate.value), np.log(suns[known])
    line = np.exp(odf * x + np.mean(np.log(signal[known]) - odf * x))
    if x.size > 2:
        # The scatter about the line holds the noise, the jitter of the light, and any curvature.
        scatter = np.sum(np.log(signal[known] / line) ** 2) / (x.size - 2) / np.sum((x - x.mean()) ** 2)
        excess = np.sqrt(max(scatter - estimate.budget.get(NOISE, 0) ** 2, 0))
        estimate = estimate.with_shift(f"{NOISE}/scatter", excess)
    findings.results["odf"] = KeyFigure.of(estimate, "Optical diode factor", "1", headline=True)
    light = f"Light ({light_unit(measurement)})"
    curves = [
        Series("Measured", suns, signal, "points"),
        Series(f"Power law, {odf:.3f}", suns[known], line, "line"),
    ]
    y_label = "Mean signal at open circuit"
    findings.charts += [
        Chart("Luminescence against light", light, y_label, curves, log_x=True, log_y=True),
        Chart("Local diode factor", light, "dlnS/dlnG", [Series("Sample", suns, local)], log_x=True),
    ]
    _check(measurement, odf, findings)
    if reference:
        compare_with_reference(measurement, reference, findings)


def _build(context: Context) -> IntensitySeries:
    measurement, signal = context.measurement, context.signal
    levels, count = intensity_levels(measurement), len(measurement.points)
    rate, variance = level_signal(signal, levels)
    steps = [
        step(_add, suns=one.suns, rate=at(rate, i), variance=at(variance, i)) for i, one in enumerate(levels)
    ]
    solve, box = partial(odf_from_sums, fewest_levels=min(len(levels), 3)), sample_box(signal)
    odf, sigma = fold_points("odf", steps, solve, [np.float32] * 2, rate, within=box)
    steps = [step(_add_flags, flags=at(signal.flags, one.points[0])) for one in levels]
    (flags,) = fold_points("odf-flags", [*steps, step(_flags, odf=plane(odf, rate))], tuple, [np.uint8], rate)
    context.findings.assume(
        f"The diode factor is one power law through {len(levels)} levels from {levels[0].suns:.3g} to "
        f"{levels[-1].suns:.3g} {light_unit(measurement)}. A pixel leaves out those at which it is saturated or "
        "below the noise."
    )
    maps = {
        "odf": odf,
        "odf_sigma": sigma,
        "odf_flags": flags,
        **_local_maps(count, levels, rate, variance, box),
    }
    centre = at_centre(context)
    steps = [step(_counted, rate=at(centre.rate, i), flags=at(signal.flags, i)) for i in range(count)]
    counts = reduce_points("counted", steps, partial(np.sum, axis=0), (2,))
    return IntensitySeries(
        maps=honest_sigmas(context, maps),
        reductions={**sample_reductions(context), "counts": counts},
        finish=partial(_finish, measurement, levels, context.once(read_reference)),
        odf=odf,
        levels=levels,
        rate=rate,
        variance=variance,
    )


ANALYSIS = Analysis(
    name="odf",
    subject="Recombination",
    maps=(
        *with_sigma("odf", "Optical diode factor", "1", "viridis", main=2),
        MapInfo("odf_flags", "Why a pixel has no diode factor", "", "tab10"),
        *with_sigma("odf_local", "Diode factor at each light level", "1", "viridis"),
    ),
    missing=missing_for_series,
    build=_build,
    order=300,
)
