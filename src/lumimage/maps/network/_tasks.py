"""The fit's tasks: functions from small arrays to small arrays, which a cluster can pickle and repeat."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lumimage.physics.network import power
from lumimage.physics.network.circuit import ConvergenceError, DCBias, solve
from lumimage.physics.network.covariance import FitErrors, ResidualSummary, fit_errors, summarise_residuals
from lumimage.physics.network.defects import Defect, find_defects
from lumimage.physics.network.fit import NetworkFit, iterate, keep_best, start_fit
from lumimage.physics.network.grid import NodeGrid, rotate
from lumimage.physics.network.initial_guess import initial_guess
from lumimage.physics.network.layout import CellLayout
from lumimage.physics.network.observations import ShortCircuits, observe, on_grid
from lumimage.physics.network.parameters import Global, NetworkModel

_MIN_SEEN = 3  # Fewer frames cannot fix the optical constant, J0 and the resistances.
Fits = tuple[NetworkFit, ...]
"""One fit for each kind of short-circuit luminescence that is still in the running."""


class ResultCache:
    """Keeps the outcome, so that looking at one lazy map after another does not fit again. A pickled copy is empty."""

    result: "FitResult | None" = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return ResultCache, ()


@dataclass(frozen=True)
class FitJob:
    """All that the fit needs beside the frames. Arrays have one entry for each point of the measurement."""

    layout: CellLayout
    swing_density: float
    bias: DCBias
    one_sun: DCBias
    current: np.ndarray
    """The measured current in A."""
    area_cm2: float
    """The area that the current densities and the efficiency refer to."""
    points: np.ndarray
    """The indices of the fitted points. A short circuit among them counts with its current alone."""
    short: np.ndarray
    """The index of each point's short-circuit frame, or -1."""
    shorts: ShortCircuits
    noise_known: bool
    rival: "FitJob | None" = None
    """The same job with constant short-circuit luminescence, if the model of the cell leaves its kind in doubt."""
    cache: ResultCache = field(default_factory=ResultCache)

    def of_kind(self, following: float) -> "FitJob":
        return self.rival if self.rival and following != self.shorts.following else self

    @property
    def photocurrent(self) -> float:
        """The photocurrent at one sun, in A."""
        return self.one_sun.light[0] * self.layout.area.sum()

    @property
    def frames(self) -> list[int]:
        """The points whose pictures are read."""
        return sorted({*self.points.tolist(), *self.short[self.points].tolist()} - {-1})


@dataclass(frozen=True)
class FitFailure:
    reason: str


@dataclass(frozen=True)
class FitResult:
    """The fitted network. Arrays over nodes are for those of the sheet."""

    model: NetworkModel
    following: float
    """The share of the short-circuit luminescence that follows the current."""
    converged: bool
    seen: np.ndarray
    """True for each fitted point whose picture had enough signal to count."""
    states: np.ndarray
    errors: FitErrors
    misfit: ResidualSummary
    best: power.OperatingPoint
    curve: np.ndarray
    losses: dict[str, np.ndarray]


def guarded(task: Callable[..., Any], *inputs: Any) -> Any:
    """Run a task, but hand a failure down the chain, so that the run's other maps are still made."""
    if failure := next((one for one in inputs if isinstance(one, FitFailure)), None):
        return failure
    try:
        with np.errstate(all="ignore"):
            return task(*inputs)
    except (ConvergenceError, np.linalg.LinAlgError):
        return FitFailure("its equations have no solution near these frames")


def bin_frame(grid: NodeGrid, rates: list[np.ndarray], variances: list[np.ndarray]) -> np.ndarray:
    """Bin a frame from its bands of rows. Return each bin's mean, that mean's variance, and its pixel count."""
    rate, variance = (rotate(np.concatenate(bands, axis=1)[0], grid.tilt) for bands in (rates, variances))
    known = np.isfinite(rate + variance)
    rate, variance = (grid.mean(np.where(known, image, np.nan)) for image in (rate, variance))
    number = grid.total(known)
    return np.array([rate, variance / number, number])


def start(job: FitJob, *pictures: np.ndarray) -> Fits | FitResult | FitFailure:
    if job.cache.result:
        return job.cache.result
    layout, fullest = job.layout, np.max([picture[2] for picture in pictures], axis=0)
    # A bin that has lost pixels to clipping has another optical constant, and what is left of it is too dim.
    frames = {
        point: np.where((picture[2] > 0.95 * fullest) & ~layout.blind, picture[:2], np.nan)[:, layout.cell]
        for point, picture in zip(job.frames, pictures, strict=True)
    }
    own = np.stack([frames[point] for point in job.points], axis=1)
    short = np.stack([frames.get(point, np.zeros_like(own[:, 0])) for point in job.short[job.points]], axis=1)
    fits = []
    for kind in filter(None, (job, job.rival)):
        bias, current, shorts = kind.bias[job.points], job.current[job.points], kind.shorts[job.points]
        observed = observe(bias, current, layout.area.sum(), own, short, job.noise_known, shorts)
        if (seen := np.isfinite(observed.variance).any(axis=1).sum()) >= _MIN_SEEN:
            fits.append(
                start_fit(initial_guess(layout, observed, job.swing_density), on_grid(observed, layout))
            )
    return tuple(fits) or FitFailure(
        f"only {seen} frames rise clearly above the noise and the short-circuit signal"
    )


