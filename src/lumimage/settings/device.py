"""Settings of the device analyses."""

from typing import Literal

from pydantic import Field

from lumimage.settings.section import Section, file_field


class Module(Section):
    rows: int | None = Field(default=None, ge=1, description="Rows of cells in the picture; else found in it")
    columns: int | None = Field(
        default=None, ge=1, description="Columns of cells in the picture; else found in it"
    )


class Diode(Section):
    method: Literal["auto", "fit", "equal-luminescence", "two-image", "dark-sweep"] = Field(
        default="auto",
        description='For rs_local and j0: "fit", "equal-luminescence", "two-image", "dark-sweep", '
        'or "auto" for the best that the frames allow',
    )
    ideality: float = Field(default=1.0, ge=0.5, le=4, description="Ideality of the diode that j0 belongs to")
    second_diode: bool = Field(default=False, description="Also fit a diode of ideality 2, as the map j02")
    jsc_mA_cm2: float | None = Field(
        default=None,
        gt=0,
        description="Short-circuit current at one sun, if no frame was taken at short circuit",
    )


class Lateral(Section):
    r_tco_ohm: float | None = Field(
        default=None, gt=0, description="Sheet resistance of the oxide or emitter"
    )
    rho_c_ohm_cm2: float | None = Field(
        default=None,
        gt=0,
        description="Contact resistance between wafer and oxide; else solved from the measured Rs",
    )
    pitch_um: float | None = Field(default=None, gt=0, description="Distance from one finger to the next")
    finger_um: float | None = Field(default=None, gt=0, description="Width of a finger")
    rho_metal_ohm_cm2: float = Field(
        default=0.001, gt=0, description="Contact resistance between oxide and finger"
    )
    finger_length_cm: float | None = Field(
        default=None, gt=0, description="From the busbar to a finger's end"
    )
    finger_ohm_cm: float | None = Field(
        default=None, gt=0, description="Line resistance of a finger, in ohm per cm"
    )
    r_other_ohm_cm2: float = Field(
        default=0.0, ge=0, description="Further known resistance: rear contact, busbars"
    )
    thickness_um: float | None = Field(default=None, gt=0, description="Thickness of the wafer")
    doping_cm3: float | None = Field(default=None, ge=1e10, description="Doping density of the wafer")
    wafer_type: Literal["n", "p"] = Field(default="n", description='Doping type of the wafer: "n" or "p"')
    carriers: Literal["electrons", "holes"] | None = Field(
        default=None, description='What the fingers collect: "electrons" or "holes"'
    )
    electron_mobility_cm2_V_s: float = Field(
        default=1310.0, gt=0, description="Electron mobility in the wafer"
    )
    hole_mobility_cm2_V_s: float = Field(default=450.0, gt=0, description="Hole mobility in the wafer")
    intrinsic_density_cm3: float | None = Field(
        default=None,
        gt=0,
        description="Intrinsic carrier density; else that of silicon at the sample's temperature",
    )


class Electrical(Section):
    light_jv: str | None = file_field(None, "A light JV curve of the same cell")
    suns_voc: str | None = file_field(None, "A Suns-Voc or Isc-Voc curve of the same cell")
    voc_temperature: str | None = file_field(None, "Voc against temperature, for the activation energy")


class DeviceSections(Section):
    module: Module = Field(default_factory=Module)
    diode: Diode = Field(default_factory=Diode)
    lateral: Lateral = Field(default_factory=Lateral)
    electrical: Electrical = Field(default_factory=Electrical)
