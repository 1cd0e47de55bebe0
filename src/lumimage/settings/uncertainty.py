"""One standard deviation of each input, from which the uncertainties of the results follow."""

from pydantic import Field

from lumimage.settings.section import Section


class Uncertainty(Section):
    temperature_K: float = Field(
        1.0, ge=0, le=100, description="Error of the sample's temperature; by default 3 K if none is stated"
    )
    temperature_change: float = Field(
        0.1, ge=0, le=1, description="Relative error of each logged change of temperature between frames"
    )
    band_gap_eV: float = Field(
        0.08,
        ge=0,
        le=1,
        description="Error of absorber.band_gap_eV, where it corrects for a changing temperature",
    )
    area: float = Field(0.02, ge=0, lt=0.5, description="Relative error of sample.area_cm2: 0.02 is 2 %")
    light: float = Field(0.02, ge=0, lt=0.5, description="Relative error of the light level")
    light_per_decade: float = Field(
        0.01,
        ge=0,
        lt=0.5,
        description="Relative error of the ratio of two light levels a factor of ten apart",
    )
    repeatability: float = Field(
        0.002,
        ge=0,
        lt=0.5,
        description="Relative error of a frame's brightness, from the shutter and the lamp",
    )
    linearity: float = Field(
        0.005,
        ge=0,
        lt=1,
        description="Relative error of the camera's linearity and shortest exposure, where no flats test them",
    )
    background: float = Field(
        3e-5,
        ge=0,
        lt=1,
        description="Leak and stray light, as a share of the brightest signal, where no dark margin shows them",
    )
    flux: float = Field(
        0.1, ge=0, lt=1, description="Relative error of the absolute calibration of photon flux"
    )
    wavelength_nm: float = Field(0.3, ge=0, le=100, description="Error of the spectrometer's wavelength axis")
    voltage_V: float = Field(0.0001, ge=0, le=1, description="Error of the voltmeter's reading, per cell")
    current: float = Field(0.002, ge=0, lt=0.5, description="Relative error of the ammeter's reading")
    leads: float = Field(0.1, ge=0, le=1, description="Relative error of electrical.lead_resistance_ohm")
    offset_V: float = Field(
        0.002, ge=0, le=1, description="Error of voltage.offset, where it is given as a number"
    )
