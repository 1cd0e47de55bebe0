"""``lumimage lateral``: the series resistance of a wafer under a conductive oxide with fingers."""

from typing import Annotated

import typer

from lumimage.cli.numbers import AsJson, print_json, require_positive
from lumimage.errors import InputError

_PARTS = {
    "tco": "along the oxide",
    "wafer": "along the wafer",
    "contact": "from wafer to oxide",
    "metal_contact": "from oxide to finger",
    "fingers": "along the fingers",
}


def command(
    r_tco: Annotated[float, typer.Option(help="Sheet resistance of the oxide or emitter, in ohm.")],
    r_si: Annotated[
        float, typer.Option(help="Sheet resistance of the wafer for the collected carriers, in ohm.")
    ],
    pitch_um: Annotated[float, typer.Option(help="Distance from one finger to the next.")],
    finger_um: Annotated[float, typer.Option(help="Width of a finger.")],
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
    finger_length_cm: Annotated[float | None, typer.Option(help="From the busbar to a finger's end.")] = None,
    as_json: AsJson = False,
) -> None:
    """Series resistance from lateral transport, or the contact resistance."""
    require_positive(r_tco=r_tco, r_si=r_si, pitch_um=pitch_um, finger_um=finger_um, rho_c=rho_c, rs=rs)
    require_positive(rho_metal=rho_metal, finger_ohm_cm=finger_ohm_cm, finger_length_cm=finger_length_cm)
    if (rho_c is None) == (rs is None):
        raise InputError("Give either --rho-c, to get Rs, or a measured --rs, to get the contact resistance.")
    if finger_um >= pitch_um:
        raise InputError(
            f"--finger-um is {finger_um:g}: it must be less than --pitch-um, which is {pitch_um:g}."
        )
    if (finger_ohm_cm is None) != (finger_length_cm is None):
        raise InputError("The fingers' resistance needs both --finger-ohm-cm and --finger-length-cm.")

    from dataclasses import replace

    from lumimage.physics.device.lateral import Sheets, rs_fingers, rs_single_sheet

    fingers = rs_fingers(finger_ohm_cm or 0, finger_length_cm or 0, pitch_um)
    model = Sheets(r_tco, r_si, rho_c or 1.0, pitch_um, finger_um, rho_metal)
    if rs is not None:
        model = replace(model, rho_c=model.contact_resistance(rs - fingers))
        if not model.rho_c > 0:
            raise InputError(
                f"No contact resistance gives --rs {rs:g}: a perfect contact gives {model.least_rs() + fingers:.4g} "
                "ohm cm2. Check the sheet resistances, the geometry and the unit."
            )
    total, alone = float(model.rs()) + fingers, float(rs_single_sheet(r_tco, pitch_um))
    parts = {name: float(value) for name, value in model.parts().items()} | {"fingers": fingers}
    if as_json:
        result = {"rs_ohm_cm2": total, "rho_c_ohm_cm2": model.rho_c, "parts_ohm_cm2": parts}
        print_json(result | {"tco_alone_ohm_cm2": alone})
        return
    print(
        f"{'Contact resistance':<26}{model.rho_c:.4g} ohm cm2\n{'Series resistance':<26}{total:.4f} ohm cm2"
    )
    for name, value in parts.items():
        if value:
            print(f"  {_PARTS[name]:<24}{value:.4f}")
    print(f"{'The oxide alone, p2 R/12':<26}{alone:.4f} ohm cm2")
