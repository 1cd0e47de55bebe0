"""Choosing the pictures by which two results are lined up, and recording how that went."""

import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from scipy import ndimage

from lumimage.calibration.registration.alignment import Alignment, Method, aligned, orientation
from lumimage.calibration.registration.filters import inner
from lumimage.calibration.registration.picture import LEVELS, Picture
from lumimage.calibration.registration.warp import Warp
from lumimage.calibration.sample.cells import Cells, find_cells
from lumimage.calibration.signal import Unmasked
from lumimage.calibration.voltage_offset import cell_totals, log_level
from lumimage.comparison.fingerprint import shared_pattern
from lumimage.comparison.overlay import Overlay, overlay_from_pictures
from lumimage.comparison.sides import Sides
from lumimage.comparison.sources import planes, settings_of
from lumimage.comparison.threads import at_once
from lumimage.comparison.unmasked import completed, completed_flags, whole_frames
from lumimage.compute.execution import compute
from lumimage.errors import InputError
from lumimage.model.conditions import Conditions
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.flags import Flag
from lumimage.model.verdicts import EVERY_MAP
from lumimage.results import Results

LOGARITHMS = ("vint", "qfls", "qfls_ere", "implied_voc", "qfls_top", "qfls_bottom")
"""These maps are kT times the logarithm of the light."""
PICTURES = ("signal", "photon_flux", "relative_flux", "ere", *LOGARITHMS)
"""These maps show the light itself. The first is the best to align by."""
_TRIES = 3  # At most this many points are read in search of one that shows the whole sample.
_SOUND_CORRELATION = 0.7  # Above this, the two pictures share half the variance of their grain.
_NOTABLE_SHARE = 0.01  # Leaving out a dead part of this size hides 0.26 mV of the loss.


def is_dark(flags: np.ndarray) -> np.ndarray:
    """Tell which pixels have no value but are known to give next to no light, as fingers and dead cells do."""
    return flags & ~np.uint8(Flag.NO_FIT) == Flag.BELOW_NOISE.value


def brightest_first(conditions: Conditions) -> list[int]:
    """Sort the points by how likely they are to show the sample bright and even."""
    keys = (np.nan_to_num(conditions.suns), np.nan_to_num(conditions.voltage), conditions.open_circuit)
    return np.lexsort([-np.asarray(key, float) for key in keys]).tolist()


class _Seen(NamedTuple):
    """This is the picture by which one side is lined up."""

    picture: Picture
    unmasked: da.Array | None
    """The signal of every point without the mask, if the frames are at hand."""
    point: int
    clipped: tuple[np.ndarray, ...] = ()
    """The picture gives these pixels the brightest value, where ``unmasked`` is infinite."""

    def within(self, box: tuple[slice, slice]) -> da.Array | None:
        """Give that part of ``unmasked``, in which the frame that has been read is not read again."""
        if self.unmasked is None:
            return None
        kept, parts = self.picture.brightness[box].copy(), self.unmasked[:, *box]
        y, x = (places - one.start for places, one in zip(self.clipped, box, strict=True))
        inside = (y >= 0) & (y < kept.shape[0]) & (x >= 0) & (x < kept.shape[1])
        kept[y[inside], x[inside]] = np.inf
        pieces = parts[: self.point], da.from_array(kept[np.newaxis], -1, name=False), parts[self.point + 1 :]
        return da.concatenate([one for one in pieces if len(one)])


def _seen(name: str, kt: float, results: Results, whole: Unmasked | None, point: int) -> _Seen:
    if whole is None:
        values, flags = planes(results, point, name, "flags")
        if name in LOGARITHMS and np.isfinite(values).any():
            values = np.exp((values - np.nanmedian(values[np.isfinite(values)])) / np.float32(kt))
        black = flags & (Flag.OUTSIDE | Flag.SHADED).value != 0
        values = np.where(black | (is_dark(flags) & (name in PICTURES)), np.float32(0), values)
        return _Seen(Picture(values, flags & Flag.OUTSIDE.value == 0, masked=True), None, point)
    # Computed as an array, the frame would be copied once more.
    (block,) = compute([whole.rate.to_delayed(optimize_graph=False)[point, 0, 0]])
    values = np.require(block[0], requirements="W")
    clipped = np.unravel_index(np.flatnonzero(np.isinf(values)), values.shape)
    values[clipped] = 0
    values[clipped] = np.fmax.reduce(values, axis=None)
    return _Seen(Picture(values, whole.sample), whole.rate, point, clipped)


