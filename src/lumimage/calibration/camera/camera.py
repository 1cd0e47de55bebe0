"""A calibrated camera: raw frames in, counts per second and flags out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lumimage.calibration.camera.beside import BESIDE_COLUMNS, Beside, zone_levels
from lumimage.calibration.camera.dark import DarkModel, Terms, WeightedDarks, subtract_background
from lumimage.calibration.camera.exposure import Corrected, Exposure, linear_counts
from lumimage.calibration.camera.leak import Leak
from lumimage.calibration.camera.linearity import PERFECT, Linearity
from lumimage.calibration.camera.noise import LOW_GAIN, Noise
from lumimage.calibration.camera.repeats import Average, average_repeats, average_stored
from lumimage.calibration.camera.saturation import saturated_pixels
from lumimage.model.flags import Flag
from lumimage.model.frames import Frame
from lumimage.physics.blocks import row_blocks


@dataclass(frozen=True, eq=False)
class Camera:
    background: DarkModel
    factor: np.ndarray
    """The flat field's correction, which is finite everywhere. Without a flat field it takes no memory."""
    flags: np.ndarray
    """Pixels that never have a value: bad ones, and those outside the sample."""
    read_variance: float
    dark_current: float = 0.0
    """The dark current of a typical pixel, in counts per second."""
    gain: float | None = None
    saturation: float | None = None
    """The counts at which the camera clips, if the settings state them."""
    flat_variance: np.ndarray | float = 0.0
    leak: Leak | None = None
    linearity: Linearity | None = None
    """The response and the shutter delay that were fitted to the flats."""
    linearises: bool = False
    """Whether the bend of ``linearity`` is corrected."""
    delay_s: float = 0.0
    """The shutter delay that is corrected."""
    beside: Beside | None = None
    other_gains: Mapping[float, "Camera"] = field(default_factory=dict)
    """The background and its noise, in raw counts, at each further amplification that has darks of its own."""
    _floors: dict[float, tuple[float, np.ndarray]] = field(default_factory=dict, init=False, repr=False)

    def without(self, pixels: np.ndarray, flag: Flag) -> "Camera":
        """Copy the camera, and flag ``pixels`` in the copy as never having a value."""
        return replace(self, flags=self.flags | pixels * np.uint8(flag))

    @cached_property
    def response(self) -> Linearity:
        return replace(
            self.linearity if self.linearity and self.linearises else PERFECT, delay_s=self.delay_s
        )

    @property
    def unusable(self) -> np.ndarray:
        return self.flags != 0

    @cached_property
    def usable_count(self) -> int:
        return self.flags.size - int(np.count_nonzero(self.flags))

    def frame_floor(self, seconds: float) -> float:
        """Give the variance of the counts of one raw frame with no signal."""
        modelled = self.read_variance + (self.dark_current * seconds / self.gain if self.gain else 0.0)
        match = self.background.match(seconds)
        return float(np.fmax(modelled, np.nan if match is None else self.background.floors[match]))

    @cached_property
    def _dark_variances(self) -> np.ndarray:
        return np.divide([self.frame_floor(own) for own in self.background.exposures], self.background.counts)

    def floor(self, exposures: Sequence[float], suns: float = 0.0) -> float:
        """Give the variance of the summed counts of frames with no signal, once their darks are subtracted.

        Each dark counts once, with its net weight: what the leak at ``suns`` holds of it cancels.
        """
        for seconds in set(exposures) - self._floors.keys():
            self._floors[seconds] = self.frame_floor(seconds), self.background.weights(seconds)
        own, weights = (
            np.sum(part, axis=0) for part in zip(*map(self._floors.__getitem__, exposures), strict=True)
        )
        weights = weights - suns * sum(map(self.exposed, exposures)) * self.background.in_leak
        return float(own + weights**2 @ self._dark_variances)

    def _at_gain(self, amplification: float) -> "Camera":
        """Choose the camera whose darks were taken nearest to that amplification."""
        if not self.other_gains:
            return self
        own = self.background.groups[0][0].amplification
        cameras = {own: self, **self.other_gains}
        return cameras[min(cameras, key=lambda gain: abs(np.log(gain / amplification)))]

    def floor_of(self, exposures: Sequence[Exposure], suns: float = 0.0) -> float:
        """Give ``floor`` at the base gain, for frames of any gain.

        Without darks of its own, a gain is taken to leave the noise in electrons as it is, which errs high.
        """
        total = 0.0
        for camera in dict.fromkeys(cameras := [self._at_gain(one.amplification) for one in exposures]):
            own = [one for one, its in zip(exposures, cameras, strict=True) if its is camera]
            gain = 1.0 if camera is self else camera.background.groups[0][0].amplification
            passed = sum(one.transmission for one in own) / len(own)
            total += camera.floor([one.seconds for one in own], suns * passed) / gain**2
        return total

    def dose(self, exposure: Exposure) -> float:
        """Give the time in which the frame's counts, at the base gain, would gather with no filter."""
        return self.exposed(exposure.seconds) * exposure.transmission

    def background_terms(self, seconds: float) -> Terms:
        return self.background.terms(seconds)

    def _darks(self, seconds: float) -> WeightedDarks:
        terms = zip(self.background_terms(seconds), (1, seconds), strict=True)
        return [(term, weight) for term, weight in terms if term is not None]

    def _leaked(self, exposure: Exposure) -> WeightedDarks:
        return [(self.leak.rate, self.dose(exposure) * exposure.suns)] if self.leak and exposure.suns else []

    def exposed(self, seconds: float) -> float:
        """Tell how long a frame of that stated exposure saw the light."""
        return self.response.exposed(seconds)

    def clipped(self, exposure: Exposure) -> np.ndarray | None:
        raw = exposure.raw
        found = saturated_pixels(raw, self.saturation or exposure.saturation, bool(self.saturation))
        # A noisy camera gives one value everywhere only if every pixel is clipped.
        noisy = bool(self.background.groups) and self.read_variance > 0.5
        if found is None and noisy and raw[0, 0] == raw[-1, -1] > 0 and raw.min() == raw.max():
            return np.ones(raw.shape, bool)
        return found

    def net_counts(self, exposure: Exposure) -> tuple[np.ndarray, np.ndarray | None]:
        """Give the linear counts above the background at the base gain, NaN where clipped; and where that is."""
        own, clipped = self._at_gain(exposure.amplification), self.clipped(exposure)
        amplified = own.background.amplified_current(exposure.seconds, exposure.amplification)
        darks = [*own._darks(exposure.seconds), *amplified]
        net = linear_counts(own.restored(exposure.raw), darks, self.response, clipped)
        if exposure.amplification != 1:
            net *= 1 / exposure.amplification
        subtract_background(net, self._leaked(exposure))
        return net, clipped

    def restored(self, raw: np.ndarray) -> np.ndarray:
        """Undo a clamped black level, if there is one."""
        return self.background.clamp.restore(raw) if self.background.clamp else raw

    def is_plain(self, exposure: Exposure) -> bool:
        """Tell whether the background, the leak and the flat field are all that the frame needs."""
        return not (self.linearises or self.background.clamp) and exposure.amplification == 1

    def correct(self, exposure: Exposure) -> Corrected:
        """Correct one frame; a plain one in a single pass over cache-sized blocks."""
        seconds, floor = self.dose(exposure), self.floor_of([exposure], exposure.suns)
        if self.is_plain(exposure):
            darks = [*self._darks(exposure.seconds), *self._leaked(exposure)]
            counts, clipped = exposure.raw, self.clipped(exposure)
        else:
            (counts, clipped), darks = self.net_counts(exposure), []
        rate, flags, mean = self._finish(counts, darks, seconds, floor, exposure.suns, clipped)
        frames = np.array([[mean, self.share(clipped), *self._look_beside(counts, darks, seconds, clipped)]])
        return Corrected(rate, flags, mean, seconds, floor, frames, suns=exposure.suns)

    def _look_beside(
        self, counts: np.ndarray, darks: WeightedDarks, seconds: float, clipped: np.ndarray | None
    ) -> np.ndarray:
        if self.beside is None:
            return np.full(len(BESIDE_COLUMNS), np.nan)
        at = self.beside.pixels
        net = linear_counts(
            counts[at], _part_of(darks, at), PERFECT, None if clipped is None else clipped[at]
        )
        return zone_levels(*np.split(net * self.beside.factor / seconds, [self.beside.near]))

    def leak_variance(self, suns: float, seconds: float) -> float:
        """Give the variance that subtracting the leak adds to a typical pixel's counts."""
        return float(self.leak.added_variance(suns * seconds, self.gain)) if self.leak and suns else 0.0

    def correct_repeats(self, exposures: Iterable[Exposure], seconds: Sequence[float]) -> Corrected:
        """Correct and average repeated frames. A pixel counts as saturated only if it is so in all of them."""
        if len(seconds) == 1:
            return self.correct(next(iter(exposures)))
        rows, taken, ever_clipped = [], [], np.zeros(self.flags.shape, bool)

        def nets() -> Iterator[tuple[np.ndarray, float]]:
            for exposure in exposures:
                net, clipped = self.net_counts(exposure)
                if clipped is not None:
                    np.logical_or(ever_clipped, clipped, out=ever_clipped)
                exposed = self.dose(exposure)
                beside = self._look_beside(net, [], exposed, None)
                rows.append([self._mean(net) / exposed, self.share(clipped), *beside])
                taken.append(exposure.without_pixels())
                yield net, exposed

        def variance(counts: np.ndarray) -> np.ndarray | float:
            leak = self.leak_variance(max(one.suns for one in taken), max(map(self.dose, taken)))
            return self.hit_noise(seconds)(counts) + leak

        average = average_repeats(nets(), variance)
        total = float(sum(map(self.dose, taken)))
        suns = float(np.mean([one.suns for one in taken]))
        floor = self.floor_of(taken, suns)
        used = np.asarray(average.seconds) / np.float32(total)
        with np.errstate(divide="ignore"):
            counts, clipped = average.rate * np.float32(total), ever_clipped & (used == 0)
            rate, flags, mean = self._finish(counts, [], total, floor, suns, clipped, used)
        return Corrected(rate, flags, mean, total, floor, np.array(rows), used, average.rejected, suns=suns)

    def average(self, frames: Sequence[Frame], levels: Sequence[float] = ()) -> tuple[Average, list[float]]:
        """Average calibration frames to counts per second and light level, and list the exposures behind them."""
        seconds = [frame.seconds for frame in frames for _ in range(frame.averaged)]
        nets = (self.net_counts(replace(Exposure.read(frame), suns=0.0))[0] for frame in frames)
        doses = np.multiply([self.dose(Exposure.of(frame)) for frame in frames], levels or 1.0).tolist()
        return average_stored(frames, zip(nets, doses, strict=True), self.hit_noise(seconds)), seconds

    def hit_noise(self, seconds: Sequence[float]) -> Noise:
        """Give the noise against which cosmic rays are told."""
        noise = self._noise(self.frame_floor(max(seconds)))
        return replace(noise, gain=noise.gain or LOW_GAIN)

    def _noise(self, floor: float) -> Noise:
        return Noise(floor, self.gain)

    def variance(self, corrected: Corrected, rows: slice = slice(None)) -> np.ndarray:
        """Give the variance of ``corrected.rate``. With an unknown gain, one electron per count stands in."""
        rate, factor = corrected.rate[rows], self.factor[rows]
        used = np.broadcast_to(np.asarray(corrected.used, np.float32), corrected.rate.shape)[rows]
        leak = self.leak.at(rows) if self.leak and corrected.suns else None
        variance, dose = np.empty(rate.shape, rate.dtype), corrected.suns * corrected.seconds
        for block in row_blocks(rate.shape):
            per_count, share = (
                factor[block] * (1 / corrected.seconds),
                used[block] if np.ndim(corrected.used) else 1.0,
            )
            # NumPy clips at both ends four times as fast as at one.
            part = rate[block].clip(0, np.inf, out=variance[block])
            part *= 1 / (self.gain or 1.0)
            part += per_count * corrected.floor
            if np.ndim(share):
                part /= share
            if leak:
                part += per_count * leak.added_variance(dose, self.gain, block, share)
            part *= per_count
        return variance

    def share(self, pixels: np.ndarray | None) -> float:
        """Give the share of the usable pixels that are among ``pixels``."""
        count = 0 if pixels is None else np.count_nonzero(self.flags[pixels] == 0)
        return count / max(self.usable_count, 1)

    def _mean(self, net: np.ndarray) -> float:
        known = np.isfinite(net) & ~self.unusable
        total = np.einsum("ij,ij->i", np.where(known, net, 0), self.factor).sum(dtype=float)
        return float(total) / max(int(np.count_nonzero(known)), 1)

    def _finish(
        self,
        counts: np.ndarray,
        darks: WeightedDarks,
        seconds: float,
        floor: float,
        suns: float,
        clipped: np.ndarray | None,
        used: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Subtract, flag, scale and sum, while each block is in the cache."""
        limit = self._noise(floor + self.leak_variance(suns, seconds)).detection_limit
        rate, flags = np.empty(counts.shape, np.float32), np.empty(counts.shape, np.uint8)
        sums, count = np.empty(len(counts), np.float32), self.usable_count
        for rows in row_blocks(counts.shape):
            part, bits, unusable = rate[rows], flags[rows], self.flags[rows] != 0
            np.copyto(part, counts[rows], casting="unsafe")
            subtract_background(part, _part_of(darks, rows))
            np.less_equal(part, limit if used is None else limit / np.sqrt(used[rows]), out=bits.view(bool))
            bits *= np.uint8(Flag.BELOW_NOISE)
            bits |= self.flags[rows]
            full = clipped[rows] if clipped is not None and clipped[rows].any() else None
            if full is not None or ((counts.dtype.kind == "f" or self.leak) and not np.isfinite(part).all()):
                spoiled = _flag_spoiled(part, bits, full)
                count -= int(np.count_nonzero(spoiled & ~unusable))
                unusable = unusable | spoiled
            if unusable.all():
                part[:], sums[rows] = np.nan, 0
                continue
            part *= self.factor[rows]
            part *= 1 / seconds
            np.copyto(part, 0, where=unusable)
            np.einsum("ij->i", part, out=sums[rows])
            np.copyto(part, np.nan, where=unusable)
        return rate, flags, float(sums.sum(dtype=float)) / count if count else np.nan


def _part_of(darks: WeightedDarks, where: Any) -> WeightedDarks:
    return [(dark[where], weight) for dark, weight in darks]


def _flag_spoiled(part: np.ndarray, bits: np.ndarray, clipped: np.ndarray | None) -> np.ndarray:
    """Flag clipped and non-finite pixels, and set them to 0."""
    spoiled = ~np.isfinite(part)
    bits |= (spoiled if clipped is None else spoiled & ~clipped) * np.uint8(Flag.BAD_PIXEL)
    if clipped is not None:
        bits |= clipped * np.uint8(Flag.SATURATED)
        spoiled |= clipped
    np.copyto(part, 0, where=spoiled)
    return spoiled
