"""What goes beside a figure: a draft of its caption, and its numbers."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from lumimage._version import __version__
from lumimage.comparison.sources import conditions_of, settings_of, states_temperature
from lumimage.figures.drawing import letter
from lumimage.figures.panels import CurvePanel, MapPanel, Panel
from lumimage.report.views import condition_texts

_MAP_COLUMNS = (
    "panel sample map unit point conditions median mean standard_deviation pixels colour_low colour_high "
    "pixel_size_um verdict"
)


def _lettered(panels: Sequence[Panel], kind: Any) -> list[tuple[str, Any]]:
    return [(letter(number), panel) for number, panel in enumerate(panels) if isinstance(panel, kind)]


def _verdict(panel: MapPanel) -> tuple[str, tuple[str, ...]]:
    verdicts = panel.results.findings().verdicts
    stem, _, side = panel.name.rpartition("_")
    own = verdicts.get(panel.name) or (
        verdicts.get(f"{stem}_change") if side in ("before", "after") else None
    )
    return (own.verdict, own.reasons) if own else ("unchecked", ())


def cautions(panels: Sequence[Panel]) -> list[str]:
    """List what is known to be wrong with the maps. Results of release 0.1 have only their warnings."""
    found: dict[str, list[str]] = {}
    for name, panel in _lettered(panels, MapPanel):
        findings, reasons = panel.results.findings(), _verdict(panel)[1]
        wrong = [one.reason for one in findings.checks if one.outcome == "biased" and one.reason in reasons]
        if not findings.verdicts:
            wrong = [f"The run warned: {notice.message}" for notice in findings.warnings]
        if panel.unmatched:
            wrong.append("These samples share no operating point, so each is shown at its own.")
        for reason in wrong:
            found.setdefault(reason, []).append(name)
    return [f"({', '.join(names)}) {reason}" for reason, names in found.items()]


def _moved(panel: MapPanel) -> list[str]:
    """Name the conditions that differ between the two sides of a comparison."""
    curves, point = panel.results.findings().curves, panel.point
    columns = {"voltage_V": "voltage", "current_density_mA_cm2": "current_density", "current_A": "current"}
    return [
        name
        for column, name in columns.items()
        if f"{column}_change" in curves
        and abs(curves[f"{column}_change"][point]) > 0.004 * abs(curves[column][point])
    ]


def _conditions(panel: MapPanel) -> str:
    kelvin, parts = conditions_of(panel.results).temperature, []
    if panel.point is not None:
        amperes = panel.results.conditions.get("current_A", np.full(kelvin.size, np.nan))[panel.point]
        texts = condition_texts(panel.results.maps, panel.point)
        texts |= {"current": f"{amperes:.3g} A"} if np.isfinite(amperes) else {}
        parts = [text for name, text in texts.items() if name not in ("temperature", *_moved(panel))]
        kelvin = kelvin[[panel.point]]
    span = " to ".join(dict.fromkeys(f"{one:.0f}" for one in (kelvin.min(), kelvin.max())))
    return ", ".join([*parts, f"{span} K" + " (assumed)" * (not states_temperature(panel.results))])


def _subject(panel: MapPanel) -> str:
    attributes, side = panel.results.maps.attrs, panel.name.rpartition("_")[2]
    return attributes[side] if side in ("before", "after") and panel.results.is_comparison else panel.sample


def _quantity(panel: MapPanel) -> tuple[str, str]:
    """Return the panel's quantity in words, and the preposition that leads on to the sample's name."""
    title, cells = panel.scale.title, settings_of(panel.results, "sample")["cells_in_series"]
    per_cell = " per cell" * (panel.scale.unit == "V" and cells > 1)
    if title.endswith(", change"):
        return f"{title.removesuffix(', change')}{per_cell}: the change", "from"
    return title + per_cell, "of"


def _map_sentence(own: list[tuple[str, MapPanel]], alone: bool) -> str:
    names, panels = zip(*own, strict=True)
    span = ", ".join(names) if len(own) < 3 else f"{names[0]}–{names[-1]}"
    letters = "" if alone else f"({span}) "
    subjects, wheres = [_subject(one) for one in panels], [_conditions(one) for one in panels]
    same, (quantity, link) = [len(set(some)) == 1 for some in (subjects, wheres)], _quantity(panels[0])
    lead = quantity + f" {link} {subjects[0]}" * same[0] + f" at {wheres[0]}" * same[1]
    parts = [
        f"({name}) " + " at ".join([subject] * (not same[0]) + [where] * (not same[1]))
        for name, subject, where in zip(names, subjects, wheres, strict=True)
    ]
    return f"{letters}{lead}" + ("." if all(same) else f", on one colour scale: {'; '.join(parts)}.")


def caption(panels: Sequence[Panel], samples: Sequence[str]) -> str:
    maps, alone = _lettered(panels, MapPanel), len(panels) == 1
    sentences = [_map_sentence(list(own), alone) for _, own in groupby(maps, lambda pair: pair[1].scale)]
    for name, panel in _lettered(panels, CurvePanel):
        chart = panel.chart
        against = (
            chart.x_label[:1].lower() + chart.x_label[1:] if chart.x_label[1:2].islower() else chart.x_label
        )
        subject = f"{chart.y_label} against {against}" if against else chart.title
        sentences.append(
            f"({name}) " * (not alone) + f"{subject}, for {' and '.join(samples)} (whole sample)."
        )
    if any(np.isnan(panel.image).any() for _, panel in maps):
        sentences.append("Light grey marks pixels with no value.")
    if any(any(panel.scale.beyond) for _, panel in maps):
        sentences.append("A pointed end of a colour bar stands for values beyond it.")
    if any("pixel_size_um" not in panel.results.maps.attrs for _, panel in maps):
        sentences.append("Scale bars in px count camera pixels.")
    text = " ".join([*sentences, f"Analysed with lumimage {__version__}."])
    notes = cautions(panels)
    return "\n\n".join([text, *["Before you publish:\n" + "\n".join(notes)] * bool(notes)]) + "\n"


def _columns(header: str, rows: Iterator[tuple[Any, ...]]) -> dict[str, list[Any]]:
    every = list(rows)
    return {name: [row[n] for row in every] for n, name in enumerate(header.split())} if every else {}


def _map_row(name: str, panel: MapPanel) -> tuple[Any, ...]:
    values, scale = panel.image[np.isfinite(panel.image)].astype(float), panel.scale
    numbers = [float(one(values)) if values.size else np.nan for one in (np.median, np.mean, np.std)]
    where = (name, _subject(panel), panel.name, scale.unit, panel.point, _conditions(panel))
    size = panel.results.maps.attrs.get("pixel_size_um")
    return (*where, *numbers, values.size, scale.low, scale.high, size, _verdict(panel)[0])


def map_numbers(panels: Sequence[Panel]) -> dict[str, list[Any]]:
    return _columns(_MAP_COLUMNS, (_map_row(*pair) for pair in _lettered(panels, MapPanel)))


def _curve_rows(name: str, panel: CurvePanel) -> Iterator[tuple[Any, ...]]:
    label = ""
    for number, series in enumerate(panel.chart.series, 1):
        label = series.label or label
        for x, y in zip(series.x, series.y, strict=True):
            yield name, number, label, x, y, panel.chart.x_label, panel.chart.y_label


def curve_numbers(panels: Sequence[Panel]) -> dict[str, list[Any]]:
    rows = (row for pair in _lettered(panels, CurvePanel) for row in _curve_rows(*pair))
    return _columns("panel line label x y x_quantity y_quantity", rows)