def _lit_share(picture: Picture) -> float:
    if not picture.sample.any() or not picture.level > 0:
        return 0.0
    sample = picture.sample[picture.box]
    return np.count_nonzero((picture.brightness[picture.box] > 0) & sample) / np.count_nonzero(sample)


def _pictures(sides: Sides, names: list[str]) -> list[_Seen] | None:
    if not (name := next((one for one in (*PICTURES, *names) if sides.share(one)), None)):
        return None
    orders = [brightest_first(one) for one in sides.conditions]
    points = [(i, sides.pairs[i]) for i in orders[0] if i in sides.pairs] or list(zip(*orders, strict=False))
    unmasked = [whole_frames(one) for one in sides.both]
    if any(one is None for one in unmasked) and name not in PICTURES:
        # A picture of the light cannot be laid on a map of something else.
        unmasked = [None, None]
    best, most = None, 0.0
    for pair in points[:_TRIES]:
        both = at_once(partial(_seen, name, sides.thermal_voltage), sides.both, unmasked, pair)
        if (share := min(_lit_share(one.picture) for one in both)) > most:
            best, most = both, share
        if most > 0.9:
            break
    return best


def _missed(own: Picture, other: Picture, warp: Warp) -> np.ndarray | None:
    """Mark the parts of a picture that its mask lacks and the other's mask has. A sliver along the edge is no part."""
    # A mask that found no edge says nothing about where the sample is.
    if other.sample.all():
        return None
    step = max(1, round(max(own.extent) / LEVELS[-1]))
    y, x = (np.arange(0, size, step, dtype=np.float32) + (step - 1) / 2 for size in own.sample.shape)
    theirs = ndimage.map_coordinates(other.sample, np.nan_to_num(warp.places(x, y)[::-1]), order=0)
    lacking, reach = theirs & ~own.sample[::step, ::step], 2 + max(own.extent) // (150 * step)
    if not (core := inner(lacking, reach)).any():
        return None
    parts = theirs & ndimage.maximum_filter(core, 8 * reach + 1)
    return (
        parts.repeat(step, 0)[: own.sample.shape[0]].repeat(step, 1)[:, : own.sample.shape[1]] & ~own.sample
    )


def _with_dark_parts(sides: Sides, seen: list[_Seen], warp: Warp, findings: Findings) -> list[Picture]:
    """Widen each automatic mask by what the other shows of the sample, since a dead part looks like surroundings."""
    pictures, warps = [one.picture for one in seen], (warp, Warp(np.linalg.inv(warp.matrix)))
    for side, (results, name, own) in enumerate(zip(sides.both, sides.names, seen, strict=True)):
        automatic = settings_of(results, "sample").get("mask") == "auto"
        if not automatic or (missed := _missed(own.picture, seen[1 - side].picture, warps[side])) is None:
            continue
        share = np.count_nonzero(missed) / np.count_nonzero(missed | own.picture.sample)
        found = f"The mask of {name} lacks {share:.1%} of the sample, which is dark there."
        if own.unmasked is not None:
            pictures[side] = replace(own.picture, sample=own.picture.sample | missed)
            findings.assume(f"{found} That part is put back, in the signal, vint and rs, and in the sums.")
        elif share > _NOTABLE_SHARE:
            cure = "Compare the measurements themselves, or give sample.mask a file."
            message = (
                f"{found} Its results hold no values for that part, so the largest change is left out. {cure}"
            )
            findings.warn("dark-part-left-out", message, biases=EVERY_MAP, cure=cure)
    return pictures


