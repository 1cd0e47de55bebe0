"""Laying the maps of two measurements on one another, and what error that adds at sharp features."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from lumimage.calibration.registration.alignment import Alignment
from lumimage.calibration.registration.filters import blurred, extended, filtered, inner, without_background
from lumimage.calibration.registration.picture import Picture
from lumimage.calibration.registration.warp import Warp
from lumimage.comparison.resampling import Placed, Resampler, blurred_variance
from lumimage.comparison.threads import at_once, in_bands
from lumimage.physics.robust import non_negative_fit

_PATCH_PX = 400
_FEWEST_PIXELS = 400
_LEAST_EXPLAINED = 0.5  # A difference in focus must explain this share of the fine differences.
_UNMOVED_PX = 0.01
_MOST_BLUR, _AGAINST_MOIRE = 36.0, 1.0  # These are the variances of Gaussian blurs, in pixels squared.
_ERROR_MARGIN = 1.3  # This factor on the variance is assumed, since the fit sees only fine errors.
Box = tuple[slice, slice]


def _curvature(image: np.ndarray) -> np.ndarray:
    padded = np.pad(image, 1, "edge")
    return padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:] - 4 * image


def _shared_structure(first: np.ndarray, second: np.ndarray, reach: int) -> Iterator[np.ndarray]:
    """Yield the squared slope, curvature and roughness that two pictures without gaps both show, as noise does not."""
    window = np.full(2 * reach + 1, 1 / (2 * reach + 1))
    down, across = (one * other for one, other in zip(np.gradient(first), np.gradient(second), strict=True))
    yield filtered(down + across, window)
    for _ in range(2):
        first, second = _curvature(first), _curvature(second)
        yield filtered(first * second, window)


@dataclass(frozen=True, eq=False)
class Overlay:
    """An overlay puts both sides on the pixels of the first."""

    resamplers: tuple[Resampler, Resampler]
    samples: tuple[np.ndarray, np.ndarray]
    """These pixels of each picture show the sample."""
    box: Box
    """This part of the first picture holds the sample."""
    misfit: tuple[float, ...] = ()
    """Each kind of ``_shared_structure`` adds this error variance per unit."""
    reach: int = 1
    """The error of a sharp feature spreads over this many pixels."""
    even: float = 0.0
    """This multiple of the mean error variance is added to every pixel."""

    @cached_property
    def placed(self) -> list[Placed]:
        return [
            one.placed(self.box, sample) for one, sample in zip(self.resamplers, self.samples, strict=True)
        ]

    def error_variance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray | float:
        """Return the variance that imperfect alignment, focus and interpolation add to a difference of maps."""
        if not any(self.misfit):
            return 0.0
        known = np.isfinite(first) & np.isfinite(second)

        def weighed(*both: np.ndarray) -> list[np.ndarray]:
            structure = zip(self.misfit, _shared_structure(both[0], both[1], self.reach), strict=True)
            return [np.asarray(sum(size * abs(one) for size, one in structure))]

        (local,) = in_bands(
            weighed, *at_once(extended, (first, second), (known, known)), reach=self.reach + 2
        )
        return local + self.even * float(np.mean(local, where=known)) if self.even and known.any() else local

    def brightness(self, first: Picture, second: Picture) -> list[np.ndarray]:
        both = zip(self.placed, (first, second), strict=True)
        return [placed.values(one.brightness[placed.source] / one.level) for placed, one in both]


def _middle(box: Box) -> Box:
    cuts = [max(0, one.stop - one.start - _PATCH_PX) // 2 for one in box]
    rows, columns = (slice(one.start + cut, one.stop - cut) for one, cut in zip(box, cuts, strict=True))
    return rows, columns


def _focus_step(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Fit the variance of the second picture's extra blur, and say which share of the fine differences it explains."""
    valid = inner(np.isfinite(first + second), 2)
    if valid.sum() < _FEWEST_PIXELS:
        return 0.0, 0.0
    smooth = [blurred(extended(one), 0.8) for one in (first, second)]
    curvatures = [_curvature(one) for one in smooth]
    # Focus shows only in structure that both pictures have: their curvatures must correlate by about 0.7.
    shared = np.sum(curvatures[0] * curvatures[1], where=valid)
    if not shared > 0.35 * np.sum(np.square(curvatures).sum(axis=0), where=valid):
        return 0.0, 0.0
    # The local ratio takes out real, broad changes.
    ratio = np.divide(*(np.maximum(ndimage.uniform_filter(one, 13), 0.03) for one in smooth))
    second, curvature = smooth[1] * ratio, (curvatures[0] + curvatures[1] * ratio) / 4
    difference, contrast, curvature = (
        without_background(one, valid, 13)[valid]
        for one in (second - smooth[0], second + smooth[0], curvature)
    )
    if not difference.any():
        return 0.0, 0.0
    by_contrast, by_focus = (np.corrcoef(difference, one)[0, 1] ** 2 for one in (contrast, curvature))
    # A pattern that has only grown stronger or weaker is a real change, so focus must fit far better than that.
    return float(difference @ curvature / (curvature @ curvature)), float(
        by_focus * (1 - by_focus < (1 - by_contrast) / 2)
    )


