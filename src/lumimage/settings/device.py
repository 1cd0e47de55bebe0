"""Settings of the device analyses."""

from pydantic import Field

from lumimage.settings.section import Section


class Module(Section):
    rows: int | None = Field(None, ge=1, description="Rows of cells in the picture; else found in it")
    columns: int | None = Field(None, ge=1, description="Columns of cells in the picture; else found in it")


class DeviceSections(Section):
    module: Module = Field(default_factory=Module)
