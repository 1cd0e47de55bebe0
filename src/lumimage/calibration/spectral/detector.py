"""Sorting a measurement's frames into stacks, each with its darks and its noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lumimage.calibration.camera.dark import DarkModel, Darks, clamp_of, exposure_groups, is_pair
from lumimage.calibration.camera.flat_series import find_linearity
from lumimage.calibration.camera.linearity import PERFECT, Linearity, tile_levels
from lumimage.calibration.camera.noise import ROUNDING_VARIANCE, Noise, clipped_variance, gain_from_pair
from lumimage.calibration.camera.sampling import flattened, survey_rows
from lumimage.calibration.rig.backgrounds import ADD_DARKS, NO_DARK
from lumimage.calibration.rig.zero_and_scale import CLAMPED, RAISE_BLACK
from lumimage.calibration.spectral.axis import same_bands, span, wavelengths
from lumimage.calibration.spectral.needs import is_precalibrated, stated_unit
from lumimage.calibration.spectral.stack import Shot, Stack, size_text
from lumimage.errors import InputError
from lumimage.io.curves.spectral_units import flux_factor
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.model.verdicts import EVERY_MAP
from lumimage.settings import Settings

PHOTONS_PER_COUNT = 1e10
"""Calibrated values are divided by this, so that their squares fit float32."""
_FEWEST_BANDS_FOR_SCATTER = 32  # With fewer, the spectrum's own curvature would pass for noise.
_FOURTH_DIFFERENCE = 70
"""A fourth difference has this many times the variance of its values, and next to nothing of a smooth spectrum."""


Family = tuple[Darks, ...]
"""The darks of one size, one gain and one set of bands, shortest exposure first."""


def background_of(family: Family) -> DarkModel:
    return DarkModel([darks.frames for darks in family])


def alike_frames(frames: Iterable[Frame], settings: Settings) -> list[list[Frame]]:
    """Group the calibration frames that differ in nothing but their exposure."""
    sorts: dict[tuple, list[Frame]] = {}
    for frame in frames:
        axis = wavelengths(frame.source, settings)
        band = None if frame.kind == "dark" else frame.wavelength_nm
        suns = frame.suns if frame.kind == "blank" else None
        sort = frame.kind, frame.source.shape, band, suns, None if axis is None else axis.tobytes()
        sorts.setdefault((*sort, frame.amplification, frame.kind == "dark" or frame.transmission), []).append(
            frame
        )
    return list(sorts.values())


def _dark_families(frames: Sequence[Frame], settings: Settings) -> list[Family]:
    """Sort darks by size and bands; the largest first, so that a dark for each pixel is preferred to one for all."""
    sorts: list[tuple[np.ndarray | None, list[Frame]]] = []
    for frame in frames:
        own = wavelengths(frame.source, settings)
        for bands, members in sorts:
            same_order = own is None or bands is None or (own[0] < own[-1]) == (bands[0] < bands[-1])
            alike = (members[0].source.shape, members[0].amplification) == (
                frame.source.shape,
                frame.amplification,
            )
            if alike and same_bands(bands, own) and same_order:
                members.append(frame)
                break
        else:
            sorts.append((own, [frame]))
    sorts.sort(key=lambda sort: -np.prod(sort[1][0].source.shape))
    return [tuple(Darks(group, bands).surveyed() for group in exposure_groups(own)) for bands, own in sorts]


@dataclass(eq=False)
class Detector:
    settings: Settings
    findings: Findings
    families: list[Family]
    noise: Noise = field(default_factory=lambda: Noise(0.0))
    noise_known: bool = False
    linearity: Linearity | None = None
    """The response and the shutter delay that were fitted to the flat or lamp frames."""
    response: Linearity = PERFECT
    """The part of ``linearity`` that is corrected."""

    @classmethod
    def of(cls, measurement: Measurement, findings: Findings) -> "Detector":
        """Survey the darks, and test the linearity if there are frames for that."""
        settings = measurement.settings
        darks = measurement.frames_of("dark") if settings.corrections.dark else ()
        own = cls(settings, findings, _dark_families(darks, settings))
        if not is_precalibrated(measurement):
            if any(clamp_of(family[0].frames, settings.camera.read_noise_counts) for family in own.families):
                cause = "The detector cuts its dark frames off at 0, which distorts faint spectra and their tails."
                findings.warn(CLAMPED, f"{cause} {RAISE_BLACK}", cure=RAISE_BLACK, doubts=EVERY_MAP)
            series = own.series(measurement)
            own.linearity, own.response = find_linearity(measurement, series, own.levels, findings)
        return own

    def series(self, measurement: Measurement) -> list[Frame]:
        """Choose the flat or lamp frames that show one light at the most exposures, and have darks."""
        lit = filter(self.family, (*measurement.frames_of("flat"), *measurement.frames_of("lamp")))
        return max(alike_frames(lit, self.settings), key=lambda own: len(exposure_groups(own)), default=[])

    def levels(self, frame: Frame) -> np.ndarray:
        """Give the ``tile_levels`` of a few rows, with the background subtracted but the response left as it is."""
        shot, rows = replace(self._shot(frame), response=PERFECT), survey_rows(frame.source.shape)
        net = flattened(shot.net(rows, slice(None), {darks: darks.read(rows) for darks, _ in shot.darks})[0])
        noise = Noise(2 * np.fmax(shot.darks[0][0].floor, 0), self.settings.camera.gain_e_per_count or 1.0)
        net *= frame.amplification
        return tile_levels(net, np.zeros(net.shape, bool), noise, spectra=len(frame.source.shape) == 3)

    def _fits(self, family: Family, frame: Frame) -> bool:
        dark, own = family[0].frames[0].source.shape, frame.source.shape
        if len(dark) == 2:
            return dark == own[:2]
        same_size = dark[2:] == own[2:] and dark[:2] in (own[:2], (1, 1))
        return same_size and same_bands(family[0].wavelength, wavelengths(frame.source, self.settings))

    def family(self, frame: Frame) -> Family:
        """Choose the darks that fit the frame, preferring the nearest gain, and then those that cover its exposure."""

        def rank(family: Family) -> tuple[float, bool]:
            apart = abs(np.log(family[0].frames[0].amplification / frame.amplification))
            return -apart, background_of(family).covers([frame.seconds])

        return max((family for family in self.families if self._fits(family, frame)), key=rank, default=())

    def stack(self, frames: Sequence[Frame], limits_nm: tuple[float, float] | None = None) -> Stack:
        if all(len(frame.source.shape) == 2 for frame in frames):
            return self._filter_series(frames, limits_nm)
        first = frames[0]
        own = wavelengths(first.source, self.settings)
        for frame in frames:
            same_size = frame.source.shape == first.source.shape
            if not (same_size and same_bands(own, wavelengths(frame.source, self.settings))):
                raise InputError(
                    f"{frame.label} and {first.label} differ in size or wavelengths, so they cannot be averaged. "
                    "Remove one of them, or retake it with the same settings."
                )
        wavelength = np.arange(first.source.shape[2], 0.0, -1) if own is None else np.sort(own)[::-1]
        kept = np.flatnonzero(_within(wavelength, None if own is None else limits_nm, first))
        bands = slice(kept[0], kept[-1] + 1)
        return Stack((tuple(map(self._shot, frames)),), wavelength[bands], bands, self.noise)

    def _filter_series(self, frames: Sequence[Frame], limits_nm: tuple[float, float] | None) -> Stack:
        lacking = [frame for frame in frames if frame.wavelength_nm is None]
        if lacking and (len(lacking) < len(frames) or frames[0].kind in ("signal", "lamp", "blank")):
            raise InputError(
                f"{lacking[0].label} is one image with no wavelength, but the measurement is spectral. "
                "Fill in its wavelength_nm in the frame table."
            )
        wavelength = np.unique([frame.wavelength_nm or 1.0 for frame in frames])[::-1]
        wavelength = wavelength[_within(wavelength, limits_nm, frames[0])]
        parts = (
            tuple(self._shot(f) for f in frames if (f.wavelength_nm or 1.0) == band) for band in wavelength
        )
        return Stack(tuple(parts), wavelength, slice(None), self.noise)

    def _shot(self, frame: Frame) -> Shot:
        own = wavelengths(frame.source, self.settings)
        order = slice(None, None, -1 if own is not None and own[0] < own[-1] else 1)
        factor = self._unit_factor(frame, own)
        background = background_of(family := self.family(frame))
        offset = (
            None
            if family or factor is not None or not self.settings.corrections.dark
            else self.settings.camera.offset_counts
        )
        if offset is not None:
            self.findings.assume(
                f"Where no dark frame fits, camera.offset_counts ({offset:g}) is subtracted."
            )
        elif not family and factor is None:
            self.findings.warn(
                NO_DARK,
                f"No dark frame fits the {frame.kind} frames, so no background was subtracted from them. Any offset "
                "distorts the spectra, their tails most. Add a frame of the same size with kind = dark.",
                biases=EVERY_MAP,
                cure=ADD_DARKS,
            )
        elif family and factor is None and not background.covers([frame.seconds]):
            doubt = (
                f"No dark frame is near the exposure of the {frame.kind} frames, so their dark current is "
                "uncertain. Add dark frames at that exposure."
            )
            self.findings.warn("dark-exposure-mismatch", doubt, cure=ADD_DARKS, doubts=EVERY_MAP)
        weighted = zip(family, background.weights(frame.seconds).tolist(), strict=True)
        darks = tuple((group, weight) for group, weight in weighted if weight)
        return Shot(
            frame, darks, order, self.settings.camera.saturation_counts, factor, self.response, offset or 0.0
        )

    def _unit_factor(self, frame: Frame, wavelength: np.ndarray | None) -> np.ndarray | None:
        unit = stated_unit(frame, self.settings)
        wavelength = wavelength if len(frame.source.shape) == 3 else np.array([frame.wavelength_nm])
        if unit is None or wavelength is None:
            return None
        if (factor := flux_factor(unit, wavelength)) is None:
            where = "spectral.unit" if self.settings.spectral.unit else frame.source.path.name
            raise InputError(
                f"{where}: {unit!r} is not a spectral flux. Give photons per second or watts, per area, and per "
                'nm, eV or J, with or without sr, such as "photons/(s cm2 nm)". '
                "spectral.unit overrides the unit in a file."
            )
        return factor / PHOTONS_PER_COUNT

    def check_darks(self, frames: Sequence[Frame]) -> None:
        """Refuse a dark that fits none of the other frames, if there are any."""
        others = sorted((one for one in frames if one.kind != "dark"), key=lambda one: one.kind != "signal")
        kinds = {frame.source: frame for frame in others}.values()
        for family in self.families:
            if others and not any(self._fits(family, frame) for frame in kinds):
                dark, bands = family[0].frames[0], family[0].wavelength
                raise InputError(
                    f"The dark frame {dark.label} ({size_text(dark)}{'' if bands is None else ', ' + span(bands)}) "
                    f"fits neither the size and wavelengths of {others[0].label} ({size_text(others[0])}) nor any "
                    "other frame. Retake it with the same settings, or remove it."
                )

    def learn_noise(self, stack: Stack) -> None:
        """Take the noise from the settings, the darks, repeats, or the scatter between bands, in that order."""
        shots = max(stack.parts, key=len)
        rows, calibrated = stack.middle, shots[0].factor is not None
        masters = stack.masters(rows)
        nets = [shot.net(rows, stack.bands, masters)[0] for shot in shots[:2]]
        sample = nets[0].reshape(-1, nets[0].shape[-1])
        sample = np.where(sample == 0, np.nan, sample) if calibrated else sample
        camera = self.settings.camera
        gain = None if calibrated else camera.gain_e_per_count
        whole = not calibrated and stack.first.source.dtype.kind != "f"
        highest = float(np.nanmax(abs(sample), initial=0)) or 1.0
        least = ROUNDING_VARIANCE if whole else (1e-7 * highest) ** 2
        if not calibrated and np.mean(sample == 0) > 0.5 and (sample == np.rint(sample)).all():
            least = 1.0  # Counted photons: a count or two among zeros is no signal.
        read_noise = camera.read_noise_e
        stated = None if read_noise is None or not gain else (read_noise / gain) ** 2 + least
        dim, shot_noise = _scatter(sample)
        darks = [] if calibrated else stack.darks
        floor = stated or float(
            np.fmax(min((one.floor / one.frames[0].amplification ** 2 for one in darks), default=dim), least)
        )
        if not gain:
            gain = self._estimated_gain(shots, nets, floor, shot_noise - np.fmax(dim, 0) / highest)
        self.noise_known = bool(gain)
        # With no better knowledge, float data count as known to 1 % at their highest.
        self.noise = Noise(floor, gain or (None if whole else 1e4 / highest))
        self.families = [_with_dark_current(family, self.noise, bool(stated)) for family in self.families]

    def _estimated_gain(
        self, shots: Sequence[Shot], nets: list[np.ndarray], floor: float, shot_noise: float
    ) -> float | None:
        if is_pair([shot.frame for shot in shots[:2]]):
            first, second = (net.reshape(-1, net.shape[-1]) for net in nets)
            if gain := gain_from_pair(first, second, floor):
                self.findings.assume("The noise of the spectra is estimated from two repeats.")
                return gain
        if not np.isfinite(shot_noise):
            return None
        self.findings.assume(
            "The noise of the spectra is estimated from the scatter between neighbouring bands."
        )
        return 1 / max(float(shot_noise) * shots[0].frame.averaged, 1e-30)


def _within(wavelength: np.ndarray, limits_nm: tuple[float, float] | None, frame: Frame) -> np.ndarray:
    if limits_nm is None:
        return np.ones(wavelength.size, bool)
    inside = (wavelength >= limits_nm[0]) & (wavelength <= limits_nm[1])
    if inside.sum() < 3:
        raise InputError(
            f"spectral.range_nm keeps {inside.sum()} band(s) of {frame.label}, which spans {span(wavelength)}. "
            "Widen it."
        )
    return inside


def _scatter(spectra: np.ndarray) -> tuple[float, float]:
    """Estimate the noise floor and the shot variance per count from neighbouring bands; NaN with too few."""
    if spectra.shape[1] < _FEWEST_BANDS_FOR_SCATTER:
        return np.nan, np.nan
    steps = np.diff(spectra.astype(float), 4)
    level = np.lib.stride_tricks.sliding_window_view(spectra, 5, axis=1).mean(axis=-1, dtype=float)
    known = np.isfinite(steps)
    steps, level = steps[known], level[known]
    if not level.size:
        return np.nan, np.nan
    floor = clipped_variance(steps[level <= np.percentile(level, 30)]) / _FOURTH_DIFFERENCE
    # A laser line may be all of the brightest bands, and its steps are not noise. Both choices can only err high.
    limits = (
        max(0.2 * np.percentile(level, 99.5), 0),
        max(0.2 * np.percentile(level, 95), 10 * np.sqrt(floor)),
    )
    per_count = [clipped_variance(steps[level > limit] / np.sqrt(level[level > limit])) for limit in limits]
    return floor, (per_count[1] if per_count[1] < per_count[0] / 4 else per_count[0]) / _FOURTH_DIFFERENCE


def _with_dark_current(family: Family, noise: Noise, read_noise_stated: bool) -> Family:
    """Model the noise of single darks from a stated read noise, since their scatter holds a fixed pattern too."""
    if not (read_noise_stated and noise.gain):
        return family
    return tuple(
        darks
        if darks.repeatable
        else replace(darks, floor=noise.floor + max(darks.level - family[0].level, 0) / noise.gain)
        for darks in family
    )