def _judge_alignment(alignment: Alignment, pattern: float | None, findings: Findings) -> None:
    """Say what shows that it is the same sample, the same way round. ``pattern`` is from ``shared_pattern``."""
    grain = (
        f"The grain and defects of the two pictures correlate by {alignment.correlation:.2f}; 1 is perfect."
    )
    if alignment.basis == "grain":
        findings.check(
            "alignment", "sound" if alignment.correlation > _SOUND_CORRELATION else "unchecked", grain
        )
    elif pattern:
        reason = f"The same cells are bright and dim in both pictures: they correlate by {pattern:.2f}."
        findings.check("alignment", "sound" if pattern > _SOUND_CORRELATION else "unchecked", reason)
    else:
        message = (
            "The pictures were lined up by the outline, busbars and gaps, which all samples of one design share. "
            f"{grain} That is too little to be sure that it is the same sample, and the same way round."
        )
        findings.warn("aligned-by-outline", message, doubts=EVERY_MAP)
        if alignment.is_unsure:
            cure = "Check in the maps before and after that they lie on one another."
            message = (
                f"The edges and lines of the two pictures correlate by only {alignment.match:.2f}, since one is "
                f"damaged or cut off. The second may have been laid upside down, stretched or a busbar off. {cure}"
            )
            findings.warn("alignment-unsure", message, cure=cure, doubts=EVERY_MAP)


def _describe_alignment(alignment: Alignment, overlay: Overlay, first: Picture, findings: Findings) -> None:
    if alignment.basis == "none":
        findings.check(
            "alignment", "unchecked", "The pictures were not lined up, but compared pixel for pixel."
        )
        return
    warp = alignment.warp
    turn, mirrored = orientation(warp, *first.middle)
    findings.results["rotation_deg"] = KeyFigure(
        round(turn, 3), "Rotation of the second picture, clockwise", "°"
    )
    findings.results["scale"] = KeyFigure(
        round(warp.zoom(*first.middle), 5), "Pixels of the second picture per pixel of the first"
    )
    extras = {
        " It is mirrored.": mirrored,
        " Perspective is undone too.": abs(warp.matrix[2, :2]).max() > 1e-12,
        " The sample has bent, and each part is followed by itself.": warp.bend,
    }
    findings.assume(
        "The second picture is laid on the first by the edges, lines and grain that both show, with cubic splines."
        f"{''.join(text for text, holds in extras.items() if holds)} The rim of the sample is left out, since its "
        "pixels also see the surroundings."
    )
    for side, resampler in zip(("first", "second"), overlay.resamplers, strict=True):
        if resampler.blur:
            findings.assume(
                f"The {side} picture is blurred by {resampler.blur**0.5:.2f} of its pixels, so that differences of "
                "focus and sampling leave no rims."
            )


@dataclass(frozen=True, eq=False)
class Laid:
    """This records how two pictures lie on one another."""

    overlay: Overlay
    alignment: Alignment
    unmasked: list[da.Array | None]
    """Each side's signal without its mask, if its frames are at hand. It is cut to the part that is resampled."""
    cells: Cells | None
    """These are a module's cells, within the overlay's box."""
    point: int
    """The pictures were lined up at this point of the first side, which shows the sample best."""


def _cells(results: Results, picture: Picture) -> Cells | None:
    count, grid = settings_of(results, "sample")["cells_in_series"], settings_of(results, "module")
    if count == 1:
        # The run itself may have found a module that the settings do not state.
        if "cell" not in results.maps:
            return None
        count = None
    image, sample = picture.brightness[picture.box], picture.sample[picture.box]
    return find_cells(
        np.where(sample, image, np.float32(np.nan)), sample, count, grid.get("rows"), grid.get("columns")
    )


