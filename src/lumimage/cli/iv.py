"""``lumimage iv``: the electrical cross-checks on their own."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lumimage.cli._curves import Plot, figures_as_json, print_figures, save_charts, sorted_files
from lumimage.cli.numbers import AsJson, print_json, require_positive, temperature_option

if TYPE_CHECKING:
    from lumimage.model.findings import Findings


def _print_tables(findings: "Findings") -> None:
    from lumimage.electrical.curves import PSEUDO_TABLE

    for name, table in findings.tables.items():
        if name != PSEUDO_TABLE:
            print(table.title, "".join(f"{column:>18}" for column in table.columns), sep="\n")
            for row in zip(*table.columns.values(), strict=True):
                print("".join(f"{value:>18.4g}" for value in row))
            print()


def command(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[PATH]...", help="Files or a folder; sorted by what they hold."),
    ] = None,
    light_jv: Annotated[Path | None, typer.Option(metavar="FILE", help="A light JV curve.")] = None,
    suns_voc: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Voc against suns, Isc or Jsc.")
    ] = None,
    voc_temperature: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Voc against temperature.")
    ] = None,
    area_cm2: Annotated[
        float | None, typer.Option(help="Of one cell in cm2; else as the file states it.")
    ] = None,
    jsc: Annotated[
        float | None, typer.Option(help="At one sun in mA/cm2, if there is no light JV curve.")
    ] = None,
    temperature: Annotated[float, temperature_option("If the file states none")] = 298.15,
    cells_in_series: Annotated[int, typer.Option(min=1, help="Results are per cell.")] = 1,
    as_json: AsJson = False,
    second_light_jv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A light JV curve at another intensity, for Rs.")
    ] = None,
    units: Annotated[
        str | None, typer.Option(help='For columns that state none, such as "V, mA/cm2".')
    ] = None,
    curve: Annotated[
        str | None, typer.Option(help="One of several JV curves: its number, or a part of its header.")
    ] = None,
    plot: Plot = None,
    sheet: Annotated[
        str | None, typer.Option(help="Of a workbook in which several have the quantities.")
    ] = None,
) -> Any:
    """Fill factors, Rs and activation energy from electrical curves."""
    require_positive(area_cm2=area_cm2, jsc=jsc, temperature=temperature)

    from lumimage.electrical.curves import cross_check
    from lumimage.electrical.resistance import rs_series
    from lumimage.io.curves.jv import CurveChoices
    from lumimage.model.findings import Chart

    named = {"light_jv": light_jv, "second_light_jv": second_light_jv}
    named |= {"suns_voc": suns_voc, "voc_temperature": voc_temperature}
    choices = CurveChoices(units, curve, "--", sheet)
    found = sorted_files(paths or [], named, choices, area_cm2, temperature)
    findings = cross_check(found, area_cm2, jsc, temperature, cells_in_series, choices)
    if series := rs_series(findings):
        findings.charts.append(Chart("Series resistance", "Pseudo-voltage (V)", "Rs (Ω cm²)", series))
    save_charts(plot, findings)
    if as_json:
        print_json(figures_as_json(findings) | {"files": {role: str(path) for role, path in found.items()}})
    else:
        _print_tables(findings)
        print_figures(findings)
    return findings
