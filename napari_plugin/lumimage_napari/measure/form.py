"""What the user states before measuring: the rig's file, the cell, and where its frames go."""

from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QCheckBox, QFormLayout, QLineEdit, QWidget

from lumimage import InputError
from lumimage.acquisition.planner import describe
from lumimage.acquisition.rig_file import RigFile, read_rig_file
from lumimage_napari.controls import dialogs, parts
from lumimage_napari.controls.settings_form import SettingsForm
from lumimage_napari.data.recipes import file_name
from lumimage_napari.data.words import with_decimal_point
from lumimage_napari.measure.rig_thread import Focus

_SETTINGS = ("sample.area_cm2", "sample.temperature_K", "calibration.file")
_EXAMPLE = """# A simulated rig. The manual's page "Instruments" has the entries for real ones.
format_version = 1

[limits]  # Nothing beyond these is ever applied to the cell.
max_voltage_V = 1.3
max_current_A = 0.15

[camera]
driver = "simulated"  # or "micro-manager"

[source]
driver = "simulated"  # or "keithley2400", "keithley2450"

[light]
driver = "simulated"  # or "keithley2400", "keithley2450", "micro-manager", "hand"

[settings.sample]
area_cm2 = 2.0
temperature_K = 298.15
"""


class RigForm(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self._overrides: dict[str, Any] = {}
        self.rig, self.parent_folder, self.name = QLineEdit(), QLineEdit(), QLineEdit("cell")
        self.choose_rig = parts.button("…", self._choose_rig, "Choose the file that names the instruments")
        self.example = parts.button("Example…", self._save_example, "Save a simulated rig, to try or to edit")
        self.choose_folder = parts.button(
            "…", self._choose_folder, "Each measurement gets a new folder in this"
        )
        for button in (self.choose_rig, self.choose_folder):
            button.native.setFixedWidth(28)
        self.settings = SettingsForm(_SETTINGS, self.change)
        self.limits, self.plan = parts.text(), parts.note()
        rows = QFormLayout(places := QWidget())
        rows.setContentsMargins(0, 0, 0, 0)
        rows.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        rows.addRow("Rig file", parts.row(self.rig, self.choose_rig, self.example, stretch=self.rig))
        rows.addRow("Save in", parts.row(self.parent_folder, self.choose_folder, stretch=self.parent_folder))
        rows.addRow("Cell's name", self.name)
        parts.fill_with(self, places, self.settings, self.limits, parts.folded("The plan", self.plan))
        self.rig.editingFinished.connect(self._describe)

    def read(self) -> RigFile:
        """Read the rig file afresh, since it may have been edited. The form's settings replace its own."""
        self.settings.commit()
        if not (path := _path(self.rig)):
            raise InputError("Choose a rig file. To try a simulated rig, press Example.")
        stated = {key: value for key, value in self._overrides.items() if value is not None}
        file = read_rig_file(path, stated)
        self.settings.show_values(file.overrides, path.resolve().parent)
        limits = file.limits
        parts.say(
            self.limits, f"The cell gets at most {limits.max_voltage_V:g} V and {limits.max_current_A:g} A."
        )
        self.plan.setText("\n".join(f"{n}. {step}" for n, step in enumerate(describe(limits, file.plan), 1)))
        return file

    def new_folder(self, name: str = "") -> Path:
        """Name a folder that does not exist yet, so that no measurement is ever replaced."""
        if not (parent := _path(self.parent_folder)):
            raise InputError("Choose a folder under “Save in”.")
        stem = name or file_name(self.name.text())
        folder, number = parent.resolve() / stem, 1
        while folder.exists():
            number += 1
            folder = folder.with_name(f"{stem}_{number}")
        return folder

    def change(self, key: str, value: Any) -> None:
        self._overrides[key] = value
        self._describe()

    def _describe(self) -> None:
        try:
            if _path(self.rig):
                self.read()
        except InputError as error:
            parts.say(self.limits, str(error), "error")
            self.plan.clear()

    def _use(self, path: Path) -> None:
        self.rig.setText(str(path))
        if not self.parent_folder.text():
            self.parent_folder.setText(str(path.parent))
        self._describe()

    def _choose_rig(self) -> None:
        if path := dialogs.ask_file(self, "The rig file", _path(self.rig)):
            self._use(path)

    def _save_example(self) -> None:
        if path := dialogs.ask_new_file(
            self, "Save an example", Path.home() / "rig.toml", "Rig file (*.toml)"
        ):
            try:
                path.write_text(_EXAMPLE, encoding="utf-8")
            except OSError as error:
                parts.say(
                    self.limits,
                    f"{path} cannot be written ({error.strerror}). Choose another place.",
                    "error",
                )
            else:
                self._use(path)

    def _choose_folder(self) -> None:
        if folder := dialogs.ask_folder(self, "Where to save", _path(self.parent_folder)):
            self.parent_folder.setText(str(folder))


class FocusForm(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.exposure, self.volts, self.lit = QLineEdit("50"), QLineEdit(), QCheckBox("Light on")
        self.volts.setPlaceholderText("open circuit")
        self.lit.setChecked(True)
        rows = QFormLayout(self)
        rows.setContentsMargins(0, 0, 0, 0)
        rows.addRow("Exposure (ms)", parts.row(self.exposure, self.lit, stretch=self.exposure))
        rows.addRow("Voltage (V)", self.volts)

    def read(self, file: RigFile) -> Focus:
        shortest, longest = 1e3 * file.plan.min_exposure_s, 1e3 * file.plan.max_exposure_s
        exposure_ms = _number(self.exposure, "an exposure", shortest, longest, "ms")
        is_biased = self.volts.text().strip()
        volts = _number(self.volts, "a voltage", 0, file.limits.max_voltage_V, "V") if is_biased else None
        return Focus(exposure_ms / 1e3, self.lit.isChecked(), volts)


def _path(line: QLineEdit) -> Path | None:
    typed = line.text().strip().strip('"')
    return Path(typed).expanduser() if typed else None


def _number(line: QLineEdit, what: str, low: float, high: float, unit: str) -> float:
    try:
        number = float(with_decimal_point(line.text()))
    except ValueError:
        number = float("nan")
    if not low <= number <= high:
        raise InputError(f"Type {what} from {low:g} to {high:g} {unit}, not “{line.text()}”.")
    return number
