"""The Measure job: focus, measure, and end on the results."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QWidget

from lumimage import Cancelled, InputError
from lumimage.acquisition.progress import Acquired, Progress
from lumimage.acquisition.rig import Rig
from lumimage.acquisition.safety import SAFE
from lumimage.model.sweeps import level_name
from lumimage_napari.controls import parts
from lumimage_napari.controls.chart_view import ChartView
from lumimage_napari.controls.worker import Reporter, Worker, explain
from lumimage_napari.data.session import Request, open_path
from lumimage_napari.data.views import View, view_of
from lumimage_napari.measure.display import Display
from lumimage_napari.measure.form import FocusForm, RigForm
from lumimage_napari.measure.growing import jv_chart
from lumimage_napari.measure.rig_thread import Operator
from lumimage_napari.workspace.bench import Bench

_TITLE = "Measure"


class MeasureJob(QWidget):
    command = _TITLE
    """The window names the job by this when it asks whether to close."""

    def __init__(self, bench: Bench) -> None:
        super().__init__()
        self.bench, self.worker, self._opener = bench, Worker(self), Worker(self)
        self.form, self.focusing = RigForm(), FocusForm()
        self.display, self.chart = Display(bench.controller, self), ChartView(lambda *_: None)
        # A dialog would stand between the user and Stop. The results have this chart, and can save it.
        self.chart.save_button.native.hide()
        self.operator: Operator | None = None
        self._then: Callable[[], None] | None = None
        self._stopping, self._charted = False, 0
        self.message, self.status, self.request = parts.text(), parts.text(), parts.text(bold=True)
        self.focus = parts.button("Focus", partial(self._attempt, self._focus), "Show the live picture")
        self.measure = parts.button(_TITLE, partial(self._attempt, self._measure), "Take all frames")
        self.calibrate = parts.button(
            "Calibrate",
            partial(self._attempt, self._calibrate),
            "Be guided through the rig's calibration, once",
        )
        self.confirm = parts.button("Done", self._confirm)
        self.stop = parts.button("Stop", self._stop, "Open the circuit, and switch the light off")
        self.measure.native.setStyleSheet("font-weight: bold")
        self.stop.native.setStyleSheet(
            f"QPushButton:enabled {{ font-weight: bold; color: white; background: {parts.LEVEL_COLOURS['error']} }}"
        )
        self._prompt = parts.row(self.request, self.confirm, stretch=self.request)
        self._prompt.setObjectName("prompt")
        self._prompt.setStyleSheet(f"#prompt {{ border: 2px solid {parts.LEVEL_COLOURS['warning']} }}")
        self._prompt.layout().setContentsMargins(8, 8, 8, 8)
        self._for_focus = parts.column(parts.text("For focusing", bold=True), self.focusing)
        self.chart.setMinimumHeight(260)
        self.shown = parts.chooser()
        self.shown.activated.connect(lambda _: self.display.choose(self.shown.currentData()))
        self._growing = parts.column(self.shown, self.chart, stretch=self.chart)
        content = parts.column(self.form, self._for_focus, self._growing, None, margin=6)
        content.layout().setStretch(2, 10)
        area, buttons = (
            parts.scrolled(content),
            parts.row(self.calibrate, self.focus, self.measure, self.stop),
        )
        parts.fill_with(self, area, self.status, self.message, self._prompt, buttons, stretch=area, margin=6)
        self.worker.progressed.connect(self._follow)
        for failed in (self.display.failed, self._opener.failed):
            failed.connect(partial(self._say, level="error"))
        for changed in (self.focusing.exposure.editingFinished, self.focusing.volts.editingFinished):
            changed.connect(self._refocus)
        self.focusing.lit.clicked.connect(self._refocus)
        self._arrange()

    @property
    def busy(self) -> bool:
        return self.worker.busy

    @property
    def _is_focusing(self) -> bool:
        return bool(self.operator and self.operator.focus and not self._stopping)

    def _say(self, text: str, level: str = "info") -> None:
        parts.say(self.message, text, level)

    def _attempt(self, action: Callable[[], None]) -> None:
        if self._is_focusing:
            self._stop()
            self._then = action
            return
        try:
            action()
        except InputError as error:
            self._say(str(error), "error")

    def _focus(self) -> None:
        file = self.form.read()
        operator = Operator(file, self.focusing.read(file))
        self._start(operator, operator.show_live, "Focusing", self.form.new_folder(), None)

    def _measure(self) -> None:
        operator, folder = Operator(self.form.read()), self.form.new_folder()
        self._start(operator, partial(operator.measure, folder), folder.name, folder, self._measured)

    def _calibrate(self) -> None:
        operator, folder = Operator(self.form.read()), self.form.new_folder("calibration")
        self._start(operator, partial(operator.calibrate, folder), folder.name, folder, self._calibrated)

    def _start(
        self,
        operator: Operator,
        work: Callable[[Rig], Any],
        name: str,
        folder: Path,
        succeeded: Callable[[Any], None] | None,
    ) -> None:
        def outcome(report: Reporter) -> Any:
            try:
                return operator.run(work, report)
            except Exception as error:
                return error

        self._opener.cancel()
        self.operator, self._stopping, self._charted = operator, False, 0
        self.display.begin(name, folder, operator.file.overrides.get("sample.area_cm2"))
        self._say("")
        self.status.setText("Opening the instruments…")
        self.worker.start(outcome, partial(self._end, folder, succeeded))
        self._arrange()

    def _stop(self) -> None:
        if self.operator:
            self.operator.stop()
            self._stopping, self._then = True, None
            self._say("Stopping…", "warning")
            self._arrange()

    def _confirm(self) -> None:
        if self.operator:
            self.operator.confirm()

    def _refocus(self) -> None:
        if self.operator and self._is_focusing:
            try:
                self.operator.focus = self.focusing.read(self.operator.file)
                self._say("")
            except InputError as error:
                self._say(str(error), "error")

    def _follow(self, *_: Any) -> None:
        if (operator := self.operator) is None:
            return
        self.display.follow(operator)
        self._offer_maps()
        if operator.ending:
            self._say(f"{operator.ending} Closing the instruments…", "warning")
        if news := operator.news:
            self.status.setText(_status(news))
        if len(readings := self.display.readings) != self._charted:
            self._charted = len(readings)
            self.chart.show_charts([jv_chart(readings, operator.file.overrides.get("sample.area_cm2"))])
            self._arrange()
        if (request := operator.request or "") != self.request.text():
            self.request.setText(request)
            self._arrange()
            if request:
                self.bench.open_job(_TITLE)

    def _offer_maps(self) -> None:
        offered = self.display.offered()
        if list(offered) != [self.shown.itemData(index) for index in range(self.shown.count())]:
            self.shown.clear()
            for name, title in offered.items():
                self.shown.addItem(title, name)
        if not self.shown.view().isVisible():
            self.shown.setCurrentIndex(self.shown.findData(self.display.shown))

    def _arrange(self) -> None:
        """Show what can be used now. The buttons keep their places, so that Stop is always where it was."""
        is_idle = self.operator is None
        self.form.setVisible(is_idle)
        self._for_focus.setVisible(is_idle or self._is_focusing)
        self._growing.setVisible(bool(self._charted) and not is_idle)
        self._prompt.setVisible(bool(self.request.text()))
        self.status.setVisible(not is_idle)
        self.focus.enabled = self.calibrate.enabled = is_idle
        self.measure.enabled = is_idle or self._is_focusing
        self.stop.enabled = not is_idle

    def _end(self, folder: Path, succeeded: Callable[[Any], None] | None, outcome: Any) -> None:
        self._follow()
        has_points, then = bool(self.display.readings), self._then
        self.operator = self._then = None
        self._arrange()
        if isinstance(outcome, Exception):
            # The message says how the cell was left, so it must be seen.
            self._say(explain(outcome), "warning" if isinstance(outcome, Cancelled) else "error")
            self.bench.open_job(_TITLE)
        elif succeeded:
            succeeded(outcome)
        if has_points:
            is_plain = isinstance(outcome, Acquired) and not outcome.notes
            self._opener.start(lambda _: view_of(open_path(Request(folder))), partial(self._open, is_plain))
        else:
            self.display.clear()
        if then and isinstance(outcome, Cancelled):
            self._attempt(then)

    def _measured(self, done: Acquired) -> None:
        took = (
            f"Took {done.pictures} pictures in {done.elapsed_s:.0f} s, and saved the frames in {done.folder}."
        )
        self._say(" ".join([took, SAFE, *done.notes]), "warning" if done.notes else "info")

    def _calibrated(self, outcome: tuple[Path, tuple[str, ...]]) -> None:
        stored, notes = outcome
        self.form.change("calibration.file", str(stored))
        done = f"Stored the calibration in {stored}. It is used until napari is closed; after that, choose it again."
        self._say(" ".join([done, *notes]), "warning" if notes else "info")

    def _open(self, is_plain: bool, view: View) -> None:
        """Put the measurement in the live view's place, and analyse it."""
        self.display.clear()
        held = self.bench.controller.hold(view, begin=False)
        if view.opened.measurement:
            held.shows_pair = True
            held.analyse()
        else:
            held.begin()
        # Otherwise this job has more to say, and stays in front.
        if is_plain:
            self.bench.open_job("Analysis")


def _status(news: Progress) -> str:
    lines = [f"{news.step}: {news.pictures} pictures, {news.elapsed_s:.0f} s"]
    if reading := news.reading:
        lines.append(
            f"{reading.volts:.4f} V, {-1e3 * reading.amperes:.3f} mA extracted, {level_name(reading.suns)}"
        )
    return "\n".join(lines)
