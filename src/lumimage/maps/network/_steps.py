"""The fit's tasks: functions from small arrays to small arrays, which a cluster can pickle and repeat."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lumimage.physics.network import power
from lumimage.physics.network.circuit import Drive, NoSolution, solve
from lumimage.physics.network.defects import Defect, find_defects
from lumimage.physics.network.fit import Fit, advance, begin
from lumimage.physics.network.grid import Grid, turned
from lumimage.physics.network.layout import Layout
from lumimage.physics.network.model import Model, Whole, first_guess
from lumimage.physics.network.observations import observe, on_grid
from lumimage.physics.network.precision import Misfit, Precision, misfit_of, precision_of

_LEAST_SEEN = 3


class Memory:
    """Keeps the outcome, so that looking at one lazy map after another does not fit again. A pickled copy is empty."""

    outcome: "Outcome | None" = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memory, ()


@dataclass(frozen=True)
class Job:
    """All that the fit needs beside the frames. Arrays have one entry for each point of the measurement."""

    layout: Layout
    swing_density: float
    drive: Drive
    one_sun: Drive
    current: np.ndarray
    """In A."""
    area_cm2: float
    """That which the current densities and the efficiency refer to."""
    points: np.ndarray
    """Those that are fitted. A short circuit among them counts with its current alone."""
    shorts: Sequence[tuple[int | None, float]]
    """Each point's short circuit, and the factor on it."""
    noise_known: bool
    memory: Memory = field(default_factory=Memory)

    @property
    def frames(self) -> list[int]:
        """The points whose pictures are read."""
        shorts = {self.shorts[point][0] for point in self.points}
        return sorted({*map(int, self.points), *(short for short in shorts if short is not None)})


@dataclass(frozen=True)
class Failure:
    reason: str


@dataclass(frozen=True)
class Outcome:
    """The fitted network. Arrays over nodes are for those of the sheet."""

    model: Model
    settled: bool
    seen: np.ndarray
    """For each fitted point, whether its picture had enough signal to count."""
    states: np.ndarray
    precision: Precision
    misfit: Misfit
    best: power.Operation
    curve: np.ndarray
    losses: dict[str, np.ndarray]

    @property
    def j0_noise(self) -> np.ndarray:
        """Of the local recombination current, as a share."""
        return np.hypot(self.precision.j0_draws.std(axis=0), self.precision.sigma(Whole.LEVEL))


def guarded(task: Callable[..., Any], *inputs: Any) -> Any:
    """A failure is handed down the chain, so that the run's other maps are still made."""
    if failure := next((one for one in inputs if isinstance(one, Failure)), None):
        return failure
    try:
        with np.errstate(all="ignore"):
            return task(*inputs)
    except (NoSolution, np.linalg.LinAlgError):
        return Failure("its equations have no solution near these frames")


