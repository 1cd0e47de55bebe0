"""What a measurement tells while it runs, and when it has ended."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lumimage.live.preview import Preview


class Reading(NamedTuple):
    """The measured voltage and injected current at a light level."""

    volts: float
    amperes: float
    suns: float


@dataclass(frozen=True, eq=False)
class Progress:
    """The news after each reading and each picture, and several times a second during a wait."""

    step: str
    """This says in a few words what is being done, such as "Sweep at 1 sun"."""
    pictures: int
    """So many pictures have been taken, trials included."""
    elapsed_s: float
    reading: Reading | None = None
    """This is the newest reading. With a recorded signal frame, it is the settled point of the JV curve."""
    picture: np.ndarray | None = field(default=None, repr=False)
    """These are the raw counts, if a picture has just been taken."""
    recorded: str | None = None
    """This is the picture's kind, such as "signal" or "dark", if it was recorded. A trial has None."""
    new_point: bool = False
    """This is True for the first recorded frame of each operating point."""
    _preview: Callable[[], Preview] | None = field(default=None, repr=False)

    @cached_property
    def preview(self) -> Preview | None:
        """The maps of a recorded signal frame. They are made when first asked for, which any thread may do."""
        return self._preview() if self._preview else None


@dataclass(frozen=True)
class Acquired:
    """A finished measurement. It can be given wherever its folder's path can."""

    folder: Path
    pictures: int
    """So many pictures were taken, trials included."""
    elapsed_s: float
    voc_V: float | None = None
    isc_A: float | None = None
    rs_noise_percent: float | None = None
    """This is the median noise of ``rs_local``, if a goal was set for it."""
    notes: tuple[str, ...] = ()
    """Each says what did not go as planned, and what to do about it."""

    def __fspath__(self) -> str:
        return str(self.folder)
