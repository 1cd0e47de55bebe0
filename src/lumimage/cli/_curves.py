"""What the commands for electrical curves and the calculators share: sorting files, tables, and saving a chart."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lumimage.cli.terminal import print_columns
from lumimage.errors import InputError

if TYPE_CHECKING:
    from lumimage.io.curves.jv import CurveChoices
    from lumimage.model.findings import Findings

Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Save the charts as .png, .pdf or .svg.")]


def sorted_files(
    paths: list[Path],
    named: Mapping[str, Path | None],
    choices: "CurveChoices",
    area_cm2: float | None,
    kelvin: float,
) -> dict[str, Path]:
    """The file for each role. Two light JV curves are a pair if they are one cell's at two intensities."""
    from lumimage.io.curves.jv import sort_files

    chosen = {role: path for role, path in named.items() if path}
    if not chosen.keys() & {"light_jv", "second_light_jv"}:
        chosen |= _pair(paths, choices, area_cm2, kelvin)
    found, passed = sort_files(paths, chosen, choices)
    if not found:
        raise InputError(
            "\n".join(["Found no light JV, Suns-Voc or Voc(T) curve. Name such files.", *passed])
        )
    for reason in passed:
        print(f"Passed over {reason}", file=sys.stderr)
    return found


def _pair(
    paths: list[Path], choices: "CurveChoices", area_cm2: float | None, kelvin: float
) -> dict[str, Path]:
    from lumimage.electrical.resistance import ideality_between, is_plausible_ideality
    from lumimage.io.curves.jv import read_light_jv, role_of

    curves = []
    for path in {one for given in paths for one in (given.iterdir() if given.is_dir() else [given])}:
        # Sorting the files reports what is wrong with the others.
        with suppress(InputError):
            if path.is_file() and path.name[0] != "." and role_of(path, choices) == "light_jv":
                curves.append(read_light_jv(path, area_cm2, choices))
    if len(curves) != 2 or not is_plausible_ideality(ideality_between(curves[0], curves[1], kelvin)):
        return {}
    dim, bright = sorted(curves, key=lambda curve: curve.current.max())
    return {"light_jv": bright.path, "second_light_jv": dim.path}


def print_figures(findings: "Findings") -> None:
    from lumimage.report.numbers import figure_text

    print_columns([*dict.fromkeys((one.label, figure_text(one)) for one in findings.results.values())])
    for sentence in findings.assumptions:
        print(sentence)
    for notice in findings.warnings:
        print(f"Warning [{notice.code}] {notice.message}")


def figures_as_json(findings: "Findings") -> dict[str, object]:
    figures = findings.results.items()
    return {
        **{key: figure.value for key, figure in figures},
        "sigma": {key: figure.sigma for key, figure in figures if figure.sigma is not None},
        "uncertainty": {key: figure.uncertainty for key, figure in figures if figure.shifts},
        "budget": {key: figure.budget for key, figure in figures if figure.shifts},
        "tables": {
            name: {column: [float(value) for value in values] for column, values in table.columns.items()}
            for name, table in findings.tables.items()
        },
        "assumptions": findings.assumptions,
        "warnings": [vars(notice) for notice in findings.warnings],
    }


def save_charts(path: Path | None, findings: "Findings") -> None:
    if path is None:
        return
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {path}: the name must end in .png, .pdf or .svg.")
    if not findings.charts:
        raise InputError(f"--plot {path}: these inputs give no chart.")
    from matplotlib.figure import Figure

    from lumimage.report.charts import draw_chart

    figure = Figure(figsize=(5.5, 4 * len(findings.charts)), dpi=150, layout="constrained")
    for number, chart in enumerate(findings.charts, 1):
        axes = figure.add_subplot(len(findings.charts), 1, number)
        draw_chart(axes, chart)
        axes.set_title(chart.title)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
