"""What a rig takes, shown on the canvas as one more of the window's measurements."""

from pathlib import Path

from qtpy.QtCore import QObject, QTimer, Signal

from lumimage.acquisition.progress import Progress, Reading
from lumimage_napari.controls.worker import Worker
from lumimage_napari.data.session import Opened, Request
from lumimage_napari.data.views import View
from lumimage_napari.measure.growing import Point, picture_view, points_view, previewed
from lumimage_napari.measure.rig_thread import Operator
from lumimage_napari.workspace.controller import Controller
from lumimage_napari.workspace.held import Held

_REST_MS = 120
"""The canvas rests this long after each change, so that the window can lay it out, and answers a press on Stop."""


class Display(QObject):
    """Shows the newest picture until there are operating points, and from then on their maps."""

    failed = Signal(str)

    def __init__(self, controller: Controller, parent: QObject) -> None:
        super().__init__(parent)
        self._controller, self._previewer = controller, Worker(self)
        self._previewer.failed.connect(self.failed)
        self._resting = QTimer(self, singleShot=True, interval=_REST_MS)
        self._held: Held | None = None
        self.begin("", Path(), None)

    def begin(self, name: str, folder: Path, area_cm2: float | None) -> None:
        self.clear()
        self._name, self._opened, self._area_cm2 = name, Opened(Request(folder), {}), area_cm2
        self.readings: list[Reading] = []
        self._waiting: list[Progress] = []
        self._points: list[Point] = []
        self._picture: Progress | None = None

    def follow(self, operator: Operator) -> None:
        """Take what is new. The maps are made on a thread of their own, so that they never keep the cell waiting."""
        while operator.points:
            self._waiting.append(news := operator.points.popleft())
            self.readings += [news.reading] if news.reading else []
        if self._resting.isActive():
            return
        if self._waiting and not self._previewer.busy:
            waiting, self._waiting = self._waiting, []
            self._previewer.start(lambda _: [previewed(one) for one in waiting], self._add)
        if not self.readings and (picture := operator.picture) and picture is not self._picture:
            assert picture.picture is not None
            self._picture = picture
            self._show(picture_view(self._opened, picture.picture))

    def offered(self) -> dict[str, str]:
        """Give the title of each picture that can be shown, by its name."""
        return {name: one.long_name for name, one in self._held.view.pictures.items()} if self._held else {}

    def choose(self, name: str) -> None:
        if self._held in self._controller.held:
            self._controller.switch(self._held)
            self._controller.show(name)

    @property
    def shown(self) -> str | None:
        return self._held.view.shown if self._held else None

    def clear(self) -> None:
        self._previewer.cancel()
        if self._held in self._controller.held:
            self._controller.close(self._held)
        self._held = None

    def _add(self, points: list[Point]) -> None:
        had_points = bool(self._points)
        self._points += points
        view = points_view(self._opened, self._points, self._area_cm2)
        if (held := self._held) and had_points:
            # Stay on the newest point, unless the user has gone back to an earlier one.
            is_newest = held.view.point == held.view.points - 1
            shown = held.view.shown if len(held.view.pictures) > 1 else None
            view = view.at((shown, None if is_newest else held.view.point))
        self._show(view)

    def _show(self, view: View) -> None:
        if (held := self._held) is None:
            held = self._held = self._controller.hold(view, self._name, begin=False)
            held.say("This is a live view. It is started and stopped under Measure.")
        if held in self._controller.held:
            held.view = view
            held.view_changed.emit()
        self._resting.start()