def binned(grid: Grid, *bands: np.ndarray) -> np.ndarray:
    """From the bands of a point's rate and then of its variance: each bin's mean, its variance, and its pixels."""
    rate, variance = (
        turned(np.concatenate(half, axis=1)[0], grid.tilt)
        for half in (bands[: len(bands) // 2], bands[len(bands) // 2 :])
    )
    known = np.isfinite(rate + variance)
    number = grid.total(known)
    some = np.where(number > 0, number, np.nan)
    return np.array(
        [
            grid.total(np.where(known, rate, 0)) / some,
            grid.total(np.where(known, variance, 0)) / some**2,
            number,
        ]
    )


def start(job: Job, *pictures: np.ndarray) -> Fit | Outcome | Failure:
    if job.memory.outcome:
        return job.memory.outcome
    layout, fullest = job.layout, np.max([picture[2] for picture in pictures], axis=0)
    # A bin that has lost pixels to clipping has another optical constant, and what is left of it is too dim.
    frames = {
        point: np.where((picture[2] > 0.95 * fullest) & ~layout.blind, picture[:2], np.nan)[:, layout.cell]
        for point, picture in zip(job.frames, pictures, strict=True)
    }
    own = np.stack([frames[point] for point in job.points], axis=1)
    short = np.zeros_like(own)
    for row, (point, scale) in enumerate(job.shorts[point] for point in job.points):
        if point is not None:
            short[:, row] = frames[point] * [[scale], [scale**2]]
    drive, current = job.drive[job.points], job.current[job.points]
    observed = observe(
        drive, current, layout.area.sum(), (own[0], own[1]), (short[0], short[1]), job.noise_known
    )
    if (seen := np.isfinite(observed.variance).any(axis=1).sum()) < _LEAST_SEEN:
        return Failure(f"only {seen} frames rise clearly above the noise and the short-circuit signal")
    return begin(first_guess(layout, observed, job.swing_density), on_grid(observed, layout))


def step(fit: Fit | Outcome) -> Fit | Outcome:
    return advance(fit) if isinstance(fit, Fit) else fit


def conclude(job: Job, fit: Fit | Outcome) -> Outcome:
    job.memory.outcome = _outcome(job, fit) if isinstance(fit, Fit) else fit
    return job.memory.outcome


def _outcome(job: Job, fit: Fit) -> Outcome:
    circuit, observed = fit.model.circuit(), fit.observed
    # An ideal diode's maximum power lies where it loses some 5 % of the photocurrent.
    emission = fit.model.pivot + circuit.ideality * (
        np.log(0.05 * job.one_sun.light[0]) - fit.model.value(Whole.LEVEL)
    )
    best = power.maximum_power(
        circuit, power.operate(circuit, job.one_sun, emission * job.one_sun.thermal_voltage[0])
    )
    return Outcome(
        fit.model,
        fit.settled,
        np.isfinite(observed.variance).any(axis=1),
        fit.state,
        precision_of(fit),
        misfit_of(fit),
        best,
        power.jv_curve(circuit, best),
        power.losses(circuit, job.layout, best),
    )


def price(share: slice, outcome: Outcome) -> list[tuple[Defect, float]]:
    """A share of the defects, each with the power in W that healing it would gain."""
    return [
        (defect, power.maximum_power(defect.healed.circuit(), outcome.best).power - outcome.best.power)
        for defect in find_defects(outcome.model, outcome.precision)[share]
    ]


def plane_values(name: str, outcome: Outcome) -> np.ndarray:
    """One of the (y, x) maps, on the nodes."""
    model, precision = outcome.model, outcome.precision
    j0, area = np.exp(model.circuit().log_j0), model.layout.area[model.layout.cell]
    # J0 is the recombination at 0 V, far below the frames, so it hangs on the ideality.
    lever = np.array([1, -model.pivot])
    scale = lever @ precision.covariance[np.ix_(*[[Whole.LEVEL, Whole.SLOPE]] * 2)] @ lever
    return {
        "network_j0": j0,
        "network_j0_sigma": j0 * np.sqrt(precision.j0_draws.var(axis=0) + scale),
        "network_loss": 1e3 * sum(outcome.losses.values()) / area,
        "network_loss_sigma": 1e3 * outcome.losses["diodes"] * outcome.j0_noise / area,
        "network_residual": outcome.misfit.nodes,
    }[name]


def local_current(job: Job, point: int, outcome: Outcome) -> np.ndarray:
    """What each node gives to the sheet in mA/cm², and its noise. Points that were not fitted are solved now."""
    circuit, drive = outcome.model.circuit(), job.drive[point]
    drive = replace(drive, voltage=drive.voltage + circuit.series * job.current[point])
    if not np.isfinite(drive.voltage + drive.light).all():
        return np.full((2, circuit.area.size), np.nan)
    fitted = job.points == point
    state = outcome.states[fitted] if fitted.any() else solve(circuit, drive)
    recombination, extracted, potential = (one[0] for one in circuit.flows(drive, state))
    current = extracted - circuit.shunt * potential[: extracted.size] / circuit.area
    above_pivot = drive.log_emission(state[:, : extracted.size])[0] - outcome.model.pivot
    share = np.hypot(outcome.j0_noise, above_pivot * outcome.precision.sigma(Whole.SLOPE))
    light_noise = drive.light * circuit.light * outcome.precision.sigma(Whole.LIGHT)
    return 1e3 * np.array([current, np.hypot(recombination * share, light_noise)])


def painted(layout: Layout, row: int | None, values: np.ndarray | Failure, mask: np.ndarray) -> np.ndarray:
    """Values of the nodes as a picture; with a ``row``, that row of them as one point of a (point, y, x) map."""
    if isinstance(values, Failure):
        picture = np.full(mask.shape, np.nan, np.float32)
    else:
        picture = layout.grid.paint(layout.image(values if row is None else values[row]))
    picture[~mask] = np.nan
    return picture if row is None else picture[np.newaxis]


def summary(outcome: Outcome | Failure, *priced: list[tuple[Defect, float]] | Failure) -> np.ndarray:
    """What ``finish`` gets, boxed for Dask: the outcome with its defects, dearest first, or the failure."""
    box = np.empty(1, object)
    box[0] = guarded(_ranked, outcome, *priced)
    return box


def _ranked(
    outcome: Outcome, *priced: list[tuple[Defect, float]]
) -> tuple[Outcome, list[tuple[Defect, float]]]:
    return outcome, sorted((one for part in priced for one in part), key=lambda one: -one[1])
