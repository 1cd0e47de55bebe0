"""Everything a run learns beside its maps. The report, the terminal and napari all draw on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Notice:
    """A warning: a fixed code for programs, and a message for people."""

    code: str
    message: str


@dataclass(frozen=True)
class Figure:
    """One number or short text. ``headline`` figures lead the report and end the terminal output."""

    value: float | int | str | None
    label: str
    unit: str = ""
    """ "V" is shown to people in mV, and "fraction" in %."""
    sigma: float | None = None
    headline: bool = False


@dataclass(frozen=True)
class Series:
    """One curve of a chart. Bars take their names from ``x``."""

    label: str
    x: Sequence[Any] | np.ndarray
    y: Sequence[Any] | np.ndarray
    style: Literal["line", "dashed", "points", "line+points", "bars"] = "line+points"
    colour: int | None = None
    """Series with the same number share a colour."""


@dataclass(frozen=True)
class Chart:
    """A plot as data, so that it can be stored, and drawn by the report or by napari."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_x: bool = False
    log_y: bool = False
    y_range: tuple[float, float] | None = None
    caption: str = ""


@dataclass(frozen=True)
class Table:
    """Columns of equal length, shown in the report and saved as ``tables/<name>.csv``."""

    title: str
    columns: Mapping[str, Sequence[Any] | np.ndarray]


@dataclass
class Findings:
    results: dict[str, Figure] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)

    def warn(self, code: str, message: str) -> None:
        if (notice := Notice(code, message)) not in self.warnings:
            self.warnings.append(notice)

    def assume(self, sentence: str) -> None:
        """Record how a step was done, or what it took for granted."""
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def add_curve(self, column: str, values: ArrayLike) -> None:
        """A column of ``curves.csv``: one value per operating point, NaN where there is none."""
        self.curves[column] = np.asarray(values, dtype=float)

    def absorb(self, other: "Findings") -> None:
        self.results.update(other.results)
        self.skipped.update(other.skipped)
        self.curves.update(other.curves)
        self.tables.update(other.tables)
        self.charts += other.charts
        for notice in other.warnings:
            self.warn(notice.code, notice.message)
        for sentence in other.assumptions:
            self.assume(sentence)
