"""Refining a warp by least squares, on the lines that both pictures show."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy

from lumimage.calibration.registration.filters import filtered, interpolated
from lumimage.calibration.registration.picture import FINEST, LEVELS, Picture
from lumimage.calibration.registration.warp import Bend, Warp, translation
from lumimage.calibration.sample.outline import project

_UNITS = np.eye(9).reshape(9, 3, 3)
SHIFT = _UNITS[[2, 5]]
"""A model is a set of matrices, each of which changes the warp in one way."""
SIMILARITY = np.array([*SHIFT, _UNITS[0] + _UNITS[4], _UNITS[3] - _UNITS[1]])
AFFINE, PERSPECTIVE = _UNITS[:6], _UNITS[:8]
_TILES = 48  # The equations are summed in so many tiles along the sample, since no warp varies faster.
_INTERVALS = 12  # A bend has about one node for each cell of a module.
_STIFF, _SUPPLE = 0.1, 0.001
"""A kink in the bend costs this share of what the same shift costs an average node."""
_MOSTLY_INTACT = 0.6  # Above this match, the lines that both pictures show outweigh the cracks.
_BY_CRACKS = 0.15  # Below it, a bend can gain this share of the match just by laying edges on cracks.
_WINDOW_PX = 9  # Two pictures agree or not within squares of this side, which hold a line with its flanks.
_SETTLED_PX = 0.004
_PIXELS_PER_DETAIL = 12  # The filters leave one independent value in about 4 pi pixels.
_BEYOND_CHANCE = 10  # More parameters must gain this many times what they would gain from noise.


class Fit(NamedTuple):
    warp: Warp
    match: float
    """The lines of the two pictures correlate by this much. A line with no partner counts against it."""


class Pair:
    """Two pictures at about one resolution. Its warps are those between the cameras' frames."""

    def __init__(self, first: Picture, second: Picture, guess: Warp, final: bool = False) -> None:
        # Linear interpolation errs by some hundredths of a pixel, which counts only in the last step, unbinned.
        exact = final and first.to_frame[0, 0] < 2
        self.first, self.second, self._exact = first, second, exact
        self.zoom = guess.zoom(*first.middle) * first.to_frame[0, 0] / second.to_frame[0, 0]
        self.widths = float(np.clip(1 / self.zoom, 1, 8)), float(np.clip(self.zoom, 1, 8))
        margin = 6 + max(first.extent) // 25
        self.box = tuple(slice(max(0, one.start - margin), one.stop + margin) for one in first.box)
        self._fixed = first.lines(self.widths[0], final)[self.box]
        moving = second.lines(self.widths[1], final)
        self._moving = (
            scipy.ndimage.spline_filter(moving, output=np.float32, mode="nearest") if exact else moving
        )
        self._energy = float(
            np.sum(np.square(self._fixed) * first.trust[self.box], where=first.near[self.box])
        )
        self._pixel = first.to_frame[0, 0]
        self._y, self._x = (
            self._pixel * (one.start + np.arange(size)) + start
            for one, size, start in zip(self.box, self._fixed.shape, first.to_frame[1::-1, 2], strict=True)
        )
        self._tile = max(2, max(self._fixed.shape) // _TILES)
        self._tile_x, self._tile_y = (
            np.add.reduceat(one, starts := np.arange(0, one.size, self._tile)) / np.diff([*starts, one.size])
            for one in (self._x, self._y)
        )

    def places(self, warp: Warp) -> np.ndarray:
        """Return the rows and columns of the second picture at which the pixels of ``box`` lie."""
        own = replace(warp, matrix=np.linalg.inv(self.second.to_frame) @ warp.matrix)
        places = np.array(own.places(self._x.astype(np.float32), self._y.astype(np.float32))[::-1])
        return np.fmin(np.fmax(places, -1e6), 1e6)

    @cached_property
    def _signed_trust(self) -> np.ndarray:
        """The second picture's weights are negative away from its sample, so that one look-up gives both."""
        return np.pad(np.where(self.second.near, self.second.trust, -self.second.trust), 1)

    def _laid(self, warp: Warp) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the second picture's lines on the first one's pixels, their weights, and the match."""
        places, trust = self.places(warp), self._signed_trust
        moved = (
            scipy.ndimage.map_coordinates(self._moving, places, mode="nearest", prefilter=False)
            if self._exact
            else interpolated(self._moving, places)
        )
        row, column = (
            (one + 1.5).clip(0, size - 1).astype(int) for one, size in zip(places, trust.shape, strict=True)
        )
        trust = trust.take(row * trust.shape[1] + column)
        weight = np.minimum(abs(trust), self.first.trust[self.box]) * (
            self.first.near[self.box] | (trust > 0)
        )
        products = (self._fixed, moved), (self._fixed, self._fixed), (moved, moved)
        shared, own, other = (np.einsum("ij,ij,ij->i", weight, *two).sum(dtype=float) for two in products)
        return moved, weight, shared / np.sqrt(max(own, self._energy) * other + 1e-12)

    def match(self, warp: Warp) -> float:
        return self._laid(warp)[2]

    def _sums(self, values: np.ndarray) -> np.ndarray:
        for axis in (1, 0):
            values = np.add.reduceat(values, np.arange(0, values.shape[axis], self._tile), axis)
        return values.ravel().astype(float)

    def _equations(self, moved: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
        """Return each tile's normal equations for a shift: the matrix's xx, xy and yy, and the right side's x and y."""
        fixed, mean = self._fixed, partial(filtered, weights=np.full(_WINDOW_PX, 1 / _WINDOW_PX))
        # A crack or a new dark patch is in one picture only, and gets no weight.
        agreement = (2 * mean(fixed * moved) / (mean(fixed**2 + moved**2) + 0.02)).clip(0, 1)
        weight = weight * agreement / (1.1 - agreement)
        along_y, along_x = np.gradient((fixed + moved) / 2)
        by_x, by_y, residual = weight * along_x, weight * along_y, fixed - moved
        products = (by_x, along_x), (by_x, along_y), (by_y, along_y), (by_x, residual), (by_y, residual)
        return [self._sums(one * other) for one, other in products]

    def _moves(self, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how each parameter moves each tile, as (2, tile, parameter), and the matrices that do so."""
        size = max(np.ptp(self._x), np.ptp(self._y)) / 2
        centring = np.diag([1 / size, 1 / size, 1]) @ translation(-self._x.mean(), -self._y.mean())
        x, y = (one.ravel() for one in np.meshgrid(self._tile_x, self._tile_y))
        points = centring @ [x, y, np.ones(x.size)]
        moves = model @ points
        matrices = np.linalg.inv(centring) @ model @ centring * self._pixel / size
        return (moves[:, :2] - points[:2] * moves[:, 2:]).transpose(1, 2, 0), matrices

    def _matrix_step(self, warp: Warp, sums: list[np.ndarray], model: np.ndarray) -> Warp:
        (by_x, by_y), matrices = self._moves(model)
        xx, xy, yy, x, y = sums
        mixed = by_x.T * xy @ by_y
        normal = by_x.T * xx @ by_x + mixed + mixed.T + by_y.T * yy @ by_y
        step = np.linalg.lstsq(normal, x @ by_x + y @ by_y, rcond=1e-5)[0]
        step /= max(1, abs(step).max() / 1.5)
        return Warp(warp.matrix @ (np.eye(3) + np.tensordot(step, matrices, 1)))

    def _bend_step(self, warp: Warp, sums: list[np.ndarray], stiffness: float) -> Warp:
        bend = warp.bend or Bend.flat(self._x, self._y, min(_INTERVALS, max(2, max(self.first.extent) // 24)))
        basis = np.kron(bend.weights(self._tile_y, 1), bend.weights(self._tile_x, 0))
        xx, xy, yy = (basis.T * one @ basis for one in sums[:3])
        down, across = (np.eye(size) for size in bend.nodes.shape[1:])
        kinks = np.vstack(
            [np.kron(np.diff(down, n, axis=0), np.diff(across, 2 - n, axis=0)) for n in range(3)]
        )
        # Where the pictures tell nothing, as along a busbar or in a dead cell, the neighbours decide.
        stiffness *= np.trace(xx + yy) / (2 * len(xx)) + 1e-9
        prior = np.kron(np.eye(2), stiffness * (kinks.T @ kinks + 1e-4 * np.eye(len(xx))))
        right = np.concatenate([one @ basis for one in sums[3:]]) - prior @ bend.nodes.ravel() / self._pixel
        step = np.linalg.solve(np.block([[xx, xy], [xy, yy]]) + prior, right).clip(-1.5, 1.5)
        return Warp(
            warp.matrix, replace(bend, nodes=bend.nodes + self._pixel * step.reshape(bend.nodes.shape))
        )

    def _tiles(self, warp: Warp) -> np.ndarray:
        return np.reshape(warp.places(self._tile_x, self._tile_y), (2, -1))

    def distance(self, one: Warp, other: Warp) -> float:
        """Return the rms distance between two warps, in the pixels of this pair's first picture."""
        squares = np.square(self._tiles(one) - self._tiles(other)).sum(axis=0)
        return float(np.sqrt(squares.mean()) / (self.zoom * self.second.to_frame[0, 0]))

    def refined(
        self, warp: Warp, model: np.ndarray | float, rounds: int = 8, settled: float = _SETTLED_PX
    ) -> Fit:
        """Take Gauss-Newton steps in a model, or in a bend of that stiffness, for as long as the match improves."""
        best = Fit(warp, -np.inf)
        for left in range(rounds, -1, -1):
            moved, weight, match = self._laid(warp)
            # Interpolation alone moves the match by about this much from step to step.
            if not match > best.match - 1e-3:
                break
            best = Fit(warp, match)
            if left:
                sums = self._equations(moved, weight)
                warp = (
                    self._bend_step(warp, sums, model)
                    if isinstance(model, float)
                    else self._matrix_step(warp, sums, model)
                )
                if self.distance(warp, best.warp) < settled:
                    return Fit(warp, match)
        return best

    def nearest(self, warp: Warp, model: np.ndarray) -> Warp:
        """Return the warp of that model which comes closest to a given one."""
        mirror = 1 if model is SHIFT else np.sign(np.linalg.det(warp.linear(*self.first.middle)))
        nearest, (moves, matrices) = np.diag([mirror, 1.0, 1.0]), self._moves(model)
        own, wanted = self._tiles(Warp()), self._tiles(warp)
        for _ in range(3):
            misses = (np.array(project(np.linalg.inv(nearest), *wanted)) - own) / self._pixel
            step = np.linalg.lstsq(moves.reshape(-1, len(model)), misses.ravel())[0]
            change = np.eye(3) + np.tensordot(step, matrices, 1)
            nearest = nearest @ change if model is not PERSPECTIVE else warp.matrix
        return Warp(nearest)

    def simplest(self, fit: Fit, models: list[np.ndarray], tolerance: float) -> Fit:
        """Return a warp of the first model that matches as well, or that lies within ``tolerance`` camera pixels."""
        count = fit.warp.bend.nodes.size if fit.warp.bend else len(PERSPECTIVE)
        by_chance = count * (1 - min(fit.match, 1)) * _PIXELS_PER_DETAIL / self.first.sample.sum()
        for model in models:
            guess, needed = self.nearest(fit.warp, model), _BEYOND_CHANCE * by_chance
            if model is PERSPECTIVE and fit.match < _MOSTLY_INTACT:
                needed = max(needed, _BY_CRACKS * fit.match)
            elif self.distance(guess, fit.warp) > 1:
                continue
            plain = self.refined(guess, model, 4)
            close = self.distance(plain.warp, fit.warp) * self._pixel < tolerance
            if close or plain.match > fit.match - needed:
                return plain
        return fit


def polished(first: Picture, second: Picture, warp: Warp, tolerance: float = 0.03) -> Fit:
    """Refine a warp from coarse to fine. It gets a turn, perspective or a bend only if that matches clearly better."""
    levels = list(dict.fromkeys((first.reduced(size), second.reduced(size)) for size in LEVELS[1:]))
    warp = Pair(*levels[0], warp).refined(warp, PERSPECTIVE, settled=0.02).warp
    for own, other in levels[:-1]:
        warp = Pair(own, other, warp).refined(warp, _STIFF, 5, settled=0.03).warp
    pair = Pair(*levels[-1], warp, final=True)
    fit = pair.refined(warp, _STIFF, 4, settled=0.03)
    fit = pair.simplest(fit, [SHIFT, SIMILARITY, PERSPECTIVE], tolerance)
    # Only where most lines agree can each cell be left to find its own place. Cracks would lead it astray.
    if fit.warp.bend and fit.match > _MOSTLY_INTACT:
        fit = pair.refined(fit.warp, _SUPPLE, 4, settled=0.03)
        if first.reduced(FINEST) is not pair.first:
            finest = Pair(first.reduced(FINEST), second.reduced(FINEST), fit.warp, final=True)
            return Fit(finest.refined(fit.warp, _SUPPLE, 1, settled=1).warp, fit.match)
    # A sample that has not moved is left alone.
    if pair.distance(fit.warp, Warp()) < 2 and (unmoved := pair.match(Warp())) >= fit.match:
        return Fit(Warp(), unmoved)
    return fit
