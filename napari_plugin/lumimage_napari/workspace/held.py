"""One measurement that the window holds: opening it again, following it, and analysing it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal

from lumimage import Measurement
from lumimage.live.watching import FolderWatcher
from lumimage.regions.files import Marks
from lumimage_napari.controls.worker import Reporter, Worker
from lumimage_napari.data.planes import RAW, Limits
from lumimage_napari.data.session import Opened, Request, SavedRun, is_small, open_measurement
from lumimage_napari.data.views import Place, View, analysed, previewed, view_of

_FOLLOW_MS = 500


class Held(QObject):
    """One open measurement, whose background work goes on while another is shown."""

    opened_changed = Signal()
    view_changed = Signal()
    said = Signal()

    def __init__(self, name: str, view: View, parent: QObject) -> None:
        super().__init__(parent)
        self.name, self.view, self.opened = name, view, view.opened
        self.message = ("", "info")
        """This is the last message and its level: "info", "warning" or "error"."""
        self.left_out: set[str] = set()
        self.limits: dict[str, Limits] = {}
        self.marks = self.saved_marks = Marks()
        self.paintings: dict[str, np.ndarray] = {}
        """These are the masks being painted, keyed by what they show."""
        self.asks_for_table, self.shows_pair = view.opened.is_raw, False
        """A raw folder asks once for its frame table, and then ends on Vint beside Rs."""
        self.is_whole = not view.opened.request.overrides.get("frames.table")
        """This is false for a stack of some files, whose set-up must not pass for that of their folder."""
        # The checker and the lookout work unseen, so that they never take the Analyse button away.
        self.workers = self.worker, self.checker, self.lookout = Worker(self), Worker(self), Worker(self)
        self._edited = False
        self._watcher: FolderWatcher | None = None
        self._follow_timer = QTimer(self, interval=_FOLLOW_MS)
        self._follow_timer.timeout.connect(self._look)
        for worker in self.workers:
            worker.failed.connect(self.complain)

    @property
    def run(self) -> SavedRun | None:
        return self.opened.run

    @property
    def following(self) -> bool:
        return self._watcher is not None

    @property
    def has_unsaved_regions(self) -> bool:
        return bool(self.marks.drawn) and self.marks.drawn != self.saved_marks.drawn

    @property
    def unsaved(self) -> list[str]:
        """List what would be lost if the measurement were closed."""

        changed = self.opened.request != self.view.opened.request or (not self.run and self._edited)
        lost = {
            "the work in hand": self.worker.busy,
            "its results": self.run and not self.run.saved_in,
            "its changed settings": changed,
            "its regions": self.has_unsaved_regions,
            **{f"the painted {what}": True for what in self.paintings},
        }
        return [what for what, at_stake in lost.items() if at_stake]

    def say(self, text: str, level: str = "info") -> None:
        self.message = text, level
        self.said.emit()

    def complain(self, text: str) -> None:
        self.say(text, "error")

    def start(self, doing: str, work: Callable[[Reporter], Any], done: Callable[[Any], None]) -> None:
        self.checker.cancel()
        self.say(f"{doing}…")
        self.worker.start(work, done)

    def cancel(self) -> None:
        self.follow(False)
        self.worker.cancel()
        self.say("Cancelled. What is shown has not changed.", "warning")

    def release(self) -> None:
        self.follow(False)
        for worker in self.workers:
            worker.abandon()

    def begin(self, keep: Place | None = None) -> None:
        """Report how opening went, and go on with whatever is quick to compute."""
        problem = self.opened.problem
        if self.run:
            self.say(problem or "Opened saved results.", "warning" if problem else "info")
        elif problem:
            self.say(problem, "warning" if self.opened.is_raw else "error")
        else:
            self._go_on(keep)

    def change(self, key: str, value: Any, analyse: bool = False) -> None:
        """Set one setting; None is its default."""
        self.use(self.opened.request.changed(key, value), analyse, {**self.opened.values, key: value})

    def use(self, request: Request, analyse: bool = False, values: Mapping[str, Any] | None = None) -> None:
        """Open the measurement again with other settings. ``values`` spares reading them first."""
        self._edited = True
        self.opened = replace(self.opened, request=request, values=values or request.values())
        self.worker.cancel()
        if self.following:
            self.follow(True)
            self.opened_changed.emit()
            return
        self.checker.start(lambda _: open_measurement(request), partial(self._reopened, analyse))

    def analyse(self) -> None:
        self._analyse(self.opened.measurement if self.following else None, self._place())

    def follow(self, wanted: bool) -> None:
        self.lookout.cancel()
        was, self._watcher = self.following, None
        self._follow_timer.stop()
        if wanted:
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

    def _place(self) -> Place | None:
        """Return the map and point to stay on through a run. Raw frames shown for want of maps give None."""
        shown = self.view.shown
        # A point that the user did not choose is chosen afresh: the run may be the first to know maximum power.
        return (
            (shown, self.view.point if self.view.pinned else None)
            if shown and (self.run or shown != RAW)
            else None
        )

    def _show(self, view: View) -> None:
        self.view, self.opened = view, view.opened
        self.view_changed.emit()
        self.opened_changed.emit()

    def _go_on(self, keep: Place | None) -> None:
        opened = self.opened
        assert opened.measurement is not None
        if not opened.measurement.points:
            self.say(
                "There is no signal frame. Edit the frame table, or see Plugins > lumimage > Calibrate a rig."
            )
        elif is_small(opened.measurement):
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
        elif not self.run and not (self.view.opened.measurement and self.view.opened.measurement.points):
            self.start("Opening", lambda _: view_of(opened), self._begin_again)
        elif analyse:
            self.analyse()
        else:
            self.say("The maps do not show this change yet. Press Analyse.", "warning")

    def _begin_again(self, view: View) -> None:
        self._show(view)
        self.begin()

    def _analyse(self, measurement: Measurement | None, keep: Place | None) -> None:
        work = partial(analysed, self.name, self.opened.request, measurement, frozenset(self.left_out), keep)
        self.start("Analysing", work, partial(self._finish, self._place()))

    def _finish(self, began: Place | None, view: View) -> None:
        # The user may have turned to another map or point meanwhile.
        self._show(view if self.following or self._place() == began else view.at(self._place()))
        self.say_done()

    def say_done(self) -> None:
        assert self.run is not None
        count = len(self.run.results.warnings)
        done = f"Following, up to point {self.view.points - 1}" if self.following else "Done"
        warnings = f", with {count} warning{'s' * (count > 1)} on the Results tab" if count else ""
        unused = "".join(f" The painted {what} is not used yet: press Analyse." for what in self.paintings)
        self.say(f"{done}{warnings}.{unused}", "warning" if count or unused else "info")

    def _look(self) -> None:
        if (watcher := self._watcher) and not (self.worker.busy or self.lookout.busy):
            self.lookout.start(lambda _: watcher.poll(), self._seen)

    def _seen(self, measurement: Measurement | None) -> None:
        if self._watcher is None:
            return
        if measurement is not None and measurement.points:
            view, before = self.view, self.opened.measurement
            # Stay on the newest point, unless the user has gone back to an earlier one.
            newest = not (before and self.run) or view.point >= len(before.points) - 1
            self.opened = replace(self.opened, measurement=measurement, problem=None)
            chosen = view.shown if view.shown != next(iter(view.pictures), None) else None
            self._go_on((chosen, -1 if newest else view.point))
        elif self._watcher.problem:
            self.say(f"Following. {self._watcher.problem}", "warning")
