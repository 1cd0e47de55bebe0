"""The data that the network is fitted to, their variances, and the whitening of the residuals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from lumimage.physics.network.circuit import Circuit, DCBias, Diodes
from lumimage.physics.network.layout import CellLayout

_NOISE_FLOOR = 1e-3
"""The grid is assumed to describe a node's signal to this share at best, however many pixels it has."""
_MIN_SIGNAL_TO_NOISE = 4.0  # Below this, the logarithm of a signal is biased and skewed.
_FRAME_LEVEL = 0.005
"""Lamp, shutter and temperature are assumed to move a whole frame by this share (one sigma)."""
_KINK_SHARE, _BEND_SHARE = 0.1, 0.01
"""The grid's assumed errors on the metal and in bins of several pixels, as shares of the voltage's Laplacian."""
_CONTRAST = 0.005
"""Binning is assumed to change the strength of a frame's pattern by this share (one sigma)."""
_INDEPENDENT_NODES = 400  # The errors of binning are assumed to average over no more nodes than this.
_CURRENT_ERROR = 5e-4  # The current meter is assumed to have this relative error.
_UNLIKE_PATTERNS = 0.2
"""One frame shows only the sum of both kinds of short-circuit luminescence. Their ratio may vary by this share."""
_LEAST_NET_SHARE = 0.01  # A model that is still far off may give a net signal below 0, so this share is kept.


@dataclass(frozen=True)
class ShortCircuits:
    """What each point holds of its short-circuit frame, by the model of the cell. Arrays are over the points."""

    share: np.ndarray
    """The multiple of the frame in ``N = S - share S_sc``."""
    constant: np.ndarray
    """This part of ``share`` does not follow the current."""
    following: float
    """This share of the frame's own signal follows the current."""
    light: np.ndarray
    """The frame's mean photocurrent density, in A/cm²."""

    def __getitem__(self, points: Any) -> "ShortCircuits":
        return ShortCircuits(self.share[points], self.constant[points], self.following, self.light[points])


@dataclass(frozen=True)
class Observations:
    bias: DCBias
    """The conditions of each point, with the voltage at the terminal."""
    current: np.ndarray
    """The extracted current in A."""
    current_sigma: np.ndarray
    log_signal: np.ndarray
    """The (point, node) logarithm of the net signal N, or 0 where it is unknown."""
    variance: np.ndarray
    """The variance of ``log_signal``, which is infinite where that is unknown."""
    level_sigma: np.ndarray
    """The standard deviation of a shift of ``ln N`` that is common to a frame."""
    contrast_sigma: np.ndarray
    """The relative standard deviation of the strength of a frame's pattern."""
    blur_response: np.ndarray
    """The (point, node) rise of ``ln N`` under a blur whose variance is one square pixel."""
    short_ratio: np.ndarray
    """The (point, node) short-circuit signal that follows the current, over ``N``; 0 where that is unknown."""
    shorts: ShortCircuits
    noise_known: bool = True

    def __getitem__(self, points: Any) -> "Observations":
        arrays = {name: one[points] for name, one in vars(self).items() if name != "noise_known"}
        return replace(self, **arrays)

    def bias_of(self, circuit: Circuit) -> DCBias:
        """Return the bias behind the series resistance. Using the measured current keeps the matrix sparse."""
        return replace(self.bias, voltage=self.bias.voltage + circuit.series * self.current)

    @property
    def taken(self) -> np.ndarray:
        """The (point, 1) multiple of the contacted short-circuit signal that ``N`` leaves out."""
        return ((self.shorts.share - self.shorts.constant) / (self.shorts.following or 1))[:, None]

    def shorted(self, circuit: Circuit) -> Diodes:
        """Solve the diodes at each point's short circuit."""
        levels, own = np.unique(self.shorts.light, return_inverse=True)
        found = circuit.diodes(-np.inf, levels[:, None] * circuit.light)
        return Diodes(*(np.asarray(one)[own] if np.ndim(one) else one for one in found))  # type: ignore[arg-type]

    def predict(self, circuit: Circuit, diodes: Diodes) -> tuple[np.ndarray, Any, Any]:
        """Give the model's ``log_signal`` less ``ln C``, and its derivatives by ``Vj/Vt`` and by ``ln J0``.

        The measured ``N`` takes the cell's mean current for that of each node. The model's does the same, so the
        fit is exact however much the local currents differ.
        """
        if not circuit.glow:
            return diodes.log_signal, 1.0, 0.0
        shorted = self.shorted(circuit)
        removed = self.taken * np.exp(shorted.log_signal - diodes.log_signal)
        left = np.maximum(1 - removed, _LEAST_NET_SHARE)
        by_j0 = (diodes.by_j0 - (1 - left) * shorted.by_j0) / left
        return diodes.log_signal + np.log(left), diodes.by_voltage / left, by_j0


