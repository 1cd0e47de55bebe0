"""Settings of the fit of the cell as a network."""

from pydantic import Field

from lumimage.settings.section import Section


class Network(Section):
    fit: bool = Field(False, description="Fit the cell as a conducting sheet with its metal and its diodes")
