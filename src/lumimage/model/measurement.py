"""A measurement: its settings, its frames, and the operating points they form."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from lumimage.model.findings import Findings
from lumimage.model.frames import Frame, Kind
from lumimage.settings import Settings


@dataclass(frozen=True, eq=False)
class Point:
    """Signal frames taken under the same conditions: repeats, or the bands of a filter series."""

    frames: tuple[Frame, ...]
    voltage_V: float
    """At the terminals of the whole sample; NaN without contacts."""
    current: float
    """Extracted is positive; in the measurement's ``current_unit``; NaN if not logged."""
    suns: float
    """0 in the dark; NaN when the measurement states no conditions at all."""
    temperature_K: float
    time_s: float = np.nan
    """NaN if unknown."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """What ``lumimage.open`` returns. It has read tables and headers, but no pixels."""

    path: Path
    settings: Settings
    frames: tuple[Frame, ...]
    points: tuple[Point, ...]
    current_unit: str = "mA/cm²"
    """ "A" when currents were logged in amperes and the area is unknown."""
    findings: Findings = field(default_factory=Findings, repr=False)
    """What was noticed or assumed while opening."""
    side_files: tuple[Path, ...] = ()
    """Tables and settings files that were read, and the files that settings name."""

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.shape))
        return f"<Measurement {self.name!r}: {len(self.frames)} frames of {size}, {len(self.points)} points>"

    @property
    def name(self) -> str:
        return self.path.stem if self.path.is_file() else self.path.name

    @property
    def shape(self) -> tuple[int, int]:
        """Pixels as (y, x)."""
        first = self.points[0].frames[0] if self.points else self.frames[0]
        return first.source.shape[0], first.source.shape[1]

    @property
    def is_spectral(self) -> bool:
        """Whether the signal has a spectral axis: cubes, spectra or a filter series."""
        signals = self.frames_of("signal")
        return any(len(f.source.shape) == 3 for f in signals) or len({f.wavelength_nm for f in signals}) > 1

    @property
    def pixel_size_um(self) -> float | None:
        stated = (frame.source.pixel_size_um for frame in self.frames_of("signal"))
        return self.settings.sample.pixel_size_um or next(filter(None, stated), None)

    def frames_of(self, kind: Kind) -> tuple[Frame, ...]:
        return tuple(frame for frame in self.frames if frame.kind == kind)

    @cached_property
    def voltage(self) -> np.ndarray:
        """Terminal voltage of each point in V."""
        return _column([point.voltage_V for point in self.points])

    @cached_property
    def cell_voltage(self) -> np.ndarray:
        """Terminal voltage per cell in V: the ``Vext`` of every formula."""
        return _column(self.voltage / self.settings.sample.cells_in_series)

    @cached_property
    def current(self) -> np.ndarray:
        """Current of each point in ``current_unit``, extracted positive."""
        return _column([point.current for point in self.points])

    @cached_property
    def current_density(self) -> np.ndarray:
        """In mA/cm², extracted positive; NaN where it is unknown."""
        return _column(self.current * np.nan) if self.current_unit == "A" else self.current

    @cached_property
    def suns(self) -> np.ndarray:
        return _column([point.suns for point in self.points])

    @cached_property
    def temperature(self) -> np.ndarray:
        """In K."""
        return _column([point.temperature_K for point in self.points])

    @cached_property
    def time(self) -> np.ndarray:
        """In s; NaN where it is unknown."""
        return _column([point.time_s for point in self.points])


def _column(values: Sequence[float] | np.ndarray) -> np.ndarray:
    column = np.array(values, dtype=float)
    column.flags.writeable = False
    return column
