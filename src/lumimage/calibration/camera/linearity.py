"""The camera's response and its shutter delay, from flats of one steady lamp at several exposures.

Such flats obey ``g(counts) = rate (t + t0)`` in each part of the picture.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from lumimage.calibration.camera.noise import Noise

FLICKER = 0.002
"""A steady lamp, or the shutter, is assumed to vary by this share from one exposure to the next."""
_TILES = 6  # An image is cut into this many tiles a side.
_TILE_ERROR = 5e-4
"""No tile's level is assumed to be known better than this share, however many pixels it has."""
_TILE_PIXELS = 2000  # A tile is thinned to about this many pixels, for speed.
_WORST_MISFIT = 3 * FLICKER  # Flats that miss the law by three sigma of flicker show no steady lamp.
_PRICE_OF_A_TERM = 9.0
"""A term must lower chi-square by this much, which is three sigma."""
_POWERS = (0, 0.5, 1, 2, 4, 10)
"""``ln(g/counts)`` is a sum of a few powers of the counts; 0 stands for the logarithm, which is a gamma."""
_DELAY = -1  # This stands for the shutter's delay among the powers.
_MOST_TERMS = 4  # Every combination of terms is fitted, so more would be slow.
_TABLE, _BEYOND = 1 << 16, 1.2  # The law is tabulated in so many steps, to 1.2 times the highest flat.


@dataclass(frozen=True, eq=False)
class Linearity:
    """What a series of flats says about the camera."""

    delay_s: float
    """The shutter's delay, which adds to each stated exposure."""
    bend: tuple[tuple[float, float], ...]
    """The powers of ``counts / highest`` in ``ln(g/counts)``, each with its weight."""
    lowest: float
    highest: float
    """The range of the flats' counts."""
    exposures: tuple[float, ...]
    misfit: float
    """The share by which the flats scatter about the fit."""

    @property
    def trusted(self) -> bool:
        """Whether one steady lamp explains the flats. If not, the fit is left as that of a perfect camera."""
        return self.misfit <= _WORST_MISFIT

    @property
    def departure(self) -> float:
        """The share by which the counts per unit of light change over the flats' range."""
        counts = np.linspace(self.lowest, self.highest)
        per_light = counts / self.linearise(counts)
        return float(np.ptp(per_light) / per_light.max())

    @cached_property
    def _factors(self) -> np.ndarray:
        x = np.linspace(0, _BEYOND, _TABLE).clip(min=0.5 * self.lowest / self.highest)
        return np.exp(sum((weight * _term(power, x) for power, weight in self.bend), 0 * x)).astype("f4")

    def linearise(self, counts: ArrayLike) -> np.ndarray:
        """Turn counts above the background into ``g(counts)``, as float32."""
        counts = np.asarray(counts, np.float32)
        place = np.fmin(np.fmax(counts * ((_TABLE - 1) / _BEYOND / self.highest), 0), _TABLE - 1)
        return counts * self._factors[place.astype(np.uint16)]

    straighten = linearise  # The name in version 0.2.

    def exposed(self, stated_s: float) -> float:
        """Give the true exposure. A shutter that opens late may leave next to nothing of a short one."""
        return max(stated_s + self.delay_s, 0.05 * stated_s)

    def rate(self, counts: ArrayLike, exposure_s: float) -> np.ndarray:
        """Turn counts above the background into the counts per second of a linear camera with a prompt shutter."""
        return self.linearise(counts) / np.float32(self.exposed(exposure_s))


PERFECT = Linearity(0.0, (), 1.0, 1.0, (), 0.0)
"""A linear camera with a prompt shutter."""


def _term(power: float, x: np.ndarray) -> np.ndarray:
    return x**power if power else np.log(x)


