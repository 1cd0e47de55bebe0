"""The tab for the frame table, the mask, the metal and the settings."""

from collections import Counter

from magicgui.widgets import LineEdit
from qtpy.QtWidgets import QVBoxLayout, QWidget

from lumimage import Measurement
from lumimage.io.settings_file import setting_fields
from lumimage_napari.controls import parts
from lumimage_napari.controls.settings_form import SettingsForm
from lumimage_napari.data.paintings import SUBJECTS
from lumimage_napari.data.tables import table_file
from lumimage_napari.frame_table.editor import TableEditor
from lumimage_napari.panel.painter import Painter
from lumimage_napari.workspace.controller import Controller

_SERIES = {"frames.series": "Series"}
_NETWORK = {"network.fit": "Fit it, and rank the defects"}
_COMMON = {
    "sample.temperature_K": "Temperature (K)",
    "sample.area_cm2": "Cell area (cm²)",
    "sample.pixel_size_um": "Pixel size (µm)",
    "sample.cells_in_series": "Cells in series",
    "sample.mask": "Mask",
    "calibration.file": "Rig calibration",
    "voltage.offset": "Voltage offset",
    "voltage.offset_point": "Offset point",
}


class SetupTab(QWidget):
    def __init__(self, controller: Controller, parent: QWidget) -> None:
        """``parent`` is for the frame table's dialog."""
        super().__init__()
        self._controller = controller
        self.frames = parts.text()
        self.table_editor = TableEditor(controller, parent)
        self.table_button = parts.button(
            "Edit the frame table…",
            self.table_editor.edit,
            "Conditions of each frame, from typing, names or a meter's log; and which are darks, flats and blanks",
        )
        self.paintings = {subject.name: Painter(controller, subject) for subject in SUBJECTS}
        self.series = SettingsForm(_SERIES, controller.change)
        self.common = SettingsForm(_COMMON, controller.change)
        self.others = SettingsForm(
            {key: key for key in setting_fields() if key not in {*_SERIES, *_COMMON, *_NETWORK}},
            controller.change,
        )
        self.network = SettingsForm(_NETWORK, controller.change)
        self.forms = self.series, self.common, self.network, self.others
        self.search = LineEdit()
        self.search.native.setPlaceholderText("Find a setting, such as gain")
        self.search.native.textChanged.connect(self.others.narrow)
        self.offset_button = parts.button(
            "Take the offset at the shown point",
            lambda: controller.change("voltage.offset_point", controller.canvas.point),
            "Assume that Vint equals Vext at the point that the slider is on",
        )
        content = parts.column(
            parts.text("Frames", bold=True),
            self.frames,
            self.table_button,
            self.series,
            parts.text("Sample", bold=True),
            self.common,
            self.offset_button,
            self.paintings["mask"],
            parts.folded("The cell as a network", parts.column(self.network, self.paintings["metal"])),
            parts.folded("All other settings", parts.column(self.search, self.others)),
            None,
            margin=6,
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(parts.scrolled(content))
        controller.opened_changed.connect(self._refresh)

    def _refresh(self) -> None:
        if (opened := self._controller.opened) is None:
            return
        for form in self.forms:
            form.show_values(opened.values, opened.request.folder)
        measurement, is_folder = opened.measurement, opened.request.path.is_dir()
        self.table_button.enabled = is_folder
        self.table_button.text = f"{'Edit the' if table_file(opened) else 'Make a'} frame table…"
        self.offset_button.enabled = measurement is not None
        if measurement is None:
            self.frames.setText("How they were taken is not known yet.")
            return
        self.frames.setText(frames_text(measurement))


def frames_text(measurement: Measurement) -> str:
    kinds = Counter(frame.kind for frame in measurement.frames)
    counts = ", ".join(f"{kinds[kind]} {kind}" for kind in dict.fromkeys(["signal", "dark", "flat", *kinds]))
    (height, width), points = measurement.shape, len(measurement.points)
    return f"{counts}.\n{points} operating point{'s' * (points != 1)} of {width} × {height} pixels."
