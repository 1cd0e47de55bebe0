"""``lumimage lateral``: the series resistance of a wafer under a conductive oxide with fingers."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from lumimage.cli._curves import Plot, figures_as_json, print_figures, save_charts, sorted_files
from lumimage.cli.numbers import AsJson, print_json, require_positive, temperature_option
from lumimage.errors import InputError

if TYPE_CHECKING:
    from lumimage.model.findings import Findings
    from lumimage.physics.device.lateral import Sheets
    from lumimage.settings.lateral import Lateral

_PARTS = {
    "tco": "along the oxide",
    "wafer": "along the wafer",
    "contact": "from wafer to oxide",
    "metal_contact": "from oxide to finger",
    "fingers": "along the fingers",
    "other": "known otherwise",
}


def command(
    r_tco: Annotated[float, typer.Option(help="Sheet resistance of the oxide or emitter, in ohm.")],
    pitch_um: Annotated[float, typer.Option(help="Distance from one finger to the next, in um.")],
    finger_um: Annotated[float, typer.Option(help="Width of a finger, in um.")],
    r_si: Annotated[
        float | None, typer.Option(help="Sheet resistance of the wafer for the collected carriers, in ohm.")
    ] = None,
    rho_c: Annotated[
        float | None, typer.Option(help="Contact resistance of wafer and oxide, in ohm cm2.")
    ] = None,
    rs: Annotated[
        float | None, typer.Option(help="Instead of --rho-c: solve for it at this Rs, in ohm cm2.")
    ] = None,
    rho_metal: Annotated[
        float, typer.Option(help="Contact resistance of oxide and finger, in ohm cm2.")
    ] = 0.001,
    finger_ohm_cm: Annotated[
        float | None, typer.Option(help="Line resistance of a finger, in ohm per cm.")
    ] = None,
    finger_length_cm: Annotated[
        float | None, typer.Option(help="From the busbar to a finger's end, in cm.")
    ] = None,
    as_json: AsJson = False,
    curves: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="PATH",
            help="Instead of --r-si and --rs: electrical files as for `lumimage iv`, or their folder. The contact "
            "resistance is fitted to their whole curve of Rs. Needs the wafer's thickness, doping and carriers.",
        ),
    ] = None,
    thickness_um: Annotated[float | None, typer.Option(help="Thickness of the wafer, in um.")] = None,
    doping_cm3: Annotated[float | None, typer.Option(help="Doping density of the wafer, per cm3.")] = None,
    wafer_type: Annotated[Literal["n", "p"], typer.Option(help="Doping type of the wafer.")] = "n",
    carriers: Annotated[
        Literal["electrons", "holes"] | None, typer.Option(help="What the fingers collect.")
    ] = None,
    r_other: Annotated[
        float, typer.Option(min=0, help="Known further resistance, such as the rear contact, in ohm cm2.")
    ] = 0.0,
    area_cm2: Annotated[
        float | None, typer.Option(help="Of the cell in cm2; else as the files state it.")
    ] = None,
    temperature: Annotated[float, temperature_option("Of the cell")] = 298.15,
    plot: Plot = None,
) -> Any:
    """Series resistance from lateral transport, or the contact resistance."""
    require_positive(r_tco=r_tco, r_si=r_si, pitch_um=pitch_um, finger_um=finger_um, rho_c=rho_c, rs=rs)
    require_positive(rho_metal=rho_metal, finger_ohm_cm=finger_ohm_cm, finger_length_cm=finger_length_cm)
    require_positive(
        thickness_um=thickness_um, area_cm2=area_cm2, temperature=temperature, r_other=r_other or None
    )
    if finger_um >= pitch_um:
        raise InputError(
            f"--finger-um is {finger_um:g}: it must be less than --pitch-um, which is {pitch_um:g}."
        )
    if (finger_ohm_cm is None) != (finger_length_cm is None):
        raise InputError("The fingers' resistance needs both --finger-ohm-cm and --finger-length-cm.")

    from lumimage.physics.device.lateral import Sheets, rs_fingers
    from lumimage.settings.lateral import Lateral

    if not curves:
        if r_si is None or (rho_c is None) == (rs is None):
            raise InputError(
                "Give --r-si with either --rho-c, to get Rs, or a measured --rs, to get the contact resistance. "
                "Or give --curves."
            )
        model = Sheets(r_tco, r_si, rho_c or 1.0, pitch_um, finger_um, rho_metal)
        rest = {"fingers": rs_fingers(finger_ohm_cm or 0, finger_length_cm or 0, pitch_um)}
        return _at_one_point(model, rest | ({"other": r_other} if r_other else {}), rs, as_json, plot)
    if r_si or rho_c or rs or not (thickness_um and carriers and 1e10 <= (doping_cm3 or 0) <= 1e21):
        raise InputError(
            "--curves needs --thickness-um, --doping-cm3 (1e10 to 1e21) and --carriers, in place of --r-si, --rho-c "
            "and --rs."
        )
    settings = Lateral(
        r_tco_ohm=r_tco,
        pitch_um=pitch_um,
        finger_um=finger_um,
        rho_metal_ohm_cm2=rho_metal,
        finger_length_cm=finger_length_cm,
        finger_ohm_cm=finger_ohm_cm,
        r_other_ohm_cm2=r_other,
        thickness_um=thickness_um,
        doping_cm3=doping_cm3,
        wafer_type=wafer_type,
        carriers=carriers,
    )
    findings = _along_curve(curves, settings, area_cm2, temperature)
    save_charts(plot, findings)
    print_json(figures_as_json(findings)) if as_json else print_figures(findings)
    return findings


def _along_curve(paths: list[Path], settings: "Lateral", area_cm2: float | None, kelvin: float) -> "Findings":
    from lumimage.electrical.contact import RsCurve, Transport, fit_contact
    from lumimage.electrical.curves import cross_check
    from lumimage.io.curves.jv import NO_CHOICES
    from lumimage.model.findings import Findings

    electrical = cross_check(sorted_files(paths, {}, NO_CHOICES, area_cm2, kelvin), area_cm2, None, kelvin)
    if (curve := RsCurve.from_files(electrical)) is None:
        raise InputError(
            "--curves gives no curve of Rs per area. That needs the cell's area, and a light JV curve with either a "
            "Suns-Voc curve or a second light JV curve."
        )
    findings = Findings(warnings=electrical.warnings)
    fit_contact(Transport(settings, kelvin), curve, findings, cure="Check the options.")
    if not findings.results:
        raise InputError(findings.warnings[-1].message)
    return findings


def _at_one_point(
    model: "Sheets", rest: dict[str, float], rs: float | None, as_json: bool, plot: Path | None
) -> "Findings":
    from lumimage.model.findings import Chart, Findings, KeyFigure, Series
    from lumimage.physics.device.lateral import rs_single_sheet

    known = sum(rest.values())
    if rs is not None:
        model = replace(model, rho_c=model.contact_resistance(rs - known))
        if not model.rho_c > 0:
            raise InputError(
                f"No contact resistance gives --rs {rs:g}: a perfect contact gives {model.least_rs() + known:.4g} "
                "ohm cm2. Check the sheet resistances, the geometry and the unit."
            )
    total, alone = float(model.rs()) + known, float(rs_single_sheet(model.r_tco, model.pitch_um))
    parts = {name: float(value) for name, value in model.parts().items()} | rest
    lines = {
        "rho_c_ohm_cm2": ("Contact resistance", float(model.rho_c)),
        "rs_ohm_cm2": ("Series resistance", total),
        **{name: (f"  {_PARTS[name]}", value) for name, value in parts.items() if value},
        "tco_alone_ohm_cm2": ("The oxide alone, p2 R/12", alone),
    }
    findings = Findings(
        {key: KeyFigure(value, label.strip(), "Ω cm²") for key, (label, value) in lines.items()}
    )
    findings.charts.append(
        Chart("Parts of Rs", "", "Rs (Ω cm²)", [Series("Rs", list(parts), list(parts.values()), "bars")])
    )
    save_charts(plot, findings)
    if as_json:
        print_json(
            {key: value for key, (_, value) in lines.items() if key not in parts} | {"parts_ohm_cm2": parts}
        )
    else:
        print("\n".join(f"{label:<26}{value:.4g} ohm cm2" for label, value in lines.values()))
    return findings
