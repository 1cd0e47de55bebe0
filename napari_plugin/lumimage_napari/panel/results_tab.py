"""The tab with a run's figures, warnings, charts, tables and assumptions."""

from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QLabel, QVBoxLayout, QWidget

from lumimage.model.findings import Figure, Table
from lumimage.report.views import figure_text
from lumimage_napari.controls import parts
from lumimage_napari.controls.chart_view import ChartView
from lumimage_napari.panel.controller import Controller
from lumimage_napari.panel.saving import Saver

_MOST_ROWS = 500
_LONGEST_VALUE = 26


def _figures(figures: Sequence[Figure]) -> QWidget:
    rows = []
    for figure in figures:
        label, value = parts.text(figure.label), parts.text(figure_text(figure), bold=True)
        value.setWordWrap(len(value.text()) > _LONGEST_VALUE)
        value.setMinimumWidth(0)
        value.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        rows.append(parts.row(label, value, stretch=label))
    holder = parts.column(*rows)
    holder.layout().setSpacing(2)
    return holder


def _warning(message: str) -> QLabel:
    label = parts.text(message)
    label.setStyleSheet(f"border-left: 3px solid {parts.LEVEL_COLOURS['warning']}; padding-left: 4px")
    return label


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.4g}" if np.isfinite(value) else ""
    return "" if value is None else str(value)


def _table(table: Table) -> QWidget:
    widget = parts.reading_table()
    parts.fill(
        widget, {name: [_cell(one) for one in cells[:_MOST_ROWS]] for name, cells in table.columns.items()}
    )
    widget.setFixedHeight(min(260, 50 + 22 * widget.rowCount()))
    cut = any(len(cells) > _MOST_ROWS for cells in table.columns.values())
    return parts.folded(table.title + (f" (first {_MOST_ROWS} rows)" if cut else ""), widget)


class ResultsTab(QWidget):
    def __init__(self, controller: Controller, saver: Saver) -> None:
        super().__init__()
        self._controller = controller
        self.charts = ChartView(saver.save)
        self.charts.setFixedHeight(340)
        self.report_button = parts.button("Open the full report", self._open_report, "In your web browser")
        self._above, self._below = parts.column(), parts.column()
        content = parts.column(self._above, self.charts, self._below, self.report_button, None, margin=6)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(parts.scrolled(content))
        controller.run_changed.connect(self._refresh)

    def _refresh(self) -> None:
        for holder in (self._above, self._below):
            while item := holder.layout().takeAt(0):
                item.widget().hide()
                item.widget().deleteLater()
        if not (run := self._controller.run):
            self.charts.show_charts([])
            return
        findings = run.results.findings()
        figures = list(findings.results.values())
        above = [_figures([figure for figure in figures if figure.headline])]
        above += [_warning(notice.message) for notice in findings.warnings]
        below = [
            parts.folded("More figures", _figures([figure for figure in figures if not figure.headline])),
            *map(_table, findings.tables.values()),
            parts.folded("What was assumed", parts.column(*map(parts.text, findings.assumptions))),
        ]
        for holder, widgets in ((self._above, above), (self._below, below)):
            for widget in widgets:
                holder.layout().addWidget(widget)
        self.charts.show_charts([chart for chart in findings.charts if chart.series])
        self.charts.setVisible(bool(self.charts.charts))

    def _open_report(self) -> None:
        report = self._controller.run.folder / "report.html"
        if not QDesktopServices.openUrl(QUrl.fromLocalFile(str(report))):
            self._controller.say(f"No web browser opened. The report is {report}.", "warning")
