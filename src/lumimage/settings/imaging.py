"""Settings of the sample, the camera and the main image pipeline."""

from typing import Literal

from pydantic import Field

from lumimage.settings.section import Section, file_field


class Sample(Section):
    temperature_K: float = Field(298.15, gt=0, le=2000, description="Sample temperature in kelvin")
    area_cm2: float | None = Field(
        None, gt=0, description="Area of one cell; without it, currents in A give no per-area result"
    )
    cells_in_series: int = Field(1, ge=1, description="Cells of a module; vint is always per cell")
    pixel_size_um: float | None = Field(None, gt=0, description="Width of one pixel on the sample")
    mask: str = file_field(
        "auto", '"auto", "none", or an image file that is non-zero on the sample', ("auto", "none")
    )


class Camera(Section):
    gain_e_per_count: float | None = Field(
        None, gt=0, description="Electrons per count; else estimated from repeats, where there are some"
    )
    read_noise_e: float | None = Field(
        None, ge=0, description="Read noise in electrons; else estimated from the dark frames"
    )
    saturation_counts: float | None = Field(
        None, gt=0, description="Counts at which a pixel clips; else from the file's bit depth"
    )
    response: Literal["linear", "srgb"] | None = Field(
        None, description='"linear" or "srgb"; else sRGB for JPEG and 8-bit colour PNG, linear for others'
    )


class Frames(Section):
    table: str | None = file_field(None, "The frame table, if it is not frames.csv in the folder")
    pattern: str | None = Field(
        None, description='Without a table, conditions from file names: "*_{exposure_s}s_{voltage_V}V.tif"'
    )
    current_sign: Literal["auto", "extracted", "injected"] = Field(
        "auto", description='Which current is logged as positive: "extracted", "injected", or "auto"'
    )
    dataset: str | None = Field(None, description="Which dataset of an HDF5 or NPZ file holds the frames")
    region: int | None = Field(None, ge=0, description="Which sensor region of an SPE file to read, from 0")


class Voltage(Section):
    offset: Literal["global", "pixel"] | float = Field(
        "global", description='"global", "pixel", or a number in volts from an earlier calibration'
    )
    offset_point: int | None = Field(
        None,
        ge=0,
        description="Operating point (from 0) at which Vint equals Vext; else chosen from the data",
    )


class Calibration(Section):
    file: str | None = file_field(None, "A rig calibration stored by `lumimage calibrate`")


class Corrections(Section):
    register_drift: bool = Field(False, description="Shift each frame back onto the reference frame")
    psf: str | None = file_field(None, "Image of the point-spread function, to undo light scatter")


class Compute(Section):
    chunk_rows: int | None = Field(
        None, ge=1, description="Image rows per chunk; changes speed and memory, never a result"
    )
