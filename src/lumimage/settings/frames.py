"""Settings of the frames and their conditions."""

from typing import Literal

from pydantic import Field, field_validator

from lumimage.settings.section import Section, file_field


class Frames(Section):
    table: str | None = file_field(None, "The frame table, if it is not frames.csv in the folder")
    pattern: str | None = Field(
        None, description='Without a table, conditions from file names: "*_{exposure_s}s_{voltage_V}V.tif"'
    )
    log: str | None = file_field(
        None, "A source meter's own file, which fills in the conditions that the frames lack"
    )
    log_join: Literal["auto", "bias", "time", "order"] = Field(
        "auto",
        description='How the log\'s rows find their frames: by "bias" and light, by "time", in "order", or "auto"',
    )
    log_offset_s: float = Field(
        0.0, description="How far the clock of the log is ahead of that of the frames"
    )
    log_columns: str | None = Field(
        None,
        description='Headers of the cell\'s voltage and current in a log that has several: "V2 (V), I (A)"',
    )
    sheet: str | None = Field(
        None,
        description="Sheet of a workbook that holds the frame table, the log or spectra; several with commas between",
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description='Order of day, month and year in dates such as 01/02/24: "dmy", "mdy" or "ymd"'
    )
    units: str | None = Field(
        None,
        description='Units for columns of the frame table or the log that state none, such as "mV, mA, ms"',
    )
    question_units: bool = Field(
        True, description="Warn of inputs far from the usual, such as 28.5 K; false if they are right"
    )
    current_sign: Literal["auto", "extracted", "injected"] = Field(
        "auto", description='Which current is logged as positive: "extracted", "injected", or "auto"'
    )
    series: Literal["time", "temperature"] | None = Field(
        None, description='"time" or "temperature": rows with equal voltage and suns are then not repeats'
    )
    dataset: str | None = Field(
        None,
        description="Which dataset of an HDF5, NPZ or MAT file holds the frames, or which column of text spectra",
    )
    text: Literal["image", "spectra"] | None = Field(
        None,
        description='Whether a block of numbers in a text file is an "image" or "spectra"; else judged from it',
    )
    stack_axis: Literal["first", "last"] | None = Field(
        None, description='Which axis of a bare array counts the frames: "first" or "last"'
    )
    mosaic: Literal["balance", "sum"] = Field(
        "balance",
        description='For a colour mosaic: "balance" the pixels of each colour, or "sum" each block of it',
    )
    region: int | None = Field(None, ge=0, description="Which sensor region of an SPE file to read, from 0")

    @field_validator("dataset", mode="before")
    @classmethod
    def _column_number(cls, value: object) -> object:
        return str(value) if isinstance(value, int) else value
