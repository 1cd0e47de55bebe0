"""Keeping the cell within its limits, and leaving it unlit at open circuit whatever happens."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

import numpy as np

from lumimage.acquisition.options import Limits
from lumimage.acquisition.rig import Rig
from lumimage.errors import InputError, LumimageError

SAFE = "The source is at open circuit, and the light is off."
_METHODS = ("set_light", "set_voltage", "open_circuit", "read", "snap")
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_TRIES = 3  # A command that was cut off may spoil the next one, but hardly two.
_log = logging.getLogger(__name__)


class GuardedRig:
    """Passes commands on to a rig, none of them beyond the limits, and checks the answers."""

    def __init__(self, rig: Rig, limits: Limits) -> None:
        if lacking := [name for name in _METHODS if not callable(getattr(rig, name, None))]:
            raise InputError(f"The rig has no method {lacking[0]}. It needs {', '.join(_METHODS)}.")
        self._rig, self.limits = rig, limits
        self.suns: float | None = None

    def set_light(self, suns: float) -> None:
        """Change the light at open circuit, since at a fixed voltage the current would jump."""
        if suns != self.suns:
            self.open_circuit()
            self._switch_light(suns)
            self.suns = suns

    def set_voltage(self, volts: float) -> None:
        """Apply a forward voltage. A cell is never reverse-biased, since the limits say nothing of that."""
        allowed = min(float(volts), self.limits.max_voltage_V) if volts > 0 else 0.0
        self._call("set_voltage", allowed, self.limits.max_current_A)

    def open_circuit(self) -> None:
        self._call("open_circuit")

    def read(self) -> tuple[float, float]:
        answer = self._call("read")
        try:
            volts, amperes = map(float, answer)
        except (TypeError, ValueError):
            raise LumimageError(f"The rig's read gave {answer!r}. It must give (volts, amperes).") from None
        return volts, amperes

    def snap(self, exposure_s: float) -> np.ndarray:
        # A driver may refill its buffer.
        return np.array(self._call("snap", exposure_s))

    def make_safe(self) -> str:
        """Open the circuit and switch the light off, each whatever the other does. Say whether that succeeded."""
        source, light = _insist(lambda: self._rig.open_circuit()), _insist(lambda: self._switch_light(0.0))
        if source is None and light is None:
            return SAFE
        if source is not None:
            # Zero volts are the next best thing.
            _insist(lambda: self.set_voltage(0.0))
        outcomes = (
            f"Opening the circuit failed ({source!r})" if source else "The source is at open circuit",
            f"switching the light off failed ({light!r})" if light else "the light is off",
        )
        return f"THE CELL MAY NOT BE SAFE. {', and '.join(outcomes)}. Switch off by hand."

    def _switch_light(self, suns: float) -> None:
        # A rig with no light may say so in this way. It then gives no photocurrent, and gets a dark series.
        with suppress(NotImplementedError):
            self._call("set_light", suns)

    def _call(self, method: str, *arguments: float) -> Any:
        try:
            return getattr(self._rig, method)(*arguments)
        except Exception as error:
            has_no_light = method == "set_light" and isinstance(error, NotImplementedError)
            if has_no_light or isinstance(error, LumimageError):
                raise
            command = f"{method}({', '.join(f'{one:g}' for one in arguments)})"
            raise LumimageError(f"The rig's {command} failed: {type(error).__name__}: {error}") from error


def _insist(command: Callable[[], object]) -> BaseException | None:
    """Try a command until it succeeds, and return its last error if it never does."""
    failure = None
    for _ in range(_TRIES):
        try:
            command()
        except BaseException as error:  # Not even a second Ctrl-C may keep the cell under bias.
            failure = error.__cause__ or error
        else:
            return None
    return failure


@contextmanager
def left_safe(rig: GuardedRig, saved: Callable[[], str]) -> Iterator[None]:
    """End with the cell unlit at open circuit. An error then tells whether it is, and what ``saved`` says."""
    stopping = False

    def stop(number: int, _: FrameType | None) -> None:
        nonlocal stopping
        if not stopping:
            stopping = True
            # Neither of these is caught by a driver's `except Exception`.
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    with _handling_signals(stop):
        try:
            yield
            rig.open_circuit()
            rig.set_light(0.0)
        except BaseException as error:
            stopping = True
            outcome = f"{rig.make_safe()} {saved()}".strip()
            if isinstance(error, LumimageError | KeyboardInterrupt):
                cause = str(error).rstrip(".") if isinstance(error, LumimageError) else ""
                error.args = (f"{cause or 'The measurement was stopped'}. {outcome}",)
            elif isinstance(error, Exception):
                raise LumimageError(f"{type(error).__name__}: {error}. {outcome}") from error
            if isinstance(error, SystemExit):
                # Python ends on this without a word.
                _log.warning("The measurement was stopped. %s", outcome)
            raise


@contextmanager
def _handling_signals(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Handle the signals that would end the process. Only the main thread can, and a program's own handlers stay."""
    numbers = [getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)]
    usual = (signal.SIG_DFL, signal.default_int_handler)
    is_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, handler) for n in numbers if is_main and signal.getsignal(n) in usual}
    try:
        yield
    finally:
        for number, own in before.items():
            signal.signal(number, own)
