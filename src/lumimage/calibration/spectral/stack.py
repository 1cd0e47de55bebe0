"""The frames that together give each pixel one spectrum: repeats of a cube, or a filter series."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lumimage.calibration.camera.dark import Darks
from lumimage.calibration.camera.exposure import linear_counts
from lumimage.calibration.camera.linearity import PERFECT, Linearity
from lumimage.calibration.camera.noise import LOW_GAIN, Noise
from lumimage.calibration.camera.repeats import average_stored
from lumimage.calibration.camera.sampling import read_block, row_bands, survey_rows
from lumimage.calibration.camera.saturation import saturated_pixels
from lumimage.errors import InputError
from lumimage.model.frames import Frame
from lumimage.physics.blocks import row_blocks

_BLOCK_VALUES = 1 << 22  # A block takes 16 MB as float32.
_SIXTEEN_BIT = 65535
_PRECISION = 1e-4
"""No value is known better than this share of itself."""


class Counts(NamedTuple):
    """Spectra before the response is corrected, as (rows, x, band) by rising energy."""

    rate: np.ndarray
    """Counts per second above the background; NaN where clipped or absent."""
    variance: np.ndarray
    saturated: np.ndarray
    """The (rows, x) pixels at which some band is clipped in every repeat."""


@dataclass(frozen=True, eq=False)
class Shot:
    """One frame, and how to turn it into counts above the background."""

    frame: Frame
    darks: tuple[tuple[Darks, float], ...]
    order: slice
    """The slice that puts the bands by rising energy."""
    saturation: float | None
    """The counts at which the detector clips, if the settings state them."""
    factor: np.ndarray | None = None
    """Converts a calibrated file from its unit, band by band in the order of the file."""
    response: Linearity = PERFECT
    offset: float = 0.0
    """The counts that are subtracted in place of darks."""

    @property
    def seconds(self) -> float:
        """The time in which the counts, at the base gain, would gather with no filter."""
        return (
            self.response.exposed(self.frame.seconds) * self.frame.transmission
            if self.factor is None
            else 1.0
        )

    def net(
        self, rows: slice, bands: slice, masters: Mapping[Darks, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Give the linear counts above the background, NaN where clipped; and where that is."""
        raw, darks = read_block(self.frame, rows), []
        clipped = None if self.factor is not None else clipped_values(raw, self.frame, self.saturation)
        clipped = None if clipped is None else clipped[..., self.order][..., bands]
        for group, weight in self.darks:
            master, own = masters[group], group.wavelength
            order = self.order if own is None else slice(None, None, -1 if own[0] < own[-1] else 1)
            darks.append((master[..., order][..., bands] if master.shape[-1] > 1 else master, weight))
        if self.offset:
            darks.append((np.array(self.offset, np.float32), 1))
        dtype = np.float32 if self.factor is None else float
        net = linear_counts(raw[..., self.order][..., bands], darks, self.response, clipped, dtype)
        if self.factor is not None:
            net = (net * self.factor[self.order][bands]).astype(np.float32)
        elif self.frame.amplification != 1:
            net *= 1 / self.frame.amplification
        if raw.dtype.kind == "f":
            np.copyto(net, np.nan, where=np.isinf(net))
        return net, clipped


def clipped_values(raw: np.ndarray, frame: Frame, stated: float | None) -> np.ndarray | None:
    """Find clipped values row by row, so that a bit depth found from them does not depend on the block's size."""
    limit, found = stated or frame.source.saturation, None
    for index, row in enumerate(raw):
        # Text files hold a 16-bit camera's counts as floats.
        is_text = limit is None and row.dtype.kind == "f" and (row == _SIXTEEN_BIT).any()
        clipped = saturated_pixels(row, _SIXTEEN_BIT if is_text else limit, bool(stated))
        if clipped is None or (limit is None and row.max() > _SIXTEEN_BIT):
            continue
        # One value at a lower depth's full scale is chance, and would cost a whole spectrum.
        if np.count_nonzero(clipped) > 1 or (limit and row[clipped].min() >= limit):
            found = np.zeros(raw.shape, bool) if found is None else found
            found[index] = clipped
    return found