def observe(
    bias: DCBias,
    current: np.ndarray,
    area: float,
    signal: np.ndarray,
    short: np.ndarray,
    noise_known: bool = True,
    shorts: ShortCircuits | None = None,
) -> Observations:
    """Take the logarithm of the net signal ``N = S - share S_sc``, and propagate the noise to it.

    Parameters
    ----------
    bias, current
        The terminal's voltage, the light, and the extracted current in A.
    area
        The area of all nodes, in cm².
    signal, short
        (2, point, node) arrays of the signal and its variance. ``short`` is each point's short-circuit frame.
    noise_known
        False if the variances are right only in proportion to each other.
    shorts
        How much of ``short`` each point holds. By default it holds all, and none of it follows the current.
    """
    whole = np.ones(current.size)
    shorts = shorts or ShortCircuits(whole, whole, 0.0, bias.light)
    following = shorts.following * short[0]
    share, mixed = shorts.share[:, None], shorts.constant - (1 - shorts.following) * shorts.share
    unlike = _UNLIKE_PATTERNS * mixed[:, None] * short[0]
    short = np.array([share * short[0], share**2 * short[1] + unlike**2])
    net, variance = signal[0] - short[0], signal[1] + short[1]
    least = _MIN_SIGNAL_TO_NOISE * np.sqrt(variance) if noise_known else 0.0
    known = (net > np.maximum(least, 0.1 * short[0])) & (net > 0) & np.isfinite(variance)
    # Where most of a frame is lost in the noise, the rest is what the noise has raised.
    known &= (known.sum(axis=1) > 0.3 * known.any(axis=0).sum())[:, None]
    net = np.where(known, net, 1.0)
    background = np.where(known, short[0] / net, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    relative = np.where(known, variance / net**2, np.inf)
    if not noise_known and known.any():
        relative *= (3 * _NOISE_FLOOR) ** 2 / max(np.median(relative[known]), 1e-300)
    scale = abs(current) + area * bias.light
    return Observations(
        bias,
        current,
        _CURRENT_ERROR * (scale + 0.1 * scale.max()),
        np.log(net),
        relative + _NOISE_FLOOR**2,
        _FRAME_LEVEL * np.hypot(1, background),
        np.zeros(current.size),
        np.zeros_like(net),
        np.where(known, following / net, 0),
        shorts,
        noise_known,
    )


def on_grid(observed: Observations, layout: CellLayout) -> Observations:
    """Allow for a node's signal being a mean over its pixels, and not the value at its centre.

    On a slope, the mean of an exponential lies above its value at the centre by half the exponent's variance. On
    the metal the voltage has a kink, and the mean hangs on where in the node that lies, so it gets less weight.
    """
    known, grid = np.isfinite(observed.variance), layout.grid
    filled = known.mean(axis=1)
    rest = np.where(filled > 0.9 * filled.max(), abs(observed.current), np.inf).argmin()
    pattern = np.where(known & known[rest], observed.log_signal - observed.log_signal[rest], np.nan)
    widths = np.meshgrid(grid.rows.widths, grid.columns.widths, indexing="ij")
    slopes = np.array([_squared_slopes(layout.image(one), layout) for one in pattern])
    binning = np.einsum("kan,an->kn", slopes, [(one[layout.cell] ** 2 - 1) / 24 for one in widths])
    curvature = abs(ndimage.laplace(layout.swing))
    kink = ndimage.maximum_filter(curvature, 3) * layout.metal * _KINK_SHARE
    kink += ndimage.median_filter(curvature, 3) * (grid.pixels > 1) * _BEND_SHARE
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
        blur_response=slopes.sum(axis=1) / 2,
    )


