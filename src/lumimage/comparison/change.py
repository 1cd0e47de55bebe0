"""The change of one map at one point, and its sigma."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from lumimage.calibration.registration.filters import noise_from_scatter, without_background
from lumimage.comparison.laying import Laid, is_dark
from lumimage.comparison.losses import cell_losses
from lumimage.comparison.resampling import Placed
from lumimage.comparison.threads import at_once, in_bands
from lumimage.comparison.unmasked import completed, completed_flags
from lumimage.model.flags import Flag

BEYOND_NOISE = 2.0  # A change counts as real beyond this many standard deviations.
COUNTS = ("pixels", "risen", "fallen", "median")
_FEW_PIXELS = 200_000  # Medians and scatters are taken from about so many pixels.
_BLOCKS_PX = (
    25  # Noise is what varies within squares of this side, which hold three by three blocks of a JPEG.
)
_BRIGHTNESS_STEPS = 8
_CRACKED = 3  # Where the change scatters this many times as much as in the quiet parts, it is real.


class Planes(NamedTuple):
    """These are the images of one side at one point, cut to the part that is resampled."""

    flags: np.ndarray
    values: Any = None
    sigma: np.ndarray | None = None
    unmasked: np.ndarray | None = None


@dataclass(frozen=True)
class Scaling:
    """This says how a map follows from the light. A lens blurs the light, so the light is what is interpolated."""

    steps: tuple[float, float] | None
    """The map of each side changes by this much when the light grows e-fold. It is None for a linear map."""
    is_light: bool
    correction: float = 0.0
    """This offset is added to the second side."""
    unsteady: float = 0.0
    """The lamp or the current may have changed all the light by this share."""
    lossy: bool = False
    """Whether compression has added errors that the map's own sigma does not know."""
    kt: float | None = None
    """With this thermal voltage, the light is also summed by cell, and a linear map gives the change of vint."""


class _Side(NamedTuple):
    """This is one side on the common grid. Squares of fluxes lie beyond float32, so it is relative to ``mean``."""

    light: np.ndarray
    variance: np.ndarray
    mean: float
    flags: np.ndarray


