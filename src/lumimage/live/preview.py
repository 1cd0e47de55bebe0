"""What one frame gives at once."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lumimage.model.findings import Notice
from lumimage.physics.voltage import rs_from_vint, vint_from_signal


@dataclass(frozen=True, eq=False)
class Preview:
    """The maps of one frame, as (y, x) float32 with NaN where ``flags`` is not 0, or None where it gives none."""

    number: int | None
    """The frame has this number in the recording, from 1, or None if it was not recorded."""
    saturated: bool = False
    too_dim: bool = False
    suggested_exposure_s: float | None = None
    warnings: tuple[Notice, ...] = ()
    """The warnings concern the calibration so far. ``no-preview`` says why a signal frame has no maps."""
    signal: np.ndarray | None = field(default=None, repr=False)
    """The corrected signal is in counts per second."""
    flags: np.ndarray | None = field(default=None, repr=False)
    vint: np.ndarray | None = field(default=None, repr=False)
    """The internal voltage is in V, and None until an offset is known. ``vint_relative`` is there from the start."""
    _scale: tuple[float, float] = field(default=(np.nan, np.nan), repr=False)
    """These are the thermal voltage and the offset of ``vint_relative``, both in V."""
    _bias: tuple[float, float] | None = field(default=None, repr=False)
    """These are the voltage per cell and the extracted current density, if Rs can be had from them."""

    @cached_property
    def vint_relative(self) -> np.ndarray | None:
        """The internal voltage in V, relative to that of the first signal frame's mean signal."""
        return None if self.signal is None else vint_from_signal(self.signal, *self._scale, self.flags)

    @cached_property
    def rs(self) -> np.ndarray | None:
        """The series resistance in Ω cm². It needs ``vint``, and a current density of known sign that is not near 0."""
        return None if self.vint is None or self._bias is None else rs_from_vint(self.vint, *self._bias)
