"""A frame, and the conditions under which it was taken."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from lumimage.model.source import ALL_ROWS, Source

Kind = Literal["signal", "dark", "flat", "lamp", "laser", "blank", "illumination", "checkerboard"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame:
    """One image, cube or spectrum. A condition that nobody stated is None."""

    source: Source
    page: int = 0
    kind: Kind = "signal"
    voltage_V: float | None = None
    current_A: float | None = None
    """Both currents are as logged, in either sign convention."""
    current_mA_cm2: float | None = None
    suns: float | None = None
    exposure_s: float | None = None
    temperature_K: float | None = None
    time_s: float | None = None
    """The time of the frame, counted from any fixed moment."""
    wavelength_nm: float | None = None
    """The wavelength of an image that is one band of a filter series."""
    gain: float | None = None
    """The factor by which the camera amplified the frame."""
    base_gain: float = 1.0
    """The lowest gain of the measurement's signal frames. The camera's noise figures hold at this one."""
    filter_OD: float | None = None
    """The optical density of a grey filter in front of the camera."""
    point: str | None = None
    """Consecutive frames with the same label are repeats."""
    averaged: int = 1
    """How many exposures were averaged into this frame before it was stored."""
    extra: Mapping[str, str] = field(default_factory=dict)
    """Columns of the frame table that lumimage does not know."""
    row: int | None = None
    """The frame's line in the frame table, counted from 1."""

    def read(self, rows: slice = ALL_ROWS) -> np.ndarray:
        return self.source.read(self.page, rows)

    @property
    def seconds(self) -> float:
        """The exposure. A measurement states it for all frames or for none, and then 1 s stands in."""
        return self.exposure_s or 1.0

    @property
    def amplification(self) -> float:
        """The gain over the base gain. It raises the noise along with the signal."""
        return (self.gain or 1.0) / self.base_gain

    @property
    def transmission(self) -> float:
        """The rest of ``throughput``, which acts as a longer or shorter exposure would."""
        return self.base_gain * 10 ** -(self.filter_OD or 0.0)

    @property
    def throughput(self) -> float:
        """The counts of this frame, over those with a gain of 1 and no filter."""
        return self.amplification * self.transmission

    @property
    def header(self) -> Mapping[str, float]:
        """What the file itself says of this page."""
        return self.source.header[self.page] if self.source.header else {}

    @property
    def is_driven(self) -> bool:
        """Whether it states a bias or a light other than zero."""
        return any((self.suns, self.voltage_V, self.current_A, self.current_mA_cm2))

    @property
    def label(self) -> str:
        """How messages name this frame."""
        page = f", page {self.page}" if self.source.pages > 1 else ""
        row = f" (row {self.row} of the frame table)" if self.row else ""
        return f"{self.source.path.name}{page}{row}"
