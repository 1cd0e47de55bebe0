"""Calibrating a rig, step by step."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lumimage import InputError
from lumimage.model.checklist import CHECKLIST
from lumimage_napari.controls import dialogs, parts
from lumimage_napari.controls.settings_form import SettingsForm
from lumimage_napari.data.session import Request
from lumimage_napari.jobs.job import CommandJob
from lumimage_napari.panel.panel import Panel
from lumimage_napari.panel.setup_tab import frames_text

_DESCRIPTIONS = {
    "spectral.lamp_spectrum": "Lamp's certificate",
    "spectral.lamp_temperature_K": "or its temperature (K)",
    "spectral.laser_wavelength_nm": "Laser (nm)",
    "spectral.laser_flux_cm2_s": "Its photons (1/(cm² s))",
    "spectral.laser_power_mW": "or its power (mW)",
    "spectral.reflectance": "Reflectance of the white",
    "spectral.camera_response": "A plain camera's response",
    "camera.gain_e_per_count": "Gain (electrons per count)",
}
_OTHER_FRAMES = (
    "Darks: no bias and no light, at each of these exposures.",
    "For absorber maps: a lamp of known spectrum, and then the laser, on a white reflector in the sample's place.",
)


class CalibrationJob(CommandJob):
    command, action = "calibrate", "Check and store…"
    filled = ("folder", "--out", "--set", "--settings")

    def inputs(self) -> Sequence[Any]:
        editor = self.bench.widget(Panel).setup.table_editor
        self.frames, self.settings = parts.text(), SettingsForm(_DESCRIPTIONS, self.controller.change)
        self.open_button = parts.button("Open their folder…", self._open)
        self.table_button = parts.button(
            "Mark the frames…", editor.edit, "Say which are darks, flats and so on"
        )
        self.controller.opened_changed.connect(self._refresh)
        self.controller.status_changed.connect(self._pass_on_errors)
        self._refresh()
        to_take = [f"{step.frames}: {step.how}." for step in CHECKLIST if step.when == "once"]
        return [
            parts.text("1. Take those frames that you can", bold=True),
            parts.note("\n".join([*to_take, *_OTHER_FRAMES])),
            parts.text("2. Open them, and say which is which", bold=True),
            parts.row(self.open_button, self.table_button),
            self.frames,
            parts.text("3. Describe the lamp and the laser, if you used them", bold=True),
            self.settings,
            self.form,
            parts.text("4. Store the calibration, with the button below", bold=True),
        ]

    def outputs(self) -> Sequence[Any]:
        self.target = parts.chooser()
        self.use_button = parts.button("Use it for", self._use, "Analyse it again with this calibration")
        self.controller.held_changed.connect(self._offer)
        self._offer()
        return [parts.row(self.use_button, self.target, stretch=self.target)]

    def run(self) -> None:
        if (opened := self.controller.opened) is None or opened.is_comparison:
            raise InputError("Open the folder of the calibration frames first.")
        if opened.problem:
            raise InputError(opened.problem)
        if path := self.ask_new_file("rig.lumcal", "Calibration (*.lumcal)"):
            self.run_words([*opened.request.arguments, *self.form.words(), "--out", str(path)])

    def _open(self) -> None:
        if folder := dialogs.ask_folder(self, "The calibration frames"):
            self.controller.open(Request(folder))

    def _refresh(self) -> None:
        held = self.controller.current
        self.table_button.enabled = bool(
            held and held.opened.request.path.is_dir() and not held.opened.is_comparison
        )
        self.settings.setEnabled(self.table_button.enabled)
        self.settings.show_values(
            held.opened.values if held else {}, held.opened.request.folder if held else Path()
        )
        if held and held.opened.measurement:
            self.frames.setText(f"{held.name}: {frames_text(held.opened.measurement).splitlines()[0]}")
        else:
            self.frames.setText(f"{held.name}: no frames are marked." if held else "")

    def _pass_on_errors(self) -> None:
        """Show errors in the settings here too, since the panel that reports them lies behind this widget."""
        text, level = self.controller.message
        if self.isVisible() and not self.busy and self.tabs.currentIndex() == 0:
            self.bar.say(text if level == "error" else "", level)

    def _samples(self) -> dict[str, Any]:
        return {
            one.name: one
            for one in self.controller.held
            if one.opened.measurement and one.opened.measurement.points
        }

    def _offer(self) -> None:
        parts.refill(self.target, list(self._samples()))
        self.use_button.enabled = bool(self.target.count())

    def _use(self) -> None:
        self.controller.switch(self._samples()[self.target.currentText()])
        self.bench.open_job("Analysis")
        self.controller.change("calibration.file", self.words[-1], analyse=True)
