"""Divides the picture into what is contacted, what is shaded and what only glows, and records how."""

from dataclasses import dataclass

import numpy as np
import scipy

from lumimage.calibration.sample.contact import Contact, find_contact
from lumimage.calibration.sample.shadows import Shadows, find_shadows
from lumimage.calibration.sample.views import Views
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.flags import Flag
from lumimage.model.verdicts import EVERY_MAP

_WORKING_SIZE = 384  # Gaps are sought in a picture of this many pixels a side, for speed.
_WIDEST_GAPS = 0.35  # Pieces with more room between them are taken for separate samples.
_FEW = 0.02  # A mask with less than this share of uncontacted pixels is taken to have a rough edge.
_DRAW_A_MASK = "If that is bare film or another cell, leave it out with a drawn sample.mask."


@dataclass(frozen=True, eq=False)
class Parts:
    cell: np.ndarray
    """The sample's whole outline, with its shaded pixels."""
    shaded: np.ndarray | None = None
    glow: np.ndarray | None = None
    """What glows beside the cell but is not contacted."""

    @property
    def flags(self) -> np.ndarray:
        flags = ~self.cell * np.uint8(Flag.OUTSIDE)
        for pixels, flag in ((self.shaded, Flag.SHADED), (self.glow, Flag.UNCONTACTED)):
            if pixels is not None:
                flags |= pixels * np.uint8(flag)
        return flags


def find_parts(views: Views, mask: np.ndarray, outline: np.ndarray | None, findings: Findings) -> Parts:
    """Divide up the ``mask`` that the settings ask for. ``outline`` holds all that is bright, if it was looked for."""
    sample = views.measurement.settings.sample
    if outline is None:
        return Parts(mask)
    cell, glow, shaded = mask, None, None
    if contact := find_contact(views, mask | outline):
        cell = mask & contact.cell if sample.mask == "auto" else mask
        glow = contact.glow & ~cell
        _record_contact(views, contact, cell, glow, findings)
    if sample.find_shadows:
        gaps = _gaps_between_pieces(cell) if sample.mask == "auto" and glow is None else None
        shadows = find_shadows(views, cell if gaps is None else cell | gaps)
        if gaps is not None:
            cell = cell | shadows.pixels | (gaps & _follows_otherwise(views, gaps & ~shadows.pixels, cell))
        _record_shadows(views, shadows, cell, findings)
        shaded = shadows.pixels if shadows.pixels.any() else None
    bare = int(np.count_nonzero(cell)) - (0 if shaded is None else int(np.count_nonzero(shaded)))
    findings.results["sample_pixels"] = KeyFigure(bare, "Pixels on the sample")
    return Parts(cell, shaded, glow if glow is not None and glow.any() else None)


def _gaps_between_pieces(cell: np.ndarray) -> np.ndarray | None:
    """Give the narrow gaps by which wide bars, or dark stripes, may have cut one cell's outline into pieces."""
    step = -(-max(cell.shape) // _WORKING_SIZE)
    small = cell[::step, ::step]
    if min(small.shape) < 8 or scipy.ndimage.label(small, np.ones((3, 3)))[1] < 2:
        return None
    from skimage.morphology import convex_hull_image

    hull = convex_hull_image(small, offset_coordinates=False)
    if np.count_nonzero(hull & ~small) > _WIDEST_GAPS * np.count_nonzero(hull):
        return None
    gaps = hull & scipy.ndimage.binary_dilation(hull & ~small)
    return gaps.repeat(step, 1)[:, : cell.shape[1]].repeat(step, 0)[: cell.shape[0]] & ~cell


def _follows_otherwise(views: Views, gaps: np.ndarray, cell: np.ndarray) -> bool:
    """Tell whether the gaps are far less dim at another current, as a part of the cell is and scatter is not."""
    if not (gaps.any() and views.black_is_known and views.driven):
        return False
    with np.errstate(divide="ignore", invalid="ignore"):
        own, other = (
            np.nanmedian(view.image[gaps]) / np.nanmedian(view.image[cell][:: 1 + cell.size // 100_000])
            for view in (views.bright, views.driven)
        )
    return bool(other > max(1.5 * own, own + 0.1))


def _record_contact(
    views: Views, contact: Contact, cell: np.ndarray, glow: np.ndarray, findings: Findings
) -> None:
    frames, area = (
        f"{views.label(views.bright)} and {views.label(contact.witness)}",
        int(np.count_nonzero(cell)),
    )
    if count := np.count_nonzero(glow):
        share = float(count / (count + area))
        findings.results["uncontacted_share"] = KeyFigure(
            share, "Share of the glowing area that is not contacted", "fraction"
        )
        findings.assume(
            f"{share:.0%} of the area that glows does not follow the voltage between {frames}. It is taken for "
            "the rest of a substrate, and lies outside the sample."
        )
    if (share := np.count_nonzero(cell & (contact.adrift | contact.glow)) / max(area, 1)) > _FEW:
        findings.warn(
            "uncontacted-in-mask",
            f"{share:.0%} of the mask glows but does not follow the voltage between {frames}. It stays in the maps "
            f"as a part of the cell that has lost its contact, and rules the mean at short circuit. {_DRAW_A_MASK}",
            cure=_DRAW_A_MASK,
            doubts=EVERY_MAP,
        )


def _record_shadows(views: Views, shadows: Shadows, cell: np.ndarray, findings: Findings) -> None:
    if shadows.dense:
        findings.assume("Fingers that lie too close together to be left out count as a part of each pixel.")
    if not (count := np.count_nonzero(shadows.pixels)):
        return
    share = float(count / np.count_nonzero(cell))
    findings.results["shaded_share"] = KeyFigure(share, "Share of the sample that is shaded", "fraction")
    others = " and ".join(map(views.label, shadows.witnesses))
    proof = f"are dim by the same factor in {others}" if others else "no other frame could test them"
    findings.assume(
        f"{share:.1%} of the sample is left out as shaded. These pixels look like metal, gaps or blurred edges in "
        f"{views.label(views.bright)}, and {proof}. Set sample.find_shadows = false to keep them."
    )
