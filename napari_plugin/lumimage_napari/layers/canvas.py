"""The layers of the measurement that is shown: one map at a time, or several in napari's grid."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from napari.layers import Image
from qtpy.QtCore import QObject, QTimer, Signal

from lumimage_napari.data.planes import PARTS, LayerPicture, Limits, point_text, slider_text
from lumimage_napari.data.views import View
from lumimage_napari.layers.colours import Colours
from lumimage_napari.layers.titles import entitle, fit_between_labels

_LAYOUT_MS = 100


class Canvas(QObject):
    changed = Signal()
    """This signal is emitted when another map or another operating point is shown."""
    replaced = Signal()
    recoloured = Signal()

    def __init__(self, viewer: Any, parent: QObject) -> None:
        super().__init__(parent)
        self.viewer, self.colours = viewer, Colours()
        self.sample = ""
        self.pictures: dict[str, LayerPicture] = {}
        self.layers: dict[str, Any] = {}
        self.shown: str | None = None
        self._conditions = xr.Dataset()
        self._arranging = False
        self.fitting = QTimer(self, singleShot=True, interval=_LAYOUT_MS)
        self.fitting.timeout.connect(self._fit)
        viewer.dims.events.current_step.connect(self._on_slider)
        viewer.layers.selection.events.active.connect(self._on_selection)
        viewer.layers.events.connect(self._on_layers)
        viewer.canvas.grid.events.enabled.connect(self._on_grid)

    @property
    def picture(self) -> LayerPicture | None:
        return self.pictures.get(self.shown or "")

    @property
    def point(self) -> int:
        dims, count = self.viewer.dims, self._conditions.sizes.get("point", 1)
        return int(np.clip(round(dims.point[-3]), 0, count - 1)) if dims.ndim >= 3 else 0

    @property
    def gridded(self) -> bool:
        return self.viewer.canvas.grid.enabled

    @property
    def extent(self) -> tuple[tuple[int, ...], float | None]:
        """Return the pictures' shape in pixels, and the pixel size in µm if it is known."""
        return next(
            ((one.planes.shape[-2:], one.pixel_size_um) for one in self.pictures.values()), ((), None)
        )

    @property
    def limits(self) -> Limits | None:
        """Return the colour limits of the map on show, in its stored unit."""
        return self.colours.limits(self.picture, self.pictures.values(), self.point) if self.picture else None

    def visible(self) -> list[tuple[LayerPicture, Any]]:
        return [(self.pictures[name], layer) for name, layer in self.layers.items() if layer.visible]

    @property
    def covered(self) -> bool:
        """Whether an image that is not ours lies over the map."""
        images = [layer for layer in self.viewer.layers if layer.visible and isinstance(layer, Image)]
        return bool(images) and not self.gridded and not self._name_of(images[-1])

    def go_to(self, point: int) -> None:
        if self.viewer.dims.ndim >= 3:
            self.viewer.dims.set_point(self.viewer.dims.ndim - 3, point)

    def replace(self, sample: str, view: View, adopted: Mapping[str, Any] | None = None) -> None:
        """Show other pictures. ``adopted`` are layers that napari's reader has made of them already."""
        before, drawing_on, same = self.extent, self.viewer.layers.selection.active, sample == self.sample
        beside = [picture.name for picture, _ in self.visible()] if self.gridded else []
        with self._arranged():
            self.sample, self.shown = sample, None
            self.pictures = dict(view.pictures)
            self._conditions = view.conditions
            first = [
                name
                for name in dict.fromkeys([*view.first[:1], *beside, *view.first])
                if name in self.pictures
            ]
            # napari complains of layers in micrometres beside layers in pixels, even for a moment.
            alike = (before[1] is None) == (self.extent[1] is None)
            # In its status bar, napari names the folder that it read a layer from.
            spare = [name for name, layer in self.layers.items() if same or not layer.source.path]
            self._exchange(first, dict(adopted or {}), spare if alike and not adopted else [])
            self.replaced.emit()
            for name in first:
                self._add(name)
            self.go_to(view.point)
        self.show(*(name for name in first if name in beside or name == view.shown))
        if drawing_on is not None and drawing_on in self.viewer.layers and not isinstance(drawing_on, Image):
            self.viewer.layers.selection.active = drawing_on
        if self.pictures and self.extent != before:
            self.fitting.start()

    def show(self, *names: str) -> None:
        """Show these maps, of which the panel describes the first. Outside napari's grid, all others are hidden."""
        with self._arranged():
            for name in names:
                self._add(name)
            self.shown = names[0] if names else None
            ours = [self.layers[name] for name in names]
            for layer in self.viewer.layers if names else ():
                stays = layer in ours or (self.gridded and self._name_of(layer))
                if isinstance(layer, Image) and layer.visible and not stays:
                    layer.visible = False
            self._colour(names)
            for layer in (layer for layer in ours if not layer.visible):
                layer.visible = True
            self.select_shown()
        self._describe()
        if self.gridded:
            self.fitting.start()
        self.changed.emit()

    def side_by_side(self, names: Sequence[str], shown: str) -> None:
        """Show only these maps in the grid, in this order."""
        with self._arranged():
            for name, layer in self.layers.items():
                if layer.visible and name not in names:
                    layer.visible = False
            for name in reversed(names):
                self._add(name)
            for place, name in enumerate(names):
                if (now := self.viewer.layers.index(self.layers[name])) != place:
                    self.viewer.layers.move(now, place)
        self.show(shown, *names)

    def fix_colours(self, limits: Limits | None, everywhere: bool = False) -> None:
        """Fix the colour limits of the map on show, or let them fit each point again if ``limits`` is None."""
        if self.picture and self.shown != PARTS:
            self.colours.fix(self.picture.family, limits, everywhere)
            with self._arranged():
                self._colour()
            self.recoloured.emit()

    def select_shown(self) -> None:
        """Select the layer of the map on show, which leaves any drawing tool."""
        if self.shown in self.layers:
            self.viewer.layers.selection.active = self.layers[self.shown]

    @contextmanager
    def _arranged(self) -> Iterator[None]:
        """Mark the changes to layers within this block as ours, so that they are not taken for the user's."""
        was, self._arranging = self._arranging, True
        try:
            yield
        finally:
            self._arranging = was

    def _name_of(self, layer: Any) -> str | None:
        return next((name for name, own in self.layers.items() if own == layer), None)

    def _exchange(self, first: list[str], adopted: dict[str, Any], spare: list[str]) -> None:
        """Reuse the old layers for new pictures, which is quick. One that keeps its map keeps its colour map too."""
        old, self.layers = self.layers, adopted
        homeless = [name for name in first if name not in old]
        for was, layer in old.items():
            fits = [one for one in (was, *homeless) if one in self.pictures and one not in self.layers]
            fits = [one for one in fits if was in spare and self.pictures[one].planes.ndim == layer.ndim]
            if not fits:
                self.viewer.layers.remove(layer)
                continue
            picture, self.layers[fits[0]] = self.pictures[fits[0]], layer
            options = picture.layer_options(None)
            layer.visible = False
            layer.data, layer.scale, layer.thumbnail = picture.data, options["scale"], layer.thumbnail * 0
            if picture.name != was:
                layer.colormap = options["colormap"]
        for name, layer in self.layers.items():
            layer.name = self.pictures[name].label

    def _add(self, name: str) -> None:
        """Add a picture's layer below all others, so that it hides no region."""
        if name not in self.layers:
            picture = self.pictures[name]
            self.layers[name] = Image(picture.data, **picture.layer_options(None))
            self.viewer.layers.insert(0, self.layers[name])

    def _colour(self, coming: tuple[str, ...] = (), but: str | None = None) -> None:
        for name, layer in self.layers.items():
            picture, due = self.pictures[name], (layer.visible or name in coming) and name != but
            if due and (limits := self.colours.limits(picture, self.pictures.values(), self.point)):
                colours = picture.colours(limits)
                low, high = layer.contrast_limits = colours["contrast_limits"]
                layer.contrast_limits_range = (low - (high - low) / 2, high + (high - low) / 2)
                layer.gamma = colours["gamma"]

    def _describe(self) -> None:
        images = [layer for layer in self.viewer.layers if layer.visible and isinstance(layer, Image)]
        covered = self.covered
        visible, where = self.visible(), point_text(self._conditions, self.point) if self.pictures else ""
        with self._arranged():
            for name, layer in self.layers.items():
                if not layer.visible and layer.name != self.pictures[name].label:
                    layer.name = self.pictures[name].label
                if covered:
                    layer.colorbar.visible = False
            alone = len(images) == len(visible)
            entitle(self.viewer, self.sample, where, self.point, [] if covered else visible, alone)
        if self.pictures and (dims := self.viewer.dims).ndim >= 3:
            dims.set_axis_label(dims.ndim - 3, "" if covered else slider_text(self._conditions, self.point))

    def _fit(self) -> None:
        """Fit the picture to the canvas. Call this once the window has made room for the panel."""
        dims = self.viewer.dims
        # napari fits the slider's label to its text on this event, and not when the text changes.
        dims.events.order(value=dims.order)
        if self.pictures:
            self._describe()
            fit_between_labels(self.viewer, *self.extent)

    def _on_slider(self, _: Any = None) -> None:
        if self.picture and not self._arranging:
            with self._arranged():
                self._colour()
            self._describe()
            self.changed.emit()

    def _on_grid(self, _: Any = None) -> None:
        if self.shown and not self._arranging:
            self.show(self.shown)
            self.fitting.start()

    def _on_layers(self, event: Any) -> None:
        """Follow the user's changes to the list of layers, or to a layer in it."""
        if self._arranging or not self.pictures:
            return
        name = self._name_of(event.sources[0]) if event.type in ("visible", "contrast_limits") else None
        if event.type == "removed":
            self.layers = {name: layer for name, layer in self.layers.items() if layer != event.value}
            self.shown = self.shown if self.shown in self.layers else None
        if event.type == "contrast_limits" and name:
            picture = self.pictures[name]
            low, high = (end / picture.unit.factor for end in self.layers[name].contrast_limits)
            self.colours.fix(picture.family, (low, high), picture.family in self.colours.shared)
            with self._arranged():
                self._colour(but=name)
            self.recoloured.emit()
        elif name and self.layers[name].visible:
            self.show(name)
        elif event.type in ("visible", "inserted", "removed", "reordered"):
            self._describe()
            if self.gridded:
                self.fitting.start()

    def _on_selection(self, _: Any = None) -> None:
        if not self._arranging:
            # Later, since napari is in the middle of changing its list.
            QTimer.singleShot(0, self, self._show_selected)

    def _show_selected(self) -> None:
        if (name := self._name_of(self.viewer.layers.selection.active)) and name != self.shown:
            self.show(name)
