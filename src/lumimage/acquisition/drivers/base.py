"""What every driver is, and what it is given to open its instrument."""

import time
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lumimage.acquisition.options import Limits
from lumimage.settings.section import Section


class Driver(Section):
    """One table of a rig file. Its fields are the table's keys, and each has a description for error messages."""

    @abstractmethod
    def open(self, bench: "Bench") -> Any:
        """Connect, and return the camera, source or light. Only this may touch hardware or import its library."""


@dataclass
class Bench:
    """What the drivers of one rig share while they are open."""

    file: Path
    """This is the rig file, for messages, and for finding the files that it names."""
    limits: Limits
    drivers: Mapping[str, Driver]
    ask: Callable[[str], None]
    """This tells the user what to do, and returns once that is done. It may raise ``Cancelled``."""
    closing: ExitStack
    """A driver registers here whatever releases its instrument."""
    shared: dict[str, Any] = field(default_factory=dict)
    """A connection that serves two parts is kept here by the first to open it."""
    clock: Callable[[], float] = time.monotonic
    sleep: Callable[[float], None] = time.sleep
