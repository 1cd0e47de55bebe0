"""``Findings`` on screen: figures with their budgets, verdicts, next steps, warnings, charts and tables."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QLabel, QTableWidget, QWidget

from lumimage.model.findings import Findings, KeyFigure, Table
from lumimage.model.verdicts import UNUSUAL_INPUT
from lumimage.report import essentials, trust
from lumimage.report.numbers import figure_text, table_cell
from lumimage_napari.controls import parts
from lumimage_napari.controls.chart_view import ChartView

_SWITCH = "switch_off"
"""This column of a table holds the setting that leaves out the row's correction."""
_MOST_ROWS = 500
_LONGEST_VALUE = 26
_FIRST_STEPS, _FIRST_PLACES = 2, 5
_LARGEST_SHARES = 2


def _figures(figures: Sequence[KeyFigure]) -> QWidget:
    rows = []
    for figure in figures:
        label, value = parts.text(figure.label), parts.text(figure_text(figure), bold=True)
        value.setWordWrap(len(value.text()) > _LONGEST_VALUE)
        value.setMinimumWidth(0)
        value.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        rows.append(parts.row(label, value, stretch=label))
        if budget := trust.budget_text(figure, _LARGEST_SHARES):
            rows.append(parts.note(f"± from {budget}" + ", …" * (len(figure.budget) > _LARGEST_SHARES)))
            rows[-1].setToolTip(trust.budget_text(figure).replace(", ", "\n"))
    holder = parts.column(*rows)
    holder.layout().setSpacing(2)
    return holder


def barred(message: str, level: str = "warning") -> QLabel:
    label = parts.text(message)
    label.setStyleSheet(f"border-left: 3px solid {parts.LEVEL_COLOURS[level]}; padding-left: 4px")
    return label


def _trust(findings: Findings, main: Mapping[str, str]) -> list[QWidget]:
    """Give the verdicts of the main maps, which ``main`` titles, with their reasons on hover."""
    lines = []
    for name, title in main.items():
        if own := findings.verdicts.get(name):
            lines.append(barred(f"{title}: {essentials.VERDICT_WORDS[own.verdict]}", own.verdict))
            lines[-1].setToolTip(parts.tip(essentials.verdict_text(findings, name)))
    reasons = [
        barred(f"{trust.maps_text(findings, maps)}: {check.reason}", check.outcome)
        for check in findings.checks
        if check.outcome != "sound" and (maps := trust.maps_with_reason(findings, check.reason))
    ]
    why = [parts.folded("Why", parts.column(*reasons))] if reasons else []
    return [parts.text("What can be trusted", bold=True), *lines, *why] if lines or why else []


def _next_steps(findings: Findings) -> list[QWidget]:
    steps = [
        parts.column(parts.text(f"{number}. {step.action}"), parts.note(step.gain))
        for number, step in enumerate(trust.next_steps(findings), 1)
    ]
    more = (
        [parts.folded("Further steps", parts.column(*steps[_FIRST_STEPS:]))] if steps[_FIRST_STEPS:] else []
    )
    return [parts.text("What to measure next", bold=True), *steps[:_FIRST_STEPS], *more] if steps else []


def table_widget(table: Table) -> QTableWidget:
    widget = parts.reading_table()
    parts.fill(
        widget, {name: list(map(table_cell, cells[:_MOST_ROWS])) for name, cells in table.columns.items()}
    )
    widget.setFixedHeight(min(260, 50 + 22 * widget.rowCount()))
    return widget


class FindingsView(QWidget):
    placed = Signal(str, int)
    """This signal gives the table's name and the row when the user clicks a row that has a place on a map."""
    switched_off = Signal(str, str)
    """This signal names a correction to leave out, and the ``--set`` assignment that does so."""

    def __init__(self, save: Callable[[str, str, Callable[[Path], None]], None], brief: bool = True) -> None:
        """``brief`` folds away all but the key figures and the tables that lie on a map."""
        super().__init__()
        self._brief = brief
        self.charts = ChartView(save)
        self.charts.setFixedHeight(340)
        self.places: list[QLabel] = []
        self.switches: dict[str, QWidget] = {}
        self._above, self._below = parts.column(), parts.column()
        parts.fill_with(self, self._above, self.charts, self._below)
        self.show_findings(Findings())

    def show_findings(self, findings: Findings, main: Mapping[str, str] | None = None) -> None:
        self.places, self.switches = [], {}
        figures = list(findings.results.values())
        rest = [figure for figure in figures if self._brief and not figure.headline]
        above = [_figures([figure for figure in figures if figure.headline or not self._brief])]
        below = [parts.folded("More figures", _figures(rest))] if rest else []
        for name, table in findings.tables.items():
            if _SWITCH in table.columns:
                below.insert(0, self._corrections(table))
            elif table.on_map:
                above[:0] = self._places(name, table)
                below.append(parts.folded(f"{table.title}, in numbers", table_widget(table)))
            elif not self._brief:
                above += [parts.text(_title(table), bold=True), table_widget(table)]
            else:
                below.append(parts.folded(_title(table), table_widget(table)))
        problems = essentials.problems(findings, list(main or ()))
        # An input that may be mistyped spoils all that follows.
        above[:0] = [barred(one.message, "error") for one in problems if one.code == UNUSUAL_INPUT]
        above += [barred(one.message) for one in problems if one.code != UNUSUAL_INPUT]
        above += [*_trust(findings, main or {}), *_next_steps(findings)] if findings.verdicts else []
        if findings.assumptions:
            below.append(
                parts.folded("What was assumed", parts.column(*map(parts.text, findings.assumptions)))
            )
        parts.replace_children(self._above, above)
        parts.replace_children(self._below, below)
        self.charts.show_charts([chart for chart in findings.charts if chart.series])
        self.charts.setVisible(bool(self.charts.charts))

    def _places(self, name: str, table: Table) -> list[QWidget]:
        lines = []
        for place in essentials.places_of(table)[:_MOST_ROWS]:
            lines.append(line := parts.text(f"{place.number}. {place.sentence}"))
            line.setTextInteractionFlags(Qt.TextInteractionFlag.NoTextInteraction)
            line.setCursor(Qt.CursorShape.PointingHandCursor)
            line.mousePressEvent = partial(self._go_to, name, place.number - 1)  # type: ignore[method-assign]
        self.places += lines
        more = (
            [parts.folded("Smaller ones", parts.column(*lines[_FIRST_PLACES:]))]
            if lines[_FIRST_PLACES:]
            else []
        )
        hint = parts.note("Click one to go there." if lines else "None were found.")
        return [parts.text(table.title, bold=True), *lines[:_FIRST_PLACES], *more, hint]

    def _go_to(self, name: str, row: int, _: object) -> None:
        self.placed.emit(name, row)

    def _corrections(self, table: Table) -> QWidget:
        rows = []
        for title, *said, setting in zip(*table.columns.values(), strict=True):
            label = parts.text(f"{title}: {' '.join(map(table_cell, said))}")
            tip = "Analyse a second copy without it, to flip between the two or to compare them"
            button = parts.button("Without it", partial(self.switched_off.emit, title, setting), tip)
            button.enabled, self.switches[title] = bool(setting), button.native
            rows.append(parts.row(label, button, stretch=label))
        return parts.column(parts.text(table.title, bold=True), *rows)


def _title(table: Table) -> str:
    cut = any(len(cells) > _MOST_ROWS for cells in table.columns.values())
    return table.title + (f" (first {_MOST_ROWS} rows)" if cut else "")
