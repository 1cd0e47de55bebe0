"""The layers that the panel shows: one map at a time, with its colour bar, scale bar and conditions."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from qtpy.QtCore import QObject, QTimer, Signal

from lumimage.report.views import point_label
from lumimage_napari.data.planes import Picture, listed

_COLOUR_BAR = (18, 120)
_LAYOUT_MS = 100
_FIRST_LAYERS = 3
"""napari takes tenths of a second to add or remove a layer, so other maps get theirs when first shown."""


class Canvas(QObject):
    changed = Signal()
    """Another map or another point is shown."""
    replaced = Signal()

    def __init__(self, viewer: Any, parent: QObject) -> None:
        super().__init__(parent)
        self.viewer = viewer
        self.pictures: dict[str, Picture] = {}
        self.layers: dict[str, Any] = {}
        self.shown: str | None = None
        self._fit_each_point = True
        self._conditions = xr.Dataset()
        self._coloured: set[str] = set()
        self._arranging = False
        self._links: list[tuple[Any, Callable]] = []
        self.link(viewer.dims.events.current_step, self._on_slider)
        self.link(viewer.layers.selection.events.active, self._on_selection)
        self.link(viewer.layers.events.removed, self._on_removal)

    def link(self, event: Any, callback: Callable) -> None:
        """Listen to the viewer until ``release``."""
        event.connect(callback)
        self._links.append((event, callback))

    def release(self) -> None:
        for event, callback in self._links:
            event.disconnect(callback)
        self._links = []
        for layer in self.layers.values():
            layer.events.visible.disconnect(self._on_eye)

    @property
    def picture(self) -> Picture | None:
        return self.pictures.get(self.shown or "")

    @property
    def point(self) -> int:
        dims, count = self.viewer.dims, self._conditions.sizes.get("point", 1)
        return int(np.clip(round(dims.point[-3]), 0, count - 1)) if dims.ndim >= 3 else 0

    def go_to(self, point: int) -> None:
        if self.viewer.dims.ndim >= 3:
            self.viewer.dims.set_point(self.viewer.dims.ndim - 3, point)

    def replace(
        self,
        pictures: Mapping[str, Picture],
        conditions: xr.Dataset,
        shown: str | None = None,
        point: int = 0,
        adopted: Mapping[str, Any] | None = None,
    ) -> None:
        """Show other pictures. ``adopted`` are layers that napari's reader has made of them already."""
        before, drawing_on = self._extent(), self.viewer.layers.selection.active
        self._arranging, self.shown, self.pictures, self._conditions = True, None, dict(pictures), conditions
        try:
            self._exchange(dict(adopted or {}), reuse=self._extent() == before and not adopted)
            self.replaced.emit()
            for name in listed(pictures)[:_FIRST_LAYERS]:
                if name not in self.layers:
                    self._add(name)
            self.go_to(point)
        finally:
            self._arranging = False
        if shown:
            self.show(shown)
        else:
            self._describe()
        if (
            drawing_on is not None
            and drawing_on in self.viewer.layers
            and drawing_on not in self.layers.values()
        ):
            self.viewer.layers.selection.active = drawing_on
        if pictures and self._extent() != before:
            QTimer.singleShot(_LAYOUT_MS, self, self._fit)

    def show(self, name: str) -> None:
        """Only this one, unless napari's grid puts the maps side by side."""
        self._arranging = True
        try:
            if name not in self.layers:
                self._add(name)
            self.shown = name
            for other, layer in self.layers.items():
                if other != name and layer.visible and not self.viewer.canvas.grid.enabled:
                    layer.visible = False
            self._colour()
            self.layers[name].colorbar.size = _COLOUR_BAR
            self.layers[name].visible = self.layers[name].colorbar.visible = True
            self.viewer.layers.selection.active = self.layers[name]
        finally:
            self._arranging = False
        self._describe()
        self.changed.emit()

    def fit_colours(self, to_each_point: bool) -> None:
        self._fit_each_point = to_each_point
        self._colour()

    def select_shown(self) -> None:
        """Leave any drawing tool."""
        if self.shown in self.layers:
            self.viewer.layers.selection.active = self.layers[self.shown]

    def _extent(self) -> Any:
        return {(picture.planes.shape[-2:], picture.pixel_size_um) for picture in self.pictures.values()}

    def _exchange(self, adopted: dict[str, Any], reuse: bool) -> None:
        """A layer that is used again also keeps the colour map that the user gave it."""
        old, self.layers, self._coloured = self.layers, adopted, self._coloured if reuse else set()
        for name, layer in old.items():
            if reuse and name in self.pictures and layer.ndim == self.pictures[name].planes.ndim:
                layer.data, self.layers[name] = self.pictures[name].planes, layer
                if self._fit_each_point:
                    self._coloured.discard(name)
            else:
                self._coloured.discard(name)
                self.viewer.layers.remove(layer)
        for name, layer in self.layers.items():
            layer.name = self.pictures[name].label
            layer.events.visible.connect(self._on_eye)

    def _add(self, name: str) -> None:
        """Below all others, so that it hides no region."""
        from napari.layers import Image

        picture = self.pictures[name]
        layer = self.layers[name] = Image(picture.planes, **picture.layer_options(None))
        self.viewer.layers.insert(0, layer)
        layer.events.visible.connect(self._on_eye)

    def _colour(self) -> None:
        for name, layer in self.layers.items():
            picture = self.pictures[name]
            due = name not in self._coloured or (self._fit_each_point and picture.planes.ndim == 3)
            if due and (layer.visible or name == self.shown) and (colours := picture.colours(self.point)):
                low, high = layer.contrast_limits = colours["contrast_limits"]
                layer.contrast_limits_range = (low - (high - low) / 2, high + (high - low) / 2)
                layer.gamma = colours["gamma"]
                self._coloured.add(name)

    def _describe(self) -> None:
        overlays, picture, dims = self.viewer.canvas.overlays, self.picture, self.viewer.dims
        overlays.text.visible = picture is not None
        if picture is None:
            return
        where = point_label(self._conditions, self.point)
        lines = [picture.long_name + picture.label.removeprefix(picture.name)]
        lines += [where] if picture.planes.ndim == 3 else []
        if not np.isfinite(picture.planes.plane(self.point)).any():
            lines.append(
                "No value at this point: move the slider." if picture.planes.ndim == 3 else "No values."
            )
        overlays.text.text, overlays.text.position, overlays.text.font_size = "\n".join(lines), "top_left", 11
        overlays.scale_bar.visible = picture.planes.shape[-2:] != (1, 1)
        if dims.ndim >= 3:
            # napari gives this label a fifth of the slider's width; the current is in the picture's title.
            short = ", ".join(part for part in where.split(", ") if "mA" not in part)
            dims.set_axis_label(dims.ndim - 3, short or where)

    def _fit(self) -> None:
        """Once the window has made room for the panel."""
        dims = self.viewer.dims
        # napari fits the slider's label to its text on this event, and not when the text changes.
        dims.events.order(value=dims.order)
        self.viewer.reset_view(margin=0.14)

    def _on_slider(self, _: Any = None) -> None:
        if self.picture and not self._arranging:
            self._colour()
            self._describe()
            self.changed.emit()

    def _on_eye(self, event: Any) -> None:
        name = next((name for name, layer in self.layers.items() if layer == event.source), None)
        if name and name != self.shown and event.source.visible and not self._arranging:
            self.show(name)

    def _on_selection(self, _: Any = None) -> None:
        if not self._arranging:
            # Later, since napari is in the middle of changing its list.
            QTimer.singleShot(0, self, self._show_selected)

    def _show_selected(self) -> None:
        active = self.viewer.layers.selection.active
        name = next((name for name, layer in self.layers.items() if layer == active), None)
        if name and name != self.shown:
            self.show(name)

    def _on_removal(self, event: Any) -> None:
        self.layers = {name: layer for name, layer in self.layers.items() if layer != event.value}
        self._coloured &= set(self.layers)
        if self.shown and self.shown not in self.layers:
            self.shown = None
            self._describe()
