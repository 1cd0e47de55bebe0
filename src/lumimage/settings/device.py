"""Settings of the voltage offset, the diode model and the electrical measurements."""

from typing import Annotated, Literal

from pydantic import Field

from lumimage.settings.section import Section, file_field


class Voltage(Section):
    offset: Literal["global", "pixel"] | float = Field(
        "global", description='"global", "pixel", or a number in volts from an earlier calibration'
    )
    offset_point: int | None = Field(
        None,
        ge=0,
        description="Operating point (from 0) at which Vint equals Vext; else chosen from the data",
    )


class Diode(Section):
    method: Literal["auto", "fit", "equal-luminescence", "two-image", "dark-sweep"] = Field(
        "auto",
        description='Method for rs_local and j0: "fit", "equal-luminescence", "two-image", "dark-sweep", '
        'or "auto" for the best that the frames allow',
    )
    ideality: Literal["auto"] | Annotated[float, Field(ge=0.5, le=4)] = Field(
        "auto",
        description='Ideality of the diode that j0 belongs to, or "auto" to find it from the data',
    )
    second_diode: bool = Field(False, description="Also fit a diode of ideality 2, as the map j02")
    jsc_mA_cm2: float | None = Field(
        None, gt=0, description="Short-circuit current at one sun, if no frame was taken at short circuit"
    )


class Electrical(Section):
    lead_resistance_ohm: float | None = Field(
        None,
        ge=0,
        description="Resistance of both leads together, between the voltmeter and the cell; 0 with four wires",
    )
    light_jv: str | None = file_field(None, "A light JV curve of the same cell")
    second_light_jv: str | None = file_field(
        None, "A light JV curve of the same cell at another intensity, for Rs"
    )
    suns_voc: str | None = file_field(None, "A Suns-Voc or Isc-Voc curve of the same cell")
    voc_temperature: str | None = file_field(None, "Voc against temperature, for the activation energy")
    units: str | None = Field(
        None, description='Units for columns of these files that state none, such as "V, mA/cm2"'
    )
    curve: int | str | None = Field(
        None, description="One of several curves in light_jv: its number from 1, or a part of its header"
    )
    sheet: str | None = Field(
        None, description="Sheet to read in these files, if several have the quantities"
    )
