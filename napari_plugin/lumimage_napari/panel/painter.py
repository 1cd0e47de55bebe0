"""Painting the sample's mask, or its metal."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QWidget

from lumimage_napari.controls import dialogs, parts
from lumimage_napari.data.paintings import Subject
from lumimage_napari.data.planes import RAW, placement
from lumimage_napari.data.recipes import file_name
from lumimage_napari.layers.drawing import place_marks
from lumimage_napari.workspace.controller import Controller
from lumimage_napari.workspace.held import Held

_TINTS = {0: "transparent", 1: "cyan", 2: "orange", None: "cyan"}


class Painter(QWidget):
    """The tools for painting a mask. A painting stays with its measurement while another is shown."""

    def __init__(self, controller: Controller, subject: Subject) -> None:
        super().__init__()
        self._controller, self._viewer, self._subject = controller, controller.canvas.viewer, subject
        self.layer: Any = None
        self._found, self._shown_before, self._label = np.empty(0), "", 1
        self.start_button = parts.button(f"Draw or mend the {subject.name}", self.start)
        self.buttons = {
            title: parts.button(title, partial(self._tool, "paint", label))
            for label, title in enumerate(subject.brushes, 1)
        }
        self.buttons |= {
            "erase": parts.button("Erase", partial(self._tool, "erase")),
            "polygon": parts.button(
                "Outline", partial(self._tool, "polygon"), "Click the corners, then double-click"
            ),
            "clear": parts.button("Clear", self._clear),
            "discard": parts.button("Discard", self._discard),
            "save": parts.button("Save as a new file and use…", self.save),
        }
        *tools, discard, save = self.buttons.values()
        self._tools = parts.column(
            parts.text(subject.hint), parts.row(*tools), parts.row(discard, save, stretch=save)
        )
        parts.fill_with(self, self.start_button, self._tools)
        self._tools.hide()
        controller.switching.connect(self._put_aside)
        controller.canvas.replaced.connect(self._place)
        controller.opened_changed.connect(self._on_opened)
        self._viewer.layers.events.removed.connect(self._on_removal)

    def start(self) -> None:
        if (held := self._controller.current) and (measurement := held.opened.measurement):
            find = self._subject.find
            held.start(
                f"Finding the {self._subject.name}", lambda _: find(measurement), partial(self._begin, held)
            )

    def save(self, analyse: bool = True) -> bool:
        """Save the painting and set it as the measurement's. Return whether that was done."""
        held, subject, labels = self._controller.current, self._subject, np.asarray(self.layer.data)
        assert held is not None
        if not labels.any():
            held.complain(f"The {subject.name} is empty. Paint it first.")
            return False
        # Beside the folder, where it cannot be taken for a frame.
        proposal = held.opened.request.path.with_name(f"{file_name(held.name)}_{subject.name}.png")
        if path := dialogs.ask_new_file(self, f"Save the {subject.name}", proposal, "PNG (*.png)"):
            try:
                subject.write(path, labels)
            except OSError as error:
                held.complain(f"{path} cannot be written ({error.strerror}). Choose another folder.")
                return False
            self._stop()
            held.change(subject.setting, str(path), analyse)
        else:
            held.say(f"The painted {subject.name} is not used. Save it, or discard it.", "warning")
        return path is not None

    def _begin(self, held: Held, labels: np.ndarray) -> None:
        held.paintings[self._subject.name], self._found = labels, labels.copy()
        held.say("Paint or erase on the picture, then press Analyse.")
        self._on_opened()

    def _paint(self, labels: np.ndarray) -> None:
        canvas = self._controller.canvas
        self._shown_before, self._viewer.canvas.grid.enabled = canvas.shown or RAW, False
        if RAW in canvas.pictures:
            canvas.show(RAW)
        self.layer = self._viewer.add_labels(
            labels,
            name=self._subject.name.capitalize(),
            opacity=0.35,
            colormap=_TINTS,
            **placement(canvas.extent[1]),
        )
        self.layer.brush_size = max(1, round(max(labels.shape) * self._subject.brush_share))
        self._tool("erase" if labels.any() else "paint")
        self._show_tools(True)
        parts.scroll_to(self._tools)

    def _tool(self, mode: str, label: int | None = None) -> None:
        self._label = label or self._label
        self._viewer.layers.selection.active = self.layer
        self.layer.selected_label, self.layer.mode = self._label, mode

    def _clear(self) -> None:
        if self._may_lose():
            self.layer.data[:] = 0
            self.layer.refresh()
            self._tool("polygon")

    def _discard(self) -> None:
        if self._may_lose():
            self._stop()
            if held := self._controller.current:
                held.say("")

    def _may_lose(self) -> bool:
        untouched = np.array_equal(self.layer.data, self._found) or not self.layer.data.any()
        return untouched or dialogs.confirm(
            self, f"Lose what you painted on the {self._subject.name}?", "Lose it"
        )

    def _stop(self) -> None:
        self._viewer.layers.remove(self.layer)
        if self._shown_before in (canvas := self._controller.canvas).pictures:
            canvas.show(self._shown_before)

    def _put_aside(self) -> None:
        """Remove the painting's layer. Nothing is lost, since it paints into the measurement's own array."""
        if (layer := self.layer) is not None:
            self.layer = None
            self._viewer.layers.remove(layer)
            self._show_tools(False)

    def _place(self) -> None:
        if self.layer is not None:
            place_marks(self.layer, self._controller.canvas)

    def _show_tools(self, painting: bool) -> None:
        self._tools.setVisible(painting)
        self.start_button.native.setVisible(not painting)

    def _on_opened(self) -> None:
        held = self._controller.current
        self.start_button.enabled = bool(held and held.opened.measurement and held.opened.measurement.points)
        if held and self.layer is None and self._subject.name in held.paintings:
            self._paint(held.paintings[self._subject.name])

    def _on_removal(self, event: Any) -> None:
        if self.layer is not None and event.value == self.layer:
            self.layer = None
            if held := self._controller.current:
                del held.paintings[self._subject.name]
            self._show_tools(False)