def tile_levels(counts: np.ndarray, unusable: np.ndarray, noise: Noise, spectra: bool = False) -> np.ndarray:
    """Give (2, tile): the counts in each tile of one flat, and their variance. NaN counts are clipped ones.

    With ``spectra``, the counts are (pixel, band), and each tile holds a few bands of all pixels.
    """
    rows, columns = (
        np.array_split(np.arange(size), min(tiles, max(size // 8, 1)))
        for size, tiles in zip(counts.shape, (1, _TILES**2) if spectra else (_TILES, _TILES), strict=True)
    )
    step = int(np.sqrt(rows[0].size * columns[0].size / _TILE_PIXELS)) | 1
    levels = []
    for tile in (np.ix_(y[::step], x[::step]) for y in rows for x in columns):
        values = np.sort(counts[tile][~unusable[tile]])
        middle = values[values.size // 4 : values.size - values.size // 4]
        level = middle.mean(dtype=float) if values.size and np.isnan(values).mean() < 0.05 else np.nan
        # The mean of the middle half has about 1.3 times the variance of the plain mean.
        levels.append((level, 1.3 * noise(np.asarray(level)) / max(values.size, 1)))
    return np.array(levels).T


def fit_linearity(flats: Sequence[ArrayLike], exposures_s: Sequence[float]) -> Linearity:
    """Find a camera's response and shutter delay: ``g(counts) = rate (t + t0)``.

    Parameters
    ----------
    flats
        (y, x) counts above the background, of one steady lamp; NaN where they are clipped.
    exposures_s
        The stated exposure of each. Take five or more, from 2 % to 90 % of the camera's range.

    Returns
    -------
    Linearity
        Its ``rate(counts, exposure_s)`` corrects a frame, in place of dividing by the exposure.

    Examples
    --------
    >>> times = [0.02, 0.05, 0.1, 0.3, 0.6]
    >>> found = fit_linearity([np.full((8, 8), 80_000 * (t + 0.01)) for t in times], times)
    >>> round(found.delay_s, 4)
    0.01
    """
    images = [np.asarray(flat, np.float32) for flat in flats]
    levels = np.array([tile_levels(one, np.zeros(one.shape, bool), Noise(0.0, 2.0)) for one in images])
    found = linearity_from_levels(np.asarray(exposures_s, float), levels)
    if found is None or not found.trusted:
        raise ValueError("The flats must show one steady lamp at several exposures, and must not be clipped.")
    return found


def linearity_from_levels(exposures: np.ndarray, levels: np.ndarray) -> Linearity | None:
    """Fit the simplest response that explains the flats' ``tile_levels``; None without two usable exposures."""
    counts, variance = levels[:, 0], levels[:, 1]
    usable = (counts > 0) & (counts**2 > 100 * variance)
    usable &= usable.sum(axis=0) > 1
    flat, tile = np.nonzero(usable)
    taken = np.unique(exposures[flat])
    if taken.size < 2:
        return None
    series = _FlatSeries(exposures, levels, usable)
    spread = [counts[usable[:, one], one] for one in np.unique(tile)]
    # Flats of equal counts had their lamp adjusted, which any law could be bent to explain.
    most = min(taken.size - 2, _MOST_TERMS) if max(one.max() / one.min() for one in spread) > 2 else 0
    choices = [terms for size in range(most + 1) for terms in combinations((_DELAY, *_POWERS), size)]
    fits = {terms: series.fit(terms) for terms in choices}
    best = min(fits, key=lambda terms: fits[terms][0] + _PRICE_OF_A_TERM * len(terms))
    _, misfit, weights = fits[best]
    law = dict(zip(best, weights.tolist(), strict=True)) if misfit <= _WORST_MISFIT else {}
    delay, (lowest, highest) = law.pop(_DELAY, 0.0), (series.counts.min(), series.counts.max())
    return Linearity(delay, tuple(law.items()), float(lowest), float(highest), tuple(taken.tolist()), misfit)


class _FlatSeries:
    """Generalised least squares on the logarithms. The lamp's flicker is common to the tiles of a flat."""

    def __init__(self, exposures: np.ndarray, levels: np.ndarray, usable: np.ndarray) -> None:
        flat, tile = np.nonzero(usable)
        self.seconds, self.counts = exposures[flat], levels[:, 0][usable]
        self.own = levels[:, 1][usable] / self.counts**2 + _TILE_ERROR**2
        self.flats, self.tiles = (np.equal.outer(label, np.unique(label)) * 1.0 for label in (flat, tile))
        # Each tile's rate and each flat's flicker are unknowns too. They are projected out once.
        flicker = np.eye(self.flats.shape[1]) / FLICKER
        self.nuisance = self._weighted(np.hstack([self.tiles, self.flats]))
        self.nuisance[-len(flicker) :, -len(flicker) :] = flicker
        self.solver = np.linalg.pinv(self.nuisance)

    def _weighted(self, columns: np.ndarray) -> np.ndarray:
        return np.pad(columns / np.sqrt(self.own)[:, None], ((0, self.flats.shape[1]), (0, 0)))

    def fit(self, terms: Sequence[float]) -> tuple[float, float, np.ndarray]:
        """Fit those terms, and give chi-square, the flats' relative scatter, and each weight (the delay's in s)."""
        x, delay, weights = self.counts / self.counts.max(), 0.0, np.zeros(len(terms))
        for _ in range(6 if _DELAY in terms else 1):
            seconds = self.seconds + delay
            columns = [-1 / seconds if power == _DELAY else _term(power, x) for power in terms]
            data = np.column_stack([*columns, np.log(seconds / x)])
            free = self._weighted(data)
            free -= self.nuisance @ (self.solver @ free)
            weights = np.linalg.lstsq(free[:, :-1], free[:, -1])[0]
            steps = np.append(-weights, 1)
            if _DELAY in terms:
                weights[0] = delay = max(delay + weights[0], (delay - self.seconds.min()) / 2)
        left = data @ steps
        left -= self.tiles @ (self.solver @ self._weighted(left[:, None]))[: self.tiles.shape[1], 0]
        # A weight near -1 on the logarithm explains any flats, by leaving nothing of the counts.
        order = np.argsort(x)
        bent = np.log(x) + sum(w * _term(p, x) for p, w in zip(terms, weights, strict=True) if p != _DELAY)
        rising = (np.diff(bent[order]) >= 0.3 * np.diff(np.log(x[order])) - 1e-9).all()
        if not rising or delay > self.seconds.max() / 2:
            return np.inf, np.inf, weights
        misfit = np.sqrt(max(np.average(left**2 - self.own, weights=1 / (self.own + FLICKER**2)), 0.0))
        return float(np.square(free @ steps).sum()), float(misfit), weights
