"""Putting the panel into a napari window."""

import gc
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import napari

from lumimage_napari.data.session import Request
from lumimage_napari.data.views import View


def panel_of(viewer: Any) -> Any:
    """The viewer's panel, which is opened if need be."""
    dock, panel = viewer.window.add_plugin_dock_widget("lumimage", "Analysis")
    dock.show()
    return panel


def show(path: Path | None, settings: Path | None, overrides: Mapping[str, Any], follow: bool) -> None:
    """Open a window, and return when it is closed."""
    viewer = napari.Viewer(title="lumimage")
    panel = panel_of(viewer)
    # napari searches all objects for garbage whenever a layer goes; this spares it the libraries' own.
    gc.freeze()
    if path:
        panel.controller.open(Request(path, settings, overrides), follow)
    napari.run()


def adopt_soon(view: View) -> bool:
    """Hand a view to the panel once napari has made its layers. False if there is no window."""
    if (viewer := napari.current_viewer()) is None:
        return False
    from qtpy.QtCore import QTimer

    if panel := viewer.window.dock_widgets.get("Analysis (lumimage)"):
        # napari complains of layers in micrometres beside layers in pixels, even for a moment.
        both = (*panel.controller.canvas.pictures.values(), *view.pictures.values())
        if len({picture.pixel_size_um is None for picture in both}) > 1:
            panel.controller.canvas.replace({}, view.conditions)

    QTimer.singleShot(0, partial(_adopt, viewer, view))
    return True


def _adopt(viewer: Any, view: View) -> None:
    if napari.current_viewer() is None:
        return
    layers = {
        name: layer
        for name, picture in view.pictures.items()
        for layer in viewer.layers
        if layer.data is picture.planes
    }
    # Otherwise they were read for another viewer, or for none.
    if layers or not view.pictures:
        panel_of(viewer).controller.begin(view, layers)
