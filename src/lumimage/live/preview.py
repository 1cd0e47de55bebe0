"""What one frame gives at once."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lumimage.model.findings import Notice
from lumimage.physics.voltage import rs_from_vint, vint_from_signal


@dataclass(frozen=True, eq=False)
class Preview:
    """Maps are (y, x) float32 with NaN where ``flags`` is not 0, or None where the frame gives none."""

    number: int | None
    """Of the frame in the recording, from 1; None if it was not recorded."""
    saturated: bool = False
    too_dim: bool = False
    suggested_exposure_s: float | None = None
    warnings: tuple[Notice, ...] = ()
    """About the calibration so far; ``no-preview`` says why a signal frame has no maps."""
    signal: np.ndarray | None = field(default=None, repr=False)
    """In counts per second."""
    flags: np.ndarray | None = field(default=None, repr=False)
    vint: np.ndarray | None = field(default=None, repr=False)
    """In V. None until a voltage offset is known: ``vint_relative`` is there from the first frame."""
    _scale: tuple[float, float] = field(default=(np.nan, np.nan), repr=False)
    """The thermal voltage, and the offset of ``vint_relative``."""
    _load: tuple[float, float] | None = field(default=None, repr=False)
    """Voltage per cell and extracted current density, if Rs can be had from them."""

    @cached_property
    def vint_relative(self) -> np.ndarray | None:
        """In V, above the voltage of the first signal frame."""
        return None if self.signal is None else vint_from_signal(self.signal, *self._scale, self.flags)

    @cached_property
    def rs(self) -> np.ndarray | None:
        """In Ω cm². Needs ``vint``, and a current density that is not near 0 and whose sign is known."""
        return None if self.vint is None or self._load is None else rs_from_vint(self.vint, *self._load)
