"""Settings of the sample."""

from pydantic import Field, PositiveFloat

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
    find_shadows: bool = Field(True, description="Leave out the pixels that metal or a probe shades")
    illumination: str = file_field(
        "auto",
        'How the light falls: "auto" (from illumination frames, if any), "even", "laser" (the laser frames show '
        "the beam, and suns holds at its centre), or an image file",
        ("auto", "even", "laser"),
    )
    tandem: bool = Field(False, description="Two subcells, each with an emission band of its own")
    activation_range_K: tuple[PositiveFloat, PositiveFloat] | None = Field(
        None, description="Temperatures that the activation energy is fitted to, such as [240, 330]; else all"
    )


class Module(Section):
    rows: int | None = Field(None, ge=1, description="Rows of cells in the picture; else found in it")
    columns: int | None = Field(None, ge=1, description="Columns of cells in the picture; else found in it")
