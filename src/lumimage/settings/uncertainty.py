"""One standard deviation of each input, from which the uncertainties of the results follow."""

from pydantic import Field

from lumimage.settings.section import Section


class Uncertainty(Section):
    temperature_K: float = Field(1.0, ge=0, le=100, description="Of the sample's temperature")
    area: float = Field(0.02, ge=0, lt=0.5, description="Of sample.area_cm2, as a share: 0.02 is 2 %")
    light: float = Field(0.02, ge=0, lt=0.5, description="Of the light level, as a share")
    flux: float = Field(0.1, ge=0, lt=1, description="Of the absolute calibration of photon flux, as a share")