def lay_on_one_another(sides: Sides, names: list[str], method: Method, findings: Findings) -> Laid | None:
    """Align the two sides from one point of each. If their maps cannot be compared, warn and return None."""
    shapes = [(one.maps.sizes["y"], one.maps.sizes["x"]) for one in sides.both]
    if method == "none" and shapes[0] != shapes[1]:
        raise InputError(
            f"{sides.names[0]} has {shapes[0][0]} x {shapes[0][1]} pixels, and {sides.names[1]} has {shapes[1][0]} x "
            f"{shapes[1][1]}, so they cannot be compared pixel for pixel. Leave out --align none."
        )
    seen = _pictures(sides, names)
    if seen is None:
        findings.warn("no-common-maps", "No map has values in both, so only the key figures are compared.")
        return None
    alignment = aligned(seen[0].picture, seen[1].picture, method)
    if alignment is None:
        findings.warn(
            "samples-differ",
            f"{sides.names[0]} and {sides.names[1]} seem to be different samples: no shift, rotation and scale lays "
            "one picture on the other. Their key figures and curves are compared, but no maps; `lumimage figure` sets "
            "maps side by side. If it is one sample whose whole pattern has changed, add --align force, or "
            "--align none if it has not moved.",
        )
        return None
    first, second = _with_dark_parts(sides, seen, alignment.warp, findings)
    jobs = partial(overlay_from_pictures, first, second, alignment), partial(_cells, sides.before, first)
    overlay, cells = at_once(operator.call, jobs)
    _describe_alignment(alignment, overlay, first, findings)
    if alignment.basis != "none":
        in_doubt = cells if alignment.basis == "outline" else None
        pattern = shared_pattern(first, second, alignment.warp, in_doubt) if in_doubt else None
        _judge_alignment(alignment, pattern, findings)
    unmasked = [one.within(placed.source) for one, placed in zip(seen, overlay.placed, strict=True)]
    return Laid(overlay, alignment, unmasked, cells, seen[0].point)


def _level(light: np.ndarray, cells: np.ndarray) -> float:
    sums, counts = cell_totals(cells, int(cells.max()), light)[0]
    return float(log_level(sums / np.maximum(counts, 1)))


def offset_mismatch(sides: Sides, laid: Laid, findings: Findings) -> float:
    """Return the change of vint, in V, that comes only from averaging over different parts of the sample.

    Each offset rests on the mean signal within its own mask, whose rim differs after remounting.
    """
    own = sides.conditions[0]
    forward = [i for i in sides.pairs if own.voltage[i] > 0.1]
    averaged = all(settings_of(one, "voltage").get("offset") == "global" for one in sides.both)
    if not (averaged and forward and sides.share("vint")):
        return 0.0
    point = min(forward, key=lambda i: (own.suns[i] == 0, np.nan_to_num(abs(own.current[i])), own.voltage[i]))
    kt = sides.thermal_voltage

    def light(vint: np.ndarray, dark: np.ndarray) -> np.ndarray:
        return np.where(dark, np.float32(0), np.exp((vint - np.float32(own.voltage[point])) / np.float32(kt)))

    levels: list[float] = []
    moved: list[np.ndarray] = []
    for results, n, placed, unmasked in zip(
        sides.both, (point, sides.pairs[point]), laid.overlay.placed, laid.unmasked, strict=True
    ):
        vint, flags, *labels = planes(results, n, "vint", "flags", *["cell"] * sides.share("cell"))
        cells = np.nan_to_num(labels[0]).astype(int) if labels else np.ones(vint.shape, np.int8)
        levels.append(_level(light(vint, is_dark(flags)), cells))
        vint, flags = vint[placed.source], flags[placed.source]
        if not moved:
            common = cells[placed.source] * (flags & Flag.SHADED.value == 0)
        if unmasked is not None:
            (signal,) = compute([unmasked[n]])
            vint, flags = completed(vint, None, flags, signal, kt)[0], completed_flags(flags, signal)
        moved.append(placed.values(light(vint, is_dark(flags))))
    common = common * np.isfinite(moved[0] + moved[1])
    if not common.any():
        return 0.0
    before, after = (_level(one, common) - level for one, level in zip(moved, levels, strict=True))
    mismatch = float(np.nan_to_num(kt * (after - before)))
    findings.assume(
        "Both voltage offsets are referred to the part of the sample that both pictures show, which moves the "
        f"second vint by {-1e3 * mismatch:+.2f} mV."
    )
    return mismatch
