"""Tells the contacted cell from what only glows beside it, such as the other pixels and the bare film of a substrate.

Under light, those stay at open circuit: they are as bright at short circuit, and black in the dark.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy

from lumimage.calibration.sample.mask import sample_mask
from lumimage.calibration.sample.outline import corners_from_mask
from lumimage.calibration.sample.views import View, Views
from lumimage.model.flags import Flag
from lumimage.physics.images import bounding_box

_WORKING_SIZE = 384  # A picture of this many pixels a side tells whether anything glows, which is quick.
_STILL = 0.3
"""A pixel that follows the voltage by less than this share of what the cell does is not contacted.
That leaves room for a film that brightens or fades between two frames."""
_FAINTEST = 0.02  # A glow with less than this share of the cell's brightness is left to the rig's checks.
_LEAST_AREA = 0.02  # A glow with less than this share of the cell's area is taken for specks.
_SURROUNDS = (
    0.4  # A substrate lies along more than this share of the cell's edge, and a broken-off piece along less.
)
_SPILL = 0.1  # A rim that the glow brightens by this share at short circuit would read 2.5 mV high there.


@dataclass(frozen=True, eq=False)
class Contact:
    cell: np.ndarray
    """The outline of what follows the voltage, with any piece that seems to have broken off it."""
    glow: np.ndarray
    """What glows outside that outline."""
    adrift: np.ndarray
    """The pieces within ``cell`` that lie along its edge, and glow but do not follow."""
    witness: View


def find_contact(views: Views, outline: np.ndarray) -> Contact | None:
    """Find the contacted part of the bright ``outline``; None if all follows the voltage, or no frame can tell."""
    found = None
    for witness in _witnesses(views):
        # Whatever follows the voltage in one view is contacted.
        with np.errstate(divide="ignore", invalid="ignore"):
            if not (own := _contact_in(views, witness, outline)):
                return None
        found = found or own
    return found


def _witnesses(views: Views) -> Iterator[View]:
    if views.extracting:
        yield views.extracting
    if views.is_lit and (driven := views.driven) and views.measurement.suns[driven.point] == 0:
        yield driven


def _following(views: Views, witness: View, part: tuple[slice, ...]) -> np.ndarray:
    """Give each pixel's response to the voltage, over its brightness. It is 0 for a pixel that only glows."""
    ratio = witness.image[part] / views.bright.image[part]
    if witness is not views.extracting:
        return ratio
    # An exposure that suits the cell at short circuit clips the rest.
    np.copyto(ratio, 1, where=witness.corrected.flags[part] & Flag.SATURATED.value != 0)
    return np.subtract(1, ratio, out=ratio)


def _without_specks(pixels: np.ndarray) -> np.ndarray:
    """Keep the pixels that fill a square of two by two. On a large frame, SciPy's opening takes far longer."""
    corners = [np.s_[rows, columns] for rows in np.s_[:-1, 1:] for columns in np.s_[:-1, 1:]]
    squares, kept = reduce(np.logical_and, (pixels[one] for one in corners)), np.zeros_like(pixels)
    for one in corners:
        kept[one] |= squares
    return kept


def _contact_in(views: Views, witness: View, outline: np.ndarray) -> Contact | None:
    step, bright = -(-max(outline.shape) // _WORKING_SIZE), views.bright
    thin = np.s_[::step, ::step]
    light, response = bright.image[thin], np.nan_to_num(_following(views, witness, thin), posinf=0, neginf=0)
    lit = outline[thin] & (light > 5 * bright.noise)
    if not (lit.any() and min(light.shape) >= 8):
        return None
    lit &= light > _FAINTEST * np.percentile(light[lit], 90)
    # The erosion keeps noise and cosmic rays from passing for the cell.
    most = scipy.ndimage.minimum_filter(np.where(lit, response, 0), 3).max()
    follows = _without_specks(lit & (response > most / 2))
    if not (most > 0 and follows.any()):
        return None
    typical, level = float(np.median(response[follows])), float(np.median(light[follows]))
    if typical * level < 5 * witness.noise or (witness is views.extracting and typical < _STILL):
        return None
    # Leaked light does not follow the voltage either, but it lies on the cell too.
    on_cell = level * (1 - typical) if witness is views.extracting else 0.1 * level
    floor = max(_FAINTEST * level, 5 * bright.noise)

    def still(part: tuple[slice, ...]) -> np.ndarray:
        light, response = bright.image[part], _following(views, witness, part)
        glowing = (light > max(floor, 2 * on_cell)) | (outline[part] & (light > floor))
        return _without_specks(glowing & (response < _STILL * typical))

    glows = still(thin)
    if glows.sum() < _LEAST_AREA * follows.sum():
        return None
    rows, columns = bounding_box(follows)
    reach = max(2, round(step * np.sqrt(follows.sum()) / 20))
    margin = step + 2 * reach + 2
    box = tuple(slice(max(0, step * one.start - margin), step * one.stop + margin) for one in (rows, columns))
    response = _following(views, witness, box)
    is_module = views.measurement.settings.sample.cells_in_series > 1
    contacted = outline[box] & (bright.image[box] > floor) & (response > typical / 2)
    own = sample_mask(np.where(np.isnan(response), np.nan, contacted).astype(np.float32), 0, is_module)
    own &= outline[box]
    if own.all() or not own.any():
        return None
    cell, glow = np.zeros_like(outline), still(np.s_[:, :])
    cell[box] = own
    depth = scipy.ndimage.distance_transform_cdt(own) - scipy.ndimage.distance_transform_cdt(~own)
    edge = (depth == -reach) & np.isfinite(response)
    border = edge & outline[box] | edge & glow[box]
    border &= bright.image[box] > floor
    outside = glows & ~cell[thin]
    # In a resistive cell the response fades away, whereas the end of a contact is a step.
    if outside.sum() < _LEAST_AREA * follows.sum() or (border.any() and not glow[box][border].mean() > 0.5):
        return None
    beyond = np.count_nonzero(outside & outline[thin])
    is_piece = 0 < border.sum() < _SURROUNDS * edge.sum() and beyond < cell[thin].sum()
    if is_piece and _missing_from_rectangle(cell[thin]) > beyond / 2:
        return Contact(outline, glow & ~outline, outline & glow & ~cell, witness)
    if border.any():
        glow[box] |= (depth < 0) & (depth >= -reach) & (bright.image[box] > floor)
        if witness is views.extracting:
            spilled = own & (depth <= _spill_width(1 - response, depth))
            cell[box], glow[box] = own & ~spilled, glow[box] | spilled
    return Contact(cell, glow & ~cell, np.zeros_like(cell), witness)


def _missing_from_rectangle(cell: np.ndarray) -> float:
    """Count the pixels that a cell lacks of its four-sided outline. A break leaves a gap, and a contact's end none."""
    if (corners := corners_from_mask(cell)) is None:
        return 0.0
    (x1, y1), (x2, y2) = corners[2] - corners[0], corners[3] - corners[1]
    return float(abs(x1 * y2 - x2 * y1) / 2 - np.count_nonzero(cell))


def _spill_width(left: np.ndarray, depth: np.ndarray) -> int:
    """Count the rings inside the cell's edge that the blurred glow brightens. ``left`` stays at short circuit."""
    width, inner = 0, np.nanmedian(left[depth == 1])
    while width < depth.max() // 2:
        outer, inner = inner, np.nanmedian(left[depth == width + 2])
        # A thousandth of the light at open circuit is less than blur or noise can be known to.
        if not outer > (1 + _SPILL) * inner + 1e-3:
            break
        width += 1
    return width
