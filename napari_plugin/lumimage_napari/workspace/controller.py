"""The measurements that one window holds, and which of them is on the canvas."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject, Signal

from lumimage.io.frames.file_names import TABLE_NAMES
from lumimage.io.settings_file import SETTINGS_NAME
from lumimage.regions.files import Marks
from lumimage_napari.controls.worker import Worker
from lumimage_napari.data.session import Opened, Request, SavedRun, open_path, spare_folder
from lumimage_napari.data.views import NOTHING, Place, View, view_of
from lumimage_napari.layers.canvas import Canvas
from lumimage_napari.layers.drawing import MarkLayers
from lumimage_napari.layers.places import Places
from lumimage_napari.workspace.held import Held

Opening = Callable[[], Opened]

SIDES = ("before", "after", "change")
_PAIR = ("vint", "rs")


class Controller(QObject):
    held_changed = Signal()
    """This signal is emitted when the list of measurements, or the results or settings of one, change."""
    switching = Signal()
    """This signal is emitted just before another measurement is shown."""
    opened_changed = Signal()
    run_changed = Signal()
    status_changed = Signal()
    """This signal is emitted when the message changes, or work starts or ends."""
    progressed = Signal(float, str)

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.canvas = Canvas(viewer, self)
        self.drawing, self.places = MarkLayers(self.canvas), Places(self.canvas)
        self.held: list[Held] = []
        self.current: Held | None = None
        self.message = ("", "info")
        self.opener = Worker(self)
        self._waiting: list[tuple[str, Opening, Place | None]] = []
        self._switching = self._own_grid = False
        self.opener.failed.connect(self._refused)
        self.opener.busy_changed.connect(self.status_changed)
        self.canvas.changed.connect(self._remember)
        self.drawing.changed.connect(self._remember)

    @property
    def opened(self) -> Opened | None:
        return self.current.opened if self.current else None

    @property
    def run(self) -> SavedRun | None:
        return self.current.run if self.current else None

    @property
    def busy(self) -> bool:
        return self.opener.busy or bool(self.current and self.current.worker.busy)

    def say(self, text: str, level: str = "info") -> None:
        self.message = text, level
        self.status_changed.emit()

    def complain(self, text: str) -> None:
        self.say(text, "error")

    def is_free(self) -> bool:
        if self.busy:
            self.say("Wait until the work in hand is done, or cancel it.", "warning")
        return not self.busy

    def change(self, key: str, value: Any, analyse: bool = False) -> None:
        """Change a setting of the measurement on show."""
        if self.current and (self.current.following or self.is_free()):
            self.current.change(key, value, analyse)

    def cancel(self) -> None:
        if self.opener.busy:
            self._waiting.clear()
            self.opener.cancel()
            self.say("Cancelled. What is shown has not changed.", "warning")
        elif self.current:
            self.current.cancel()

    def open(self, request: Request, follow: bool = False) -> None:
        request = replace(request, path=Path(request.path).resolve())
        if request.path.suffix == ".toml" and request.path.name != SETTINGS_NAME:
            self.load_settings(request.path)
        elif follow:
            self.hold(View(Opened(request, request.values())), begin=False).follow(True)
        else:
            self.open_by(partial(open_path, request))

    def load_settings(self, file: Path) -> None:
        """Give the measurement on show the settings of a file, but not another folder's frame table or log."""
        if not (held := self.current) or held.opened.is_comparison:
            self.say(f"Open the measurement first, and then {file.name}.", "warning")
        elif self.is_free():
            request = Request(held.opened.request.path, file)
            values = request.values()
            for key in ("frames.table", "frames.log"):
                homes = request.folder, spare_folder(request.folder)
                if not (values.get(key) and any(map(Path(values[key]).is_relative_to, homes))):
                    request = request.changed(key, held.opened.values.get(key))
            held.use(request, analyse=True)

    def open_by(self, opening: Opening, name: str = "", keep: Place | None = None) -> None:
        """Call ``opening`` in the background, after any that are waiting already."""
        self._waiting.append((name, opening, keep))
        if not self.opener.busy:
            self._open_next()

    def hold(
        self, view: View, name: str = "", adopted: Mapping[str, Any] | None = None, begin: bool = True
    ) -> Held:
        """Show what was just opened. It takes the place only of something that was refused and never mended."""
        if (last := self.current) and not (last.view.pictures or last.following or last.unsaved):
            self._drop(last)
        held = Held(self._free_name(name or _name_of(view.opened)), view, self)
        self.held.append(held)
        held.view_changed.connect(partial(self._on_view, held))
        held.opened_changed.connect(partial(self._on_opened, held))
        held.said.connect(partial(self._on_said, held))
        held.worker.busy_changed.connect(self.status_changed)
        held.worker.progressed.connect(partial(self._on_progress, held))
        self._turn_to(held, adopted)
        if begin:
            held.begin()
        return held

    def switch(self, held: Held) -> None:
        """Show another measurement, on the same map and point if it has them, so that differences stand out."""
        if (last := self.current) and last is not held:
            alike = last.view.conditions.coords.to_dataset().equals(held.view.conditions.coords.to_dataset())
            held.view = held.view.at((last.view.shown, last.view.point if alike else None))
            self._turn_to(held)

    def show(self, name: str) -> None:
        """Show a map. In the grid of a comparison, its before, after and change are shown together."""
        stem, _, side = name.rpartition("_")
        together = [f"{stem}_{one}" for one in SIDES]
        if self.canvas.gridded and side in SIDES and all(one in self.canvas.pictures for one in together):
            self.canvas.side_by_side(together, name)
        else:
            if not (self.opened and self.opened.is_comparison):
                self._leave_grid()
            self.canvas.show(name)

    def close(self, held: Held) -> None:
        """Close a measurement without asking about unsaved work."""
        self._drop(held)
        if held is self.current:
            self._turn_to(self.held[-1] if self.held else None)
        self.held_changed.emit()

    def clear_canvas(self) -> None:
        """Empty the canvas before layers in another unit of length arrive. The measurements stay open."""
        self._switching = True
        try:
            self.switching.emit()
            self.canvas.replace("", NOTHING)
            self.drawing.remove_layers()
            self.places.show()
        finally:
            self._switching = False

    def release(self) -> None:
        """Stop all work and let go of the measurements, once the window has gone."""
        self.opener.abandon()
        for held in self.held:
            held.release()

    def _drop(self, held: Held) -> None:
        held.blockSignals(True)
        held.release()
        self.held.remove(held)
        # Its scratch folder goes with it.
        held.deleteLater()

    def _free_name(self, name: str) -> str:
        names = (name if number == 1 else f"{name} ({number})" for number in count(1))
        return next(one for one in names if all(held.name != one for held in self.held))

    def _open_next(self) -> None:
        if self._waiting:
            name, opening, keep = self._waiting.pop(0)
            self.say("Opening…")
            self.opener.start(lambda _: view_of(opening(), keep=keep), partial(self._opened, name, keep))

    def _opened(self, name: str, keep: Place | None, view: View) -> None:
        held = self.hold(view, name, begin=False)
        held.begin(keep)
        self._open_next()

    def _refused(self, text: str) -> None:
        self._open_next()
        self.complain(text)

    def _turn_to(self, held: Held | None, adopted: Mapping[str, Any] | None = None) -> None:
        self.switching.emit()
        self._switching = True
        self.current, self.message = held, held.message if held else ("", "info")
        self.canvas.colours.own = held.limits if held else {}
        self._leave_grid()
        self._draw(adopted, marks=True)
        if held and held.opened.is_comparison and (shown := self.canvas.shown or "").endswith(SIDES):
            self._own_grid = self.canvas.viewer.canvas.grid.enabled = True
            self.show(shown)
        for signal in (self.opened_changed, self.held_changed, self.status_changed):
            signal.emit()

    def _leave_grid(self) -> None:
        """Return to one map, unless it was the user who switched to napari's grid."""
        if self._own_grid:
            self._own_grid = self.canvas.viewer.canvas.grid.enabled = False

    def _draw(self, adopted: Mapping[str, Any] | None = None, marks: bool = False) -> None:
        held, self._switching = self.current, True
        try:
            self.canvas.replace(held.name if held else "", held.view if held else NOTHING, adopted)
            if marks:
                self.drawing.restore(held.marks if held else Marks())
            tables = self.run.results.findings().tables.items() if self.run else ()
            self.places.show(*next((pair for pair in tables if pair[1].on_map), ()))
        finally:
            self._switching = False
        self.run_changed.emit()

    def _remember(self) -> None:
        if (held := self.current) and self.canvas.pictures and not self._switching:
            held.view = held.view.at((self.canvas.shown, self.canvas.point))
            held.marks = self.drawing.marks

    def _on_view(self, held: Held) -> None:
        if held is self.current:
            self._draw()
            if held.shows_pair and all(name in self.canvas.pictures for name in _PAIR):
                self._own_grid = self.canvas.viewer.canvas.grid.enabled = True
                self.canvas.side_by_side(_PAIR, _PAIR[-1])
        held.shows_pair &= not held.run

    def _on_opened(self, held: Held) -> None:
        if held is self.current:
            self.opened_changed.emit()
        self.held_changed.emit()

    def _on_said(self, held: Held) -> None:
        if held is self.current:
            self.say(*held.message)

    def _on_progress(self, held: Held, share: float, title: str) -> None:
        if held is self.current and not self.opener.busy:
            self.progressed.emit(share, title)


def _name_of(opened: Opened) -> str:
    if opened.run:
        return str(opened.run.results.maps.attrs["name"])
    path = opened.request.path
    return (
        path.parent.name if path.name.lower() in TABLE_NAMES else path.stem if path.is_file() else path.name
    )
