"""A widget that runs one command. Its form comes from the command's parameters, and its result from ``Findings``."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtGui import QFontDatabase
from qtpy.QtWidgets import QPlainTextEdit, QTabWidget, QWidget

from lumimage import InputError
from lumimage.model.findings import Findings
from lumimage_napari.controls import dialogs, parts
from lumimage_napari.controls.command_form import CommandForm
from lumimage_napari.controls.findings_view import FindingsView
from lumimage_napari.controls.task_bar import CommandBox, TaskBar
from lumimage_napari.controls.worker import Reporter, Worker
from lumimage_napari.data.commands import CommandOutcome, run_command, summary_of
from lumimage_napari.data.recipes import command_text
from lumimage_napari.data.words import plain
from lumimage_napari.workspace.bench import Bench


class Task(QWidget):
    """A widget with a command's form and a task bar, which runs the command in the background."""

    command = ""
    action = "Run"
    filled: tuple[str, ...] = ()
    """The form leaves out these options and arguments, which the task fills in itself."""

    def __init__(self, bench: Bench) -> None:
        super().__init__()
        self.bench, self.controller, self.worker = bench, bench.controller, Worker(self)
        self.form, self.repeat = CommandForm(self.command, self.filled), CommandBox()
        self.about = parts.text(summary_of(self.command))
        self.bar = TaskBar(self.action, self._attempt, self._cancel)
        self.worker.busy_changed.connect(self.bar.show_busy)
        self.worker.progressed.connect(self.bar.show_progress)
        self.worker.failed.connect(partial(self.bar.say, level="error"))

    @property
    def busy(self) -> bool:
        return self.worker.busy

    def run(self) -> None:
        """Start the work, or raise InputError for what the user has yet to choose."""
        raise NotImplementedError

    def start(self, doing: str, work: Callable[[Reporter], Any], done: Callable[[Any], None]) -> None:
        self.bar.say(f"{doing}…")
        self.worker.start(work, done)

    def ask_new_file(self, name: str, kinds: str) -> Path | None:
        return dialogs.ask_new_file(self, "Save", self.bench.saver.proposal(name, of_sample=False), kinds)

    def save(self, name: str, kinds: str, write: Callable[[Path], Any]) -> None:
        if not self.busy and (path := self.ask_new_file(name, kinds)):
            self.start(f"Saving {path.name}", lambda _: write(path), lambda _: self.saved(path))

    def saved(self, path: Path) -> None:
        self.bench.saver.folder = path.parent
        self.bar.say(f"Saved {path.name} in {path.parent}.")

    def _attempt(self) -> None:
        try:
            if missing := self.form.missing():
                raise InputError(f"Fill in {', '.join(missing)}.")
            self.run()
        except InputError as error:
            self.bar.say(str(error), "error")

    def _cancel(self) -> None:
        self.worker.cancel()
        self.bar.say("Cancelled.", "warning")


class CommandJob(Task):
    """A task whose result is shown on a second tab."""

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench)
        self.words: Sequence[str] = ()
        """These are the command-line words that made the result on show."""
        self.findings, self.printed = FindingsView(self.save, brief=False), QPlainTextEdit(readOnly=True)
        self.printed.setLineWrapMode(QPlainTextEdit.LineWrapMode.NoWrap)
        self.printed.setStyleSheet(
            f"font-family: {QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont).family()}"
        )
        self.printed.setMinimumHeight(240)
        self.tabs = QTabWidget()
        self.tabs.addTab(parts.scrolled(parts.column(self.about, *self.inputs(), None, margin=6)), "Input")
        result = parts.column(self.findings, self.printed, *self.outputs(), self.repeat, None, margin=6)
        self.tabs.addTab(parts.scrolled(result), "Result")
        self.tabs.setTabEnabled(1, False)
        parts.fill_with(self, self.tabs, self.bar, stretch=self.tabs, margin=6)

    def inputs(self) -> Sequence[Any]:
        return [self.form]

    def outputs(self) -> Sequence[Any]:
        return []

    def run(self) -> None:
        self.run_words(self.form.words())

    def run_words(self, arguments: Sequence[str]) -> None:
        words = [self.command, *arguments]
        self.start(
            "Working", lambda report: run_command(words, report.step), partial(self.show_outcome, words)
        )

    def show_outcome(self, words: Sequence[str], outcome: CommandOutcome) -> None:
        self.words = words
        self.findings.show_findings(outcome.findings or Findings())
        self.printed.setPlainText(plain(outcome.printed))
        self.printed.setVisible(outcome.findings is None)
        self.repeat.show_text(command_text(words))
        self.tabs.setTabEnabled(1, True)
        self.tabs.setCurrentIndex(1)
        self.bar.say(*(("Done, but some failed.", "warning") if outcome.failed else ("Done.",)))
