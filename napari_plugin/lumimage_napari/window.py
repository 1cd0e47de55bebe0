"""Putting the panel into a napari window. Importing this module is quick."""

import gc
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import napari
import numpy as np

if TYPE_CHECKING:
    from lumimage_napari.data.views import View

Made = TypeVar("Made")

_UNNOTICED_S = 0.2


def panel_of(viewer: Any) -> Any:
    """Return the viewer's Analysis panel, and open it if need be."""
    from lumimage_napari.workspace.bench import bench_of

    return bench_of(viewer).open_job("Analysis")


def show(path: Path | None, settings: Path | None, overrides: Mapping[str, Any], follow: bool) -> None:
    """Open a window, and return when it is closed."""
    from lumimage_napari.data.session import Request

    viewer = napari.Viewer(title="lumimage")
    panel = panel_of(viewer)
    # napari searches all objects for garbage whenever a layer goes; this spares it the libraries' own.
    gc.freeze()
    if path:
        panel.controller.open(Request(path, settings, overrides), follow)
    napari.run()


def open_soon(paths: Sequence[Path]) -> bool:
    """Let the panel open the paths in the background. Return False if there is no window."""
    if (viewer := napari.current_viewer()) is None:
        return False
    from napari.qt.threading import create_worker
    from qtpy.QtCore import QTimer

    def hand_over(_: Any) -> None:
        from lumimage_napari.data.stacks import name_of, open_paths

        if napari.current_viewer() is not None:
            panel_of(viewer).controller.open_by(partial(open_paths, paths), name_of(paths))

    # The libraries take seconds to load the first time.
    about: dict[str, Any] = {
        "_progress": {"desc": f"Opening {paths[0].name}"},
        "_connect": {"returned": hand_over},
    }
    create_worker(_load_libraries, **about)
    # napari's first layer loads its table of units. Done apart, that lets the window answer in between.
    QTimer.singleShot(0, lambda: napari.layers.Image(np.zeros((1, 1))))
    return True


def waited_for(title: str, work: Callable[[], Made]) -> Made | None:
    """Wait for ``work`` while the window stays responsive, and return its result, or None if the user cancels."""
    if napari.current_viewer() is None:
        return work()
    from qtpy.QtCore import QTimer
    from qtpy.QtWidgets import QApplication, QProgressDialog

    future = (pool := ThreadPoolExecutor(1, "lumimage")).submit(work)
    pool.shutdown(wait=False)
    if not wait([future], _UNNOTICED_S).done:
        dialog = QProgressDialog(f"{title}…", "Cancel", 0, 0, QApplication.activeWindow())
        timer = QTimer(dialog, interval=50)
        timer.timeout.connect(lambda: dialog.accept() if future.done() else None)
        timer.start()
        dialog.exec()
        timer.stop()
        dialog.deleteLater()
    return future.result() if future.done() else None


def _load_libraries() -> None:
    import_module("lumimage_napari.panel.panel")
    import_module("lumimage.pipeline").known_maps()
    import_module("lumimage.settings").Settings()


def adopt_soon(view: "View", name: str) -> bool:
    """Hand a view to the panel once napari has made its layers. False if there is no window."""
    if (viewer := napari.current_viewer()) is None:
        return False
    from qtpy.QtCore import QTimer

    from lumimage_napari.workspace.bench import bench_of

    if bench := bench_of(viewer, make=False):
        # napari complains of layers in micrometres beside layers in pixels, even for a moment.
        both = (*bench.controller.canvas.pictures.values(), *view.pictures.values())
        if len({picture.pixel_size_um is None for picture in both}) > 1:
            bench.controller.clear_canvas()
    QTimer.singleShot(0, partial(_adopt, viewer, view, name))
    return True


def _adopt(viewer: Any, view: "View", name: str) -> None:
    if napari.current_viewer() is None:
        return
    layers = {
        name: layer
        for layer in viewer.layers
        for name, picture in view.pictures.items()
        if "data" in vars(picture) and layer.data is picture.data
    }
    # Otherwise they were read for another viewer, or for none.
    if layers or not view.pictures:
        panel_of(viewer).controller.hold(view, name, layers)
