"""Everything a run learns beside its maps. The report, the terminal and napari all draw on it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lumimage.model.verdicts import EVERY_MAP, Check, Outcome, Verdict
from lumimage.physics.uncertainty import NOISE, Estimate


@dataclass(frozen=True)
class Notice:
    """A warning: a fixed code for programs, and a message for people."""

    code: str
    message: str


@dataclass(frozen=True)
class KeyFigure:
    """One number or short text. ``headline`` figures lead the report and end the terminal output."""

    value: float | int | str | None
    label: str
    unit: str = ""
    """ "V" is shown to people in mV, and "fraction" in %."""
    sigma: float | None = None
    """The standard deviation from noise alone."""
    headline: bool = False
    shifts: Mapping[str, float] = field(default_factory=dict)
    """How far one standard deviation of each source of error moves the value. See ``Estimate``."""

    @classmethod
    def of(cls, estimate: Estimate, label: str, unit: str = "", headline: bool = False) -> "KeyFigure":
        """Make a figure from an estimate. A source's parts are joined, so only one without parts keeps its sign."""
        signed = {
            name: np.copysign(size, estimate.shifts.get(name, size)) for name, size in estimate.budget.items()
        }
        shifts = {source: float(shift) for source, shift in signed.items() if shift}
        sigma = abs(shifts[NOISE]) if np.isfinite(shifts.get(NOISE, np.nan)) else None
        return cls(float(estimate.value), label, unit, sigma, headline, shifts)

    @property
    def _all_shifts(self) -> dict[str, float]:
        return {**({NOISE: self.sigma} if self.sigma else {}), **self.shifts}

    @property
    def estimate(self) -> Estimate:
        shifts = {source: np.asarray(shift) for source, shift in self._all_shifts.items()}
        return Estimate(np.asarray(self.value, float), shifts)

    @property
    def budget(self) -> dict[str, float]:
        """Each source's share of the uncertainty, largest first. Empty if only the noise was worked out."""
        shares = [(source, abs(shift)) for source, shift in self._all_shifts.items() if self.shifts]
        return dict(sorted(shares, key=lambda pair: -math.inf if math.isnan(pair[1]) else -pair[1]))

    @property
    def uncertainty(self) -> float | None:
        """One standard deviation from all sources; None if only the noise was worked out."""
        return math.hypot(*self._all_shifts.values()) if self.shifts else None


Figure = KeyFigure
"""Programs that were written for version 0.2 or earlier use this name."""


@dataclass(frozen=True)
class Curve:
    """A column of ``curves.csv``. An analysis hands it on, so that another can read it after the pass."""

    column: str


@dataclass(frozen=True)
class Series:
    """One curve of a chart. Bars take their names from ``x``. The legend omits a label that starts with ``_``."""

    label: str
    x: Sequence[Any] | np.ndarray
    y: Sequence[Any] | np.ndarray
    style: Literal["line", "dashed", "points", "rings", "line+points", "bars"] = "line+points"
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
    x_range: tuple[float, float] | None = None


@dataclass(frozen=True)
class Table:
    """Columns of equal length, shown in the report and saved as ``tables/<name>.csv``."""

    title: str
    columns: Mapping[str, Sequence[Any] | np.ndarray]
    on_map: str | None = None
    """A map on which the rows are numbered, at their columns ``y`` and ``x``. Such a table leads the report."""


@dataclass
class Findings:
    results: dict[str, KeyFigure] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    """Each map's verdict, made from ``checks`` once all analyses have finished."""
    curve_shifts: dict[str, Mapping[str, np.ndarray]] = field(default_factory=dict)
    signal_shifts: dict[str, np.ndarray] = field(default_factory=dict)
    """How far what is left of each fault of the rig shifts the sample's mean signal at each point."""

    def warn(
        self,
        code: str,
        message: str,
        biases: tuple[str, ...] = (),
        cure: str = "",
        doubts: tuple[str, ...] = (),
    ) -> None:
        """Record a warning, and with it the check that it stands for.

        ``biases`` names the maps that the cause makes wrong, and ``doubts`` those that it may make wrong.
        Either can be ``EVERY_MAP``.
        """
        if (notice := Notice(code, message)) not in self.warnings:
            self.warnings.append(notice)
        if biases:
            self.check(code, "biased", message, biases, cure)
        if doubts:
            self.check(code, "unchecked", message, doubts, cure)

    def check(
        self, name: str, outcome: Outcome, reason: str, maps: tuple[str, ...] = EVERY_MAP, cure: str = ""
    ) -> None:
        """Record a check for the verdicts. See ``Check``."""
        if (check := Check(name, outcome, reason, maps, cure)) not in self.checks:
            self.checks.append(check)

    def assume(self, sentence: str) -> None:
        """Record how a step was done, or what it took for granted."""
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def add_curve(self, curve: Curve | str, values: ArrayLike | Estimate) -> None:
        """Add a column to ``curves.csv``: one value per operating point, NaN where there is none."""
        column, estimate = curve if isinstance(curve, str) else curve.column, Estimate.of(values)
        self.curves[column], self.curve_shifts[column] = estimate.value, estimate.shifts

    def curve(self, curve: Curve) -> np.ndarray:
        return self.curves[curve.column]

    def estimate(self, curve: Curve) -> Estimate:
        """Give a column of ``curves.csv`` with its errors."""
        return Estimate(self.curve(curve), self.curve_shifts.get(curve.column, {}))

    def absorb(self, other: "Findings") -> None:
        for name in ("results", "skipped", "curves", "tables", "curve_shifts", "signal_shifts"):
            getattr(self, name).update(getattr(other, name))
        self.charts += other.charts
        self.checks += [check for check in other.checks if check not in self.checks]
        self.warnings += [notice for notice in dict.fromkeys(other.warnings) if notice not in self.warnings]
        self.assumptions += [one for one in dict.fromkeys(other.assumptions) if one not in self.assumptions]
