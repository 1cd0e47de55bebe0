"""Settings that change speed and memory, and never a result."""

from pydantic import Field

from lumimage.settings.section import Section


class Compute(Section):
    chunk_rows: int | None = Field(
        None, ge=1, description="Image rows per chunk; changes speed and memory, never a result"
    )
