"""``lumimage iv``: the electrical cross-checks on their own."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lumimage.cli.numbers import AsJson, print_json, require_positive
from lumimage.errors import InputError

if TYPE_CHECKING:
    from lumimage.model.findings import Findings


def _print_text(findings: "Findings") -> None:
    from lumimage.maps.device._electrical_checks import PSEUDO_TABLE

    for name, table in findings.tables.items():
        if name != PSEUDO_TABLE:
            print(table.title, "".join(f"{column:>18}" for column in table.columns), sep="\n")
            for row in zip(*table.columns.values(), strict=True):
                print("".join(f"{value:>18.4g}" for value in row))
            print()
    width = max((len(figure.label) for figure in findings.results.values()), default=0)
    for figure in findings.results.values():
        error = f" ± {figure.sigma:.2g}" if figure.sigma else ""
        print(f"{figure.label:<{width}}  {figure.value:.4g}{error} {figure.unit}".rstrip())
    for notice in findings.warnings:
        print(f"Warning [{notice.code}] {notice.message}")


def _print_as_json(findings: "Findings", files: dict[str, Path]) -> None:
    figures = findings.results.items()
    print_json(
        {
            **{key: figure.value for key, figure in figures},
            "sigma": {key: figure.sigma for key, figure in figures if figure.sigma is not None},
            "tables": {
                name: {column: [float(value) for value in values] for column, values in table.columns.items()}
                for name, table in findings.tables.items()
            },
            "warnings": [{"code": notice.code, "message": notice.message} for notice in findings.warnings],
            "files": {role: str(path) for role, path in files.items()},
        }
    )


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
    area_cm2: Annotated[float | None, typer.Option(help="Of one cell; else as the file states it.")] = None,
    jsc: Annotated[
        float | None, typer.Option(help="At one sun in mA/cm2, if there is no light JV curve.")
    ] = None,
    temperature: Annotated[float, typer.Option(help="In kelvin, if the file states none.")] = 298.15,
    cells_in_series: Annotated[int, typer.Option(min=1, help="Results are per cell.")] = 1,
    as_json: AsJson = False,
) -> None:
    """Fill factors, Rs and activation energy from electrical curves."""
    require_positive(area_cm2=area_cm2, jsc=jsc, temperature=temperature)

    from lumimage.io.curves.jv import sort_files
    from lumimage.maps.device._electrical_checks import cross_check

    named = {"light_jv": light_jv, "suns_voc": suns_voc, "voc_temperature": voc_temperature}
    chosen = {role: path for role, path in named.items() if path}
    found, passed = sort_files(paths or [], chosen)
    if not found:
        raise InputError(
            "\n".join(["Found no light JV, Suns-Voc or Voc(T) curve. Name such files.", *passed])
        )
    for reason in passed:
        print(f"Passed over {reason}", file=sys.stderr)
    findings = cross_check(found, area_cm2, jsc, temperature, cells_in_series)
    if as_json:
        _print_as_json(findings, found)
    else:
        _print_text(findings)
