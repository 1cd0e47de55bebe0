"""What the panel does: opening, following, changing settings and analysing. The tabs only show it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from lumimage import Measurement
from lumimage.compute.execution import Progress
from lumimage.live.watching import FolderWatcher
from lumimage_napari.controls.worker import Worker
from lumimage_napari.data.planes import RAW
from lumimage_napari.data.session import Opened, Request, is_small, open_measurement, open_path
from lumimage_napari.data.views import View, analysed, previewed, view_of
from lumimage_napari.layers.canvas import Canvas

_FOLLOW_MS = 500


class Controller(QObject):
    opened_changed = Signal()
    run_changed = Signal()
    saving = Signal()
    said = Signal(str, str)
    """A message, and whether it is "info", "warning" or "error"."""

    def __init__(self, viewer: Any, parent: QObject) -> None:
        super().__init__(parent)
        self.canvas = Canvas(viewer, self)
        self.opened: Opened | None = None
        self.left_out: set[str] = set()
        # The checker and the lookout work unseen, so that they never take the Analyse button away.
        self.worker, self.checker, self.lookout = Worker(self), Worker(self), Worker(self)
        self._watcher: FolderWatcher | None = None
        self._follow_timer = QTimer(self, interval=_FOLLOW_MS)
        self._follow_timer.timeout.connect(self._look)
        for worker in (self.worker, self.checker, self.lookout):
            worker.failed.connect(self.complain)

    @property
    def run(self) -> Any:
        return self.opened and self.opened.run

    @property
    def following(self) -> bool:
        return self._watcher is not None

    def say(self, text: str, level: str = "info") -> None:
        self.said.emit(text, level)

    def complain(self, text: str) -> None:
        self.say(text, "error")

    def start(self, doing: str, work: Callable[[Progress], Any], done: Callable[[Any], None]) -> None:
        self.checker.cancel()
        self.say(f"{doing}…")
        self.worker.start(work, done)

    def save(self, name: str, work: Callable[[Progress], Any], done: Callable[[Any], None]) -> None:
        """Nothing but Cancel may end this work."""
        self.follow(False)
        self.start(f"Saving {name}", work, done)
        self.saving.emit()

    def cancel(self) -> None:
        self.follow(False)
        self.worker.cancel()
        self.say("Cancelled. What is shown has not changed.", "warning")

    def release(self) -> None:
        """The panel has gone; its layers stay."""
        for worker in (self.worker, self.checker, self.lookout):
            worker.abandon()
        self.canvas.release()

    def open(self, request: Request, follow: bool = False) -> None:
        self.follow(False)
        request = replace(request, path=Path(request.path).resolve())
        if follow:
            self.worker.cancel()
            self._show(View(Opened(request, request.values())))
            self.follow(True)
        else:
            self.start(f"Opening {request.path.name}", lambda _: view_of(open_path(request)), self.begin)

    def begin(self, view: View, adopted: Mapping[str, Any] | None = None) -> None:
        """Show what was just opened, and go on as far as is quick."""
        self.follow(False)
        self.worker.cancel()
        self.checker.cancel()
        self.left_out = set()
        self._show(view, adopted)
        if view.opened.run:
            self.say(
                view.opened.problem or "Opened saved results.", "warning" if view.opened.problem else "info"
            )
        elif view.opened.problem:
            self.complain(view.opened.problem)
        else:
            self._go_on(None)

    def change(self, key: str, value: Any, analyse: bool = False) -> None:
        """Set one setting; None is its default."""
        if self.opened is None:
            return
        request = self.opened.request.changed(key, value)
        self.opened = replace(self.opened, request=request, values={**self.opened.values, key: value})
        self.worker.cancel()
        if self.following:
            self.follow(True)
            self.opened_changed.emit()
            return
        self.checker.start(lambda _: open_measurement(request), partial(self._reopened, analyse))

    def analyse(self) -> None:
        if self.opened:
            self._analyse(self.opened.measurement if self.following else None, self._place())

    def follow(self, wanted: bool) -> None:
        self.lookout.cancel()
        was, self._watcher = self.following, None
        self._follow_timer.stop()
        if wanted and self.opened:
            request = self.opened.request
            self._watcher = FolderWatcher(
                request.path, settings=request.settings, overrides=request.overrides
            )
            self._follow_timer.start()
            self.say("Following. Waiting for frames.")
        elif was:
            self.say("No longer following.")
        if was != self.following:
            self.opened_changed.emit()

    def _place(self) -> tuple[str | None, int] | None:
        """Where to stay through a run. Raw frames that were shown for want of maps are left."""
        shown = self.canvas.shown
        return (shown, self.canvas.point) if shown and (self.run or shown != RAW) else None

    def _show(self, view: View, adopted: Mapping[str, Any] | None = None) -> None:
        self.opened = view.opened
        self.canvas.replace(view.pictures, view.conditions, view.shown, view.point, adopted)
        self.opened_changed.emit()
        self.run_changed.emit()

    def _go_on(self, keep: Any) -> None:
        opened = self.opened
        assert opened is not None and opened.measurement is not None
        if is_small(opened.measurement):
            self._analyse(opened.measurement, keep)
        elif opened.measurement.is_spectral:
            self._show_preview(None)
        else:
            self.start("Calibrating", partial(previewed, replace(opened, run=None), keep), self._show_preview)

    def _show_preview(self, view: View | None) -> None:
        if view:
            self._show(view)
        self.say("This is a preview of a large measurement. Press Analyse for all maps, curves and warnings.")

    def _reopened(self, analyse: bool, opened: Opened) -> None:
        self.opened = replace(opened, run=self.run)
        self.opened_changed.emit()
        if opened.problem or opened.measurement is None:
            self.complain(opened.problem or "")
        elif not self.canvas.pictures:
            self.start("Opening", lambda _: view_of(opened), self.begin)
        elif analyse and is_small(opened.measurement):
            self.analyse()
        else:
            self.say("The maps do not show this change yet. Press Analyse.", "warning")

    def _analyse(self, measurement: Measurement | None, keep: Any) -> None:
        assert self.opened is not None
        work = partial(analysed, self.opened.request, measurement, frozenset(self.left_out), keep)
        self.start("Analysing", work, self._finish)

    def _finish(self, view: View) -> None:
        # The user may have turned to another map or point meanwhile.
        if not self.following and (place := self._place()) and place[0] in view.pictures:
            view = replace(view, shown=place[0], point=min(place[1], view.conditions.sizes["point"] - 1))
        self._show(view)
        count = len(self.run.results.warnings)
        done = f"Following, up to point {view.conditions.sizes['point'] - 1}" if self.following else "Done"
        warnings = f", with {count} warning{'s' * (count > 1)} on the Results tab" if count else ""
        self.say(f"{done}{warnings}.", "warning" if count else "info")

    def _look(self) -> None:
        if (watcher := self._watcher) and not (self.worker.busy or self.lookout.busy):
            self.lookout.start(lambda _: watcher.poll(), self._seen)

    def _seen(self, measurement: Measurement | None) -> None:
        if self.opened is None or self._watcher is None:
            return
        if measurement is not None and measurement.points:
            canvas, before = self.canvas, self.opened.measurement
            # Stay on the newest point, unless the user has gone back to an earlier one.
            newest = not (before and self.run) or canvas.point >= len(before.points) - 1
            self.opened = replace(self.opened, measurement=measurement, problem=None)
            chosen = canvas.shown if canvas.shown != next(iter(canvas.pictures), None) else None
            self._go_on((chosen, -1 if newest else canvas.point))
        elif self._watcher.problem:
            self.say(f"Following. {self._watcher.problem}", "warning")
