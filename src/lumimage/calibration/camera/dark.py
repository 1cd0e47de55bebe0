"""The background: what the detector reads with no luminescence, in frames and in cubes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np
from numpy.typing import ArrayLike

from lumimage.calibration.camera.black_level import BlackLevel
from lumimage.calibration.camera.clamp import Clamp, can_clamp, find_clamp
from lumimage.calibration.camera.noise import Noise, floor_from_neighbours, floor_from_pair, thinned, typical
from lumimage.calibration.camera.repeats import average_stored
from lumimage.calibration.camera.sampling import flattened, read_block, survey_rows
from lumimage.model.frames import Frame
from lumimage.physics.blocks import row_blocks

_SAME_EXPOSURE = 2e-3
"""Exposures within this share of each other count as one, since files round them differently."""
_MASTERS_KEPT = 3
"""Others are read again when needed, so that memory does not grow with a dark for every exposure."""

WeightedDarks = Sequence[tuple[np.ndarray, float]]
Terms = tuple[np.ndarray | None, np.ndarray | None]
"""A background is the first plus the exposure times the second; None stands for 0."""


def subtract_dark(raw: ArrayLike, dark: ArrayLike) -> np.ndarray:
    """Subtract a dark frame. The difference is float32, so that integers never wrap."""
    return np.subtract(raw, dark, dtype=np.float32)


def subtract_background(counts: np.ndarray, darks: WeightedDarks) -> None:
    """Subtract a weighted sum of dark images from float ``counts``, in place."""
    for dark, weight in darks:
        counts -= dark if weight == 1 else dark * np.float32(weight)


def same_exposure(first: float, second: float) -> bool:
    return abs(first - second) <= _SAME_EXPOSURE * max(first, second)


def is_pair(frames: Sequence[Frame]) -> bool:
    """Tell whether these are two single frames of one exposure, so that their difference shows the noise."""
    alike = len(exposure_groups(frames)) == len({frame.throughput for frame in frames}) == 1
    return alike and [frame.averaged for frame in frames] == [1, 1]


def at_nearest_gain(frames: Sequence[Frame], amplification: float) -> list[Frame]:
    """Choose the frames whose gain is nearest to that one. Darks of different gains are never mixed."""
    gains = [frame.amplification for frame in frames]
    nearest = min(gains, key=lambda gain: abs(np.log(gain / amplification)), default=1.0)
    return [frame for frame in frames if frame.amplification == nearest]


def exposure_groups(frames: Sequence[Frame]) -> list[tuple[Frame, ...]]:
    """Group frames by their exposure, shortest first."""
    groups: list[list[Frame]] = []
    for frame in sorted(frames, key=lambda frame: frame.seconds):
        if not groups or not same_exposure(groups[-1][0].seconds, frame.seconds):
            groups.append([])
        groups[-1].append(frame)
    return [tuple(group) for group in groups]


def _mean_dark(frames: Sequence[Frame], images: Iterable[np.ndarray], floor: float) -> np.ndarray:
    """Average the ``images`` of dark frames without cosmic rays. ``floor`` is the variance of one frame."""
    if len(frames) == 1:
        return next(iter(images)).astype(np.float32)
    # Whole numbers differ by one count however quiet the camera is.
    noise = Noise(max(floor, 0.0 if frames[0].source.dtype.kind == "f" else 0.25))
    return average_stored(frames, ((raw, 1.0) for raw in images), noise if floor >= 0 else None).rate


def _repeat_variance(frames: Sequence[Frame], images: Sequence[np.ndarray]) -> float:
    """Estimate the variance of one dark frame from images of the first two; NaN without repeats."""
    are_repeats = len(frames) > 1 and all(frame.averaged == 1 for frame in frames)
    # A stored calibration states the variance of the frames that it averaged.
    return floor_from_pair(*images) if are_repeats else frames[0].header.get("noise_variance", np.nan)


def average_darks(frames: Sequence[Frame], clamp: Clamp | None = None) -> tuple[np.ndarray, float]:
    """Give the mean of dark frames of one exposure, and the variance of one (NaN without repeats)."""
    images = (clamp.restore(frame.read()) if clamp else frame.read() for frame in frames)
    first = list(islice(images, 2))
    floor = _repeat_variance(frames, first)
    floor = float(np.fmax(floor, clamp.sigma**2)) if clamp else floor
    return _mean_dark(frames, chain(first, images), floor), floor


def clamp_of(darks: Sequence[Frame], read_noise: float | None) -> Clamp | None:
    """Look for a clamped black level in darks of one exposure. A few rows tell whether there are zeros at all."""
    first = darks[0]
    if not can_clamp(first) or (sample := read_block(first, survey_rows(first.source.shape))).all():
        return None
    if len(first.source.shape) == 3:
        return find_clamp(sample.ravel(), read_noise)
    return find_clamp(np.concatenate([thinned(frame.read()) for frame in darks[:4]]), read_noise)


@dataclass(frozen=True, eq=False)
class Darks:
    """The dark frames of one exposure, for data that are read in blocks of rows."""

    frames: tuple[Frame, ...]
    wavelength: np.ndarray | None
    floor: float = np.nan
    """The variance of one frame."""
    repeatable: bool = False
    """Whether ``floor`` comes from repeats, and so holds no fixed pattern."""
    level: float = 0.0

    @property
    def count(self) -> int:
        return sum(frame.averaged for frame in self.frames)

    def read(self, rows: slice) -> np.ndarray:
        blocks = (read_block(frame, rows) for frame in self.frames)
        return _mean_dark(self.frames, blocks, self.floor if self.floor > 0 else np.nan)

    def surveyed(self) -> "Darks":
        """Measure the noise and the level in a few rows."""
        first = self.frames[0]
        samples = [flattened(read_block(one, survey_rows(first.source.shape))) for one in self.frames[:2]]
        floor = _repeat_variance(self.frames, samples)
        scatter = floor if np.isfinite(floor) else floor_from_neighbours(samples[0]) * first.averaged
        return replace(self, floor=scatter, repeatable=bool(np.isfinite(floor)), level=typical(samples[0]))


@dataclass(eq=False)
class DarkModel:
    """The dark level at any exposure: the averaged darks that match it, or else a line fitted to each pixel."""

    groups: list[tuple[Frame, ...]]
    masters: dict[int, np.ndarray] = field(default_factory=dict)
    floors: list[float] = field(default_factory=list)
    """The measured variance of one frame of each group, or NaN."""
    offset: np.ndarray | None = None
    current: np.ndarray | None = None
    """The dark current, in counts per second."""
    longest: np.ndarray | None = None
    """The averaged dark of the longest exposure."""
    scatter: float = np.nan
    """Pixel-to-pixel variance of the shortest dark, for when there are no repeats."""
    in_leak: np.ndarray | float = 0.0
    """The weight with which each group's mean was subtracted from the blanks, per second at one sun."""
    clamp: Clamp | None = None
    black: BlackLevel | None = None
    """What stands in for dark frames, if there are none."""

    @classmethod
    def from_level(cls, black: BlackLevel | None, shape: tuple[int, int]) -> "DarkModel":
        """Make the background of a camera with no dark frames."""
        if black is None:
            return cls([])
        offset = np.full(shape, black.counts, np.float32) if black.counts else None
        return cls([], offset=offset, clamp=black.clamp, black=black)

    @classmethod
    def from_frames(
        cls, frames: Sequence[Frame], exposures: Sequence[float], read_noise: float | None = None
    ) -> "DarkModel":
        """Read whole dark frames, for the ``exposures`` that will be asked for. ``read_noise`` is in counts."""
        background = cls(exposure_groups(frames))
        background.clamp = clamp_of(background.groups[0], read_noise) if frames else None
        matches = [background.match(seconds) for seconds in exposures]
        kept = sorted({match for match in matches if match is not None}, key=matches.count)[-_MASTERS_KEPT:]
        line = []
        if fitted := len(background.groups) > 1:
            line = [np.zeros(frames[0].source.shape, np.float32) for _ in range(2)]
            background.offset, background.current = line
        for index, group in enumerate(background.groups):
            master, floor = average_darks(group, background.clamp)
            background.floors.append(floor)
            background.longest = master
            if index in kept or not fitted:
                background.masters[index] = master
            if index == 0 and np.isnan(floor):
                background.scatter = floor_from_neighbours(master)
            for plane, weight in zip(line, background._line[:, index].tolist(), strict=False):
                for rows in row_blocks(master.shape):
                    plane[rows] += weight * master[rows]
        return background

    @property
    def zero_error(self) -> float:
        """The error of the offset that is subtracted, in counts."""
        return 0.0 if self.groups else self.black.error if self.black else np.inf

    @property
    def exposures(self) -> list[float]:
        return [group[0].seconds for group in self.groups]

    @property
    def counts(self) -> list[int]:
        return [sum(frame.averaged for frame in group) for group in self.groups]

    @property
    def _line(self) -> np.ndarray:
        """The (2, group) least-squares weights that turn the averaged darks into offset and dark current."""
        root = np.sqrt(self.counts)
        return np.linalg.pinv(np.column_stack([root, root * self.exposures])) * root

    def match(self, seconds: float) -> int | None:
        return next((i for i, own in enumerate(self.exposures) if same_exposure(own, seconds)), None)

    def covers(self, exposures: Sequence[float]) -> bool:
        """Tell whether each has a dark frame, or lies within twice the darks' span, where their line is trusted."""
        taken = self.exposures
        reach = taken[-1] + 2 * np.ptp(taken) if len(taken) > 1 else 0.0
        return all(seconds <= reach or self.match(seconds) is not None for seconds in exposures)

    def terms(self, seconds: float) -> Terms:
        index = 0 if len(self.groups) == 1 else self.match(seconds)
        if index is None:
            return self.offset, self.current
        if index in self.masters:
            return self.masters[index], None
        return average_darks(self.groups[index], self.clamp)[0], None

    def amplified_current(self, seconds: float, amplification: float) -> WeightedDarks:
        """Give what another gain adds to the background. It amplifies the dark current, but not the offset."""
        if self.current is None or amplification == (own := self.groups[0][0].amplification):
            return []
        return [(self.current, seconds * (amplification / own - 1))]

    def weights(self, seconds: float) -> np.ndarray:
        """Give the weight of each group's mean in the background of a frame of that exposure."""
        index = 0 if len(self.groups) < 2 else self.match(seconds)
        if index is None:
            return np.array([1, seconds]) @ self._line
        return (np.arange(len(self.groups)) == index).astype(float)
