"""Settings of the fit of the cell as a network."""

from typing import Literal

from pydantic import Field, field_validator

from lumimage.settings.section import Section, file_field

Lines = tuple[tuple[float, ...], ...]


class Network(Section):
    fit: bool = Field(False, description="Fit the cell as a conducting sheet with its metal and its diodes")
    metal: str = file_field(
        "auto",
        '"auto", or an image file that is non-zero on the metal, and brightest where the terminal feeds it',
        ("auto",),
    )
    fingers: Lines | None = Field(
        None,
        description="Lines of metal in pixels, each [y0, x0, y1, x1, width]; add count and pitch to repeat one",
    )
    busbars: Lines | None = Field(None, description="Like fingers, but at the terminal's voltage throughout")
    contacted_edges: tuple[Literal["top", "bottom", "left", "right"], ...] | None = Field(
        None, description='Edges of the cell that are at the terminal\'s voltage, such as ["top"]'
    )
    nodes: int = Field(
        10_000, ge=400, le=100_000, description="Larger frames are binned to about this many nodes"
    )

    @field_validator("fingers", "busbars")
    @classmethod
    def _whole_lines(cls, lines: Lines | None) -> Lines | None:
        for line in lines or ():
            if len(line) not in (5, 7) or line[4] <= 0 or line[:2] == line[2:4]:
                raise ValueError(
                    "each line needs [y0, x0, y1, x1, width]: two different ends and a width above 0"
                )
            if len(line) == 7 and not (line[5].is_integer() and 1 <= line[5] <= 2000):
                raise ValueError("a line's count, its sixth number, must be a whole number from 1 to 2000")
        return lines
