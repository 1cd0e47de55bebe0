"""The tab for the frame table, the mask, the metal and the settings."""

from collections import Counter

from magicgui.widgets import LineEdit
from qtpy.QtWidgets import QVBoxLayout, QWidget

from lumimage import InputError, Measurement
from lumimage.io.settings_file import setting_fields
from lumimage_napari.controls import dialogs, parts
from lumimage_napari.controls.settings_form import SettingsForm
from lumimage_napari.data import setups
from lumimage_napari.data.paintings import SUBJECTS
from lumimage_napari.data.tables import table_file
from lumimage_napari.frame_table.editor import TableEditor
from lumimage_napari.panel.painter import Painter
from lumimage_napari.workspace.controller import Controller

_SERIES, _NETWORK = ["frames.series"], ["network.fit"]
_COMMON = [
    *("sample.temperature_K", "sample.area_cm2", "sample.pixel_size_um", "sample.cells_in_series"),
    *("sample.mask", "calibration.file", "voltage.offset", "voltage.offset_point"),
]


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
            [key for key in setting_fields() if key not in {*_SERIES, *_COMMON, *_NETWORK}],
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
        self.keep_button = parts.button(
            "Keep the set-up in the folder",
            self._keep,
            "As lumimage.toml, so that the folder opens like this again",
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
            self.keep_button,
            parts.folded("The cell as a network", parts.column(self.network, self.paintings["metal"])),
            parts.folded("All other settings", parts.column(self.search, self.others)),
            None,
            margin=6,
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(parts.scrolled(content))
        controller.opened_changed.connect(self._refresh)

    def _keep(self) -> None:
        for form in self.forms:
            form.commit()
        if (held := self._controller.current) is None:
            return
        request = held.opened.request
        question = "Replace the folder's own lumimage.toml? A copy stays beside it."
        if not setups.has_own_settings(request.folder) or dialogs.confirm(self, question, "Replace"):
            try:
                setups.keep_in_folder(request)
            except (InputError, OSError) as error:
                held.complain(f"The set-up is not kept. {error}")
            else:
                held.say(f"The set-up is kept in {request.folder}.")

    def _refresh(self) -> None:
        if (opened := self._controller.opened) is None:
            return
        for form in self.forms:
            form.show_values(opened.values, opened.request.folder)
        measurement, is_folder = opened.measurement, opened.request.path.is_dir()
        self.table_button.enabled, self.keep_button.enabled = is_folder, is_folder and bool(measurement)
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
