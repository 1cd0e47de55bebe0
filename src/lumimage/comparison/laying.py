"""Choosing the pictures by which two results are lined up, and recording how that went."""

from dataclasses import dataclass

import numpy as np

from lumimage.calibration.voltage_offset import cell_totals, log_level
from lumimage.comparison.alignment import Alignment, Method, aligned, described
from lumimage.comparison.overlay import Overlay, overlay_from_pictures
from lumimage.comparison.registration import Picture
from lumimage.comparison.sides import Sides
from lumimage.comparison.sources import planes, settings_of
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


def is_dark(flags: np.ndarray) -> np.ndarray:
    """Tell which pixels have no value but are known to give next to no light, as fingers and dead cells do."""
    return flags & ~np.uint8(Flag.NO_FIT) == Flag.BELOW_NOISE.value


def _brightest_first(conditions: Conditions) -> list[int]:
    """Sort the points by how likely they are to show the sample bright and even."""
    keys = (np.nan_to_num(conditions.suns), np.nan_to_num(conditions.voltage), conditions.open_circuit)
    return np.lexsort([-np.asarray(key, float) for key in keys]).tolist()


def _picture(results: Results, name: str, point: int, kt: float) -> Picture:
    values, flags = planes(results, point, name, "flags")
    if name in LOGARITHMS and np.isfinite(values).any():
        values = np.exp((values - np.nanmedian(values[np.isfinite(values)])) / np.float32(kt))
    sample = flags & Flag.OUTSIDE.value == 0
    if name in PICTURES:
        values = np.where(is_dark(flags), np.float32(0), values)
    return Picture(values, sample, np.eye(3))


def _pictures(sides: Sides, names: list[str]) -> tuple[Picture, Picture] | None:
    name = next((one for one in (*PICTURES, *names) if sides.share(one)), None)
    orders = [_brightest_first(one) for one in sides.conditions]
    points = [(i, sides.pairs[i]) for i in orders[0] if i in sides.pairs] or list(zip(*orders, strict=False))
    best, most = None, 0.0
    for i, j in points[:_TRIES] if name else ():
        first, second = (
            _picture(one, str(name), n, sides.thermal_voltage)
            for one, n in zip(sides.both, (i, j), strict=True)
        )
        share = min(
            np.count_nonzero(one.brightness > 0) / max(one.sample.sum(), 1) for one in (first, second)
        )
        if share > most and min(first.level, second.level) > 0:
            best, most = (first, second), share
        if most > 0.9:
            break
    return best


def _describe_alignment(
    alignment: Alignment, overlay: Overlay, shape: tuple[int, ...], findings: Findings
) -> None:
    if alignment.basis == "none":
        findings.check(
            "alignment", "unchecked", "The pictures were not lined up, but compared pixel for pixel."
        )
        return
    turn, zoom, mirrored = described(alignment, shape)
    findings.results["rotation_deg"] = KeyFigure(
        round(turn, 3), "Rotation of the second picture, clockwise", "°"
    )
    findings.results["scale"] = KeyFigure(
        round(zoom, 5), "Pixels of the second picture per pixel of the first"
    )
    extras = " It is mirrored." * mirrored + " Perspective is undone too." * bool(
        alignment.matrix[2, :2].any()
    )
    findings.assume(
        f"The second picture is laid on the first by the sample's {alignment.basis}, with cubic splines."
        f"{extras} The rim of the sample is left out, since its pixels also see the surroundings."
    )
    for side, resampler in zip(("first", "second"), overlay.resamplers, strict=True):
        if resampler.blur:
            findings.assume(
                f"The {side} picture is blurred by {resampler.blur**0.5:.2f} of its pixels, so that differences of "
                "focus and sampling leave no rims."
            )
    if alignment.basis == "grain":
        reason = f"The grain and defects of the two pictures correlate by {alignment.correlation:.2f}; 1 is perfect."
        findings.check(
            "alignment", "sound" if alignment.correlation > _SOUND_CORRELATION else "unchecked", reason
        )
    else:
        message = (
            "The pictures were lined up by the sample's outline alone. That cannot tell whether it is the same "
            "sample, nor whether it was turned round."
        )
        findings.warn("aligned-by-outline", message, doubts=EVERY_MAP)


@dataclass(frozen=True, eq=False)
class Laid:
    """This records how two pictures lie on one another, and which pixels of each are outside the sample."""

    overlay: Overlay
    outside: tuple[np.ndarray, np.ndarray]
    alignment: Alignment


def lay_on_one_another(sides: Sides, names: list[str], method: Method, findings: Findings) -> Laid | None:
    """Align the two sides from one point of each. If their maps cannot be compared, warn and return None."""
    shapes = [(one.maps.sizes["y"], one.maps.sizes["x"]) for one in sides.both]
    if method == "none" and shapes[0] != shapes[1]:
        raise InputError(
            f"{sides.names[0]} has {shapes[0][0]} x {shapes[0][1]} pixels, and {sides.names[1]} has {shapes[1][0]} x "
            f"{shapes[1][1]}, so they cannot be compared pixel for pixel. Leave out --align none."
        )
    pictures = _pictures(sides, names)
    if pictures is None:
        findings.warn("no-common-maps", "No map has values in both, so only the key figures are compared.")
        return None
    alignment = aligned(*pictures, method)
    if alignment is None:
        findings.warn(
            "samples-differ",
            f"{sides.names[0]} and {sides.names[1]} seem to be different samples: no shift, rotation and scale lays "
            "one picture on the other. Their key figures and curves are compared, but no maps; `lumimage figure` sets "
            "maps side by side. If it is one sample whose whole pattern has changed, add --align force, or "
            "--align none if it has not moved.",
        )
        return None
    overlay = overlay_from_pictures(*pictures, alignment)
    _describe_alignment(alignment, overlay, shapes[0], findings)
    return Laid(overlay, (~pictures[0].sample, ~pictures[1].sample), alignment)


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
    kt, lights, cells = sides.thermal_voltage, [], []
    for results, n in zip(sides.both, (point, sides.pairs[point]), strict=True):
        vint, flags, *labels = planes(results, n, "vint", "flags", *["cell"] * sides.share("cell"))
        light = np.exp((vint - np.float32(own.voltage[point])) / np.float32(kt))
        lights.append(np.where(is_dark(flags), np.float32(0), light))
        cells.append(np.nan_to_num(labels[0]).astype(int) if labels else np.ones(vint.shape, np.int8))
    moved = [laid.overlay.laid(side, light, laid.outside[side])[0] for side, light in enumerate(lights)]
    common = cells[0][laid.overlay.box] * np.isfinite(moved[0] + moved[1])
    if not common.any():
        return 0.0
    before, after = (
        _level(one, common) - _level(*whole) for one, *whole in zip(moved, lights, cells, strict=True)
    )
    mismatch = float(np.nan_to_num(kt * (after - before)))
    findings.assume(
        "Both voltage offsets are referred to the part of the sample that both pictures show, which moves the "
        f"second vint by {-1e3 * mismatch:+.2f} mV."
    )
    return mismatch
