"""A measurement: its settings, its frames, and the operating points they form."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame, Kind
from lumimage.settings import Settings

NEAR_TEMPERATURE_K = 15.0
"""A result is converted to another temperature with one fixed band gap over at most this range."""


@dataclass(frozen=True, eq=False)
class Point:
    """Signal frames taken under the same conditions: repeats, or the bands of a filter series."""

    frames: tuple[Frame, ...]
    voltage_V: float
    """The voltage at the terminals of the whole sample; NaN without contacts."""
    current: float
    """The extracted current, in the measurement's ``current_unit``; NaN if not logged."""
    suns: float
    """The light level is 0 in the dark, and NaN when the measurement states no conditions at all."""
    temperature_K: float
    time_s: float = np.nan
    reached: bool = True
    """False if the meter was at its current limit, so that ``voltage_V`` was only asked for."""

    @property
    def throughput(self) -> float:
        """The mean factor by which gain and filter changed the counts of its frames."""
        return float(np.mean([frame.throughput for frame in self.frames]))


@dataclass(frozen=True, eq=False)
class Measurement:
    """What ``lumimage.open`` returns. It has read tables and headers, but no pixels."""

    path: Path
    settings: Settings
    frames: tuple[Frame, ...]
    points: tuple[Point, ...]
    current_unit: str = "mA/cm²"
    """The unit is "A" when currents were logged in amperes and the area is unknown."""
    findings: Findings = field(default_factory=Findings, repr=False)
    """What was noticed or assumed while opening."""
    side_files: tuple[Path, ...] = ()
    """Tables and settings files that were read, and the files that settings name."""

    def __post_init__(self) -> None:
        ohms, area = self.settings.electrical.lead_resistance_ohm, self.settings.sample.area_cm2
        if ohms and not area and np.isfinite(self.current_density).any():
            raise InputError(
                f"electrical.lead_resistance_ohm is {ohms:g}, but {self.name} gives current densities and no area, "
                "so the current in the leads is unknown. Set sample.area_cm2."
            )

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.shape))
        return f"<Measurement {self.name!r}: {len(self.frames)} frames of {size}, {len(self.points)} points>"

    @property
    def name(self) -> str:
        return self.path.stem if self.path.is_file() else self.path.name

    @property
    def shape(self) -> tuple[int, int]:
        """The size of a frame in pixels, as (y, x)."""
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
        """Terminal voltage of each point in V; NaN where the meter did not reach the logged one."""
        return _column([point.voltage_V if point.reached else np.nan for point in self.points])

    @cached_property
    def logged_voltage(self) -> np.ndarray:
        """The voltage of each point in V as the frame table gives it, reached or not."""
        return _column([point.voltage_V for point in self.points])

    @cached_property
    def lead_drop(self) -> np.ndarray:
        """What the leads add to each cell's logged voltage, in V; 0 where no current is logged."""
        return _column(np.nan_to_num(self.drop_in_leads(self.current)))

    def drop_in_leads(self, current: np.ndarray | float) -> np.ndarray | float:
        """Return the drop ``I R`` per cell in V, for an extracted current in ``current_unit``."""
        sample, ohms = self.settings.sample, self.settings.electrical.lead_resistance_ohm or 0.0
        to_amperes = 1.0 if self.current_unit == "A" else 1e-3 * (sample.area_cm2 or 0.0)
        return current * to_amperes * ohms / sample.cells_in_series

    @cached_property
    def cell_voltage(self) -> np.ndarray:
        """Voltage in V at the terminals of one cell, behind the leads: the ``Vext`` of every formula."""
        return _column(self.voltage / self.settings.sample.cells_in_series + self.lead_drop)

    @cached_property
    def current(self) -> np.ndarray:
        """Current of each point in ``current_unit``, extracted positive."""
        return _column([point.current for point in self.points])

    @cached_property
    def current_density(self) -> np.ndarray:
        """The extracted current density of each point in mA/cm²; NaN where it is unknown."""
        return _column(self.current * np.nan) if self.current_unit == "A" else self.current

    @cached_property
    def suns(self) -> np.ndarray:
        return _column([point.suns for point in self.points])

    @cached_property
    def temperature(self) -> np.ndarray:
        """The temperature of each point in K."""
        return _column([point.temperature_K for point in self.points])

    @cached_property
    def temperature_is_stated(self) -> bool:
        """Whether every point has a stated temperature, and not just the default."""
        logged = all(point.frames[0].temperature_K for point in self.points)
        return logged or "temperature_K" in self.settings.sample.model_fields_set

    @cached_property
    def reference_temperature(self) -> float:
        """The temperature in K at which the voltage offset and saturation currents are stated.

        It is ``sample.temperature_K``, unless the frames stay clear of that. Then it is the first point's.
        """
        stated, kelvin = self.settings.sample.temperature_K, self.temperature
        if not kelvin.size:
            return stated
        distance = abs(stated - np.clip(stated, kelvin.min(), kelvin.max()))
        return stated if distance <= min(10 * np.ptp(kelvin), NEAR_TEMPERATURE_K) else float(kelvin[0])

    @cached_property
    def time(self) -> np.ndarray:
        """The time of each point in s; NaN where it is unknown."""
        return _column([point.time_s for point in self.points])


def _column(values: Sequence[float] | np.ndarray) -> np.ndarray:
    column = np.array(values, dtype=float)
    column.flags.writeable = False
    return column
