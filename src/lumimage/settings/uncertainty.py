"""One standard deviation of each input, from which the uncertainties of the results follow."""

from pydantic import Field

from lumimage.settings.section import Section


class Uncertainty(Section):
    temperature_K: float = Field(
        1.0,
        ge=0,
        le=100,
        description="Of the sample's temperature; by default 3 K if no temperature is stated",
    )
    temperature_change: float = Field(
        0.1, ge=0, le=1, description="Of each logged change of temperature between frames, as a share"
    )
    band_gap_eV: float = Field(
        0.08, ge=0, le=1, description="Of absorber.band_gap_eV, where it corrects for a changing temperature"
    )
    area: float = Field(0.02, ge=0, lt=0.5, description="Of sample.area_cm2, as a share: 0.02 is 2 %")
    light: float = Field(0.02, ge=0, lt=0.5, description="Of the light level, as a share")
    light_per_decade: float = Field(
        0.01, ge=0, lt=0.5, description="Of the ratio of two light levels a factor of ten apart, as a share"
    )
    repeatability: float = Field(
        0.002, ge=0, lt=0.5, description="Of a frame's brightness, from the shutter and the lamp, as a share"
    )
    linearity: float = Field(
        0.005,
        ge=0,
        lt=1,
        description="Of the camera's linearity and shortest exposure, as a share, where no flats test them",
    )
    background: float = Field(
        3e-5,
        ge=0,
        lt=1,
        description="Of leak and stray light, as a share of the brightest signal, where no dark margin shows them",
    )
    flux: float = Field(0.1, ge=0, lt=1, description="Of the absolute calibration of photon flux, as a share")
    wavelength_nm: float = Field(0.3, ge=0, le=100, description="Of the spectrometer's wavelength axis")
    voltage_V: float = Field(0.0001, ge=0, le=1, description="Of the voltmeter's reading, per cell")
    current: float = Field(0.002, ge=0, lt=0.5, description="Of the ammeter's reading, as a share")
    leads: float = Field(0.1, ge=0, le=1, description="Of electrical.lead_resistance_ohm, as a share")
    offset_V: float = Field(0.002, ge=0, le=1, description="Of voltage.offset, where it is given as a number")