def _thinned(image: np.ndarray) -> np.ndarray:
    return image[:: 1 + image.size // _FEW_PIXELS]


def _on_grid(planes: Planes, placed: Placed, step: float | None, is_light: bool) -> _Side:
    values, sigma, flags = planes.values, planes.sigma, planes.flags
    if planes.unmasked is not None:
        values, sigma = completed(values, sigma, flags, planes.unmasked, step)
        flags = completed_flags(flags, planes.unmasked)
    values = np.where(placed.sample, values, np.float32(np.nan))
    noise = np.array(noise_from_scatter(values), np.float32) if sigma is None else sigma
    known = np.isfinite(values)
    total = np.sum(values if step else abs(values), where=known, dtype=float)
    mean = np.float32(total / max(np.count_nonzero(known), 1)) or np.float32(1)
    light = np.exp((values - mean) / np.float32(step)) if step else values / mean
    variance = np.square(noise * light / np.float32(step) if step else noise / mean)
    del values
    if is_light:
        light[is_dark(flags)] = 0
    return _Side(
        placed.values(light), placed.variance(np.asarray(variance)), float(mean), placed.flags(flags)
    )


def _with_sigma(scaling: Scaling, means: list[float], *images: Any) -> tuple[np.ndarray, ...]:
    """Return both sides in the map's unit, and the sigma of their difference.

    The images are both lights, both variances, both flags, and the variance of the misfit.
    """
    sides = [_Side(images[n], images[2 + n], means[n], images[4 + n]) for n in range(2)]
    misfit = images[-1]
    values, slopes = [], []
    for side, step in zip(sides, scaling.steps or (None, None), strict=True):
        light = (
            np.where(is_dark(side.flags), np.float32(np.nan), side.light) if scaling.is_light else side.light
        )
        if step:
            light = np.where(light > 0, light, np.float32(np.nan))
        values.append(side.mean + step * np.log(light) if step else side.mean * light)
        slopes.append(step / light if step else side.mean / sides[0].mean)
    noise = sum(slope**2 * side.variance for slope, side in zip(slopes, sides, strict=True))
    unit = 1 if scaling.steps else sides[0].mean
    return *values, unit * np.sqrt(noise + abs(slopes[0] * slopes[1]) * misfit)


def _square_means(image: np.ndarray) -> np.ndarray:
    """Average the square of ``_BLOCKS_PX`` round each ``_thinned`` pixel, with zeros beyond the image."""
    rows, reach = (
        _thinned(np.broadcast_to(np.arange(len(image))[:, None], image.shape))[:, 0],
        _BLOCKS_PX // 2,
    )
    sums = [image[max(0, row - reach) : row + reach + 1].sum(axis=0, dtype=np.float32) for row in rows]
    return ndimage.uniform_filter1d(np.array(sums) / _BLOCKS_PX, _BLOCKS_PX, mode="constant")


def _widened(sigma: np.ndarray, change: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Widen ``sigma`` to the fine scatter of the change at each ``level`` of the map.

    Noise that neighbours share, such as a JPEG's blocks, shows only there. The cracks are left out.
    """
    valid = np.isfinite(change) & (sigma > 0)
    weight, total = (_square_means(one) for one in (valid, np.where(valid, change, 0)))
    residuals, valid = _thinned(change) - total / np.maximum(weight, 1e-4), _thinned(valid)
    if not valid.any():
        return sigma
    misses = np.where(valid, abs(residuals) / _thinned(sigma), 0)
    around = misses - without_background(misses, valid, (1, _BLOCKS_PX))
    valid = valid & (around <= _CRACKED * abs(np.percentile(around[valid], 25)))
    misses, levels = misses[valid], _thinned(level)[valid]
    # A group of 2000 pixels gives its scatter to a few percent.
    groups = np.array_split(np.argsort(levels), np.clip(levels.size // 2000, 1, _BRIGHTNESS_STEPS))
    middles = [np.median(levels[group]) for group in groups]
    factors = [max(1.0, np.percentile(misses[group], 68.3)) for group in groups]
    return in_bands(lambda own, at: [own * np.interp(at, middles, factors)], sigma, level)[0]


def _counts(change: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    few = _thinned(change)[np.isfinite(_thinned(change))]
    beyond = [np.count_nonzero(sign * change > BEYOND_NOISE * sigma) for sign in (1, -1)]
    pixels, median = np.count_nonzero(np.isfinite(change)), np.median(few) if few.size else np.nan
    return np.array([pixels, *(beyond if np.isfinite(sigma).any() else [np.nan] * 2), median])


def changed(scaling: Scaling, laid: Laid, before: Planes, after: Planes) -> dict[str, np.ndarray]:
    """Return the maps before and after, their difference and its sigma within the overlay's box, and ``COUNTS``."""
    on_grid = partial(_on_grid, is_light=scaling.is_light)
    sides = at_once(on_grid, (before, after), laid.overlay.placed, scaling.steps or (None, None))
    losses = _losses(scaling, laid, sides) if scaling.kt else None
    first, second, sigma = in_bands(
        partial(_with_sigma, scaling, [one.mean for one in sides]),
        *(one.light for one in sides),
        *(one.variance for one in sides),
        *(one.flags for one in sides),
        laid.overlay.error_variance(sides[0].light, sides[1].light),
    )
    del sides
    second += np.float32(scaling.correction)
    if scaling.steps:
        # The light that gets past metal tells how the voltage has changed, but not what it is.
        first[before.flags & Flag.SHADED.value != 0] = second[before.flags & Flag.SHADED.value != 0] = np.nan
    change = second - first
    sigma += 0 * change
    if scaling.lossy or before.sigma is None or after.sigma is None:
        sigma = _widened(sigma, change, first)
    made = {"before": first, "after": second, "change": change, "change_sigma": sigma}
    if scaling.unsteady:
        made["change_sigma"] = np.hypot(
            sigma, scaling.unsteady * (scaling.steps[1] if scaling.steps else second)
        )
    made["counts"] = _counts(change, made["change_sigma"])
    if losses is not None:
        made["losses"] = losses
        if not scaling.steps:
            made["vint"], made["vint_sigma"] = in_bands(partial(_in_volts, scaling), first, second, sigma)
            made["vint_counts"] = _counts(made["vint"], made["vint_sigma"])
    return made


def _losses(scaling: Scaling, laid: Laid, sides: list[_Side]) -> np.ndarray:
    kt, means = float(scaling.kt or 0), [one.mean for one in sides]
    units = [means[0], means[1] + scaling.correction] if scaling.steps else (kt * np.log(means)).tolist()
    clipped = [one.flags & Flag.SATURATED.value != 0 for one in sides]
    noise = np.sqrt(np.nanmin(_thinned(np.atleast_2d(sides[1].variance)), initial=np.inf))
    return cell_losses(laid.cells, [one.light for one in sides], clipped, units, kt, float(noise))


def _in_volts(scaling: Scaling, before: np.ndarray, after: np.ndarray, sigma: np.ndarray) -> list[np.ndarray]:
    """Turn a signal before and after into the change of vint, in which the offset cancels, and its sigma."""
    kt = float(scaling.kt or 0)
    first, second = (np.where(one > 0, one, np.float32(np.nan)) for one in (before, after))
    relative = (np.square(sigma / first) + np.square(sigma / second)) / 2
    return [kt * np.log(second / first), kt * np.sqrt(relative + scaling.unsteady**2)]


def joint_flags(keeps_shaded: bool, laid: Laid, before: Planes, after: Planes) -> dict[str, np.ndarray]:
    """Flag each pixel that has no change, with the causes that either side gives."""
    causes, covered = np.zeros_like(before.flags), np.ones(before.flags.shape, bool)
    for planes, placed in zip((before, after), laid.overlay.placed, strict=True):
        flags = planes.flags if planes.unmasked is None else completed_flags(planes.flags, planes.unmasked)
        causes |= placed.flags(flags | ~placed.sample * np.uint8(Flag.OUTSIDE))
        covered &= placed.covered((flags == 0) | is_dark(flags))
    flags = np.where(causes, causes, np.uint8(Flag.NO_FIT)) * (is_dark(causes) | ~covered)
    return {"flags": flags | (before.flags & np.uint8(Flag.SHADED * keeps_shaded))}
