"""The background: what the camera reads with no luminescence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from lumimage.calibration.camera.noise import Noise, floor_from_neighbours, floor_from_pair
from lumimage.calibration.camera.repeats import average_repeats
from lumimage.model.frames import Frame
from lumimage.physics.blocks import row_blocks

_SAME_EXPOSURE = 2e-3
_MASTERS_KEPT = 3
"""Others are read again when needed, so that memory does not grow with a dark for every exposure."""

Terms = tuple[np.ndarray | None, np.ndarray | None]
"""A background is the first plus the exposure times the second; None stands for 0."""


def subtract_dark(raw: ArrayLike, dark: ArrayLike) -> np.ndarray:
    """The difference as float32, so that integers never wrap."""
    return np.subtract(raw, dark, dtype=np.float32)


def same_exposure(first: float, second: float) -> bool:
    return abs(first - second) <= _SAME_EXPOSURE * max(first, second)


def exposure_groups(frames: Sequence[Frame]) -> list[tuple[Frame, ...]]:
    """Frames of equal exposure, shortest first."""
    groups: list[list[Frame]] = []
    for frame in sorted(frames, key=lambda frame: frame.seconds):
        if not groups or not same_exposure(groups[-1][0].seconds, frame.seconds):
            groups.append([])
        groups[-1].append(frame)
    return [tuple(group) for group in groups]


def line_weights(exposures: ArrayLike, counts: ArrayLike) -> np.ndarray:
    """(2, n) weights that turn n averaged darks, of ``counts`` frames each, into offset and dark current."""
    root = np.sqrt(np.asarray(counts, dtype=float))
    return np.linalg.pinv(np.column_stack([root, root * np.asarray(exposures)])) * root


def stored_variance(dark: Frame) -> float:
    """Of one of the frames that a stored calibration averaged; NaN for any other dark."""
    header = dark.source.header
    return header[dark.page].get("noise_variance", np.nan) if header else np.nan


def average_darks(frames: Sequence[Frame]) -> tuple[np.ndarray, float]:
    """The mean of dark frames of one exposure, and the variance of one (NaN without repeats)."""
    first = frames[0].read()
    if len(frames) == 1:
        return first.astype(np.float32), stored_variance(frames[0])
    second = frames[1].read()
    # Stored averages are quieter than one exposure, and cosmic rays have left them already.
    plain = all(frame.averaged == 1 for frame in frames)
    floor = floor_from_pair(first, second) if plain else stored_variance(frames[0])

    def weighted() -> Iterator[tuple[np.ndarray, float]]:
        for number, frame in enumerate(frames):
            raw = (first, second)[number] if number < 2 else frame.read()
            yield (raw, 1.0) if plain else (raw * np.float32(frame.averaged), float(frame.averaged))

    # Whole numbers differ by one count however quiet the camera is.
    noise = Noise(max(floor, 0.0 if first.dtype.kind == "f" else 0.25)) if plain and floor >= 0 else None
    return average_repeats(weighted(), noise).rate, floor


@dataclass(eq=False)
class Background:
    """Averaged darks where the exposure matches; elsewhere a line in the exposure, fitted to each pixel."""

    groups: list[tuple[Frame, ...]]
    masters: dict[int, np.ndarray] = field(default_factory=dict)
    floors: list[float] = field(default_factory=list)
    """The measured variance of one frame of each group, or NaN."""
    offset: np.ndarray | None = None
    current: np.ndarray | None = None
    """Counts per second."""
    longest: np.ndarray | None = None
    """The averaged dark of the longest exposure."""
    scatter: float = np.nan
    """Pixel-to-pixel variance of the shortest dark, for when there are no repeats."""

    @classmethod
    def from_frames(cls, frames: Sequence[Frame], exposures: Sequence[float]) -> "Background":
        """``exposures`` are those that will be asked for."""
        background = cls(exposure_groups(frames))
        matches = [background.match(seconds) for seconds in exposures]
        kept = sorted({match for match in matches if match is not None}, key=matches.count)[-_MASTERS_KEPT:]
        fitted = len(background.groups) > 1
        for index, group in enumerate(background.groups):
            master, floor = average_darks(group)
            background.floors.append(floor)
            background.longest = master
            if index in kept or not fitted:
                background.masters[index] = master
            if index == 0 and np.isnan(floor):
                background.scatter = floor_from_neighbours(master)
            if fitted:
                background._add_to_line(master, *background._weights[:, index])
        return background

    @property
    def exposures(self) -> list[float]:
        return [group[0].seconds for group in self.groups]

    @property
    def counts(self) -> list[int]:
        return [sum(frame.averaged for frame in group) for group in self.groups]

    @property
    def _weights(self) -> np.ndarray:
        return line_weights(self.exposures, self.counts)

    def _add_to_line(self, master: np.ndarray, to_offset: float, to_current: float) -> None:
        if self.offset is None or self.current is None:
            self.offset, self.current = np.zeros(master.shape, np.float32), np.zeros(master.shape, np.float32)
        for rows in row_blocks(master.shape):
            self.offset[rows] += float(to_offset) * master[rows]
            self.current[rows] += float(to_current) * master[rows]

    def match(self, seconds: float) -> int | None:
        return next((i for i, own in enumerate(self.exposures) if same_exposure(own, seconds)), None)

    def covers(self, exposures: Sequence[float]) -> bool:
        """Whether each has a dark frame, or lies near enough to the darks for their line to hold."""
        taken = self.exposures
        reach = taken[-1] + 2 * np.ptp(taken) if len(taken) > 1 else 0.0
        return all(seconds <= reach or self.match(seconds) is not None for seconds in exposures)

    def terms(self, seconds: float) -> Terms:
        index = 0 if len(self.groups) == 1 else self.match(seconds)
        if index is None:
            return self.offset, self.current
        return self.masters[index] if index in self.masters else average_darks(self.groups[index])[0], None

    def shares(self, seconds: float) -> np.ndarray:
        """How much of the variance of one frame of each group ends up in the background."""
        if not self.groups:
            return np.zeros(0)
        index = 0 if len(self.groups) == 1 else self.match(seconds)
        weights = np.array([1, seconds]) @ self._weights if index is None else np.eye(len(self.groups))[index]
        return weights**2 / self.counts
