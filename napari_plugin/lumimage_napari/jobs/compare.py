"""Two measurements that the window holds, and the change from one to the other."""

from functools import partial

from qtpy.QtWidgets import QLabel

from lumimage import InputError
from lumimage_napari.controls import parts
from lumimage_napari.controls.worker import Reporter
from lumimage_napari.data.commands import run_command
from lumimage_napari.data.exports import OnResults
from lumimage_napari.data.recipes import new_folder
from lumimage_napari.data.session import Opened, Request, SavedRun
from lumimage_napari.data.views import View, view_of
from lumimage_napari.jobs.job import Task
from lumimage_napari.workspace.bench import Bench

_HINT = (
    "Open both in the Analysis panel first. The comparison then joins them there, with before, after and the change "
    "side by side under one cursor. Its Export tab saves it."
)


def _compared(command: OnResults, name: str, report: Reporter) -> View:
    recipe = command.recipe(new_folder(name, "comparison"))
    run = SavedRun.in_scratch(lambda out: run_command(command.words(out), report.step), recipe)
    return view_of(Opened(Request(run.folder), {}, run=run))


class CompareTask(Task):
    command, action = "compare", "Compare"
    filled = ("before", "after", "--out", "--set", "--settings", "--tiff", "--compact", "--scheduler")

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench)
        self.before, self.after = parts.chooser(), parts.chooser()
        rows = []
        for title, chooser in (("Before", self.before), ("After", self.after)):
            rows.append(parts.row(label := QLabel(title), chooser, stretch=chooser))
            label.setMinimumWidth(60)
        options = parts.folded("Options", self.form)
        area = parts.scrolled(parts.column(self.about, *rows, parts.note(_HINT), options, None))
        parts.fill_with(self, area, self.repeat, self.bar, stretch=area, margin=6)
        self.controller.held_changed.connect(self._offer)
        self._offer()

    def run(self) -> None:
        runs, names = self._runs(), [chooser.currentText() for chooser in (self.before, self.after)]
        if names[0] == names[1]:
            raise InputError(
                "Choose two measurements. Each must be open in the Analysis panel, and analysed."
            )
        command, name = (
            OnResults(self.command, [runs[one] for one in names], self.form.words()),
            " to ".join(names),
        )
        self.start("Comparing", partial(_compared, command, name), partial(self._show, name))

    def _runs(self) -> dict[str, SavedRun]:
        return {
            held.name: held.run for held in self.controller.held if held.run and not held.run.is_comparison
        }

    def _offer(self) -> None:
        """List the analysed measurements, and choose the newest two whenever that list changes."""
        names = list(self._runs())
        if names != [self.before.itemText(index) for index in range(self.before.count())]:
            for chooser, newest in ((self.before, 2), (self.after, 1)):
                parts.refill(chooser, names)
                chooser.setCurrentIndex(max(len(names) - newest, 0))

    def _show(self, name: str, view: View) -> None:
        wanted = f"{self.controller.canvas.shown}_change", view.point
        held = self.controller.hold(view.at(wanted), name, begin=False)
        assert held.run is not None
        held.say_done()
        self.repeat.show_text(held.run.recipe.text)
        self.bar.say(f"{held.name} is in the Analysis panel.")
        self.bench.open_job("Analysis")
