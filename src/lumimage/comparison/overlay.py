"""Laying the maps of two measurements on one another, and what error that adds at sharp features."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lumimage.comparison.alignment import Alignment
from lumimage.comparison.registration import Picture, magnification
from lumimage.comparison.resampling import Resampler, extended, inner, without_background
from lumimage.model.flags import Flag

_PATCH_PX = 400
_FEWEST_PIXELS = 400
_EXPLAINED = 0.5
"""The share of the fine differences that a difference in focus must explain."""
_UNMOVED_PX = 0.01
Box = tuple[slice, slice]


def _shared_structure(first: np.ndarray, second: np.ndarray) -> Iterator[np.ndarray]:
    """Squared slope, curvature and roughness that both pictures show. Noise and new defects are in one only."""
    first, second = extended(first), extended(second)
    slopes = (one * other for one, other in zip(np.gradient(first), np.gradient(second), strict=True))
    yield abs(ndimage.uniform_filter(sum(slopes), 3))
    for _ in range(2):
        first, second = (ndimage.laplace(one, mode="nearest") for one in (first, second))
        yield abs(ndimage.uniform_filter(first * second, 3))


@dataclass(frozen=True, eq=False)
class Overlay:
    """All that is needed to put both sides on the pixels of the first. Small, so that each task may carry it."""

    resamplers: tuple[Resampler, Resampler]
    box: Box
    """The part of the first picture that holds the sample."""
    rim: int
    """How many pixels along the sample's edge are left out, since they lie partly beside it."""
    misfit: tuple[float, ...] = ()
    """The error variance per unit of each kind of ``_shared_structure``."""

    def laid(
        self, side: int, values: np.ndarray, outside: np.ndarray, variance: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The values of one side within the box, and their variance."""
        placed = self.resamplers[side].placed(self.box, values.shape)
        kept = inner(~outside[placed.source], self.rim)

        def own(image: np.ndarray) -> np.ndarray:
            return np.where(kept, image[placed.source], np.float32(np.nan))

        return placed.values(own(values)), None if variance is None else placed.variance(own(variance))

    def flags(self, side: int, flags: np.ndarray) -> np.ndarray:
        placed = self.resamplers[side].placed(self.box, flags.shape)
        return placed.flags(flags[placed.source], Flag.OUTSIDE.value)

    def error_variance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray | float:
        """What imperfect alignment, focus and interpolation add to the difference of two laid maps."""
        if not any(self.misfit):
            return 0.0
        return sum(
            np.float32(size) * one
            for size, one in zip(self.misfit, _shared_structure(first, second), strict=True)
        )

    def brightness(self, first: Picture, second: Picture) -> list[np.ndarray]:
        return [
            self.laid(n, one.brightness / one.level, ~one.sample)[0] for n, one in enumerate((first, second))
        ]


def _box(sample: np.ndarray, longest: int | None = None) -> Box:
    ends = [np.flatnonzero(sample.any(axis=axis))[[0, -1]] for axis in (1, 0)]
    cuts = [max(0, last + 1 - first - (longest or sample.size)) // 2 for first, last in ends]
    rows, columns = (slice(int(a + cut), int(b + 1 - cut)) for (a, b), cut in zip(ends, cuts, strict=True))
    return rows, columns


def _focus_step(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """By what variance the second is the more blurred, and the share of the fine differences which that explains."""
    valid = inner(np.isfinite(first + second), 2)
    if valid.sum() < _FEWEST_PIXELS:
        return 0.0, 0.0
    smooth = [ndimage.gaussian_filter(extended(one), 1.0, mode="nearest") for one in (first, second)]
    bends = [ndimage.laplace(one, mode="nearest") for one in smooth]
    if not np.sum(bends[0] * bends[1], where=valid) > 0.35 * np.sum(
        np.square(bends).sum(axis=0), where=valid
    ):
        return 0.0, 0.0
    # The local ratio takes out real, broad changes.
    ratio = np.divide(*(np.maximum(ndimage.uniform_filter(one, 13), 0.03) for one in smooth))
    difference, contrast, bend = (
        without_background(one, valid, 13)[valid]
        for one in (smooth[1] * ratio - smooth[0], smooth[0], (bends[0] + bends[1] * ratio) / 4)
    )
    fits = [np.column_stack(terms) for terms in ([contrast], [contrast, bend])]
    sizes = [np.linalg.lstsq(terms, difference)[0] for terms in fits]
    left = [np.square(difference - terms @ size).sum() for terms, size in zip(fits, sizes, strict=True)]
    return float(sizes[1][1]), float(1 - left[1] / left[0]) if left[0] else 0.0


def _equally_sharp(overlay: Overlay, first: Picture, second: Picture, zoom: float) -> Overlay:
    """With the sharper picture blurred to match the other."""
    blur = 0.0
    for round_ in range(3):
        step, explained = _focus_step(*overlay.brightness(first, second))
        if not round_ and explained < _EXPLAINED:
            break
        blur += step
        own, other = overlay.resamplers
        both = replace(own, blur=max(blur, 0)), replace(other, blur=max(-blur, 0) * zoom**2)
        overlay = replace(overlay, resamplers=both)
    return overlay


def _misfit(first: np.ndarray, second: np.ndarray) -> tuple[float, ...]:
    """How the scatter of the fine differences grows with the structure that both pictures show."""
    from scipy.optimize import nnls

    valid = (first > 0) & (second > 0)
    if valid.sum() < _FEWEST_PIXELS:
        return ()
    logs = [np.log(np.where(valid, one, np.nan)) for one in (first, second)]
    squares = np.square(without_background(logs[1] - logs[0], valid, 9)[valid])
    terms = np.column_stack(
        [one[valid] for one in (valid, 1 / np.where(valid, first, 1), *_shared_structure(*logs))]
    )
    units = terms.mean(axis=0, dtype=float) + 1e-30
    terms, expected = terms / units, np.full(squares.size, squares.mean() + 1e-30)
    for round_ in range(8):
        # Once the fit has found the structure, what still stands out is a real change.
        weight = (squares < (16 if round_ > 3 else np.inf) * expected) / expected
        sizes = nnls(terms * weight[:, np.newaxis], squares * weight)[0]
        expected = np.sqrt(expected * (terms @ sizes + 1e-3 * np.median(squares) + 1e-30))
    return tuple((sizes / units)[2:].tolist())


def _is_unmoved(matrix: np.ndarray, shape: tuple[int, ...]) -> bool:
    corners = np.array([[0, shape[1], 0, shape[1]], [0, 0, shape[0], shape[0]], [1, 1, 1, 1]])
    moved = matrix @ corners
    return bool(abs(moved / moved[2] - corners).max() < _UNMOVED_PX)


def overlay_from_pictures(first: Picture, second: Picture, alignment: Alignment) -> Overlay:
    """Focus and misfit are measured at full resolution, on a patch in the middle of the sample."""
    shape, unchanged = first.sample.shape, Resampler(None)
    if alignment.basis == "none":
        return Overlay((unchanged, unchanged), _box(first.sample), 0)
    unmoved = shape == second.sample.shape and _is_unmoved(alignment.matrix, shape)
    patch = Overlay(
        (unchanged, unchanged if unmoved else Resampler(alignment.matrix)), _box(first.sample, _PATCH_PX), 1
    )
    patch = _equally_sharp(patch, first, second, magnification(alignment.matrix, shape))
    return replace(patch, box=_box(first.sample), misfit=_misfit(*patch.brightness(first, second)))
