"""Work off the GUI thread, with progress and cancelling."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from qtpy.QtCore import QCoreApplication, QObject, QTimer, Signal

from lumimage import Cancelled, LumimageError

_POLL_MS = 30


@dataclass
class Reporter:
    """The worker thread's link for progress and cancelling. It holds no Qt object, so none is freed there."""

    cancelled: bool = False
    share: float = 0.0
    title: str = ""

    def step(self, title: str, share: float) -> None:
        self.title = title
        self(share)

    def __call__(self, share: float) -> None:
        # The main thread has ended when Python is waiting for this one to finish.
        if self.cancelled or not threading.main_thread().is_alive():
            raise Cancelled("Cancelled.")
        self.share = share


def explain(error: BaseException) -> str:
    if isinstance(error, LumimageError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Close other programs, or make fewer maps."
    logging.getLogger("lumimage").error("Unexpected error", exc_info=error)
    return f"lumimage has a fault ({type(error).__name__}: {error}). The details are in napari's log."


class Worker(QObject):
    """Runs one job at a time off the GUI thread. A new job cancels the last, whose result is never delivered."""

    progressed = Signal(float, str)
    """This signal gives the fraction that is done, and the step's title if the work names its steps."""
    failed = Signal(str)
    busy_changed = Signal(bool)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._pool = ThreadPoolExecutor(1, "lumimage")
        self._current: tuple[Reporter, Future, Callable[[Any], None]] | None = None
        self._timer = QTimer(self, interval=_POLL_MS)
        self._timer.timeout.connect(self._poll)
        if application := QCoreApplication.instance():
            application.aboutToQuit.connect(self.cancel)

    @property
    def busy(self) -> bool:
        return self._current is not None

    def start(self, work: Callable[[Reporter], Any], done: Callable[[Any], None]) -> None:
        """``work`` runs on the thread, and ``done`` gets its result on the GUI thread."""
        self.abandon()
        job = Reporter()
        self._current = job, self._pool.submit(work, job), done
        self._timer.start()
        self.busy_changed.emit(True)

    def abandon(self) -> None:
        """Cancel the job and emit no signal, which is safe even after the window has gone."""
        if self._current:
            job, future, _ = self._current
            job.cancelled, self._current = True, None
            future.cancel()

    def cancel(self) -> None:
        self.abandon()
        self._timer.stop()
        self.busy_changed.emit(False)

    def _poll(self) -> None:
        if self._current is None:
            return
        job, future, done = self._current
        if not future.done():
            self.progressed.emit(job.share, job.title)
            return
        self.cancel()
        if error := future.exception():
            self.failed.emit(explain(error))
        else:
            done(future.result())
