"""Settings of spectral calibration and of the absorber."""

from typing import Literal

from pydantic import Field

from lumimage.settings.section import Section


class Spectral(Section):
    axis: Literal["nm", "um", "eV"] | None = Field(
        None, description='Unit of the spectral axis, for files that do not say: "nm", "um" or "eV"'
    )
    unit: str | None = Field(
        None, description='Unit of calibrated files that do not say, such as "photons/(s cm2 nm)"'
    )


class SpectralSections(Section):
    spectral: Spectral = Field(default_factory=Spectral)
