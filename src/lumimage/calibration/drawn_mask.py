"""A mask that someone drew in another program, which may have shown the frames upside down."""

import numpy as np

from lumimage.errors import InputError
from lumimage.model.findings import Findings
from lumimage.model.source import Source
from lumimage.model.verdicts import EVERY_MAP

_CLEARLY = 2.0  # One orientation wins if it covers this many times the light of the other.


def drawn_mask(drawn: Source, frame: Source, image: np.ndarray, findings: Findings) -> np.ndarray:
    """Read the mask in the file ``drawn``, and mirror it if only its mirror image covers the light in ``image``."""
    values = np.nan_to_num(drawn.read(0))
    # JPEG leaves a haze beside each edge.
    mask = values > 0.2 * values.max() if drawn.path.suffix.lower() in (".jpg", ".jpeg") else values != 0
    if not mask.any():
        raise InputError(
            f"The mask {drawn.path.name} is 0 everywhere. Paint the sample with any other value."
        )
    mirrored = mask[::-1]
    if drawn.shown_mirrored == frame.shown_mirrored or np.array_equal(mask, mirrored):
        return mask
    own, other = (_mean(image[one & ~two]) for one, two in ((mask, mirrored), (mirrored, mask)))
    cause = f"ImageJ shows FITS files with their first row at the bottom, so {drawn.path.name} may be upside down."
    cure = "Look at the mask in the report. Save it in the frames' own format to have it used as it is."
    if own > _CLEARLY * max(other, 0):
        findings.assume(f"{drawn.path.name} covers the light as it is, so it was not drawn upside down.")
        return mask
    if other > _CLEARLY * max(own, 0):
        findings.warn(
            "mask-orientation", f"{cause} Its mirror image covers the light, and is used instead. {cure}"
        )
        return mirrored
    message = f"{cause} The light does not tell, and it is used as it is. {cure}"
    findings.warn("mask-orientation", message, cure=cure, doubts=EVERY_MAP)
    return mask


def _mean(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else np.nan