def iteration(fits: Fits | FitResult) -> Fits | FitResult:
    return fits if isinstance(fits, FitResult) else keep_best(tuple(map(iterate, fits)))


def conclude(job: FitJob, fits: Fits | FitResult) -> FitResult:
    job.cache.result = fits if isinstance(fits, FitResult) else _result(job, fits[0])
    return job.cache.result


def _result(job: FitJob, fit: NetworkFit) -> FitResult:
    job = job.of_kind(fit.observed.shorts.following)
    circuit, observed = fit.model.circuit(), fit.observed
    # An ideal diode's maximum power lies where it loses some 5 % of the photocurrent.
    below_pivot = np.log(0.05 * job.one_sun.light[0]) - fit.model.value(Global.LOG_J)
    voltage = (fit.model.pivot + circuit.ideality * below_pivot) * job.one_sun.thermal_voltage[0]
    best = power.maximum_power(circuit, power.operating_point(circuit, job.one_sun, voltage))
    return FitResult(
        fit.model,
        observed.shorts.following,
        fit.converged,
        np.isfinite(observed.variance).any(axis=1),
        fit.state,
        fit_errors(fit),
        summarise_residuals(fit),
        best,
        power.jv_curve(circuit, best),
        power.losses(circuit, job.layout, best),
    )


def defect_costs(share: slice, result: FitResult) -> list[tuple[Defect, float]]:
    """List a slice of the defects, each with the power in W that healing it would gain."""
    return [
        (defect, power.maximum_power(defect.healed.circuit(), result.best).power - result.best.power)
        for defect in find_defects(result.model, result.errors)[share]
    ]


def _recombination_variance(result: FitResult, log_emission: Any, light_share: Any = 0.0) -> np.ndarray:
    """Propagate the noise to each node's recombination current at a fixed ``ln(S/C)``, as a relative variance.

    With ``light_share``, the photocurrent over the recombination current, the variance is that of their difference.
    """
    model, names = result.model, [Global.LOG_J, Global.INVERSE_N, Global.LIGHT]
    gradient = np.broadcast_arrays(1.0, log_emission - model.pivot, -light_share / model.value(Global.LIGHT))
    shared = np.einsum(
        "a...,ab,b...->...", gradient, result.errors.covariance[np.ix_(names, names)], gradient
    )
    return result.errors.j0_draws.var(axis=0) + shared


def plane_values(name: str, result: FitResult) -> np.ndarray:
    """Compute the values of one (y, x) map at the nodes."""
    model, best = result.model, result.best
    circuit = model.circuit()
    j0, area = np.exp(circuit.log_j0), model.layout.area[model.layout.cell]
    loss_variance = _recombination_variance(result, circuit.flows(best.bias, best.state).diodes.log_signal[0])
    return {
        "network_j0": j0,
        "network_j0_sigma": j0 * np.sqrt(_recombination_variance(result, 0.0)),
        "network_loss": 1e3 * sum(result.losses.values()) / area,
        "network_loss_sigma": 1e3 * result.losses["diodes"] * np.sqrt(loss_variance) / area,
        "network_residual": result.misfit.nodes,
    }[name]


def local_current(job: FitJob, point: int, result: FitResult) -> np.ndarray:
    """Compute the current density in mA/cm² that each node gives to the sheet, and its standard deviation."""
    circuit, bias = result.model.circuit(), job.of_kind(result.following).bias[point]
    bias = replace(bias, voltage=bias.voltage + circuit.series * job.current[point])
    if not np.isfinite(bias.voltage + bias.light).all():
        return np.full((2, circuit.area.size), np.nan)
    fitted = job.points == point
    state = result.states[fitted] if fitted.any() else solve(circuit, bias)
    flows = circuit.flows(bias, state)
    recombination, extracted, potential = flows.recombination[0], flows.extracted[0], flows.potential[0]
    current = extracted - circuit.shunt * potential[: extracted.size] / circuit.area
    emission = flows.diodes.log_signal[0]
    variance = _recombination_variance(result, emission, bias.light * circuit.light / recombination)
    return 1e3 * np.array([current, recombination * np.sqrt(variance)])


def paint_map(
    layout: CellLayout, row: int | None, values: np.ndarray | FitFailure, mask: np.ndarray
) -> np.ndarray:
    """Turn node values into a picture. With ``row``, that row of them becomes one point of a (point, y, x) map."""
    if isinstance(values, FitFailure):
        picture = np.full(mask.shape, np.nan, np.float32)
    else:
        picture = layout.grid.paint(layout.image(values if row is None else values[row]))
    picture[~mask] = np.nan
    return picture if row is None else picture[np.newaxis]


def summary(result: FitResult | FitFailure, *costed: list[tuple[Defect, float]] | FitFailure) -> np.ndarray:
    """Box the failure, or the outcome with its defects by falling cost, as an array for ``finish``."""
    box = np.empty(1, object)
    box[0] = guarded(_ranked, result, *costed)
    return box


def _ranked(
    result: FitResult, *costed: list[tuple[Defect, float]]
) -> tuple[FitResult, list[tuple[Defect, float]]]:
    return result, sorted((one for part in costed for one in part), key=lambda one: -one[1])
