"""Settings for the speed, memory and size of a run. None changes a figure or a curve."""

from pydantic import Field

from lumimage.settings.section import Section


class Compute(Section):
    chunk_rows: int | None = Field(
        None, ge=1, description="Image rows per chunk; changes speed and memory, never a result"
    )
    compact: bool = Field(False, description="Round the saved maps far below their noise, and compress them")
