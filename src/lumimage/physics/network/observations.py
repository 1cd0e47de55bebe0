"""What the network is fitted to, and how each misfit is weighted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from lumimage.physics.network.circuit import Circuit, Drive
from lumimage.physics.network.layout import Layout

_FLOOR = 1e-3
"""Of the signal. However many pixels a node has, the grid does not describe it better."""
_LEAST_SIGNAL_TO_NOISE = 4.0
_FRAME_LEVEL = 0.005
"""By how much lamp, shutter and temperature may move a whole frame."""
_KINK_SHARE, _BEND_SHARE = 0.1, 0.01
"""Of the voltage's second difference: the grid's error on the metal, and in bins of several pixels."""
_CONTRAST = 0.005
"""By how much binning may change the strength of a frame's pattern."""
_INDEPENDENT_NODES = 400
_METER = 5e-4


@dataclass(frozen=True)
class Observations:
    drive: Drive
    """With the terminal's voltage."""
    current: np.ndarray
    """Extracted, in A."""
    current_sigma: np.ndarray
    log_signal: np.ndarray
    """(point, node) ``ln N``; 0 where it is unknown."""
    variance: np.ndarray
    """Of ``log_signal``; infinite where it is unknown."""
    level_sigma: np.ndarray
    """Of a shift of ``ln N`` that is common to a frame."""
    contrast_sigma: np.ndarray
    """Of the strength of a frame's pattern, as a share."""
    steepness: np.ndarray
    """(point, node) rise of ``ln N`` for a blur whose variance is one square pixel."""
    noise_known: bool = True

    def __getitem__(self, points: Any) -> "Observations":
        return replace(
            self, **{name: one[points] for name, one in vars(self).items() if name != "noise_known"}
        )

    def drive_of(self, circuit: Circuit) -> Drive:
        """Behind the series resistance. The measured current gives its drop, which keeps the matrix sparse."""
        return replace(self.drive, voltage=self.drive.voltage + circuit.series * self.current)


