"""Many measurements, each with its own settings or with chosen ones of the measurement that is shown."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lumimage.batch.overview import PAGE_NAME
from lumimage_napari.controls import dialogs, parts
from lumimage_napari.controls.settings_form import shown_text
from lumimage_napari.data.recipes import set_options
from lumimage_napari.data.words import title_of
from lumimage_napari.jobs.job import CommandJob


class BatchJob(CommandJob):
    command = "run"
    filled = ("--set", "--settings")

    def inputs(self) -> Sequence[Any]:
        self._heading, self.settings = parts.text(bold=True), parts.Ticks(4)
        # A tick was meant for one measurement's value.
        self.controller.switching.connect(lambda: self.settings.offer({}))
        self.controller.opened_changed.connect(self._offer)
        self._offer()
        hint = parts.note("Each folder keeps its own settings, except those that you tick here.")
        return [self._heading, self.settings, hint, self.form]

    def outputs(self) -> Sequence[Any]:
        return [parts.button("Open the overview", self._open_overview, "In your web browser")]

    def run(self) -> None:
        values = self._stated()
        self.run_words(
            [*self.form.words(), *set_options({key: values[key] for key in self.settings.ticked()})]
        )

    def _stated(self) -> dict[str, Any]:
        opened = self.controller.opened
        return {key: value for key, value in opened.values.items() if value is not None} if opened else {}

    def _offer(self) -> None:
        held, values = self.controller.current, self._stated()
        self._heading.setText(
            f"Settings of {held.name}" if held else "Open a measurement to use its settings"
        )
        titles = {key: f"{title_of(key)}: {shown_text(key, value)}" for key, value in values.items()}
        self.settings.offer(titles)

    def _open_overview(self) -> None:
        out = Path(self.words[self.words.index("--out") + 1]).resolve()
        if problem := dialogs.browse(out / (PAGE_NAME if (out / PAGE_NAME).exists() else "report.html")):
            self.bar.say(problem, "warning")