def _squared_slopes(image: np.ndarray, layout: CellLayout) -> list[np.ndarray]:
    """Square each node's slopes per pixel, down and to the right, from whichever neighbours have a value."""
    squares = []
    for axis, spacing in enumerate((layout.grid.rows.spacing[:, None], layout.grid.columns.spacing)):
        slope = np.diff(image, axis=axis) / spacing
        slope = np.pad(np.moveaxis(slope, axis, 0), ((3, 3), (0, 0)), constant_values=np.nan)
        # Towards the metal, the slope goes on growing as it does in a parabola.
        continued = np.fmax(2 * slope[3:-1] - slope[4:], 2 * slope[1:-3] - slope[:-4])
        slope = np.where(np.isnan(slope[2:-2]), continued, slope[2:-2])
        sides = [np.moveaxis(side, 0, axis)[layout.cell] for side in (slope[:-1], slope[1:])]
        squares.append((np.nansum(sides, axis=0) / np.maximum(np.isfinite(sides).sum(axis=0), 1)) ** 2)
    return squares


class Weights:
    """Whitens the residuals, after it has removed the nuisance parameters that say nothing about the network.

    Those are each node's optical constant ``ln C``, which is free, and each frame's level and contrast, which may
    be a little off. All enter linearly, so they are solved for here and never become parameters of the fit.
    Without the contrast, a small error that repeats at every finger would outweigh the measured currents.

    ``pattern`` is the (point, node) ``ln N`` whose contrast is in doubt.
    """

    def __init__(
        self, observed: Observations, pattern: np.ndarray, inflation: np.ndarray | float = 1.0
    ) -> None:
        self.observed, self.weight = observed, 1 / (observed.variance * inflation)
        self._sqrt_weight, points = np.sqrt(self.weight), len(self.weight)
        total = np.maximum(self.weight.sum(axis=0), 1e-300)
        self._share = self.weight / total
        # Each shape is one standard deviation of a frame's level, or of its contrast.
        contrast = observed.contrast_sigma[:, None] * (pattern - pattern.mean(axis=1, keepdims=True))
        self._shapes = np.array([np.broadcast_to(observed.level_sigma[:, None], pattern.shape), contrast])
        self._weighted = self._shapes * self.weight
        own = np.einsum("akn,bkn,kl->akbl", self._weighted, self._shapes, np.eye(points), optimize=True)
        rows = self._weighted.reshape(2 * points, -1)
        shared = rows @ (rows / total).T
        self._nuisance_covariance = np.linalg.inv(np.eye(2 * points) + own.reshape(shared.shape) - shared)
        self.size = self.weight.size + 3 * points

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - np.einsum("kn,kn->n", self._share, values)

    def remove_nuisance(self, misfit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual of ``ln N`` after the nuisance fit, and the frames' levels and contrasts in sigmas."""
        scores = np.einsum("akn,kn->ak", self._weighted, self.centred(misfit))
        found = (self._nuisance_covariance @ scores.ravel()).reshape(scores.shape)
        return self.centred(misfit - np.einsum("akn,ak->kn", self._shapes, found)), found

    def whiten(self, misfit: np.ndarray, current: np.ndarray) -> np.ndarray:
        residual, frames = self.remove_nuisance(misfit)
        images = self._sqrt_weight * residual
        return np.concatenate([images.ravel(), frames.ravel(), current / self.observed.current_sigma])

    def whiten_transpose(self, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Apply the transpose of ``whiten`` to a vector in its range. Return the pictures' part and the currents'."""
        images = self._sqrt_weight * whitened[: self.weight.size].reshape(self.weight.shape)
        return images, whitened[self.size - len(images) : self.size] / self.observed.current_sigma


def reduced_chi_square(observed: Observations, residual: np.ndarray) -> np.ndarray:
    """Compute each node's chi-square per degree of freedom. Its optical constant takes one, so one point gives NaN."""
    dof = np.isfinite(observed.variance).sum(axis=0) - 1
    return (residual**2 / observed.variance).sum(axis=0) / np.where(dof > 0, dof, np.nan)