def _with_blur(overlay: Overlay, zoom: float, more: float, both: float = 0.0) -> Overlay:
    """Blur the sharper side by the variance ``more`` (positive: the first), and each by ``both``, in grid pixels."""
    # The softer edge reaches further into the sample.
    rim, (own, other) = 1 + 0.8 * np.sqrt(abs(more)), overlay.resamplers
    own = replace(own, blur=max(more, 0) + both, rim=round(rim))
    other = replace(other, blur=(max(-more, 0) + both) * zoom**2, rim=max(1, round(rim * zoom)))
    return replace(overlay, resamplers=(own, other))


def _focus_difference(overlay: Overlay, first: Picture, second: Picture, zoom: float) -> float:
    blur = 0.0
    for round_ in range(3):
        step, explained = _focus_step(*_with_blur(overlay, zoom, blur).brightness(first, second))
        if not round_ and explained < _LEAST_EXPLAINED:
            break
        blur = float(np.clip(blur + step, -_MOST_BLUR, _MOST_BLUR))
    return blur


def _with_misfit(
    overlay: Overlay, *pictures: Picture, most_noise: float = np.inf
) -> tuple[Overlay, float, float]:
    """Fits how the scatter of the fine differences grows with the structure that both pictures show.

    Also returns the mean relative variance that comes with structure, and that which does not. Of the latter,
    what exceeds ``most_noise`` is put down to structure too.
    """
    first, second = overlay.brightness(*pictures)
    valid = (first > 0) & (second > 0)
    if valid.sum() < _FEWEST_PIXELS:
        return overlay, 0.0, 0.0
    first, second = (np.where(valid, one, np.nan) for one in (first, second))
    squares = np.square(without_background(np.log(second / first), valid, 10 * overlay.reach + 3)[valid])
    shared = _shared_structure(extended(first), extended(second), overlay.reach)
    structure = [(one / (first * second))[valid] for one in shared]
    # Noise alone gives either sign alike, and would seem to explain itself.
    structure = [abs(one) * (one.sum() > 0.5 * abs(one).sum()) for one in structure]
    terms = np.array([np.ones(squares.size), 1 / first[valid], *structure])
    units, least = terms.mean(axis=1) + 1e-30, 1e-3 * np.median(squares) + 1e-30
    terms, expected = terms / units[:, np.newaxis], np.full(squares.size, squares.mean() + 1e-30)
    for round_ in range(8):
        # Once the fit has found the structure, what still stands out by five sigmas is a real change.
        weight = (squares < (25 if round_ > 3 else np.inf) * expected) / expected
        sizes = non_negative_fit(np.vstack([terms, squares]) * weight)
        expected = np.sqrt(expected * (sizes @ terms + least))
    misfit, noise = sizes[2:].sum(), sizes[:2].sum()
    even = max(noise - most_noise, 0) / misfit if misfit else 0.0
    per_structure = tuple((_ERROR_MARGIN * sizes / units)[2:].tolist())
    return replace(overlay, misfit=per_structure, even=float(even)), misfit, noise


def _is_unmoved(warp: Warp, shape: tuple[int, ...]) -> bool:
    y, x = (np.linspace(0, size, 9) for size in shape)
    return bool(abs(np.subtract(warp.places(x, y), np.meshgrid(x, y))).max() < _UNMOVED_PX)


def overlay_from_pictures(first: Picture, second: Picture, alignment: Alignment) -> Overlay:
    """Make the overlay, with focus and misfit measured at full resolution in the middle of the sample."""
    shape, unchanged, samples = first.sample.shape, Resampler(None), (first.sample, second.sample)
    if alignment.basis == "none":
        return Overlay((unchanged, unchanged), samples, first.box)
    unmoved = shape == second.sample.shape and _is_unmoved(alignment.warp, shape)
    patch = Overlay(
        (unchanged, unchanged if unmoved else Resampler(alignment.warp)), samples, _middle(first.box)
    )
    zoom = alignment.warp.zoom(*first.middle)
    coarser = max(1, 1 / zoom)
    patch, more = replace(patch, reach=round(coarser)), _focus_difference(patch, first, second, zoom)
    overlay, misfit, noise = _with_misfit(_with_blur(patch, zoom, more), first, second)
    if misfit > noise:
        # Fingers narrower than a pixel leave a moiré that no interpolation undoes, but a little blur does.
        softened = _with_blur(patch, zoom, more, _AGAINST_MOIRE * coarser**2)
        # What is left of it spreads so evenly that only the pictures' own noise tells it apart.
        both = zip((first, second), softened.resamplers, strict=True)
        noise = sum(blurred_variance(picture.noise, resampler.blur) for picture, resampler in both)
        softer, less, _ = _with_misfit(softened, first, second, most_noise=noise)
        overlay = softer if less < misfit / 6 else overlay
    return replace(overlay, box=first.box)
