"""Painting the sample mask."""

from contextlib import suppress
from typing import Any

import numpy as np
from qtpy.QtWidgets import QVBoxLayout, QWidget

import lumimage
from lumimage import InputError
from lumimage.model.flags import Flag
from lumimage_napari.controls import parts
from lumimage_napari.data.planes import RAW, placement
from lumimage_napari.data.session import Opened
from lumimage_napari.panel.controller import Controller


def _present_mask(opened: Opened) -> np.ndarray:
    """The mask that the settings give now; the whole picture if they give none."""
    assert opened.measurement is not None
    with suppress(InputError):
        flags = lumimage.analyze(opened.measurement, ["flags"]).maps["flags"][0].values
        return (flags & Flag.OUTSIDE.value == 0).astype(np.uint8)
    return np.ones(opened.measurement.shape, np.uint8)


class MaskEditor(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._viewer = controller, controller.canvas.viewer
        self.layer: Any = None
        self._painted_for: Any = None
        self._shown_before = ""
        self.start_button = parts.button("Draw or mend the mask", self.start)
        self.buttons = {
            "paint": parts.button("Paint", lambda: self._tool("paint")),
            "erase": parts.button("Erase", lambda: self._tool("erase")),
            "polygon": parts.button(
                "Outline", lambda: self._tool("polygon"), "Click the corners, then double-click"
            ),
            "clear": parts.button("Clear", self._clear),
            "discard": parts.button("Discard", self.stop),
            "save": parts.button("Save as a new file and use…", self.save),
        }
        *tools, discard, save = self.buttons.values()
        hint = parts.text("The tinted pixels count as the sample.")
        self._tools = parts.column(hint, parts.row(*tools), parts.row(discard, save, stretch=save))
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.start_button.native)
        layout.addWidget(self._tools)
        self._tools.hide()
        controller.opened_changed.connect(self._on_opened)
        controller.canvas.link(self._viewer.layers.events.removed, self._on_removal)

    def start(self) -> None:
        if opened := self._controller.opened:
            self._controller.start("Finding the mask", lambda _: _present_mask(opened), self._paint)

    def stop(self) -> None:
        if self.layer is not None:
            self._viewer.layers.remove(self.layer)
            if self._shown_before in (canvas := self._controller.canvas).pictures:
                canvas.show(self._shown_before)

    def save(self) -> None:
        from PIL import Image

        opened, mask = self._controller.opened, np.asarray(self.layer.data) != 0
        assert opened is not None
        if not mask.any():
            self._controller.complain("The mask is empty. Paint the sample first.")
            return
        # Beside the folder, where it cannot be taken for a frame.
        proposal = opened.request.path.with_name(f"{opened.request.path.stem}_mask.png")
        if path := parts.ask_new_file(self, "Save the mask", proposal, "PNG (*.png)"):
            try:
                Image.fromarray(mask.astype(np.uint8) * 255).save(path)
            except OSError as error:
                self._controller.complain(
                    f"{path} cannot be written ({error.strerror}). Choose another folder."
                )
                return
            self.stop()
            self._controller.change("sample.mask", str(path), analyse=True)

    def _paint(self, mask: np.ndarray) -> None:
        canvas, opened = self._controller.canvas, self._controller.opened
        assert opened is not None and opened.measurement is not None
        self._shown_before = canvas.shown or RAW
        if RAW in canvas.pictures:
            canvas.show(RAW)
        self.layer = self._viewer.add_labels(
            mask,
            name="Sample mask",
            opacity=0.35,
            colormap={None: "cyan", 0: "transparent"},
            **placement(canvas.picture.pixel_size_um if canvas.picture else None),
        )
        self.layer.brush_size = max(2, max(mask.shape) // 30)
        self._painted_for = opened.request.path
        self._tool("erase")
        self._show_tools(True)
        self._controller.say("Paint or erase on the picture, then save the mask.")

    def _tool(self, mode: str) -> None:
        self._viewer.layers.selection.active = self.layer
        self.layer.selected_label, self.layer.mode = 1, mode

    def _clear(self) -> None:
        self.layer.data = np.zeros(self.layer.data.shape, np.uint8)
        self._tool("polygon")

    def _show_tools(self, painting: bool) -> None:
        self._tools.setVisible(painting)
        self.start_button.native.setVisible(not painting)

    def _on_opened(self) -> None:
        opened = self._controller.opened
        self.start_button.enabled = bool(opened and opened.measurement and opened.measurement.points)
        if opened and opened.request.path != self._painted_for:
            self.stop()

    def _on_removal(self, event: Any) -> None:
        if self.layer is not None and event.value == self.layer:
            self.layer = None
            self._show_tools(False)