def observe(
    drive: Drive,
    current: np.ndarray,
    area: float,
    signal: tuple[np.ndarray, np.ndarray],
    short: tuple[np.ndarray, np.ndarray],
    noise_known: bool = True,
) -> Observations:
    """The net signal ``N = S - S_sc`` as a logarithm, with its noise.

    Parameters
    ----------
    drive, current
        The terminal's voltage, the light, and the extracted current in A.
    area
        Of all nodes, in cm².
    signal, short
        The (point, node) signal and its variance; the same at short circuit, under each point's light.
    noise_known
        False if the variances are right only in proportion to each other.
    """
    net, variance = signal[0] - short[0], signal[1] + short[1]
    least = _LEAST_SIGNAL_TO_NOISE * np.sqrt(variance) if noise_known else 0.0
    known = (net > np.maximum(least, 0.1 * short[0])) & (net > 0) & np.isfinite(variance)
    # Where most of a frame is lost in the noise, the rest is what the noise has raised.
    known &= (known.sum(axis=1) > 0.3 * known.any(axis=0).sum())[:, None]
    net = np.where(known, net, 1.0)
    background = np.where(known, short[0] / net, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    relative = np.where(known, variance / net**2, np.inf)
    if not noise_known and known.any():
        relative *= (3 * _FLOOR) ** 2 / max(np.median(relative[known]), 1e-300)
    scale = abs(current) + area * drive.light
    return Observations(
        drive,
        current,
        _METER * (scale + 0.1 * scale.max()),
        np.log(net),
        relative + _FLOOR**2,
        _FRAME_LEVEL * np.hypot(1, background),
        np.zeros(current.size),
        np.zeros_like(net),
        noise_known,
    )


def on_grid(observed: Observations, layout: Layout) -> Observations:
    """Allows for a node's signal being a mean over its pixels, and not the value at its centre.

    On a slope, the mean of an exponential lies above its value at the centre by half the exponent's variance. On
    the metal the voltage has a kink, and the mean hangs on where in the node that lies, so it gets less weight.
    """
    known, grid = np.isfinite(observed.variance), layout.grid
    resting = np.where(
        known.mean(axis=1) > 0.9 * known.mean(axis=1).max(), abs(observed.current), np.inf
    ).argmin()
    pattern = np.where(known & known[resting], observed.log_signal - observed.log_signal[resting], np.nan)
    widths = np.meshgrid(grid.rows.widths, grid.columns.widths, indexing="ij")
    slopes = np.array([_squared_slopes(layout.image(one), layout) for one in pattern])
    binning = np.einsum("kan,an->kn", slopes, [(one[layout.cell] ** 2 - 1) / 24 for one in widths])
    kink = ndimage.maximum_filter(abs(ndimage.laplace(layout.swing)), 3) * layout.metal * _KINK_SHARE
    kink += ndimage.median_filter(abs(ndimage.laplace(layout.swing)), 3) * (grid.pixels > 1) * _BEND_SHARE
    binned = np.median(grid.pixels) > 1
    # The error of binning repeats from finger to finger, so more nodes must not outweigh what is known of each frame.
    repeats = np.sqrt(max(layout.cell.sum() / _INDEPENDENT_NODES, 1)) if binned else 1
    return replace(
        observed,
        current_sigma=observed.current_sigma / repeats,
        level_sigma=observed.level_sigma / repeats,
        contrast_sigma=np.full(observed.current.size, binned * _CONTRAST / repeats),
        log_signal=observed.log_signal - binning,
        variance=observed.variance + kink[layout.cell] ** 2,
        steepness=slopes.sum(axis=1) / 2,
    )


def _squared_slopes(image: np.ndarray, layout: Layout) -> list[np.ndarray]:
    """Per pixel, down and to the right, from whichever neighbours have a value."""
    squares = []
    for axis, spacing in enumerate((layout.grid.rows.spacing[:, None], layout.grid.columns.spacing)):
        slope = np.diff(image, axis=axis) / spacing
        slope = np.pad(np.moveaxis(slope, axis, 0), ((3, 3), (0, 0)), constant_values=np.nan)
        # Towards the metal, the slope goes on growing as it does in a parabola.
        slope = np.where(
            np.isnan(slope[2:-2]),
            np.fmax(2 * slope[3:-1] - slope[4:], 2 * slope[1:-3] - slope[:-4]),
            slope[2:-2],
        )
        sides = [np.moveaxis(side, 0, axis)[layout.cell] for side in (slope[:-1], slope[1:])]
        squares.append((np.nansum(sides, axis=0) / np.maximum(np.isfinite(sides).sum(axis=0), 1)) ** 2)
    return squares


class Weights:
    """Turns misfits into numbers of unit variance, without the parts that say nothing about the network.

    Those are each node's optical constant ``ln C``, which is free, and each frame's level and contrast, which may
    be a little off. All enter linearly, so they are solved for here and never become parameters of the fit.
    Without the contrast, a small error that repeats at every finger would outweigh the measured currents.

    ``pattern`` is the (point, node) ``ln N`` whose contrast is in doubt.
    """

    def __init__(
        self, observed: Observations, pattern: np.ndarray, inflation: np.ndarray | float = 1.0
    ) -> None:
        self.observed, self.weight = observed, 1 / (observed.variance * inflation)
        self._root, points = np.sqrt(self.weight), len(self.weight)
        total = np.maximum(self.weight.sum(axis=0), 1e-300)
        self._share = self.weight / total
        # Each shape is one standard deviation of a frame's level, or of its contrast.
        contrast = observed.contrast_sigma[:, None] * (pattern - pattern.mean(axis=1, keepdims=True))
        self._shapes = np.array([np.broadcast_to(observed.level_sigma[:, None], pattern.shape), contrast])
        self._pulls = (self._shapes * self.weight).reshape(2 * points, -1)
        own = np.einsum(
            "akn,bkn,kl->akbl", self._shapes * self.weight, self._shapes, np.eye(points), optimize=True
        )
        shared = self._pulls @ (self._pulls / total).T
        self._inverse = np.linalg.inv(np.eye(2 * points) + own.reshape(shared.shape) - shared)
        self.size = self.weight.size + 3 * points

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - np.einsum("kn,kn->n", self._share, values)

    def remainder(self, misfit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (point, node) misfit of ``ln N`` that is left, and the frames' levels and contrasts in their sigmas."""
        pulls = np.einsum("akn,kn->ak", self._pulls.reshape(self._shapes.shape), self.centred(misfit))
        found = (self._inverse @ pulls.ravel()).reshape(pulls.shape)
        return self.centred(misfit - np.einsum("akn,ak->kn", self._shapes, found)), found

    def whiten(self, misfit: np.ndarray, current: np.ndarray) -> np.ndarray:
        left, frames = self.remainder(misfit)
        return np.concatenate(
            [(self._root * left).ravel(), frames.ravel(), current / self.observed.current_sigma]
        )

    def pull(self, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of ``whiten``, for any sum of its results."""
        images = self._root * whitened[: self.weight.size].reshape(self.weight.shape)
        return images, whitened[self.size - len(images) : self.size] / self.observed.current_sigma


def excess(observed: Observations, left: np.ndarray) -> np.ndarray:
    """For each node, its misfit's variance over that of its noise; NaN with fewer than two points."""
    points = np.isfinite(observed.variance).sum(axis=0)
    return np.where(points > 1, (left**2 / observed.variance).sum(axis=0) / np.maximum(points - 1, 1), np.nan)
