"""Settings of lateral transport in a wafer and its grid."""

from typing import Literal

from pydantic import Field

from lumimage.settings.section import Section


class Lateral(Section):
    r_tco_ohm: float | None = Field(None, gt=0, description="Sheet resistance of the oxide or emitter")
    rho_c_ohm_cm2: float | None = Field(
        None, gt=0, description="Contact resistance between wafer and oxide; else solved from the measured Rs"
    )
    pitch_um: float | None = Field(None, gt=0, description="Distance from one finger to the next")
    finger_um: float | None = Field(None, gt=0, description="Width of a finger")
    rho_metal_ohm_cm2: float = Field(0.001, gt=0, description="Contact resistance between oxide and finger")
    finger_length_cm: float | None = Field(None, gt=0, description="Length of a finger, from the busbar")
    finger_ohm_cm: float | None = Field(None, gt=0, description="Line resistance of a finger, in ohm per cm")
    r_other_ohm_cm2: float = Field(0.0, ge=0, description="Further known resistance: rear contact, busbars")
    thickness_um: float | None = Field(None, gt=0, description="Thickness of the wafer")
    doping_cm3: float | None = Field(None, ge=1e10, description="Doping density of the wafer")
    wafer_type: Literal["n", "p"] = Field("n", description='Doping type of the wafer: "n" or "p"')
    carriers: Literal["electrons", "holes"] | None = Field(
        None, description='What the fingers collect: "electrons" or "holes"'
    )
    electron_mobility_cm2_V_s: float = Field(1310.0, gt=0, description="Electron mobility in the wafer")
    hole_mobility_cm2_V_s: float = Field(450.0, gt=0, description="Hole mobility in the wafer")
    intrinsic_density_cm3: float | None = Field(
        None, gt=0, description="Intrinsic carrier density; else that of silicon at the sample's temperature"
    )
