"""Which lens ``corrections.lens`` asks for, and what a run or a calibration records about it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lumimage.calibration.optics.lens import Lens, places_of
from lumimage.calibration.optics.lens_fit import LensFit, fit_lens, working_picture
from lumimage.errors import InputError
from lumimage.io.calibration_file import is_calibration, stored_array
from lumimage.io.formats import open_source
from lumimage.model.corrections import record_correction
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.settings import Settings

USE_A_BOARD = "Give `lumimage calibrate` a sharp picture of a flat checkerboard that fills the frame."
_VAGUEST = (
    0.01  # A larger error of k1 is a third of an ordinary lens's distortion, and no base for undoing it.
)
_GLOWING = 0.2  # Pixels over this share of the bright level are taken for the sample, which has no mask yet.
_LOST_SHARE = 0.002  # Less of the sample than this is a sliver of its corners.


def requested_lens(
    measurement: Measurement, picture: np.ndarray, name: str, findings: Findings
) -> Lens | None:
    """Give the lens that the settings ask to undo. ``picture`` is a bright frame, which messages call ``name``."""
    settings = measurement.settings
    if not settings.corrections.undoes_lens:
        if settings.corrections.lens is None and _stored(settings.calibration.file, measurement.shape):
            findings.assume(
                "The calibration's lens distortion is left in. corrections.lens = true undoes it."
            )
        return None
    lens = _from_rig(measurement, findings) or _from_grid(picture, name, findings)
    if lens is None:
        findings.warn(
            "lens-not-corrected",
            f"{name} shows too few long, straight lines to find the lens's distortion, so none is undone. "
            f"{USE_A_BOARD}",
        )
        return None
    findings.assume(
        "Each frame is resampled to undo the lens's distortion, at the scale of the picture's middle. A pixel keeps "
        "the sensor's noise: that is right for averages, and about a fifth too high for one pixel."
    )
    _describe_effects(lens, picture, findings)
    return lens


def lens_to_store(measurement: Measurement, findings: Findings) -> Lens | None:
    """Give the lens for a calibration: from checkerboards, or as ``corrections.lens`` says, or from a lone picture."""
    settings, signals = measurement.settings, measurement.frames_of("signal")
    alone = len(signals) == len(measurement.frames) == 1 and len(signals[0].source.shape) == 2
    if not (settings.corrections.undoes_lens or measurement.frames_of("checkerboard") or alone):
        return None
    lens = _from_rig(measurement, findings)
    if lens is None and signals and len(signals[0].source.shape) == 2:
        lens = _from_grid(signals[0].read(), signals[0].label, findings)
    if lens is None and settings.corrections.undoes_lens:
        raise InputError(f"{measurement.path} has no picture with enough straight lines. {USE_A_BOARD}")
    if lens:
        findings.results["lens_distortion"] = replace(findings.results["lens_distortion"], headline=True)
    return lens


def distortion_figure(lens: Lens, sigma: float | None = None) -> KeyFigure:
    return KeyFigure(
        lens.k1 + lens.k2, "Lens distortion in the corners (barrel is negative)", "fraction", sigma
    )


def _stored(file: str | None, shape: tuple[int, ...]) -> Lens | None:
    stored = stored_array(Path(file), "lens", shape) if file else None
    if stored is None:
        return None
    lens = Lens(shape, *stored[0].tolist())
    if not np.isfinite(stored).all() or lens.folds:
        raise InputError(f"{file} is damaged (its lens is impossible). Run `lumimage calibrate` again.")
    return lens


def _from_rig(measurement: Measurement, findings: Findings) -> Lens | None:
    """Give the lens from a number, a checkerboard or a calibration; None if the sample's grid must give it."""
    asked, shape = measurement.settings.corrections.lens, measurement.shape
    file, boards = measurement.settings.calibration.file, list(measurement.frames_of("checkerboard"))
    if asked == "grid":
        return None
    if isinstance(asked, float):
        return _adopted(Lens(shape, asked), "as corrections.lens states", findings)
    if isinstance(asked, str) and asked not in ("auto", "none"):
        named = Path(asked)
        file, boards = (asked, []) if is_calibration(named) else (None, [_board(named, shape)])
        if file and not _stored(file, shape):
            raise InputError(f"corrections.lens names {named.name}, which holds no lens. {USE_A_BOARD}")
    if boards:
        fits = [(fit, one.label) for one in boards if (fit := _sure_fit(one.read()))]
        if not fits:
            raise InputError(f"{boards[0].label} shows too few long, straight lines. {USE_A_BOARD}")
        return _from_fit(*min(fits, key=lambda pair: pair[0].sigma), findings)
    stored = _stored(file, shape)
    return stored and _adopted(stored, f"as stored in {Path(str(file)).name}", findings)


def _board(path: Path, shape: tuple[int, ...]) -> Frame:
    source = open_source(path, Settings())
    if source.shape != shape:
        raise InputError(
            f"The checkerboard {path.name} has the size {' x '.join(map(str, source.shape))}, but the frames have "
            f"{shape[0]} x {shape[1]}. Take it with the same binning and region."
        )
    return Frame(source=source)


def _sure_fit(picture: np.ndarray) -> LensFit | None:
    fit = fit_lens(working_picture(picture), picture.shape) if picture.ndim == 2 else None
    return fit if fit and fit.sigma < _VAGUEST else None


def _from_grid(picture: np.ndarray, name: str, findings: Findings) -> Lens | None:
    fit = _sure_fit(picture)
    return _from_fit(fit, name, findings) if fit else None


def _from_fit(fit: LensFit, name: str, findings: Findings) -> Lens:
    origin = (
        f"from {fit.lines} edges in {name} that are taken to be straight. They bend by {fit.bent_px:.2g} pixels "
        f"(rms), and by {fit.left_px:.2g} with it undone"
    )
    # The error is that of k1 alone, and would understate that of more coefficients.
    return _adopted(fit.lens, origin, findings, None if fit.lens.k2 else fit.sigma)


def _adopted(lens: Lens, origin: str, findings: Findings, sigma: float | None = None) -> Lens:
    findings.assume(f"The lens has {lens}, {origin}.")
    findings.results["lens_distortion"] = distortion_figure(lens, sigma)
    return lens


def _describe_effects(lens: Lens, picture: np.ndarray, findings: Findings) -> None:
    bright = np.percentile(np.nan_to_num(picture[::8, ::8]), 99)
    if not (sample := places_of(picture > _GLOWING * bright)).size:
        return
    area, moved = lens.effects(sample)
    effect = f"The sample's pixels move by up to {moved:.1f} pixels, and their areas by up to {area:.1%}."
    record_correction(findings, "Lens distortion", effect, "corrections.lens=false")
    true = lens.true(sample)
    if (lost := lens.is_outside(true.imag, true.real).mean()) > _LOST_SHARE:
        findings.warn(
            "lens-crops-sample",
            f"Undoing the lens's distortion moves {lost:.1%} of the sample out of the picture, so the maps lack its "
            "rim. Leave a margin round the sample, or set corrections.lens = false.",
        )
