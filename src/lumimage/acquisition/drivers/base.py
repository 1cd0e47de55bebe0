"""What every driver is, and what it is given to open its instrument."""

import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lumimage.acquisition.options import Limits
from lumimage.errors import InputError, LumimageError
from lumimage.settings.section import Section


class Driver(Section):
    """One table of a rig file. Its fields are the table's keys, and each has a description for error messages."""

    @abstractmethod
    def open(self, bench: "Bench") -> Any:
        """Connect, and return the camera, source or light. Only this may touch hardware or import its library."""

    def check_level(self, suns: float) -> None:
        """Raise ``InputError`` if this light cannot give a level, so that it is known before anything is opened."""


@dataclass
class Bench:
    """What the drivers of one rig share while they are open."""

    file: Path
    """This is the rig file, for messages, and for finding the files that it names."""
    limits: Limits
    drivers: Mapping[str, Driver]
    ask: Callable[[str], None]
    """This tells the user what to do, and returns once that is done. It may raise ``Cancelled``."""
    waiting: Callable[[], None]
    """This is called again and again during an exposure. It may raise ``Cancelled``."""
    closing: ExitStack
    """A driver registers here whatever releases its instrument."""
    shared: dict[str, Any] = field(default_factory=dict)
    """A connection that serves two parts is kept here by the first to open it."""
    clock: Callable[[], float] = time.monotonic
    sleep: Callable[[float], None] = time.sleep


@contextmanager
def needs_rig_extra(where: str, library: str) -> Iterator[None]:
    """Explain an import that fails."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f'{where} needs {library} ({cause_of(error)}). Install it with: pip install "lumimage[rig]"'
        ) from None


@contextmanager
def left_safe(switch_off: Callable[[], None], otherwise: str) -> Iterator[None]:
    """Switch off at the end. If that fails, say ``otherwise``, and keep the error that ended the work."""
    earlier = ""
    try:
        yield
    except LumimageError as error:
        earlier = str(error)
        raise
    finally:
        try:
            switch_off()
        except LumimageError as error:
            raise LumimageError(f"{earlier or error} {otherwise}") from error


def cause_of(error: Exception) -> str:
    """Return a library's message as a phrase on one line."""
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__
