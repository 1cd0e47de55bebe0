"""``lumimage selectivity``: the best contact areas and light concentration for a cell."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lumimage.cli._curves import Plot, save_charts
from lumimage.cli.numbers import AsJson, print_json, require_positive, temperature_option
from lumimage.errors import InputError

if TYPE_CHECKING:
    from lumimage.model.findings import Findings
    from lumimage.physics.device.selectivity import ContactedAbsorber, Design

_LABELS = {
    "concentration": "concentration (suns)",
    "f_electron": "electron contact fraction",
    "f_hole": "hole contact fraction",
    "efficiency_percent": "efficiency (%)",
}


def _figures(design: "Design") -> dict[str, float]:
    values = (design.concentration, design.f_electron, design.f_hole, 100 * design.efficiency)
    return dict(zip(_LABELS, values, strict=True))


def command(
    jsc: Annotated[float, typer.Option(help="Short-circuit current at one sun, in mA/cm2.")],
    j_absorber: Annotated[float, typer.Option(help="Saturation current of the absorber, in fA/cm2.")],
    j_electron: Annotated[
        float, typer.Option(help="Saturation current of a full-area electron contact, in fA/cm2.")
    ],
    j_hole: Annotated[float, typer.Option(help="Saturation current of a full-area hole contact, in fA/cm2.")],
    rho_absorber: Annotated[float, typer.Option(help="Resistance of the absorber, in milliohm cm2.")],
    rho_electron: Annotated[
        float, typer.Option(help="Resistance of a full-area electron contact, in milliohm cm2.")
    ],
    rho_hole: Annotated[float, typer.Option(help="Resistance of a full-area hole contact, in milliohm cm2.")],
    ideality: Annotated[float, typer.Option(help="Of all three parts.")] = 1.0,
    temperature: Annotated[float, temperature_option("Of the cell")] = 298.15,
    as_json: AsJson = False,
    plot: Plot = None,
) -> Any:
    """Best contact areas, concentration and efficiency of a cell."""
    require_positive(jsc=jsc, ideality=ideality, temperature=temperature)
    require_positive(rho_absorber=rho_absorber, rho_electron=rho_electron, rho_hole=rho_hole)
    require_positive(1e-30, j_absorber=j_absorber, j_electron=j_electron, j_hole=j_hole)

    from lumimage.physics.constants import thermal_voltage
    from lumimage.physics.device.selectivity import ContactedAbsorber

    currents = (1e-15 * value for value in (j_absorber, j_electron, j_hole))
    resistances = (1e-3 * value for value in (rho_absorber, rho_electron, rho_hole))
    cell = ContactedAbsorber(1e-3 * jsc, ideality * thermal_voltage(temperature), *currents, *resistances)
    logs = {part: math.log10(value) for part, value in cell.selectivities().items()}
    if logs["cell"] < 4.4 or cell.j_absorber > 1e-4 * cell.jsc:
        raise InputError(
            f"The formulas do not hold for so poor a cell (selectivity 1e{logs['cell']:.0f}). Check the units: "
            "--jsc in mA/cm2, the saturation currents in fA/cm2, the resistances in milliohm cm2."
        )
    best = _figures(cell.concentrated()), _figures(cell.numeric(free_concentration=True))
    one_sun = _figures(cell.at_one_sun()), _figures(cell.numeric(free_concentration=False))
    findings = _findings(cell, logs["cell"], best[1], one_sun[1])
    save_charts(plot, findings)
    if as_json:
        result = {**best[0], "numeric": best[1], "one_sun": {**one_sun[0], "numeric": one_sun[1]}}
        print_json(result | {"log10_selectivity": logs})
    else:
        _print_text(logs, best, one_sun)
    return findings


def _findings(
    cell: "ContactedAbsorber", log: float, best: dict[str, float], one_sun: dict[str, float]
) -> "Findings":
    """The numeric optima, and their places in the plane of resistance against saturation current."""
    from lumimage.electrical.plane import plane_chart
    from lumimage.model.findings import Findings, KeyFigure, Series

    findings = Findings({"log10_selectivity": KeyFigure(log, "Selectivity log10 Σ of the cell")})
    for prefix, where, design in (
        ("", "At the best concentration", best),
        ("one_sun_", "At one sun", one_sun),
    ):
        findings.results |= {
            prefix + key: KeyFigure(value, f"{where}: {_LABELS[key]}") for key, value in design.items()
        }
    places = {"full-area contacts": (1, 1), "best at one sun": (one_sun["f_electron"], one_sun["f_hole"])}
    lumped = {name: cell.lumped(*fractions) for name, fractions in places.items()}
    cells = [Series(name, [rho], [j0], "points", 2 * i) for i, (name, (j0, rho)) in enumerate(lumped.items())]
    findings.charts.append(plane_chart(cell.jsc, cell.v, cells))
    return findings


def _print_text(
    logs: dict[str, float], best: tuple[dict[str, float], ...], one_sun: tuple[dict[str, float], ...]
) -> None:
    print("Selectivity, as log10: " + ", ".join(f"{part} {value:.2f}" for part, value in logs.items()))
    for title, (analytic, numeric) in (("At the best concentration", best), ("At one sun", one_sun)):
        print(f"\n{title:<28}{'analytic':>10}{'numeric':>10}")
        for key, label in _LABELS.items():
            print(f"  {label:<26}{analytic[key]:>10.4g}{numeric[key]:>10.4g}")
    if max(best[0]["f_electron"], best[0]["f_hole"], one_sun[0]["f_electron"], one_sun[0]["f_hole"]) > 1:
        print("\nA fraction above 1 stands for a surface that is rough on a small scale.")
    if abs(one_sun[0]["efficiency_percent"] / one_sun[1]["efficiency_percent"] - 1) > 0.03:
        print("\nThe analytic one-sun formula fails at this resistance: use the numeric column.")
