"""All that belongs to one napari window, for as long as that is open."""

from collections.abc import Callable
from typing import Any, TypeVar

from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QMainWindow, QOpenGLWidget, QWidget

from lumimage_napari.controls import dialogs
from lumimage_napari.controls.worker import Worker
from lumimage_napari.layers.cursor import Cursor
from lumimage_napari.workspace.controller import Controller
from lumimage_napari.workspace.drops import Drops
from lumimage_napari.workspace.saving import Saver

Widget = TypeVar("Widget", bound=QWidget)

_BENCHES: dict[int, "Bench"] = {}


class Bench(QObject):
    """Owns one window's panel and jobs, so that closing their docks loses nothing."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer, self.controller = viewer, Controller(viewer)
        self.saver = Saver(self.controller)
        self.drops, self.folder_drops = Drops(self), Drops(self, only_folders=True)
        self.cursor: Cursor | None = None
        self.docks: dict[Any, QWidget] = {}
        """This gives the dock that holds each widget at present."""
        self.in_front: QWidget | None = None
        """This is the holder that was asked for last."""
        self._widgets: dict[Any, Any] = {}

    def widget(self, make: Callable[["Bench"], Widget]) -> Widget:
        if make not in self._widgets:
            self._widgets[make] = make(self)
        return self._widgets[make]

    def open_job(self, title: str) -> Any:
        _, self.in_front = self.viewer.window.add_plugin_dock_widget("lumimage", title)
        self.raise_dock()
        return self.in_front.content  # type: ignore[union-attr]

    def raise_dock(self) -> None:
        """Bring to the front the dock that was asked for last, even if an earlier one has only now become a tab."""
        if self.in_front and (dock := self.in_front.parentWidget()):
            dock.show()
            # A tab can be raised only once the window has laid it out.
            if layout := dock.window().layout():
                layout.activate()
            dock.raise_()

    def _on_menu(self, action: Any) -> None:
        """Show a job that is chosen again. napari would hide it, even if it lies behind another tab."""
        for holder in self.docks.values():
            if getattr(holder.parentWidget(), "name", None) == f"{action.text()} (lumimage)":
                self.in_front = holder
                self.raise_dock()

    def attach(self, window: QMainWindow) -> None:
        if self.cursor is None:
            middle = window.centralWidget() or window
            self._screen = middle.findChild(QOpenGLWidget) or middle
            self.cursor = Cursor(self.controller.canvas, self.controller.drawing, self._screen)
            window.installEventFilter(self)
            self.viewer.window.plugins_menu.triggered.connect(self._on_menu)
            for widget in (middle, *middle.findChildren(QWidget)):
                if widget.acceptDrops():
                    widget.installEventFilter(self.folder_drops)
            window.destroyed.connect(self._release)

    def may_close(self, window: QWidget) -> bool:
        lost = [f"{held.name}: {', '.join(held.unsaved)}" for held in self.controller.held if held.unsaved]
        lost += [
            f"lumimage {job.command}: the work in hand"
            for job in self._widgets.values()
            if getattr(job, "busy", False)
        ]
        return not lost or dialogs.confirm(
            window, "Close napari, and lose these?\n\n" + "\n".join(lost), "Close"
        )

    def eventFilter(self, window: QObject, event: QEvent) -> bool:
        # A script's viewer.close() hides the canvas first, and is not to wait for an answer.
        if event.type() == QEvent.Type.Close and self.cursor and self._screen.isVisible():
            assert isinstance(window, QWidget)
            if not self.may_close(window):
                event.ignore()
                return True
        return False

    def _release(self) -> None:
        self.controller.release()
        for widget in self._widgets.values():
            for worker in widget.findChildren(Worker):
                worker.abandon()
        _BENCHES.pop(hash(self.viewer), None)


def bench_of(viewer: Any, make: bool = True) -> Any:
    """Return a viewer's bench. It is found by hash, since napari hands out new proxies of one viewer."""
    if make and hash(viewer) not in _BENCHES:
        _BENCHES[hash(viewer)] = Bench(viewer)
    return _BENCHES.get(hash(viewer))