@dataclass(frozen=True, eq=False)
class Stack:
    parts: tuple[tuple[Shot, ...], ...]
    """The repeats of the cube, or of each band of a filter series."""
    wavelength: np.ndarray
    """The wavelengths in nm, falling. Band numbers stand in where the file states none."""
    bands: slice
    """The bands in use, counted by rising energy."""
    noise: Noise
    """The noise of one frame of the shortest exposure."""

    @property
    def first(self) -> Frame:
        return self.parts[0][0].frame

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.first.source.shape[:2], self.wavelength.size)

    @property
    def is_filter_series(self) -> bool:
        return len(self.first.source.shape) == 2

    @property
    def darks(self) -> list[Darks]:
        return list({darks: 0 for part in self.parts for shot in part for darks, _ in shot.darks})

    @property
    def seconds(self) -> np.ndarray:
        """The longest exposure of each band, times its gain and filter: what turns a rate into raw counts."""
        longest = [max(shot.seconds * shot.frame.amplification for shot in part) for part in self.parts]
        return np.broadcast_to(longest, self.wavelength.shape)

    @property
    def middle(self) -> slice:
        """A few rows in the middle, for statistics."""
        return survey_rows(self.first.source.shape)

    @property
    def is_one_spectrum(self) -> bool:
        return self.shape[:2] == (1, 1)

    def check_pixels(self, shape: tuple[int, ...], like: str, or_one_spectrum: bool = False) -> None:
        """Refuse frames that lack the pixels of ``shape``, which messages call ``like``."""
        if self.shape[:2] != shape[:2] and not (or_one_spectrum and self.is_one_spectrum):
            raise InputError(
                f"The {self.first.kind} frame {self.first.label} has the size {size_text(self.first)}, but {like} has "
                f"{shape[0]} x {shape[1]} pixels. Retake it with those{', or as one spectrum' * or_one_spectrum}."
            )

    def part(self, bands: slice) -> "Stack":
        """Give the stack of only those bands, which is quicker to read."""
        if self.is_filter_series:
            return replace(self, parts=self.parts[bands], wavelength=self.wavelength[bands])
        kept = range(self.first.source.shape[2])[self.bands][bands]
        return replace(self, bands=slice(kept.start, kept.stop), wavelength=self.wavelength[bands])

    def masters(self, rows: slice) -> dict[Darks, np.ndarray]:
        return {darks: darks.read(rows) for darks in self.darks}

    def read(self, rows: slice, masters: Mapping[Darks, np.ndarray] | None = None) -> Counts:
        masters = self.masters(rows) if masters is None else masters
        with np.errstate(all="ignore"):
            parts = [self._average(shots, rows, masters) for shots in self.parts]
        if len(parts) == 1:
            return parts[0]
        rates, variances, saturated = zip(*parts, strict=True)
        return Counts(np.concatenate(rates, -1), np.concatenate(variances, -1), np.any(saturated, axis=0))

    def _dark_floor(self, darks: Darks) -> float:
        """Give the variance of one dark frame, in counts at the base gain."""
        return float(np.fmax(darks.floor / darks.frames[0].amplification ** 2, self.noise.floor))

    def _dark_errors(self, shots: Sequence[Shot]) -> dict[Darks, float]:
        """Give the standard deviation that each averaged dark adds to the summed counts, with its sign."""
        errors: dict[Darks, float] = defaultdict(float)
        for shot in shots:
            for darks, weight in shot.darks:
                sigma = np.sqrt(self._dark_floor(darks) / darks.count)
                errors[darks] += shot.frame.averaged * weight * sigma
        return errors

    @cached_property
    def dark_errors(self) -> np.ndarray:
        """The signed standard deviation that each of ``darks`` adds to the rate, as (dark, part)."""
        parts = [(self._dark_errors(p), sum(s.seconds * s.frame.averaged for s in p)) for p in self.parts]
        return np.array([[errors[darks] / seconds for errors, seconds in parts] for darks in self.darks])

    def _floor(self, shots: Sequence[Shot]) -> float:
        """Give the variance of the summed counts with no signal. Each dark counts once, with its summed weight."""
        total = sum(error**2 for error in self._dark_errors(shots).values())
        for shot in shots:
            own = sum(weight * self._dark_floor(darks) for darks, weight in shot.darks)
            total += shot.frame.averaged * max(own, self.noise.floor)
        return float(total)

    def _average(self, shots: Sequence[Shot], rows: slice, masters: Mapping[Darks, np.ndarray]) -> Counts:
        total = sum(shot.seconds * shot.frame.averaged for shot in shots)
        seconds: np.ndarray | float = total
        if len(shots) == 1:
            rate, clipped = shots[0].net(rows, self.bands, masters)
            rate *= 1 / shots[0].seconds
        else:
            rate, seconds, clipped = self._repeats(shots, rows, masters)
        variance, floor = np.empty_like(rate), self._floor(shots) / total
        for block in row_blocks(rate.shape):
            own = rate[block].clip(0, np.inf, out=variance[block])
            own *= np.float32(1 / (self.noise.gain or 1.0))
            own += np.float32(floor)
            own /= seconds[block] if isinstance(seconds, np.ndarray) and seconds.ndim else np.float32(seconds)
            own += np.square(rate[block] * np.float32(_PRECISION))
        if shots[0].factor is not None:
            # Instruments write 0 for what they judge to be noise.
            np.copyto(variance, 0, where=rate == 0)
        saturated = np.zeros(rate.shape[:2], bool) if clipped is None else np.asarray(clipped.any(axis=-1))
        return Counts(rate, variance, saturated)

    def _repeats(
        self, shots: Sequence[Shot], rows: slice, masters: Mapping[Darks, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray | float, np.ndarray | None]:
        ever: list[np.ndarray] = []

        def nets() -> Iterator[tuple[np.ndarray, float]]:
            for shot in shots:
                net, clipped = shot.net(rows, self.bands, masters)
                if clipped is not None:
                    ever[:] = [clipped | ever[0] if ever else clipped]
                yield net, shot.seconds

        hits = Noise(self._floor(shots[:1]), self.noise.gain or LOW_GAIN)
        average = average_stored([shot.frame for shot in shots], nets(), hits)
        return average.rate, average.seconds, ever[0] & np.isnan(average.rate) if ever else None


def row_slices(stack: Stack, chunk_rows: int | None = None) -> list[slice]:
    """Cut the rows into blocks of some 16 MB; larger where each read decodes a whole page."""
    height, width = stack.shape[:2]
    values = _BLOCK_VALUES * (1 if stack.first.source.partial_reads else 8)
    bands = max(stack.shape[2], *stack.first.source.shape[2:], 1)
    return row_bands(stack.shape, chunk_rows or min(max(values // (width * bands), 1), height))


def band_sum_image(
    stack: Stack, read: Callable[[slice], Counts] | None = None, bands: slice = slice(None)
) -> tuple[np.ndarray, np.ndarray, float]:
    """Sum the counts per second over the bands; give that image, its saturated pixels and its darkest noise."""
    sums, clipped, noise = list[np.ndarray](), [], list[np.ndarray]()
    for rows in row_slices(stack):
        counts = (read or stack.read)(rows)
        for images, values in ((sums, counts.rate[..., bands]), (noise, counts.variance[..., bands])):
            images += [np.nansum(values[block], axis=-1) for block in row_blocks(values.shape)]
        clipped.append(counts.saturated)
    darkest = float(np.sqrt(np.percentile(np.concatenate(noise), 5)))
    return np.concatenate(sums), np.concatenate(clipped), darkest


def brightest_counts(stack: Stack) -> np.ndarray:
    """Give the counts of each band in the brighter pixels of a few rows. A percentile keeps cosmic rays out."""
    return (
        np.percentile(np.nan_to_num(stack.read(stack.middle).rate), 90, axis=(0, 1)).clip(min=1e-30)
        * stack.seconds
    )


def pixel_mean(values: np.ndarray) -> np.ndarray:
    """Average (rows, x, band) values over the pixels, leaving out NaN."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=(0, 1), dtype=float) / known.sum(axis=(0, 1))


def size_text(frame: Frame) -> str:
    return " x ".join(map(str, frame.source.shape))
