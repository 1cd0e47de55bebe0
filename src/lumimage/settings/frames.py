"""Settings of the frames and their conditions."""

from typing import Literal

from pydantic import Field

from lumimage.settings.section import Section, file_field


class Frames(Section):
    table: str | None = file_field(None, "The frame table, if it is not frames.csv in the folder")
    pattern: str | None = Field(
        None, description='Without a table, conditions from file names: "*_{exposure_s}s_{voltage_V}V.tif"'
    )
    current_sign: Literal["auto", "extracted", "injected"] = Field(
        "auto", description='Which current is logged as positive: "extracted", "injected", or "auto"'
    )
    series: Literal["time", "temperature"] | None = Field(
        None, description='"time" or "temperature": rows with equal voltage and suns are then not repeats'
    )
    dataset: str | None = Field(None, description="Which dataset of an HDF5 or NPZ file holds the frames")
    region: int | None = Field(None, ge=0, description="Which sensor region of an SPE file to read, from 0")
