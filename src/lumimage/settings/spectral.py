"""Settings of spectral calibration and of the absorber."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from lumimage.settings.section import Section, file_field

Positive = Annotated[float, Field(gt=0)]


class Spectral(Section):
    axis: Literal["nm", "um", "eV", "raman", "wavenumber"] | None = Field(
        None,
        description='Unit of the spectral axis, which overrides the file\'s: "nm", "um", "eV", "wavenumber" '
        '(1/cm), or "raman" (shift in 1/cm from laser_wavelength_nm)',
    )
    unit: str | None = Field(
        None, description='Unit of calibrated files, which overrides theirs, such as "photons/(s cm2 nm)"'
    )
    curve_units: str | None = Field(
        None,
        description='Units for files of lamp, response, absorptance or EQE that state none, such as "um, %"',
    )
    curve_column: int | str | None = Field(
        None, description="Header, or number from 1, of the column to read in such a file, if it has several"
    )
    curve_sheet: str | None = Field(None, description="Sheet to read in such a file, if several have a curve")
    range_nm: tuple[Positive, Positive] | None = Field(
        None, description="Use only these wavelengths of the signal, such as [900, 1400]; else all"
    )
    baseline: Literal["auto", "none"] = Field(
        "auto", description='"auto" removes the level that the bands without emission show; or "none"'
    )
    tandem_split_eV: float | None = Field(
        None, gt=0, le=7, description="Energy between the emission of two subcells; else found in the spectra"
    )
    lamp_spectrum: str | None = file_field(None, "The lamp's certificate: wavelength and irradiance")
    lamp_temperature_K: float | None = Field(
        None, ge=300, le=10_000, description="For a lamp that is a black body, in place of a certificate"
    )
    laser_wavelength_nm: float | None = Field(
        None,
        ge=100,
        le=20_000,
        description="Wavelength of the laser: in the laser frames, and for a Raman axis",
    )
    laser_flux_cm2_s: float | None = Field(
        None, gt=0, description="Photons arriving at the white reflector, at the centre of the beam"
    )
    laser_power_mW: float | None = Field(
        None, gt=0, description="Power at the reflector, in place of the flux"
    )
    laser_profile: str | None = file_field(
        None, "Picture of the whole beam; else the laser frames serve as one"
    )
    laser_profile_pixel_um: float | None = Field(
        None, gt=0, description="Width of one pixel of laser_profile"
    )
    reflectance: float = Field(
        1.0, gt=0, le=1, description="Reflectance of the white reflector at the laser's wavelength"
    )
    filter_bandwidth_nm: float | None = Field(
        None, gt=0, description="Equivalent width of the filter through which a filter series saw the laser"
    )
    camera_response: str | None = file_field(
        None, "For a plain camera: relative counts per photon against wavelength, with lens and filters"
    )
    emission_spectrum: str | None = file_field(
        None, "For a plain camera: the sample's spectrum, corrected but on any scale"
    )
    excitation_flux_cm2_s: float | None = Field(
        None, gt=0, description="Photons on the sample at one sun; else AM1.5G above the emission peak"
    )
    absorptance: Annotated[float, Field(gt=0, le=1)] | str = file_field(
        1.0, "Absorptance well above the gap, from 0 to 1, or a file with its spectrum"
    )
    fit_temperature: Literal["fixed", "free"] = Field(
        "fixed", description='"fixed" at the temperature of the sample, or "free"'
    )
    fit_range_eV: tuple[Positive, Positive] | None = Field(
        None, description="Energies of the tail fit, such as [1.20, 1.28]; else chosen from each spectrum"
    )
    full_fit: bool = Field(False, description="Also fit the generalised Planck law to each whole spectrum")

    @field_validator("range_nm", "fit_range_eV")
    @classmethod
    def _rising(cls, ends: tuple[float, float] | None) -> tuple[float, float] | None:
        if ends and ends[0] == ends[1]:
            raise ValueError("two different values")
        return ends and (min(ends), max(ends))

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        for first, second in (
            ("lamp_spectrum", "lamp_temperature_K"),
            ("laser_flux_cm2_s", "laser_power_mW"),
        ):
            if getattr(self, first) and getattr(self, second):
                raise ValueError(f"{first} and {second} are both set. Keep one of them.")
        return self


class Absorber(Section):
    voc_V: float | None = Field(None, gt=0, le=5, description="Voc of the finished cell at one sun")
    jsc_mA_cm2: float | None = Field(
        None, gt=0, description="Photocurrent for the implied efficiency; else AM1.5G above the band gap"
    )
    reference: str | None = file_field(None, "Results folder of a reference sample", folder=True)
    eqe: str | None = file_field(None, "External quantum efficiency of the finished cell, against wavelength")
    eqe_unit: Literal["percent", "fraction"] | None = Field(
        None, description='"percent" or "fraction", for an EQE file that leaves it open'
    )
    reflectance: float | None = Field(
        None, ge=0, lt=1, description="Reflectance of the absorber's front near the band gap, from 0 to 1"
    )
    lifetime_ns: Positive | str | None = file_field(None, "Effective lifetime, or an image file with its map")
    lifetime_sigma_ns: float = Field(0.0, ge=0, description="Uncertainty of the lifetime")
    thickness_um: float | None = Field(None, gt=0, description="Thickness of the absorber")
    thickness_sigma_um: float = Field(0.0, ge=0, description="Uncertainty of the thickness")
    band_gap_eV: float | None = Field(None, gt=0, le=7, description="Band gap; else estimated from the data")
    nc_cm3: float | None = Field(None, gt=0, description="Effective density of states of the conduction band")
    nv_cm3: float | None = Field(None, gt=0, description="Effective density of states of the valence band")
    mobility_cm2_Vs: float | None = Field(None, gt=0, description="Mobility of the minority carriers")
    bulk_lifetime_ns: float | None = Field(None, gt=0, description="Bulk lifetime, to find the back velocity")
    front_velocity_cm_s: float = Field(0.0, ge=0, description="Recombination velocity of the front surface")
    back_velocity_cm_s: float | None = Field(
        None, gt=0, description="Known recombination velocity of the back, to find the bulk lifetime"
    )
    back_step_eV: float | None = Field(
        None, ge=0, le=1, description="Rise of the minority carriers' band edge in front of the back contact"
    )
