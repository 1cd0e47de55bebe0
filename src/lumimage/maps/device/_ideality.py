"""The ideality of the pixels' diodes, from a sample of the pixels at a few points."""

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import plane, reduce_points, step
from lumimage.maps._planes import Frame, frame, from_small
from lumimage.maps.device._net_signal import Illumination, Terminals, relative_light
from lumimage.physics.device.ideality import IdealityFit, fit_ideality
from lumimage.physics.device.local_diode import Bias, DiodeFit, recombination_factor
from lumimage.physics.uncertainty import MODEL, Estimate

_PIXELS = 1500  # The noise of a sum over this many is 40 times smaller than that of one.
_MOST_POINTS = 6
"""The fit of every pixel waits for these frames, so they stay in memory until it has taken them."""
_LEAST_SHARE = 0.06  # A smaller share of JL is too small a difference of two readings of the current.
_LEAST_SIGNAL_TO_NOISE = 5.0  # In sigmas. Noise biases the root of a weaker signal.
_ROUNDS = 3  # The pixels' shares and the ideality depend on each other, so they are found in turn.


@dataclass(frozen=True)
class Ideality:
    points: list[int]
    found: da.Array
    """This holds the ideality, its standard error, and each point's influence, or NaN if it is not determined."""

    def estimate(self, found: np.ndarray, light: Illumination, mean: Estimate) -> Estimate:
        """Return the ideality with its errors, from the computed ``found``."""
        ideality, sigma, influence = found[0], found[1], found[2:]
        if np.isnan(ideality):
            return Estimate.of(np.nan)
        points = np.array(self.points)[influence != 0]

        def mismatch(terminals: Terminals, means: np.ndarray) -> float:
            j_rec = (terminals.j_light - terminals.current)[points]
            return influence[influence != 0] @ np.log(
                terminals.diode_current(means, points, ideality) / j_rec
            )

        shifts = light.propagate(mismatch, mean).shifts
        return Estimate(np.asarray(ideality), shifts).with_shift(f"{MODEL}/ideality", sigma)


def _spread_over(points: np.ndarray, j_rec: np.ndarray, count: int) -> list[int]:
    rising = points[np.argsort(j_rec[points], kind="stable")]
    return rising[np.linspace(rising.size - 1, 0, min(count, rising.size)).round().astype(int)].tolist()


def _key_points(light: Illumination) -> list[int]:
    """Choose points of the brightest and the dimmest light level, then of any, the least current first."""
    current = light.measurement.current_density
    j_rec = np.nan_to_num(light.j_light - current) * light.biased
    scale = min(j_rec.max(), np.nanmax(light.j_light, initial=0) or np.inf)
    clear = j_rec > _LEAST_SHARE * scale
    levels = [level[clear[level]] for level in light.levels if clear[level].any()]
    if not levels:
        return []
    wanted = [(levels[-1], _MOST_POINTS - 2), (levels[0], 2), (np.concatenate(levels), _MOST_POINTS)]
    chosen = dict.fromkeys(p for points, count in wanted for p in _spread_over(points, j_rec, count))
    return sorted(list(chosen)[:_MOST_POINTS], key=lambda point: abs(current[point]))


def _sample(chosen: np.ndarray, own: Frame, light: np.ndarray) -> np.ndarray:
    return np.column_stack([own.rate[chosen], own.variance[chosen], light[chosen]])


def _shares(
    terminals: Terminals,
    points: np.ndarray,
    net: np.ndarray,
    variance: np.ndarray,
    factor: np.ndarray,
    n: float,
) -> np.ndarray:
    """Each pixel's recombination at the first point over its photocurrent; 1 if the points do not give it."""
    fit, even = DiodeFit(terminals.thermal_voltage, n, noise_known=False), np.ones(net.shape[1])
    if points.size < 3 or np.ptp(terminals.j_light[points]) < 0.1 * terminals.j_light[points].max():
        return even
    state = fit.start(net.shape[1]).astype(float)
    for point, own, noise, scale in zip(points, net / net[0], variance / net[0] ** 2, factor, strict=True):
        bias = Bias(terminals.voltage[point], terminals.j_light[point], 0, terminals.t_ratio[point], scale)
        fit.add(bias, state, own, noise)
    shares = fit.recombination_per_signal(state)
    typical = np.median(np.nan_to_num(shares))
    # The limit keeps one noisy pixel from ruling the sum.
    return np.clip(np.nan_to_num(shares, nan=typical), 0, 20 * typical) if typical > 0 else even


def _fit(terminals: Terminals, points: list[int], read: list[int], samples: np.ndarray) -> list[float]:
    """Fit the ideality to ``samples``, which hold rate, variance and light for each read point and pixel."""
    rows, scale = [read.index(point) for point in points], terminals.scale[points, np.newaxis]
    shorts = [read.index(short) if short in read else 0 for short in terminals.short[points]]
    background, of_short = (np.where(scale > 0, samples[shorts, :, part], 0) * scale for part in (0, 1))
    net, variance = samples[rows, :, 0] - background, samples[rows, :, 1] + scale * of_short
    bright = (net > _LEAST_SIGNAL_TO_NOISE * np.sqrt(variance)) & (net > background)
    # A point that is too dim in 30 % of the pixels is dropped, since it would take those pixels from all.
    kept = bright.sum(axis=1) >= 0.7 * max(bright.sum(axis=1).max(), 1)
    pixels, influence = bright[kept].all(axis=0), np.zeros(len(points))
    if not (kept.any() and pixels.any()):
        return [np.nan, np.nan, *influence]
    used, net, variance = np.array(points)[kept], net[kept][:, pixels], variance[kept][:, pixels]
    sc_ratio = background[kept][:, pixels].mean(axis=1) / net.mean(axis=1)
    j_rec, light = (terminals.j_light - terminals.current)[used], samples[0, pixels, 2]
    best: IdealityFit | None = None
    for _ in range(_ROUNDS):
        ideality = best.ideality if best else 1.0
        shares = _shares(terminals, used, net, variance, recombination_factor(sc_ratio, ideality), ideality)
        if not (best := fit_ideality(net, sc_ratio, j_rec, terminals.voltage[used], shares * light)):
            return [np.nan, np.nan, *influence]
    assert best is not None
    influence[kept] = best.influence
    return [best.ideality, best.sigma, *influence]


def find_ideality(light: Illumination, signal: Signal) -> Ideality:
    """Plan the fit of the ideality. No frame is read until its result is computed."""
    points, inside = _key_points(light), np.flatnonzero(signal.mask)
    if len(points) < 2:
        return Ideality([], da.full(2, np.nan))
    read = sorted({*points, *(short for short, _ in map(light.short_for, points) if short is not None)})
    # At random, since a regular step could fall in with the fingers.
    chosen = np.zeros(signal.mask.shape, bool)
    chosen.flat[inside[np.random.default_rng(0).choice(inside.size, min(_PIXELS, inside.size), False)]] = True
    where, own_light = plane(chosen, signal.rate), plane(relative_light(signal), signal.rate)
    steps = [step(_sample, chosen=where, own=frame(signal, i), light=own_light) for i in read]
    samples = reduce_points("ideality", steps, np.asarray, (int(chosen.sum()), 3))
    found = from_small(partial(_fit, light.terminals, points, read), samples, (2 + len(points),))
    return Ideality(points, found)
