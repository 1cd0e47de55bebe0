"""The rig's thread, and its link with the window. Nothing here touches Qt."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from lumimage import Cancelled, LumimageError
from lumimage.acquisition import session
from lumimage.acquisition.progress import Acquired, Progress, Reading
from lumimage.acquisition.rig import Rig
from lumimage.acquisition.rig_file import RigFile
from lumimage.acquisition.safety import GuardedRig, left_safe
from lumimage.live.recorder import checked_image
from lumimage.physics.clipping import clip_level

Made = TypeVar("Made")

_POLL_S = 0.05
_FOCUS_PACE_S = 0.1
"""Ten pictures a second are enough for a hand on the lens."""


@dataclass(frozen=True)
class Focus:
    """How the cell is shown for focusing. With no voltage it is at open circuit."""

    exposure_s: float
    lit: bool
    volts: float | None = None


class Operator:
    """Works a rig once, for focusing, measuring or calibrating. The window reads its attributes from time to time."""

    def __init__(self, file: RigFile, focus: Focus | None = None) -> None:
        self.file, self.focus = file, focus
        self.news: Progress | None = None
        self.picture: Progress | None = None
        """This is the newest news with a picture. Any that the window was too slow for are passed over."""
        self.points: deque[Progress] = deque()
        """The first frame of each operating point waits here until the window takes it."""
        self.request: str | None = None
        """This is what the user has been asked to do, until ``confirm`` is called."""
        self.ending: str | None = None
        """This says how the cell was left after a stop or an error, as soon as that is known."""
        self._stop, self._confirmed = threading.Event(), threading.Event()
        self._declined: str | None = None
        self._check_window: Callable[[float], None] = lambda _: None

    def stop(self) -> None:
        self._stop.set()

    def confirm(self) -> None:
        self.request = None
        self._confirmed.set()

    def run(self, work: Callable[[Rig], Made], check_window: Callable[[float], None]) -> Made:
        """Open the rig for some work. ``check_window`` raises ``Cancelled`` once the window has gone."""
        self._check_window = check_window
        try:
            with self.file.connect(self._ask, self._check) as rig:
                try:
                    self._check()
                    return work(rig)
                except LumimageError as error:
                    # Closing may yet have to wait for the camera to end its exposure.
                    self.ending = str(error)
                    raise
        except LumimageError as error:
            self._log_if_unseen(error)
            raise

    def measure(self, folder: Path, rig: Rig) -> Acquired:
        return session.acquire(rig, folder, progress=self._tell, **self.file.arguments)

    def calibrate(self, folder: Path, rig: Rig) -> tuple[Path, tuple[str, ...]]:
        return session.calibrate(rig, folder, self._ask, progress=self._tell, **self.file.arguments)

    def show_live(self, rig: Rig) -> None:
        """Take pictures as ``focus`` says, until stopped. None is recorded."""
        guarded, start, count = GuardedRig(rig, self.file.limits), time.monotonic(), 0
        applied = None
        with left_safe(guarded, str):
            while focus := self.focus:
                due, suns = time.monotonic() + _FOCUS_PACE_S, self.file.plan.suns * focus.lit
                if applied != (suns, focus.volts):
                    guarded.set_light(suns)
                    if focus.volts is None:
                        guarded.open_circuit()
                    else:
                        guarded.set_voltage(focus.volts)
                    applied = suns, focus.volts
                seconds = getattr(rig, "nearest_exposure", float)(focus.exposure_s)
                picture, count = checked_image(guarded.snap(seconds), None), count + 1
                reading = Reading(*guarded.read(), suns)
                step = "Focusing" + ", and the picture is clipped" * _is_clipped(picture)
                self._tell(Progress(step, count, time.monotonic() - start, reading, picture))
                self._stop.wait(max(due - time.monotonic(), 0))
                self._check()

    def _check(self) -> None:
        self._check_window(0.0)
        # A press counts once, so that the user can still be asked to switch the light off.
        if self._stop.is_set():
            self._stop.clear()
            raise Cancelled("Stopped.")

    def _tell(self, news: Progress) -> None:
        self.news = news
        if news.picture is not None:
            self.picture = news
        if news.new_point:
            self.points.append(news)
        self._check()

    def _ask(self, request: str) -> None:
        if request == self._declined:
            raise Cancelled("Nobody confirmed it.")
        self._confirmed.clear()
        self.request = request
        try:
            while not self._confirmed.wait(_POLL_S):
                self._check()
        except Cancelled:
            self._declined = request
            raise
        finally:
            self.request = None

    def _log_if_unseen(self, error: LumimageError) -> None:
        try:
            self._check_window(0.0)
        except Cancelled:
            logging.getLogger("lumimage").warning(
                "The window was closed while the rig was at work. %s", error
            )


def _is_clipped(counts: np.ndarray) -> bool:
    level = clip_level(counts, float(np.iinfo(counts.dtype).max) if counts.dtype.kind in "iu" else None)
    return level is not None and bool(counts.max() >= level)
